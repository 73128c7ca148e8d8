import tracemalloc

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pymc_lattice as pml
from pymc_lattice import plots
from pymc_lattice._compat import inference_result
from pymc_lattice.plots import rasters
from tests import meshes
from tests.models.panel import result_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

SITES = np.random.default_rng(0).uniform(0, 10, (40, 2))
MESH = pml.Mesh.from_points(SITES, max_edge=1)
X = MESH.vertices[:, 0]
# Skewed, so that no statistic follows from the others.
VALUES = np.exp(X / 10 + np.random.default_rng(1).normal(size=(2, 25, MESH.n_nodes)))
DRAWS = xr.DataArray(VALUES, dims=("chain", "draw", "vertex"), name="risk")
YEARS = xr.concat([DRAWS, 2 * DRAWS], pd.Index([2020, 2021], name="year"))


@pytest.fixture(autouse=True)
def _few_pixels(monkeypatch):
    monkeypatch.setattr(rasters, "_PIXELS", 10_000)


def pixels(ax):
    """The place and the value of each coloured pixel."""
    image, (west, east, south, north) = ax.images[0].get_array(), ax.images[0].get_extent()
    row, column = np.nonzero(~np.ma.getmaskarray(image))
    x = west + (column + 0.5) / image.shape[1] * (east - west)
    y = south + (row + 0.5) / image.shape[0] * (north - south)
    return np.column_stack([x, y]), image.compressed()


def shown_area(ax):
    image, (west, east, south, north) = ax.images[0].get_array(), ax.images[0].get_extent()
    return image.count() / image.size * (east - west) * (north - south)


def bar_label(ax):
    return ax.images[0].colorbar.ax.get_ylabel()


def key(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def assert_shows(ax, values):
    xy, shown = pixels(ax)
    assert_allclose(shown, MESH.project(values, xy), atol=1e-5)


def test_mesh_has_each_edge_once_and_marks_points_outside():
    ax = plots.plot_mesh(MESH, np.vstack([SITES, [[40, 5]]]))
    assert len(ax.collections[0].get_segments()) == MESH.adjacency.nnz // 2
    assert key(ax) == [f"{MESH.n_nodes} vertices", "points (40)", "outside the mesh (1)"]
    assert ax.get_xlim()[0] < X.min() and ax.get_xlim()[1] > 40


@pytest.mark.parametrize(
    "given",
    [
        inference_result({"posterior": xr.Dataset({"risk": DRAWS, "level": DRAWS[..., 0]})}),
        DRAWS.transpose(),
        DRAWS.assign_coords(vertex=MESH.ids)[..., ::-1],
        DRAWS.stack(sample=("chain", "draw")),
        VALUES.reshape(50, -1),
    ],
    ids=["result", "transposed", "reversed", "stacked", "array"],
)
def test_statistics_are_those_of_the_draws(given):
    mean, sd, above = plots.plot_surface(given, MESH, threshold=2)
    assert_shows(mean, VALUES.mean(axis=(0, 1)))
    assert_shows(sd, VALUES.std(axis=(0, 1), ddof=1))
    assert_shows(above, (VALUES > 2).mean(axis=(0, 1)))
    assert above.images[0].get_clim() == (0, 1)


def test_one_map_on_given_axes_takes_the_scale():
    ax = plt.subplots()[1]
    options = {"limits": (1, 4), "cmap": "magma", "log": True, "label": "$a_b"}
    assert plots.plot_surface(DRAWS, MESH, statistic="sd", ax=ax, **options) is ax
    picture = ax.images[0]
    assert (picture.get_clim(), picture.cmap.name, bar_label(ax)) == ((1, 4), "magma", "sd of $a_b")
    assert picture.norm(2) == pytest.approx(0.5)
    ax.figure.canvas.draw()
    assert bar_label(plots.plot_surface(DRAWS, MESH, ax=plt.subplots()[1])) == "mean of risk"


def test_default_threshold_and_centre():
    def threshold(draws, **options):
        return bar_label(plots.plot_surface(draws, MESH, **options)[2])

    assert threshold(DRAWS, center=1) == "P(risk > 1)"
    assert threshold(DRAWS - 3) == "P(risk > 0)"
    assert threshold(np.array([X, X]) + 100, region=shapely.box(2, 2, 6, 6)) == "P(field > 104)"
    assert plots.plot_surface(X - 3, MESH).images[0].norm(0) == pytest.approx(0.5)


def test_the_margin_is_left_out_of_the_map_and_its_scale():
    hull, ax = shapely.MultiPoint(SITES).convex_hull, plots.plot_surface(X, MESH)
    assert hull.area < shown_area(ax) < hull.buffer(1).area
    assert ax.images[0].norm.vmax < 11.1 < X.max()
    assert shown_area(plots.plot_surface(X, MESH, region="mesh")) > hull.buffer(5).area


@pytest.mark.parametrize(
    "mesh",
    [
        meshes.jittered(6),
        pml.Mesh.from_points([[0, 0], [1, 0], [1, 1], [0, 1]], max_edge=0.1, margin=0),
    ],
)
def test_a_mesh_without_a_margin_is_shown_whole(mesh):
    assert shown_area(plots.plot_surface(mesh.vertices[:, 0], mesh)) == pytest.approx(1)


def test_the_map_follows_a_boundary_with_its_bays_and_holes():
    ground = shapely.box(0, 0, 9, 6) - shapely.box(3, 2, 4, 7) - shapely.box(6, 2, 8, 4)
    mesh = pml.Mesh.from_points([[1, 1]], max_edge=0.7, boundary=ground)
    ax = plots.plot_surface(mesh.vertices[:, 0], mesh)
    assert shown_area(ax) == pytest.approx(ground.area, rel=0.02)


@pytest.mark.parametrize("gap_edge", [None, 3])
def test_a_transect_is_shown_as_a_strip(gap_edge):
    mesh = pml.Mesh.from_points([[0, 0], [5, 0], [10, 0]], max_edge=1, gap_edge=gap_edge)
    assert 10 < shown_area(plots.plot_surface(mesh.vertices[:, 0], mesh)) < 14


def test_regions():
    frame = shapely.box(1, 1, 9, 7) - shapely.box(3, 3, 5, 5)
    corners = [[0, 0], [8, 0], [1, 1], [0, 5]]
    for region, area in [
        (frame, 44),
        (gpd.GeoDataFrame(geometry=[frame, shapely.box(3, 3, 5, 4)]), 46),
        (corners, 20),
        (gpd.GeoSeries(shapely.points(corners)), 20),
    ]:
        ax = plots.plot_surface(X, MESH, region=region)
        assert shown_area(ax) == pytest.approx(area, rel=0.02)
        assert_shows(ax, X)
        assert ax.get_legend() is None


def test_a_region_is_converted_to_the_reference_system_of_the_mesh():
    land = gpd.GeoSeries([shapely.box(5e5, 4e6, 5.1e5, 4.01e6)], crs=32617)
    mesh = pml.Mesh.from_points(land.centroid, max_edge=2000, boundary=land)
    ax = plots.plot_surface(mesh.vertices[:, 0], mesh, region=land.to_crs(4326))
    assert shown_area(ax) == pytest.approx(1e8, rel=0.01)
    assert key(plots.plot_mesh(mesh, land.centroid.to_crs(4326)))[1] == "points (1)"


def test_what_has_no_value_is_hatched():
    assert key(plots.plot_surface(X, MESH, region=shapely.box(0, 0, 50, 5))) == ["no value"]
    assert key(plots.plot_surface(np.where(X > 5, np.inf, X), MESH)) == ["no value"]


def test_a_period_is_selected():
    ax = plots.plot_surface(YEARS, MESH, select={"year": 2021}, statistic="mean")
    assert_shows(ax, 2 * VALUES.mean(axis=(0, 1)))
    assert ax.get_title() == "year = 2021"


def test_the_draws_are_not_copied():
    values = np.ones((2, 10_000, 2, MESH.n_nodes))
    draws = xr.DataArray(values, dims=("chain", "draw", "year", "vertex"))
    axes = plt.subplots(3)[1]
    tracemalloc.start()
    plots.plot_surface(draws, MESH, select={"year": 1}, ax=axes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.8 * values[:, :, 1].nbytes


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (YEARS, {}, r"select=\{'year': 2020\}"),
        (YEARS, {"select": {"year": 1999}}, "It has 2020, 2021"),
        (YEARS, {"select": {"year": [2020, 2021]}}, "one label"),
        (DRAWS, {"select": {"year": 2020}}, "the dimensions are"),
        (xr.Dataset({"a": DRAWS, "b": DRAWS}), {}, "'a', 'b' all fit.*var_name"),
        (xr.Dataset({"a": DRAWS[..., 1:]}), {}, "mesh of the fit"),
        (DRAWS[..., 1:], {}, f"{MESH.n_nodes} vertices"),
        (VALUES, {}, "one row per draw"),
        (X, {"statistic": "sd"}, "Pass the draws"),
        (DRAWS, {"statistic": "median"}, "must be one of"),
        (DRAWS, {"statistic": []}, "must be one of"),
        (DRAWS, {"ax": [None, None]}, "3 maps but 2 axes"),
        (DRAWS, {"threshold": np.nan}, "finite"),
        (DRAWS, {"region": "all"}, "or 'mesh'"),
        (DRAWS, {"region": [[0, 0], [1, 1]]}, "one line"),
        (DRAWS, {"region": shapely.box(50, 50, 60, 60)}, "same coordinates"),
        (DRAWS - 3, {"log": True}, "positive"),
    ],
)
def test_refusals_leave_no_figure(given, options, message):
    with pytest.raises(ValueError, match=message):
        plots.plot_surface(given, MESH, **options)
    assert not plt.get_fignums()


@pytest.mark.parametrize("option", [{"threshold": 1}, {"var_name": "other"}])
def test_idle_arguments_warn(option):
    with pytest.warns(UserWarning, match="no effect"):
        plots.plot_surface(DRAWS, MESH, statistic="mean", **option)


def test_other_plots_take_a_mesh_or_point_here():
    assert_array_equal(plots.plot_graph(MESH).collections[1].get_offsets(), MESH.vertices)
    for plot, values in [(plots.plot_field, X), (plots.plot_risk, DRAWS)]:
        with pytest.raises(TypeError, match="plot_surface"):
            plot(values, MESH)
    with pytest.raises(TypeError, match="plot_field"):
        plots.plot_surface(X, pml.Grid((3, 3)))


def test_terms_of_a_regression():
    table = pd.DataFrame(SITES, columns=["x", "y"]).assign(z=X[:40], year=[1, 2] * 20)
    formula = "z ~ matern(x, y, name='f') + ar1(year):matern(x, y, name='g')"
    model = pml.models.regression(formula, table, family="normal", W=MESH)
    idata = result_of(model, {"f": [X, 3 * X], "g": [[X, -X], [X, -X]]})
    assert key(plots.plot_mesh(model)) == [f"{MESH.n_nodes} vertices"]
    assert_shows(plots.plot_surface(idata, model, var_name="f")[1], np.sqrt(2) * abs(X))
    assert_shows(plots.plot_term(idata, model, "f"), 2 * X)
    first, second = plots.plot_term(idata, model, "g", gpd.GeoSeries([shapely.box(1, 1, 4, 4)]))
    assert_shows(second, -X)
    assert shown_area(second) == pytest.approx(9)
    assert second.get_title() == "2" and first.images[0].norm is second.images[0].norm
    with pytest.raises(ValueError, match="not one of the Matern fields"):
        plots.plot_mesh(model, var_name="h")
