"""Values are not taken by position when their index shows another order."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_array_equal

import pymc_lattice as pml
from pymc_lattice.lattice.alignment import on_lattice
from tests import dense

MAP = dense.islands()
UNNAMED, Y = pml.Graph(MAP.adjacency), np.array([3, 1, 4, 0, 5, 9, 2, 6, 8, 7])
USES = {
    "observed": lambda W, x: pml.CAR("x", W, 0.5, observed=x),
    "mu": lambda W, x: pml.SAR("x", W, 0.5, "lag", mu=x),
    "alpha": lambda W, x: pml.Autologistic("x", W, x, 0.1),
    "n": lambda W, x: pml.Autologistic.dist(W, 0, 0.1, n=x),
    "counts": lambda W, x: pml.AutoPoisson("x", W, 0, -0.1, "pseudo", observed=x),
    "values": lambda W, x: on_lattice(x, W),
}


@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_an_index_that_shows_a_sort_is_refused(use):
    filtered = pd.Series(Y, 3 * np.arange(10))
    for W, values in (MAP, pd.Series(Y)), (MAP, filtered), (UNNAMED, filtered):
        for moved in values.sort_values(), values[::-1]:
            with pm.Model(), pytest.raises(pml.GraphError, match=r"another order.*sort_index"):
                use(W, moved)


def test_a_table_that_was_sorted_before_its_graph_was_built_is_taken():
    table = pml.datasets.nc_sids().data.reset_index(drop=True).sort_values("NAME")
    graph = pml.Graph.from_geodataframe(table, ids="FIPS").link_islands(table, ids="FIPS")
    for W in graph, pml.Graph(graph.adjacency, table["FIPS"]):
        assert_array_equal(on_lattice(table["SID74"], W), table["SID74"])
        with pm.Model() as model:
            x = pml.CAR("x", W, 0.5, observed=table["SID74"])
        assert_array_equal(model.rvs_to_values[x].data, table["SID74"])
        with pytest.raises(pml.GraphError, match="another order"):
            on_lattice(table["SID74"].sort_values(), W)


@pytest.mark.parametrize(
    "values",
    [
        pd.Series(Y, ["typo", *sorted(MAP.ids)[1:]]),
        pd.Series(Y, pd.Index(range(100, 120, 2), name="code")),
        pd.Series(Y, pd.MultiIndex.from_product([[2020], sorted(MAP.ids)])),
        pd.Series(Y).sort_values().to_xarray(),
    ],
    ids=["misspelt", "other codes", "level", "xarray"],
)
def test_other_labels_are_not_taken_by_position(values):
    with pm.Model(), pytest.raises(pml.GraphError, match="order"):
        pml.CAR("x", MAP, 0.5, observed=values)


@pytest.mark.parametrize(
    ("W", "index"),
    [
        (MAP, None),
        (MAP, MAP.ids),
        (MAP, 3 * np.arange(10)),
        (MAP, [*range(4), *range(6)]),
        (MAP, pd.MultiIndex.from_product([[2020], MAP.ids])),
        (UNNAMED, MAP.ids),
        (UNNAMED, pd.Index(100 + 2 * Y, name="code")),
        (pml.Grid(10), pd.Index(range(2010, 2020), name="year")),
    ],
    ids=["plain", "ids", "filtered", "concatenated", "level", "names", "codes", "years"],
)
def test_an_ordinary_table_is_taken_as_it_is(W, index):
    with pm.Model() as model:
        x = pml.CAR("x", W, 0.5, observed=pd.Series(Y, index))
    assert_array_equal(dense.value(model.rvs_to_values[x]), Y)


def test_shuffled_times_and_rows_of_an_image_are_refused():
    dates = pd.Series(Y, pd.date_range("2020", periods=10)).sort_values()
    years = pd.Series(Y, pd.Index(range(2010, 2020), name="year")).sort_values()
    image = pd.DataFrame(Y.reshape(5, 2)).sort_values(0)
    for build in [
        lambda: pml.AR1("x", 10, 0.5, observed=dates),
        lambda: pml.AR1("x", 10, 0.5, observed=pd.Series(Y).sort_values()),
        lambda: pml.AR1("x", 10, 0.5, observed=years),
        lambda: pml.CAR("x", pml.Grid(10), 0.5, observed=years),
        lambda: pml.CAR("x", pml.Grid((5, 2)), 0.5, observed=image),
        lambda: on_lattice(image.stack().sort_values(), pml.Grid((5, 2))),
    ]:
        with pm.Model(), pytest.raises(pml.GraphError, match="sort_index"):
            build()


def test_a_level_of_ids_joins_values_to_sites():
    values = pd.Series(Y, pd.MultiIndex.from_product([[2020], MAP.ids]))
    assert_array_equal(on_lattice(values.sort_values(), MAP), Y)
    stacked = pd.DataFrame(Y.reshape(5, 2), index=[50, 40, 30, 20, 10]).stack()
    assert_array_equal(on_lattice(stacked, pml.Grid((5, 2))), Y)
