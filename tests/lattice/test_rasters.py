"""Rasters go into grids, and come out at the same places."""

import pickle

import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_lattice as pml
from pymc_lattice.lattice.rasters import raster_values
from tests.rasters import FULL, HOLED, LAT, LON, TURNS, draws_of

STORED = np.arange(48, dtype="int16").reshape(6, 8)
STORED[[0, 2, 2, 5], [3, 0, 1, 6]] = -9999
TRUE = np.where(STORED == -9999, np.nan, 0.5 * STORED + 3)


def write(path, height=-0.5, stored=STORED[None], nodata=-9999, scales=(0.5,), turn=0.0):
    transform = rasterio.Affine(0.25, turn, 3, turn, height, 50)
    shape = dict(zip(["count", "height", "width"], stored.shape, strict=True))
    place = {"crs": "EPSG:4326", "transform": transform, "nodata": nodata}
    with rasterio.open(path, "w", "GTiff", dtype=stored.dtype, **shape, **place) as file:
        file.write(stored)
        file.scales, file.offsets = scales, (3,) * len(scales)
    return path


def opened(path, **options):
    with rioxarray.open_rasterio(path, **options) as raster:
        return raster.load()


@pytest.mark.parametrize("height", [-0.5, 0.5])
@pytest.mark.parametrize("options", [{}, {"masked": True}, {"mask_and_scale": True}])
@pytest.mark.parametrize(
    "part", [np.s_[:, :], np.s_[::2, ::3], np.s_[::-1, 1::2], np.s_[2:3, ::3]], ids=str
)
def test_a_geotiff_comes_out_as_it_went_in(tmp_path, height, options, part):
    raster = opened(write(tmp_path / "in.tif", height), **options)[0:1, *part]
    grid, expected = pml.Grid.from_xarray(raster), TRUE[part]
    assert_array_equal(values := grid.values_of(raster), expected[~np.isnan(expected)])
    decoded = raster_values(raster)
    for result in grid.to_xarray(values + 0.125), decoded.copy(data=decoded.values + 0.125):
        result.rio.to_raster(tmp_path / "out.tif", recalc_transform=False)
        with rasterio.open(tmp_path / "out.tif") as file:
            assert file.crs.to_epsg() == 4326 and (file.scales, file.offsets) == ((1,), (0,))
            assert_array_equal(file.read_masks(1) == 0, np.isnan(expected))
            assert_array_equal(file.read(1), expected + 0.125)
        back = opened(tmp_path / "out.tif")
        assert_allclose(back["y"], (50 + height * (np.arange(6) + 0.5))[part[0]], rtol=1e-14)
        assert_allclose(back["x"], (3 + 0.25 * (np.arange(8) + 0.5))[part[1]], rtol=1e-14)


def test_decoding_leaves_the_raster_alone_and_is_done_once(tmp_path):
    raster = opened(write(tmp_path / "in.tif"))[:, ::2]
    before = raster.copy(deep=True)
    assert_array_equal(raster_values(raster_values(raster)), TRUE[::2])
    xr.testing.assert_identical(raster, before)


@pytest.mark.filterwarnings("ignore:Scales differ")
def test_each_band_has_its_own_scale(tmp_path):
    raster = opened(write(tmp_path / "in.tif", stored=np.stack([STORED] * 2), scales=(2, 0.5)))
    with pytest.raises(pml.GraphError, match="has 2 bands"):
        pml.Grid.from_xarray(raster)
    grid = pml.Grid.from_xarray(raster[1], nodata="keep")
    assert_array_equal(grid.values_of(raster), [4 * TRUE - 9, TRUE])
    assert_array_equal(grid.values_of(raster[1]), TRUE)
    with pytest.raises(pml.GraphError, match="lost their numbers"):
        grid.values_of(raster[1].drop_vars("band"))


def test_a_rotated_raster_is_refused(tmp_path):
    with pytest.raises(pml.GraphError, match="rotated"):
        pml.Grid.from_xarray(opened(write(tmp_path / "in.tif", turn=0.1)))


@pytest.mark.parametrize(
    ("stored", "attrs", "expected"),
    [
        (np.float32([1, -3.4e38]), {"_FillValue": -3.4e38}, [1, np.nan]),
        (np.uint8([0, 241]), {"nodata": -9999}, [0, 241]),
        (np.int8([-2, -1]), {"_Unsigned": "true", "_FillValue": -1}, [254, np.nan]),
        ([7, 8, 9], {"missing_value": [7, 9], "add_offset": 1}, [np.nan, 9, np.nan]),
        ([True, False], {"nodatavals": (None,)}, [1, 0]),
    ],
)
def test_the_ways_of_naming_nodata(stored, attrs, expected):
    values = raster_values(xr.DataArray(stored, attrs=attrs))
    assert_array_equal(values, expected)
    assert values.dtype == float and not values.attrs


@pytest.mark.parametrize(
    "x",
    [
        [0, 1, 3],
        [0, 2, 1, 3],
        [1, 1, 1],
        [0, np.nan, 2],
        np.delete(np.arange(2000), 1000),
        np.delete(np.float32(5e6 + np.arange(50)), 25),
        pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-05"]),
    ],
)
def test_uneven_coordinates_are_refused(x):
    with pytest.raises(pml.GraphError, match="'x' is not evenly spaced"):
        pml.Grid.from_xarray(xr.DataArray(np.ones(len(x)), {"x": x}))


@pytest.mark.parametrize("x", [170 + np.arange(400) / 3600, 5_000_000.15 + 2.3 * np.arange(400)])
def test_single_precision_coordinates_are_even_and_match_double_ones(x):
    double = xr.DataArray(np.arange(400.0), {"x": x})
    single = double.assign_coords(x=np.float32(x))
    for one, other in (single, double), (double, single), (single, single["x"].astype(float)):
        grid = pml.Grid.from_xarray(one)
        assert_array_equal(grid.values_of(other[::-1]), other)
        assert_array_equal(grid.to_xarray(double.values)["x"], one["x"])
        assert grid.cell_size == pytest.approx([x[1] - x[0]], rel=1e-3)


def test_months_are_even():
    months = {"time": pd.date_range("2020-01-01", periods=4, freq="MS")}
    assert pml.Grid.from_xarray(FULL.expand_dims(months)).shape == (4, 5, 5)


def test_the_size_of_cells_in_degrees_is_near_that_on_the_ellipsoid():
    geod = pytest.importorskip("pyproj").Geod(ellps="WGS84")
    metres = [geod.inv(10, 59.875, 10, 60.125)[2], geod.inv(10, 60, 10.1, 60)[2]]
    named = FULL.rename(lat="y", lon="x")
    for raster in FULL, named.rio.write_crs(4326):
        assert_allclose(pml.Grid.from_xarray(raster).cell_size, np.divide(metres, 1000), rtol=5e-3)
    assert_allclose(pml.Grid.from_xarray(named.T.rio.write_crs(32632)).cell_size, [0.1, 0.25])
    assert pml.Grid((3, 4)).cell_size == (1, 1)


def test_nodata_and_a_mask_decide_which_cells_are_sites():
    north = (FULL["lat"] > 60).broadcast_like(FULL)
    assert pml.Grid.from_xarray(FULL).mask is None
    assert pml.Grid.from_xarray(HOLED, nodata="keep").mask is None
    for mask in north.values, north.sortby("lat").T, north.where(north):
        assert_array_equal(pml.Grid.from_xarray(HOLED, mask=mask).mask, north & HOLED.notnull())
        assert_array_equal(pml.Grid.from_xarray(HOLED, mask=mask, nodata="keep").mask, north)
    with pytest.raises(pml.GraphError, match="No cell has a value"):
        pml.Grid.from_xarray(FULL * np.nan)
    with pytest.raises(TypeError, match="Select one variable"):
        pml.Grid.from_xarray(FULL.to_dataset())


@pytest.mark.parametrize("turn", TURNS.values(), ids=list(TURNS))
@pytest.mark.parametrize("raster", [FULL, HOLED], ids=["full", "masked"])
def test_values_in_another_orientation_find_their_cells(raster, turn):
    grid, other = pml.Grid.from_xarray(raster), turn(FULL)
    expected = FULL.values if grid.mask is None else FULL.values[grid.mask]
    assert_array_equal(grid.values_of(other), expected)
    xr.testing.assert_equal(grid.to_xarray(other), raster)
    assert pml.moran(other, grid) == pml.moran(expected, grid)
    turned = pml.Grid.from_xarray(turn(raster))
    xr.testing.assert_equal(turned.to_xarray(turned.values_of(FULL)), turn(raster))


def test_stacked_cells_find_their_places():
    grid = pml.Grid.from_xarray(HOLED)
    stacked = HOLED.sortby("lat").stack(cell=["lon", "lat"]).dropna("cell")
    for values in stacked, stacked.to_series():
        xr.testing.assert_equal(grid.to_xarray(values), HOLED)
        assert pml.moran(values, grid) == pml.moran(grid.values_of(HOLED), grid)


def test_other_cells_and_other_reference_systems_are_refused():
    raster = FULL.rename(lat="y", lon="x").rio.write_crs(32632)
    grid = pml.Grid.from_xarray(raster)
    for other, message in [
        (raster.assign_coords(x=LON + 0.05), "other cells"),
        (raster.assign_coords(x=LON + 0.1), "other cells"),
        (raster.assign_coords(y=range(5)), "other cells"),
        (raster[1:], "has sizes"),
        (raster.rio.write_crs(32633), "different reference systems"),
    ]:
        with pytest.raises(pml.GraphError, match=message):
            grid.values_of(other)
    reworded = raster.copy()
    reworded["spatial_ref"].attrs["crs_wkt"] = raster.rio.crs.to_wkt(version="WKT2_2019")
    assert_array_equal(grid.values_of(reworded), FULL)


@pytest.mark.parametrize("raster", [FULL, HOLED], ids=["full", "masked"])
def test_leading_dimensions_are_kept(raster):
    grid = pml.Grid.from_xarray(raster)
    draws = draws_of(grid, raster, 1)
    images = grid.to_xarray(draws.transpose(..., "chain"))
    assert images.dims == ("draw", "chain", "lat", "lon") and images.name == "field"
    assert_allclose(images.isel(chain=0, draw=2), raster + 1)
    ends = grid.to_xarray(draws.quantile([0, 0.5, 1], ("chain", "draw")))
    assert_allclose(ends.sel(quantile=0), raster - 1)
    assert_allclose(grid.to_xarray(draws.values)[1, 0], raster + 1)


def test_a_field_without_names_is_taken_by_position_and_a_vector_by_its_ids():
    numbered = xr.DataArray(FULL.values, {"mean_dim_0": range(5), "mean_dim_1": range(5)})
    xr.testing.assert_equal(pml.Grid.from_xarray(FULL).to_xarray(numbered), FULL)
    grid = pml.Grid.from_xarray(HOLED)
    by_id = pd.Series(grid.values_of(HOLED), grid.ids)
    xr.testing.assert_equal(grid.to_xarray(by_id[::-1]), HOLED)
    with pytest.raises(pml.GraphError, match="not this grid's ids"):
        pml.Grid.from_xarray(HOLED.sortby("lat")).to_xarray(by_id)
    with pytest.raises(pml.GraphError, match=r"has shape \(22,\), not \(21,\)"):
        grid.to_xarray(np.ones(21))
    with pytest.raises(pml.GraphError, match="may be images, or fields"):
        pml.Grid((3, 3), mask=np.eye(3)).to_xarray(np.ones((3, 3)))


def test_a_grid_keeps_its_place_when_pickled_or_when_the_raster_changes(tmp_path):
    raster = opened(write(tmp_path / "in.tif"))
    grid = pml.Grid.from_xarray(raster)
    expected = grid.to_xarray(raster).drop_vars("band").copy(deep=True)
    raster["spatial_ref"].attrs.clear()
    grid.to_xarray(TRUE)["spatial_ref"].attrs.clear()
    for own in {grid, pickle.loads(pickle.dumps(grid))}:
        xr.testing.assert_identical(own.to_xarray(TRUE), expected)
    assert pickle.loads(pickle.dumps(pml.Grid((2, 3)))).dims == ("axis_0", "axis_1")
    assert_array_equal(pml.Grid.from_xarray(FULL).to_xarray(FULL.values)["lat"], LAT)
