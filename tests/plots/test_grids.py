"""Each cell is drawn at its coordinates."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_lattice as pml
from pymc_lattice import plots
from tests.models.panel import made_up_fit, regression
from tests.rasters import FULL, HOLED, LAT, LON, TURNS, draws_of

LAYOUTS = {"descending": lambda x: x} | TURNS


def under_cursor(ax, xs=LON, ys=LAT):
    """What matplotlib says is at these coordinates."""
    pixels = [ax.transData.transform([(x, y) for x in xs]) for y in ys]
    at = ax.images[0].get_cursor_data
    cells = [[at(SimpleNamespace(x=x, y=y)) for x, y in row] for row in pixels]
    return np.array([[np.nan if x is np.ma.masked else x for x in row] for row in cells])


def is_a_true_map(ax):
    """At 60 degrees north, a degree of longitude is half as long as one of latitude."""
    ax.apply_aspect()
    east, north = np.diff(ax.transData.transform([(10, 60), (11, 61)]), axis=0)[0]
    return east > 0 and north == pytest.approx(2 * east)


@pytest.mark.parametrize("turn", LAYOUTS.values(), ids=list(LAYOUTS))
def test_a_raster_has_north_up_however_it_is_stored(turn):
    raster = turn(HOLED.assign_coords(lat=HOLED["lat"].assign_attrs(units="degrees_north")))
    grid = pml.Grid.from_xarray(raster)
    stored = (2 * raster).fillna(-1).assign_attrs(_FillValue=-1, scale_factor=0.5)
    for arguments in [stored.expand_dims("band")], [grid.values_of(raster), grid], [FULL, grid]:
        ax = plots.plot_field(*arguments)
        assert_allclose(under_cursor(ax), HOLED)
        assert is_a_true_map(ax)
        assert (ax.get_xlabel(), ax.get_ylabel()) in [("lon", "lat"), ("x", "y")]


@pytest.mark.parametrize("raster", [FULL, HOLED], ids=["full", "masked"])
@pytest.mark.parametrize("turn", ["ascending", "transposed"])
def test_the_maps_of_a_posterior_take_a_grid(raster, turn):
    grid = pml.Grid.from_xarray(turned := TURNS[turn](raster))
    draws = draws_of(grid, turned + 1, turned / 10)
    for ax, expected in [
        (plots.plot_risk(draws, grid), raster + 1),
        (plots.plot_uncertainty(draws, grid, prob=0.9), raster / 5),
        (
            plots.plot_exceedance(draws, grid, threshold=31),
            sum(raster * k > 30 for k in (0.9, 1, 1.1)) / 3 + 0 * raster,
        ),
    ]:
        assert_allclose(under_cursor(ax), expected, atol=1e-12)
        assert is_a_true_map(ax)


def test_hot_cells_are_outlined_on_the_map_of_each_year():
    grid = pml.Grid.from_xarray(HOLED)
    years = [draws_of(grid, 1 + 9 * (FULL[k, 4] == FULL), 0.1) for k in (0, 3)]
    draws = xr.concat(years, pd.Index([2001, 2002], name="year"))
    axes = plots.plot_exceedance(draws, grid, threshold=5, fdr=0.05)
    for ax, year, lat in zip(axes, ["2001", "2002"], LAT[[0, 3]], strict=True):
        corners = np.concatenate(ax.collections[0].get_segments())
        assert ax.get_title() == year and len(corners) == 8
        assert_allclose(
            [corners.min(0), corners.max(0)], [(10.35, lat - 0.125), (10.45, lat + 0.125)]
        )


def test_rows_that_are_only_counted_start_at_the_top():
    values = FULL.values
    counted = xr.DataArray(values, {"row": range(1, 6), "col": range(1, 6)})
    draws = draws_of(plain := pml.Grid((5, 5)), xr.DataArray(values), 1)
    for ax, first in [
        (plots.plot_field(values), 0),
        (plots.plot_field(counted), 1),
        (plots.plot_field(draws, plain), 0),
    ]:
        assert_allclose(under_cursor(ax, *[first + np.arange(5)] * 2), values)
        assert ax.yaxis_inverted() and ax.get_aspect() == 1


def test_a_plain_grid_leaves_a_raster_its_coordinates():
    ax = plots.plot_field(FULL, pml.Grid((5, 5), mask=HOLED.notnull()))
    assert_allclose(under_cursor(ax), HOLED)


def test_uneven_coordinates_dates_and_the_date_line():
    depths = xr.DataArray(
        [[1, 2], [3, 4], [5, 6]], {"depth": [10, 2, 0], "time": pd.date_range("2020", periods=2)}
    )
    ax = plots.plot_field(depths)
    assert_allclose(ax.collections[0].get_coordinates()[:, 0, 1], [-1, 1, 6, 14])
    assert_array_equal(ax.collections[0].get_array(), depths[::-1])
    assert [x.get_text() for x in ax.get_xticklabels()] == ["2020-01-01", "2020-01-02"]
    ax = plots.plot_field(FULL.assign_coords(lon=[178, 179, -180, -179, -178]))
    assert_allclose(under_cursor(ax, range(178, 183)), FULL)


def test_the_graph_of_a_raster_lies_at_its_coordinates():
    ax = plots.plot_graph(pml.Grid.from_xarray(FULL.T))
    assert_allclose(ax.collections[1].get_offsets(), [(x, y) for x in LON for y in LAT])
    assert is_a_true_map(ax)


def test_a_prediction_for_a_transposed_raster_has_north_up():
    model = regression("count ~ x")
    idata, raster = made_up_fit(model), (FULL / 100).to_dataset(name="x")
    expected = pml.models.predict(idata, model, raster).mean(("chain", "draw"))
    ax = plots.plot_prediction(idata, model, raster.transpose("lon", "lat"))
    assert_allclose(ax.collections[0].get_array(), expected.sortby("lat"))
    assert is_a_true_map(ax)


def test_a_product_over_coordinates_is_a_map():
    rows = FULL.astype(int).to_dataframe("count").reset_index()
    model = regression("count ~ iid(lon):iid(lat)", rows)
    idata, term = made_up_fit(model), "iid_lon_iid_lat"
    ax = plots.plot_term(idata, model, term)
    mean = idata["posterior"][term].mean(("chain", "draw"))
    assert_allclose(under_cursor(ax), mean.sel(lat=LAT).transpose("lat", "lon"))
    assert is_a_true_map(ax)


def test_a_spectrum_is_that_of_the_decoded_raster():
    image = np.random.default_rng(0).normal(size=(16, 16))
    stored = xr.DataArray(10 * image[None], dims=("band", "y", "x"), attrs={"scale_factor": 0.1})
    found, expected = (plots.plot_spectra(x).axes[0].images[0].get_array() for x in (stored, image))
    assert_allclose(found, expected)
