"""Pictures of the sphere, and of points in degrees."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
import xarray as xr

import pymc_lattice as pml
from tests.globes import cap
from tests.models.test_geometry_term import CASES, fitted


def height(lon, lat):
    return np.sin(np.radians(lon)) * np.cos(np.radians(lat)) + np.sin(np.radians(lat)) / 2


def pixels(ax):
    image = ax.images[0].get_array().filled(np.nan)
    edges = np.reshape(ax.images[0].get_extent(), (2, 2))
    x, y = (np.linspace(*e, 2 * n + 1)[1::2] for e, n in zip(edges, image.shape[::-1], strict=True))
    return *np.meshgrid(x, y), image


@pytest.mark.parametrize(
    ("centre", "radius", "width"),
    [((180, -17), 2000, 38), ((0, 50), 2000, 57), ((0, 90), 2000, 360), ((0, 0), 20_000, 360)],
)
def test_each_pixel_has_the_value_of_its_place(centre, radius, width):
    mesh = pml.Mesh.sphere(cap(centre, radius, 100), max_edge=radius / 40 + 150)
    lon, lat, image = pixels(pml.plots.plot_surface(height(*mesh.vertices.T), mesh))
    assert np.isfinite(image).mean() > 0.6
    assert np.nanmax(abs(image - height(lon, lat))) < 0.01
    assert np.ptp(lon) == pytest.approx(width, rel=0.1)  # 2 asin(sin radius / cos latitude)


@pytest.mark.parametrize("crs", [None, 4326, 3832])
def test_a_region_across_the_date_line(crs):
    mesh, box = pml.Mesh.sphere(max_edge=1500), shapely.box(170, -20, 200, 10)
    region = box if crs is None else gpd.GeoSeries([box], crs=4326).to_crs(crs)
    ax = pml.plots.plot_surface(height(*mesh.vertices.T), mesh, region=region)
    assert ax.images[0].get_extent() == pytest.approx([170, 200, -20, 10])
    assert np.isfinite(pixels(ax)[2]).all()
    assert ax.xaxis.get_major_formatter()(190, 0) == "170°W"


def test_no_side_is_drawn_across_the_map():
    mesh = pml.Mesh.sphere(points := cap((180, 0), 2000, 50), max_edge=400)
    for ax in pml.plots.plot_graph(mesh), (own := pml.plots.plot_mesh(mesh, points)):
        assert np.ptp(np.array(ax.collections[0].get_segments())[..., 0], axis=1).max() < 30
    assert np.ptp(own.collections[-1].get_offsets()[:, 0]) < 40


@pytest.mark.parametrize("case", ["date line", "wide", "columns"])
def test_pictures_of_a_fit(case):
    table, arguments, W = CASES[case]
    idata, model, _ = fitted(table, arguments, W=W)
    raster = xr.Dataset(coords={"lat": [-18.0, -17, -16], "lon": [178.5, 179.5, -179.5, -178.5]})
    cells = pml.plots.plot_prediction(idata, model, raster).collections[0]
    expected = pml.models.predict(idata, model, raster, summary=True)["mean"]
    assert cells.get_coordinates()[0, :, 0].tolist() == [178, 179, 180, 181, 182]
    assert np.asarray(cells.get_array()) == pytest.approx(expected.to_numpy())
    dots = pml.plots.plot_prediction(idata, model, table).collections[0].get_offsets()
    assert np.ptp(dots[:, 0]) < 90
    box = shapely.box(179, -18, 181, -16)
    assert np.nanmin(pixels(pml.plots.plot_surface(idata, model, region=box)[0])[2]) > 0
    extent = pml.plots.plot_term(idata, model, "f", box).images[0].get_extent()
    assert extent[3] - extent[2] == pytest.approx(222 if case == "date line" else 2, rel=0.01)


def test_the_axes_of_a_local_map_say_where_it_is():
    table, arguments, _ = CASES["date line"]
    ax = pml.plots.plot_mesh(fitted(table, arguments)[1], table.get_coordinates().to_numpy())
    assert ax.get_ylabel().startswith("km from 179.")
    assert 300 < np.linalg.norm(ax.collections[-1].get_offsets(), axis=1).max() < 410
