"""A formula's `matern` with a barrier or an anisotropy, and what is asked of its fit."""

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
from scipy import stats

import pymc_lattice as pml
from pymc_lattice.diagnostics.checks.resolution import mesh_findings
from tests import coasts, dense, meshes
from tests.lattice.test_adapted_meshes import islands
from tests.models import panel
from tests.models.panel import GRAPH, ar1, log_density, made_up_fit, result_of

MESH, LAND = coasts.squares(0.25, 0.5), shapely.box(0, -9, 0.25, 0.25)
PLACES = np.random.default_rng(3).uniform(-0.5, 0.25, (len(panel.TABLE), 2))
PLACES[:, 0] += 0.25 * (PLACES[:, 0] > 0)
TABLE = panel.TABLE.assign(east=PLACES[:, 0], north=PLACES[:, 1])
W = {("east", "north"): MESH, "land": LAND}
A = meshes.projection(MESH, PLACES)
Q = coasts.precision(MESH, 0.6, 0.7, 2, 0.5, lambda x, y: 0.1 if 0 < x < 0.25 > y else 1)
VECTOR = np.log(2) * np.array([np.cos(1), np.sin(1)])
BOTH = "barrier='land', anisotropy=True"


def regression(options, before="", table=TABLE, W=W, **others):
    formula = f"count ~ {before}matern(east, north, name='f', {options})"
    return pml.models.regression(formula, table, family="poisson", W=W, **others)


@pytest.mark.filterwarnings("ignore:ValuedVar")  # from the oracle's constants
@pytest.mark.parametrize("is_estimated", [False, True])
@pytest.mark.parametrize("form", ["plain", "zero_sum", "product"])
def test_density(form, is_estimated):
    options = BOTH if is_estimated else "barrier='land', anisotropy=(2, 0.5)"
    options += ", zero_sum=True" * (form == "zero_sum")
    precision, design = dense.given_zero_sum(Q) if form == "zero_sum" else Q, A
    before, end, fixed = "", "", {"intercept": 1.0, "f_sigma": 0.7}
    if form == "product":
        before, end, fixed["f_rho_year"] = "ar1(year):", "_east_north", 0.4
        precision = np.kron(ar1(5, 0.4), Q)
        design = np.einsum("ri,rj->rij", np.eye(5)[TABLE["year"] - 2001], A).reshape(len(A), -1)
    model = regression(options, before, priors=fixed | {f"f_range{end}": 0.6})
    x = np.sin(np.arange(len(precision))) / 4
    x -= x.mean()
    expected = dense.logp(x, precision)
    expected += stats.poisson(np.exp(1 + design @ x)).logpmf(TABLE["count"]).sum()
    point = {"f": x.reshape(model["f"].type.shape)}
    if is_estimated:
        point[f"f_anisotropy{end}"] = VECTOR
        expected += stats.norm(0, 0.5).logpdf(VECTOR).sum()
        assert {f"f_ratio{end}", f"f_angle{end}"} <= set(model.named_vars)
    assert log_density(model, point) == pytest.approx(expected)


def test_a_forecast_has_the_land_and_the_anisotropy():
    fixed = {"intercept": 0.0, "f_sigma": 0.7, "f_rho_year": 0.0, "f_range_east_north": 0.6}
    model, count = regression(BOTH, "ar1(year):", priors=fixed), 600
    draws = {"f": np.zeros((count, 5, 25)), "f_anisotropy_east_north": np.tile(VECTOR, (count, 1))}
    draws |= {"f_ratio_east_north": np.full(count, 2), "f_angle_east_north": np.full(count, 0.5)}
    new = TABLE[:6].assign(year=2006)
    found = np.log(pml.models.predict(result_of(model, draws), model, new, random_seed=1).values[0])
    z = np.linalg.solve(np.linalg.cholesky(A[:6] @ np.linalg.inv(Q) @ A[:6].T), found.T)
    assert abs(z @ z.T / count - np.eye(6)).max() < 5 / np.sqrt(count)


def test_rows_on_land_are_refused_and_not_predicted():
    moved = TABLE.copy()
    moved.loc[moved.index[4], ["east", "north"]] = 0.1, 0
    with pytest.raises(ValueError, match=r"rows 4 lie on the barrier.*\(0.1, 0\)"):
        regression(BOTH, table=moved)
    regression(BOTH, table=moved.assign(count=moved["count"].where(moved["east"] != 0.1)))
    fit = made_up_fit(model := regression(BOTH))
    new = pd.DataFrame({"east": [-0.1, 1e-13, 0.1, 0.3], "north": 0.0})
    with pytest.warns(UserWarning, match="predictions are NaN"):
        found = pml.models.predict(fit, model, new, summary=True)["mean"]
    assert found.isna().tolist() == [False, False, True, False]


def test_a_row_up_a_creek_that_the_mesh_lacks_is_refused():
    creek = shapely.LineString([(0, 0), (0, 0.45), (9, 0.45)]).buffer(0.02)
    land = shapely.box(-9, 0.25, 9, 9) - creek
    regression(BOTH, W=W | {"land": land})
    moved = TABLE.copy()
    moved.loc[moved.index[4], ["east", "north"]] = 0.4, 0.45
    with pytest.raises(ValueError, match="rows 4 lie in water that the mesh does not tell"):
        regression(BOTH, table=moved, W=W | {"land": land})


def test_a_row_beside_a_wall_that_no_triangle_follows_takes_its_own_side():
    model = regression(BOTH, W=W | {"land": shapely.box(0.11, -9, 0.13, 9)})
    fit = made_up_fit(model)
    fit["posterior"]["intercept"].values[:] = 0
    fit["posterior"]["f"].values[:] = MESH.vertices[:, 0]
    beside = TABLE[:2].assign(east=[0.1, 0.14], north=0.1)
    west, east = pml.models.predict(fit, model, beside, kind="linear").values[0, 0]
    assert -0.15 < west < 0.05
    assert 0.2 < east < 0.4


def test_the_default_mesh_is_given_the_barrier(monkeypatch):
    def from_points(points, **options):
        given.update(options)
        return MESH

    given = {}
    monkeypatch.setattr(pml.Mesh, "from_points", from_points)
    regression("barrier='land', max_edge=0.2", "icar(zone) + ", W={"land": LAND, "zone": GRAPH})
    assert given == {"max_edge": 0.2, "barrier": LAND}


@pytest.mark.parametrize(
    "options", [BOTH, "barrier='land', barrier_fraction=0.3, anisotropy=(2, 1)"]
)
@pytest.mark.filterwarnings("ignore:.*predictions are NaN")
def test_a_saved_fit_keeps_them(options, tmp_path):
    land = gpd.GeoDataFrame(geometry=[LAND])
    priors = {"f_anisotropy": pm.Normal.dist(0, 0.2)} if options == BOTH else None
    model = regression(f"{options}, max_edge=0.1", W={"land": land}, priors=priors)
    pml.save(tmp_path / "fit.nc", fit := made_up_fit(model), model)
    loaded, again = pml.load(tmp_path / "fit.nc")
    new = pd.DataFrame({"east": [-0.1, 0.1, 0.3], "north": 0.0})
    expected = pml.models.predict(fit, model, new, summary=True)
    pd.testing.assert_frame_equal(pml.models.predict(loaded, again, new, summary=True), expected)
    assert expected["mean"].isna().tolist() == [False, True, False]


def test_a_fit_belongs_to_its_barrier_and_its_anisotropy():
    fit = made_up_fit(regression("barrier='land', anisotropy=(2, 1)"))
    for aspect, other in [
        ("barrier", regression("anisotropy=(2, 1)", W=MESH)),
        ("barrier", regression("barrier='land', barrier_fraction=0.2, anisotropy=(2, 1)")),
        ("anisotropy", regression("barrier='land', anisotropy=(2, -1)")),
    ]:
        with pytest.raises(ValueError, match=f"differ in the .?{aspect} of f"):
            pml.models.summary(fit, other)


@pytest.mark.parametrize(
    ("options", "others", "words"),
    [
        ("barrier='coast'", {"W": MESH}, "no polygons under that name"),
        ("barrier='land'", {"W": LAND}, "Name a barrier in both places"),
        ("", {}, "No term uses the polygons"),
        ("barrier=True", {}, "must be a name"),
        ("barrier_fraction=0.2", {"W": MESH}, "needs a barrier"),
        ("anisotropy=2", {"W": MESH}, "a pair"),
        ("anisotropy=(2, 30)", {"W": MESH}, "radians"),
        (BOTH, {"priors": {"f_anisotropy": [2, 0.5]}}, "To fix it"),
        (BOTH, {"priors": {"f_anisotropy": pm.LogNormal.dist()}}, "any real values"),
        (BOTH, {"priors": {"f_ratio": 2}}, "f_anisotropy"),
    ],
)
def test_bad_options(options, others, words):
    with pytest.raises((TypeError, ValueError), match=words):
        regression(options, **others)


def failures(range_, points=PLACES, **arguments):
    mesh = coasts.squares(0.125, 1.5)
    with pm.Model() as model:
        x = pml.Matern("x", mesh, pm.Exponential("range"), dims="vertex", **arguments)
        pm.Normal("y", mesh.project(x, PLACES), observed=TABLE["count"])
    fit = result_of(model, {"range": np.full(3, range_), "x": np.zeros((3, mesh.n_nodes))})
    return [x.check for x in mesh_findings(fit, model, points) if not x.passed]


def test_the_mesh_is_held_against_the_shortest_range_and_the_longest():
    assert failures(1.0) == []
    assert failures(0.8, anisotropy=(2, 0)) == ["mesh resolution"]
    assert failures(1.3, anisotropy=(2, 0)) == ["mesh margin"]


def test_a_border_behind_land_needs_no_margin():
    shore = shapely.box(-0.75, -0.75, 0.75, 0.75) - shapely.box(-0.5, -0.5, 0.5, 0.5)
    assert failures(3.0) == ["mesh margin"]
    assert failures(3.0, barrier=shore) == []
    assert failures(3.0, barrier=shore - shapely.box(0, -0.25, 9, 0.25)) == ["mesh margin"]


def test_data_beside_a_strip_that_the_mesh_does_not_follow_are_found():
    for points in PLACES, None:
        assert failures(1.0, points, barrier=shapely.box(-0.2, -9, -0.18, 9)) == ["mesh shore"]
        assert failures(1.0, points, barrier=shapely.box(-1.2, -9, -1.18, 9)) == []
    model = regression(BOTH)  # which has refused such rows
    assert "mesh shore" not in [x.check for x in mesh_findings(made_up_fit(model), model)]


def test_the_ellipse():
    model = regression(BOTH, priors={"intercept": 0, "f_sigma": 1})
    ranges = np.linspace(1, 3, 101)
    draws = {"f_range": ranges, "f_anisotropy": np.tile(VECTOR, (101, 1)), "f": np.zeros((101, 25))}
    ax = pml.plots.plot_anisotropy(result_of(model, draws), model, prob=0.5)
    median, band = ax.lines[-1].get_xydata(), ax.patches[0].get_xy()
    plt.close(ax.figure)

    def in_ranges(xy):
        return np.linalg.norm(xy @ coasts.rotation(0.5) * [2**-0.5, 2**0.5], axis=1)

    assert in_ranges(median) == pytest.approx(2)
    assert set(in_ranges(band).round(6)) == {1.5, 2.5}
    with pytest.raises(ValueError, match="no field with an anisotropy"):
        pml.plots.plot_anisotropy(None, regression("barrier='land'"))


@pytest.mark.parametrize("direction", [0.01, np.pi / 2, np.pi - 0.01])
def test_the_summary_takes_the_angle_as_an_axis(direction):
    fit = made_up_fit(model := regression(BOTH), 200)
    angles = np.random.default_rng(0).normal(direction, 0.1, (2, 100))
    angles += direction - angles.mean()
    fit["posterior"]["f_angle"].values[:] = angles % np.pi
    found = pml.models.summary(fit, model).loc["f_angle"]
    assert found["mean"] == pytest.approx(direction)
    assert [found["lower"], found["upper"]] == pytest.approx(np.quantile(angles, [0.025, 0.975]))
    assert found["r_hat"] < 1.02


@pytest.mark.parametrize(("range_", "is_fine"), [(0.5, False), (1.0, True)])
def test_the_gaps_between_clusters_are_checked_after_saving_too(range_, is_fine, tmp_path):
    model = regression("max_edge=0.05, gap_edge=0.2", W=None)
    fit = made_up_fit(model)
    fit["posterior"]["f_range"].values[:] = range_
    pml.save(tmp_path / "fit.nc", fit, model)
    found = {x.check: x[1] for x in mesh_findings(*pml.load(tmp_path / "fit.nc"))}
    assert (found["mesh resolution"], found["mesh gaps"]) == (True, is_fine)


@pytest.mark.parametrize("crs", [4326, 32633, 3035])
@pytest.mark.parametrize("form", ["world", "corners"])
def test_land_in_degrees_lies_where_it_should(crs, form):
    places = [15, 54.7] + PLACES * [2, 1]
    table = gpd.GeoDataFrame(TABLE, geometry=gpd.points_from_xy(*places.T), crs=4326).to_crs(crs)
    land = gpd.GeoSeries([shapely.box(-180, -90, 180, 54.1)], crs=4326)
    if form == "corners":
        land = gpd.GeoSeries([shapely.box(12, 52, 18, 54.1)], crs=4326).to_crs(crs)
        land = shapely.get_coordinates(land).tolist()
    formula = f"count ~ matern(geometry, barrier='land', max_edge={15 if crs == 4326 else 15e3})"
    model = pml.models.regression(formula, table, family="poisson", W={"land": land})
    new = gpd.GeoDataFrame(geometry=gpd.points_from_xy([15, 15], [54.0, 54.25]), crs=4326)
    with pytest.warns(UserWarning, match="NaN"):
        found = pml.models.predict(made_up_fit(model), model, new)
    assert np.isnan(found[0, 0]).values.tolist() == [True, False]


def test_two_fields_share_an_anisotropy():
    before = "matern(east, north, name='g', anisotropy=True) + iid(year):"
    model = regression(
        "anisotropy=True", before, W=MESH, priors={"f_anisotropy_east_north": "g_anisotropy"}
    )
    assert [x.name for x in model.free_RVs if "anisotropy" in x.name] == ["g_anisotropy"]
    ratios = pm.draw([model["f_ratio_east_north"], model["g_ratio"]], random_seed=1)
    assert ratios[0] == ratios[1] > 1
    with pytest.raises(ValueError, match="like parameter of an earlier term"):
        regression("anisotropy=True", before, W=MESH, priors={"f_anisotropy_east_north": "g_range"})


def test_the_sphere_takes_no_anisotropy():
    with pytest.raises(ValueError, match="needs a plane mesh"):
        pml.Matern.dist(pml.Mesh.sphere(max_edge=3000), 5000, anisotropy=(2, 0))


@pytest.mark.parametrize(("options", "edge"), [("barrier='land'", 0.7), ("gap_edge=2", 0.2)])
def test_a_map_shows_all_the_water_round_the_data(options, edge, tmp_path):
    options += f", max_edge={edge}"
    land = islands(1) if "barrier" in options else shapely.Polygon()
    places = np.random.default_rng(0).uniform(0, 12, (400, 2))
    places = places[~shapely.contains_xy(land.buffer(0.3), places)][:30]
    table = pd.DataFrame(places, columns=["east", "north"]).assign(count=np.arange(30) % 4)
    model = regression(options, table=table, W={"land": land} if land else None)
    pml.save(tmp_path / "fit.nc", made_up_fit(model), model)
    ax = pml.plots.plot_surface(*pml.load(tmp_path / "fit.nc"), statistic="mean")
    west, east, south, north = ax.images[0].get_extent()
    shown = np.isfinite(ax.images[0].get_array().filled(np.nan)).mean()
    hull = shapely.MultiPoint(places).convex_hull
    least, most = ((hull.buffer(share * edge) - land).area for share in (0.5, 0.6))
    assert least < shown * (east - west) * (north - south) < most


def test_a_saved_mesh_keeps_its_boundary(tmp_path):
    bay = shapely.box(0, 0, 6, 6) - shapely.box(2, 2, 4, 7)
    table = pd.DataFrame({"x": [1, 5, 3, 1], "y": [1, 5, 1, 5], "count": [0, 3, 1, 2]})
    mesh = pml.Mesh.from_points(table[["x", "y"]], max_edge=1, boundary=bay)
    model = pml.models.regression("count ~ matern(x, y)", table, family="poisson", W=mesh)
    pml.save(tmp_path / "fit.nc", made_up_fit(model), model)
    ax = pml.plots.plot_surface(*pml.load(tmp_path / "fit.nc"), statistic="mean")
    assert ax.images[0].get_array().count() / ax.images[0].get_array().size == pytest.approx(
        bay.area / 36, rel=0.02
    )
