"""`point_process`: its likelihood, its inputs, its predictions and its saving."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from pyproj import Geod
from scipy import special

import pymc_lattice as pml
from pymc_lattice.models import aggregate, point_process, predict
from pymc_lattice.plots.patterns import plot_intensity
from tests import dense, meshes
from tests.lattice.test_adapted_meshes import islands
from tests.models.panel import log_density, made_up_fit, result_of
from tests.patterns import AREA, SQUARE, WINDOW, looked_up, on_map, raster, scattered

RNG, XY, MESH = np.random.default_rng(0), scattered(40), meshes.jittered(5)
A, B = RNG.normal(size=(7, 9)), RNG.normal(size=(4, 5))
HALVES = [shapely.Polygon([(0, 0), (1, 0), (1, 1)]), shapely.Polygon([(0, 0), (1, 1), (0, 1)])]
SOIL = gpd.GeoDataFrame({"soil": ["clay", "sand"]}, geometry=HALVES)
COVARIATES = [raster(A, "a"), raster(B, "b"), SOIL]
FIELD, COARSE = np.sin(np.arange(MESH.n_nodes) * 1.7), {"window": WINDOW, "step": 0.1}
UTM, CORNER = 32633, np.array([500_000, 5_000_000])


def process_density(model, values):
    """The joint log-density, less the constant that the pieces' counts add to it."""
    y, areas = model.rvs_to_values[model["count"]].data, model["exposure"].get_value()
    return log_density(model, values) - y @ np.log(areas) + special.gammaln(y + 1).sum()


def cells_of(values):
    rows, columns = values.shape
    for (i, j), value in np.ndenumerate(values):
        yield shapely.box(j / columns, 1 - (i + 1) / rows, (j + 1) / columns, 1 - i / rows), value


def integral(region):
    """Of exp(2 + a / 2 - b + sand), cell by cell."""
    return sum(
        np.exp(2 + a / 2 - b + sand) * (first & second & half & region).area
        for first, a in cells_of(A)
        for second, b in cells_of(B)
        if first.overlaps(second) or first.within(second)
        for sand, half in enumerate(HALVES)
    )


def log_intensity(xy):
    return 2 + looked_up(A, xy) / 2 - looked_up(B, xy) + (xy[:, 1] > xy[:, 0])


@pytest.fixture(scope="module")
def fit():
    model = point_process("~ a + b + soil", XY, covariates=COVARIATES, **COARSE)
    return result_of(model, {"intercept": [2.0] * 2, "beta": [[0.5, -1, 1]] * 2}), model


def test_the_likelihood_of_covariates_is_exact():
    priors = {"beta[a]": 0.5, "beta[b]": -1, "beta[soil[T.sand]]": 1, "intercept": 2}
    model = point_process("~ a + b + soil", XY, covariates=COVARIATES, priors=priors, **COARSE)
    assert model["exposure"].get_value().sum() == pytest.approx(AREA, rel=1e-12)
    expected = log_intensity(XY).sum() - integral(WINDOW)
    assert process_density(model, {}) == pytest.approx(expected, rel=1e-10)


def with_field(points=XY, **options):
    priors = {"intercept": 3, "matern_x_y_range": 0.6, "matern_x_y_sigma": 1}
    model = point_process("~ matern(x, y)", points, window=SQUARE, W=MESH, priors=priors, **options)
    prior = dense.logp(FIELD, meshes.precision(MESH, 0.6))
    return model, process_density(model, {"matern_x_y": FIELD}) - prior


def test_the_likelihood_of_a_field_converges():
    """The mean of exp over a triangle is twice its second divided difference at the corners."""
    u, corners = 3 + FIELD[MESH.triangles], MESH.vertices[MESH.triangles]
    gaps = (u - np.roll(u, 1, axis=1)) * (u - np.roll(u, 2, axis=1))
    total = shapely.area(shapely.polygons(corners)) @ (2 * np.exp(u) / gaps).sum(axis=1)
    expected, errors = (3 + meshes.projection(MESH, XY) @ FIELD).sum() - total, []
    for step in 0.04, 0.02, 0.005:
        model, found = with_field(step=step)
        own = aggregate(result_of(model, {"matern_x_y": [FIELD]}), model).item()
        errors.append(abs(own / total - 1))
        # A point moves by up to half a step each way, and the slopes are about 4.
        assert found == pytest.approx(expected, abs=3 * np.sqrt(len(XY)) * 4 * step / 12**0.5)
    assert errors[0] < 2e-3
    assert errors[2] < 5e-5


def test_the_rule_of_the_vertices():
    total = meshes.mass_and_stiffness(MESH)[0] @ np.exp(3 + FIELD)
    model, found = with_field(step=0.01, quadrature="vertices")
    at_points = (3 + meshes.projection(MESH, XY) @ FIELD).sum()
    assert found == pytest.approx(at_points - total, abs=0.005)
    own = aggregate(result_of(model, {"matern_x_y": [FIELD]}), model).item()
    assert own == pytest.approx(at_points - found, rel=1e-9)


def test_the_default_step_follows_the_mesh():
    for edge in 0.1, 0.2:
        mesh = pml.Mesh.from_points(XY, max_edge=edge, boundary=SQUARE)
        for term, W in (f"matern(x, y, max_edge={edge})", None), ("matern(x, y)", mesh):
            areas = point_process(f"~ {term}", XY, window=SQUARE, W=W)["exposure"].get_value()
            assert (edge / 4) ** 2 < areas.max() <= (edge / 2) ** 2 * 1.001


def test_the_posterior_does_not_depend_on_the_unit():
    densities = []
    for unit in 1, 1000:
        window, a = shapely.transform(WINDOW, lambda x, k=unit: k * x), unit * A
        formula = f"~ a + matern(x, y, max_edge={0.21 * unit})"
        covariates = raster(a, bounds=(0, 0, unit, unit))
        model = point_process(formula, unit * XY, window=window, covariates=covariates)
        values = {"intercept_at_mean": 4 - 2 * np.log(unit), "beta_per_sd": [0.3]}
        field = np.sin(np.arange(len(model.coords["vertex"])))
        values |= {"matern_x_y_sigma": 0.8, "matern_x_y_range": 0.5 * unit, "matern_x_y": field}
        densities.append(log_density(model, values) + np.log(unit))  # the range's Jacobian
    assert densities[0] == pytest.approx(densities[1], rel=1e-6)


def test_prediction_looks_covariates_up(fit):
    xy = scattered(30, SQUARE, seed=1)
    expected, table = np.exp(log_intensity(xy)), pd.DataFrame(xy, columns=["x", "y"])
    for places in xy, table, on_map(xy, None):
        np.testing.assert_allclose(predict(*fit, places)[0, 0], expected)
    own = predict(*fit, table.assign(a=0), kind="linear")[0, 0]
    np.testing.assert_allclose(own, log_intensity(xy) - looked_up(A, xy) / 2)
    image = predict(*fit, raster(np.zeros((11, 13))), summary=True)["mean"]
    assert image.dims == ("y", "x")
    centres = np.reshape(np.meshgrid(image["x"], image["y"]), (2, -1)).T
    is_clear = ~np.isclose(*centres.T) & ~np.isclose(centres[:, 1], 0.5)
    expected = np.exp(log_intensity(centres))
    np.testing.assert_allclose(image.values.ravel()[is_clear], expected[is_clear])
    with pytest.warns(UserWarning, match="1 of the 2 rows"):
        assert np.isnan(predict(*fit, [[0.5, 0.2], [1.5, 0.2]])[0, 0]).values.tolist() == [0, 1]


def test_the_default_raster_is_the_window(fit):
    image = predict(*fit, summary=True)["mean"]
    assert float(image.notnull().mean()) == pytest.approx(AREA, rel=0.01)
    place = image.sel(x=0.51, y=0.21, method="nearest")
    assert np.log(place.item()) == pytest.approx(log_intensity(np.c_[place["x"], place["y"]])[0])
    ax = plot_intensity(*fit)
    np.testing.assert_array_equal(ax.collections[0].get_array().filled(np.nan), image)
    np.testing.assert_array_equal(ax.collections[1].get_offsets(), XY)
    assert len(ax.lines) == 3


def test_numbers_in_regions(fit):
    assert aggregate(*fit)[0, 0] == pytest.approx(integral(WINDOW))
    discs = shapely.buffer(shapely.points([[0.2, 0.5], [0.3, 0.5], [0.7, 0.7], [5, 5]]), 0.2)
    regions = gpd.GeoDataFrame({"name": ["u", "u", "v", "w"]}, geometry=discs)
    for partly_outside in regions, discs[2]:
        with pytest.raises(ValueError, match=r"outside the window.* clip=True"):
            aggregate(*fit, partly_outside)
    found = aggregate(*fit, regions, by="name", clip=True)[0, 0]
    expected = [integral(x & WINDOW) for x in (discs[0] | discs[1], discs[2])]
    np.testing.assert_allclose(found, [*expected, np.nan], rtol=1e-6)
    assert aggregate(*fit, discs[2], clip=False)[0, 0] == pytest.approx(integral(discs[2]))
    assert aggregate(*fit, how="mean")[0, 0] == pytest.approx(integral(WINDOW) / AREA)
    by_soil = aggregate(*fit, by="soil")[0, 0]
    np.testing.assert_allclose(by_soil, [integral(WINDOW & x) for x in HALVES])
    with pytest.warns(UserWarning, match="is NaN"):
        assert aggregate(*fit, SQUARE.buffer(0.1), clip=False).isnull().all()


def test_a_new_count_is_poisson(fit):
    idata = result_of(fit[1], {"intercept": [2.0] * 2000, "beta": [[0.5, -1, 1]] * 2000})
    counts = aggregate(idata, fit[1], kind="observation", random_seed=0).values
    assert (counts == counts.round()).all()
    assert [counts.mean(), counts.var()] == pytest.approx([integral(WINDOW)] * 2, rel=0.1)


def test_effort():
    effort = np.array([[0, 2.0], [1, 3]])
    xy, options = XY[looked_up(effort, XY) > 0], {"covariates": raster(effort), "step": 0.2}
    model = point_process("~ offset(log(effort))", xy, window=SQUARE, **options)
    fit = result_of(model, {"intercept": [0.0]}), model
    assert aggregate(*fit).item() == pytest.approx(1.5)
    assert aggregate(*fit, without="offset").item() == pytest.approx(1)
    with pytest.raises(ValueError, match="zero exposure"):
        point_process("~ offset(log(effort))", XY, window=SQUARE, **options)


def test_a_point_on_a_cells_border_belongs_to_the_east_and_south():
    values = np.arange(4.0).reshape(2, 2)
    xy, priors = [[0.5, 0.5], [1, 1], [0, 0]], {"intercept": 0, "beta": 1}
    model = point_process(
        "~ a", xy, window=SQUARE, covariates=raster(values), priors=priors, step=1
    )
    assert process_density(model, {}) == pytest.approx(3 + 1 + 2 - np.exp(values).mean())


def test_nodata():
    codes = np.array([[1, 1, 2, 2], [1, 1, 2, -99]], np.int16).repeat(2, axis=0)
    options = {"window": SQUARE, "covariates": raster(codes).rio.write_nodata(-99), "step": 0.1}
    xy = np.array([[0.1, 0.1], [0.6, 0.7], [0.8, 0.1]])
    with pytest.raises(ValueError, match=r"'cover' has no value in 12.5% of the window"):
        point_process("~ C(cover)", xy, **options)
    with pytest.raises(ValueError, match=r"rows 2 of points .* no value there"):
        point_process("~ C(cover)", xy, nodata="exclude", **options)
    for nodata, points, area in ("nearest", xy, 0.5), ("exclude", xy[:2], 0.375):
        model = point_process("~ C(cover)", points, nodata=nodata, **options)
        assert list(model.coords["covariate"]) == ["C(cover)[T.2]"]
        found = aggregate(result_of(model, {"intercept": [0.0], "beta": [[1.0]]}), model)
        assert found.item() == pytest.approx(0.5 + np.e * area)


def in_metres(shape):
    return shapely.transform(shape, lambda x: CORNER + 1000 * x)


def test_reference_systems_are_converted():
    points, window = on_map(CORNER + 1000 * XY, UTM), gpd.GeoSeries([in_metres(WINDOW)], crs=UTM)
    soil = SOIL.set_geometry(in_metres(HALVES), crs=UTM).to_crs(3035)
    # The same places, counted in km from another origin.
    local = "+proj=tmerc +lon_0=15 +k=0.9996 +y_0=-5000000 +datum=WGS84 +units=km"
    covariates = {"a": raster(A, crs=local), "b": raster(B, None, (*CORNER, *CORNER + 1000), UTM)}
    options = {"window": window, "covariates": covariates | {"soil": soil}, "step": 100}
    model = point_process("~ a + b + soil", points.to_crs(4326), **options)
    fit = result_of(model, {"intercept": [2 - np.log(1e6)], "beta": [[0.5, -1, 1]]}), model
    assert aggregate(*fit, window.segmentize(10).to_crs(4326)).item() == pytest.approx(
        integral(WINDOW), rel=1e-4
    )
    found = predict(*fit, points.to_crs(3857))[0, 0]
    np.testing.assert_allclose(1e6 * found, np.exp(log_intensity(XY)))
    priors = {"beta[a]": 0.5, "beta[b]": -1, "beta[soil[T.sand]]": 1, "intercept": 2 - np.log(1e6)}
    model = point_process("~ a + b + soil", points.to_crs(4326), priors=priors, **options)
    expected = np.log(found).sum() - integral(WINDOW)
    assert process_density(model, {}) == pytest.approx(float(expected), abs=1e-3)


@pytest.mark.parametrize("west", [10, 175])
def test_degrees_give_square_kilometres(west):
    box = shapely.box(west, 50, west + 10, 60)
    points = on_map([west, 50] + 10 * XY, 4326)
    warmth = raster(np.arange(36.0)[None].repeat(18, 0), "warmth", (-185, -90, 175, 90), 4326)
    warmth = warmth.assign_coords(x=warmth["x"] + 5 * (west == 175))
    model = point_process("~ 1", points, window=box, step=100)
    area = Geod(ellps="WGS84").geometry_area_perimeter(box.segmentize(0.01))[0] / 1e6
    assert model["exposure"].get_value().sum() == pytest.approx(area, rel=1e-5)
    model = point_process("~ warmth", points, window=box, covariates=warmth, step=100)
    found = aggregate(result_of(model, {"intercept": [0.0], "beta": [[0.1]]}), model)
    sides = [19, 20] if west == 10 else [35, 0]
    assert found.item() == pytest.approx(area * np.exp(0.1 * np.array(sides)).mean(), rel=1e-3)
    with pytest.raises(ValueError, match="in degrees, so 'x', 'y' are not distances"):
        point_process("~ matern(x, y)", points, window=box)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"W": MESH, "quadrature": "vertices"}])
def test_saving(tmp_path, options):
    term = "matern(x, y)" if options else "matern(x, y, max_edge=0.3)"
    formula = f"~ rw2(a, knots=5) + iid(soil) + offset(I(b)) + {term}"
    model = point_process(formula, XY, covariates=COVARIATES, **options, **COARSE)
    pml.save(tmp_path / "fit.nc", idata := made_up_fit(model), model)
    loaded = pml.load(tmp_path / "fit.nc")
    xr.testing.assert_allclose(predict(*loaded, XY), predict(idata, model, XY))
    xr.testing.assert_allclose(aggregate(*loaded), aggregate(idata, model))
    pml.save(tmp_path / "again.nc", *loaded)


TABLE = pd.DataFrame(XY, [f"n{k}" for k in range(len(XY))], ["x", "y"])
IN_THE_HOLE = pd.concat([TABLE, pd.DataFrame({"x": 0.2, "y": 0.2}, ["lake"])])
OVERLAPPING = SOIL.set_geometry([SQUARE, HALVES[0]])


@pytest.mark.parametrize(
    ("formula", "points", "options", "message"),
    [
        ("~ 1", IN_THE_HOLE, {}, r"rows 'lake' of points are outside .* \(0.2, 0.2\)"),
        ("~ 1", TABLE.assign(x=TABLE["x"].where(TABLE.index != "n3")), {}, "'n3' .* no location"),
        ("~ 1", TABLE.iloc[:0], {}, "no points"),
        ("~ 1", np.r_[XY, XY[:9]], {}, "9 of the 49 points repeat"),
        ("nests ~ 1", TABLE, {}, "starts with a ~"),
        ("~ height", TABLE.assign(height=1), {}, "all over the window"),
        ("~ matern(X, Y)", TABLE, {}, "needs the columns 'X', 'Y'"),
        ("~ matern(x / 2, y / 2)", TABLE, {}, "plain names"),
        ("~ matern(x, y)", gpd.GeoDataFrame(2 * TABLE, geometry=shapely.points(XY)), {}, "differ"),
        ("~ soil", TABLE, {"covariates": OVERLAPPING}, "overlap"),
        ("~ soil", TABLE, {"covariates": SOIL[:1]}, r"no value in 5[12]\.\d%"),
        ("~ a", TABLE, {"covariates": raster(A, "a", (0, 0, 0.5, 1))}, "no value in"),
        ("~ a", TABLE, {"covariates": raster(A, "a", (5, 5, 6, 6))}, "reference systems"),
        ("~ a", TABLE, {"covariates": [raster(A, "a")] * 2}, "Several covariates"),
        ("~ a", TABLE, {"covariates": xr.concat([raster(A, "a")] * 2, "band")}, "select one"),
        ("~ a", TABLE, {"covariates": raster(A, "a").drop_isel(x=3)}, "evenly spaced"),
        ("~ a", TABLE, {"covariates": raster(np.where(A > 1, -9999, A))}, "code for no data"),
        ("~ matern(x, y)", TABLE, {"W": pml.Mesh(MESH.vertices / 2, MESH.triangles)}, "cover"),
        ("~ count", TABLE, {"covariates": raster(A, "count")}, "Rename"),
        ("~ 1", TABLE, {"step": 1e-5}, "takes up to 1,000,000"),
        ("~ 1", TABLE, {"step": 0}, "positive length"),
        ("~ matern(x, y)", TABLE, {"quadrature": "vertices"}, "mesh in W"),
    ],
)
def test_refusals(formula, points, options, message):
    with pytest.raises(ValueError, match=message):
        point_process(formula, points, **COARSE | options)


def test_repeats_count():
    model = point_process("~ 1", np.r_[XY, XY], trust="repeats", **COARSE)
    assert model.rvs_to_values[model["count"]].data.sum() == 2 * len(XY)


def test_questions_without_a_meaning_are_refused(fit):
    for ask, data, options, message in [
        (predict, XY, {"kind": "observation"}, "use aggregate"),
        (predict, SOIL, {}, "use aggregate"),
        (aggregate, TABLE, {}, "not a number of points"),
        (aggregate, SOIL, {"weights": 2}, "own area"),
        (aggregate, shapely.box(2, 2, 3, 3), {}, "No region meets"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask(*fit, data, **options)


def test_plot_prediction_looks_covariates_up(fit):
    ax = pml.plots.plot_prediction(*fit, cells := raster(np.zeros((11, 13))))
    expected = predict(*fit, cells, summary=True)["mean"].sortby("y")
    np.testing.assert_allclose(ax.collections[0].get_array(), expected)


@pytest.mark.parametrize(("span", "edge"), [(1, 30), (50, 1500)])
def test_a_field_in_degrees(span, edge, tmp_path):
    box, points = shapely.box(10, 0, 10 + span, span), on_map([10, 0] + span * XY, 4326)
    model = point_process(f"~ matern(geometry, max_edge={edge})", points, window=box)
    pml.save(tmp_path / "fit.nc", idata := made_up_fit(model), model)
    idata, model = pml.load(tmp_path / "fit.nc")
    area = Geod(ellps="WGS84").geometry_area_perimeter(box.segmentize(0.01))[0] / 1e6
    places = on_map([10, 0] + span * np.random.default_rng(0).random((20_000, 2)), 4326)
    shares = xr.DataArray(np.cos(np.radians(places.y.to_numpy())), dims="row")
    expected = area * predict(idata, model, places).weighted(shares).mean("row")
    np.testing.assert_allclose(aggregate(idata, model), expected, rtol=0.02)


def test_a_window_along_a_ragged_coast():
    land, box = islands(1), shapely.box(0, 0, 12, 12)
    sea, points = box - land, np.random.default_rng(0).uniform(0, 12, (300, 2))
    points = points[shapely.contains_xy(sea.buffer(-0.2), points)]
    formula, W = "~ matern(x, y, barrier='land', max_edge=1, name='f')", {"land": land}
    idata = made_up_fit(model := point_process(formula, points, window=sea, W=W))
    for name in "f", "intercept":
        idata["posterior"][name].values[:] = 0
    assert 0.99 * sea.area < aggregate(idata, model).values[0, 0] < sea.area
    assert model.rvs_to_values[model["count"]].data.sum() == len(points)
    with pytest.raises(ValueError, match=r"barrier covers \d+.\d+% of the window"):
        point_process(formula, points, window=box, W=W)


@pytest.mark.parametrize("crs", [4326, 32633, 3035])
def test_regions_as_wide_as_the_world(crs):
    window = gpd.GeoSeries([shapely.box(14, 54, 16, 55)], crs=4326)
    points = on_map([14.1, 54.1] + [1.8, 0.8] * XY, 4326).to_crs(crs)
    idata = made_up_fit(model := point_process("~ 1", points, window=window))
    found = []
    for west, south, east, north in (-180, -90, 180, 90), (13, 53, 17, 56):
        zones = shapely.box(west, [south, 54.3], east, [54.3, north])
        zones = gpd.GeoDataFrame({"zone": ["a", "b"]}, geometry=zones, crs=4326)
        found.append(aggregate(idata, model, zones, by="zone", clip=True))
    np.testing.assert_allclose(*found, rtol=1e-3)
    np.testing.assert_allclose(found[0].sum("zone"), aggregate(idata, model), rtol=1e-4)


def test_every_way_of_giving_degrees_predicts_alike():
    xy, box = np.add([10, 0], XY), shapely.box(10, 0, 11, 1)
    model = point_process("~ matern(geometry, max_edge=30)", on_map(xy, 4326), window=box)
    idata = made_up_fit(model)
    expected = predict(idata, model, on_map(xy, 4326))
    for places in xy, on_map(xy, None), pd.DataFrame(xy, columns=["lon", "lat"]):
        np.testing.assert_allclose(predict(idata, model, places), expected)
    with pytest.raises(ValueError, match="Leave out gap_edge"):
        point_process("~ matern(geometry, gap_edge=30)", on_map(xy, 4326), window=box)
