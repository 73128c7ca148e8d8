import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import pymc_lattice as pml


def test_unlabelled_values_are_not_joined_to_sorted_polygons_by_guess():
    counties = pml.datasets.nc_sids().data[["NAME", "geometry"]][:6].reset_index(drop=True)
    by_name, values = counties.sort_values("NAME"), xr.DataArray(np.arange(6.0), dims="x_dim_0")
    with pytest.raises(pml.GraphError, match="order of the rows"):
        pml.plots.choropleth(values, by_name)
    for polygons, ids, right in [
        (counties, None, range(6)),
        (by_name, range(6), range(6)),
        (by_name, by_name.index, by_name.index),
    ]:
        ax = pml.plots.choropleth(values, polygons, ids=ids)
        assert_array_equal(ax.collections[0].get_array(), right)


def test_the_ids_of_an_array_of_places_are_honoured():
    graph, xy = pml.Graph(pml.Grid(3).adjacency, list("abc")), np.array([[0, 1], [2, 3], [4, 5]])
    ax = pml.plots.plot_graph(graph, xy, ids=list("cab"))
    assert_array_equal(ax.collections[1].get_offsets(), xy[[1, 2, 0]])


def test_a_sorted_series_on_a_grid_is_shown_at_its_sites():
    grid = pml.Grid((2, 3), mask=np.array([[1, 0, 1], [1, 1, 0]], bool))
    values = pd.Series([4.0, 1, 3, 2], grid.ids).sort_values()
    (picture,) = pml.plots.plot_field(values, grid).images
    assert_array_equal(picture.get_array().compressed(), [4, 1, 3, 2])
