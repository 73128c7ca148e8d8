"""`matern(geometry)`, and `matern(lon, lat)` on the sphere."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from scipy import special

import pymc_lattice as pml
from pymc_lattice.diagnostics.checks.resolution import mesh_findings
from pymc_lattice.diagnostics.checks.variogram import _bands
from pymc_lattice.diagnostics.rows.observed import observed_variables
from pymc_lattice.diagnostics.rows.placement import placements
from pymc_lattice.diagnostics.scores.blocks import blocks_of_points
from pymc_lattice.plots.meshes import mesh_of
from tests import dense
from tests.globes import RADIUS, angles, cap, covariance_matrix, simulated
from tests.models.panel import log_density, result_of

SPHERE = pml.Mesh.sphere(max_edge=2000)
FIXED = {"intercept": 0.0, "f_sigma": 1.0, "f_range": 900.0}


def survey(centre=(180, -17), radius=400, count=40):
    places = cap(centre, radius, count)
    shapes = gpd.points_from_xy(*places.T, crs=4326)
    return gpd.GeoDataFrame({"count": np.arange(count) % 4}, geometry=shapes)


def with_columns(table):
    return pd.DataFrame(table.assign(lon=table.geometry.x, lat=table.geometry.y)).drop(
        columns="geometry"
    )


def regression(table, arguments="geometry", priors=FIXED, **options):
    formula = f"count ~ matern({arguments}, name='f')"
    return pml.models.regression(formula, table, family="poisson", priors=priors, **options)


def fitted(table, arguments="geometry", **options):
    model = regression(table, arguments, **options)
    x = np.random.default_rng(0).normal(size=(4, len(model.coords["vertex"])))
    return result_of(model, {"f": x}), model, x


def linear(idata, model, data):
    return pml.models.predict(idata, model, data, kind="linear").to_numpy()[0]


CASES = {
    "date line": (survey(), "geometry, max_edge=100", None),
    "pole": (survey((0, 90)), "geometry, max_edge=100", None),
    "projected": (survey().to_crs(3832), "geometry, max_edge=1e5", None),
    "wide": (survey(radius=4000), "geometry, max_edge=900", None),
    "projected, on a sphere": (survey().to_crs(3832), "geometry", SPHERE),
    "columns": (with_columns(survey()), "lon, lat", SPHERE),
}


def test_projected_points_are_used_as_they_are():
    table = survey().to_crs(3832).rename_geometry("site")
    by_hand = table.assign(x=table.geometry.x, y=table.geometry.y)
    priors = {"intercept": 0.0, "f_sigma": 1.0}
    ours, theirs = (regression(by_hand, x, priors) for x in ("site", "x, y"))
    point = {"f": np.sin(np.arange(len(ours.coords["vertex"]))) / 9, "f_range": 3e5}
    assert log_density(ours, point) == pytest.approx(log_density(theirs, point))


@pytest.mark.parametrize(("radius", "is_spherical"), [(1400, False), (1900, True), (20_000, True)])
def test_the_defaults_are_in_km(radius, is_spherical):
    model = regression(table := survey(radius=radius), priors={})
    places = table.get_coordinates().to_numpy()
    width = RADIUS * angles(places, places).max()
    assert mesh_of(model, None).is_spherical == is_spherical
    assert np.exp(dense.value(pm.logcdf(model["f_range"], width / 20))) == pytest.approx(0.05, 0.04)


@pytest.mark.parametrize("case", CASES)
def test_every_form_of_new_data_and_a_saved_fit(case, tmp_path):
    table, arguments, W = CASES[case]
    idata, model, x = fitted(table, arguments, W=W)
    lon, lat = np.array([179, 179.5, 180.5]), np.array([0, 0.5]) + (88 if case == "pole" else -17)
    raster = xr.Dataset(coords={"lat": lat, "lon": lon})
    cells = raster.assign(a=raster.lat + raster.lon).to_dataframe().reset_index()
    points = gpd.GeoDataFrame(geometry=gpd.points_from_xy(cells.lon, cells.lat), crs=4326)
    expected = mesh_of(model, None).project(x, points)
    forms = [points, points.to_crs(3995).rename_geometry("other"), cells, raster]
    forms.append(raster.rename(lon="x", lat="y").rio.write_crs(4326))
    pml.save(tmp_path / "fit.nc", idata, model)
    for fit in (idata, model), pml.load(tmp_path / "fit.nc"):
        for form in forms:
            assert linear(*fit, form).reshape(4, -1) == pytest.approx(expected, abs=1e-6)
        total = pml.models.aggregate(*fit, raster, weights=2.0)
        assert total.to_numpy()[0] == pytest.approx(2 * np.exp(expected).sum(axis=1))


def test_rasters_in_other_coordinates():
    idata, model, x = fitted(survey().to_crs(3832), "geometry, max_edge=1e5")
    for crs, centre in (3832, (3.34e6, -1.9e6)), (32760, (8e5, 8.1e6)):
        raster = xr.Dataset(coords={"y": [centre[1]], "x": centre[0] + np.array([0, 5e4])})
        points = gpd.GeoSeries.from_xy(raster.x, [centre[1]] * 2, crs=crs)
        labelled = raster.rio.write_crs(crs)
        degrees = points.to_crs(4326).get_coordinates()
        curved = xr.Dataset({"lon": ("k", degrees.x), "lat": ("k", degrees.y)})
        for form in [labelled, labelled.reset_coords(), curved] + [raster] * (crs == 3832):
            expected = mesh_of(model, None).project(x, points)
            assert linear(idata, model, form).reshape(4, 2) == pytest.approx(expected, abs=1e-6)


def test_bare_points_are_in_the_system_of_the_fitted_ones():
    idata, model, _ = fitted(table := survey(), "geometry, max_edge=100")
    bare = table.set_crs(None, allow_override=True)
    assert linear(idata, model, bare) == pytest.approx(linear(idata, model, table))
    with pytest.raises(ValueError, match="not a longitude"):
        linear(idata, model, table.to_crs(3832).set_crs(None, allow_override=True))
    with pytest.raises(ValueError, match="needs the places"):
        linear(idata, model, {"east": [1.0]})


def test_rows_without_a_place(tmp_path):
    table = survey().astype({"count": float})
    table.loc[3, ["count", "geometry"]] = np.nan, None
    idata, model, _ = fitted(table, "geometry, max_edge=100")
    pml.save(tmp_path / "fit.nc", idata, model)
    with pytest.warns(UserWarning, match="NaN"):
        found = linear(*pml.load(tmp_path / "fit.nc"), table)
    assert np.flatnonzero(np.isnan(found[0])).tolist() == [3]
    with pytest.raises(ValueError, match="no value in rows that need one"):
        regression(table.fillna({"count": 1}))


def test_a_surface_that_two_tables_share(tmp_path):
    tables = [survey(), survey((178, -17)).rename(columns={"count": "other"})]
    formulas = ["count ~ matern(geometry, max_edge=100, name='f')", "other ~ copy('f')"]
    model = pml.models.regression(formulas, tables, family="poisson")
    mesh = mesh_of(model, None)
    assert abs(mesh.project(mesh.vertices.T, pd.concat(tables))).max() < 600


def far_row():
    table = survey((-1, 7), 150)
    table.loc[5, "geometry"] = gpd.points_from_xy([0], [0])[0]
    return table


BARE = survey().join(with_columns(survey())[["lon", "lat"]]).set_crs(None, allow_override=True)


@pytest.mark.parametrize(
    ("table", "arguments", "W", "message"),
    [
        (survey(radius=4000), "geometry, margin=500", None, "whole sphere.*'margin'"),
        (far_row(), "geometry", None, r"rows 5 lie far.*\(0, 0\).* km"),
        (BARE, "geometry", None, "set_crs"),
        (BARE, "lon, lat", None, r"Mesh.sphere.*matern\(geometry\)"),
        (BARE, "lat, lon", SPHERE, "longitude first"),
        (BARE.assign(a=BARE.lat, b=BARE.lon), "a, b", SPHERE, "Check their order"),
        (
            survey().to_crs(3832).pipe(lambda x: x.set_geometry(x.buffer(9))),
            "geometry",
            None,
            "cen",
        ),
        (survey(), "geometry", pml.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]]), "no reference"),
        (survey().iloc[[0, 0]].assign(count=[1, 2]), "geometry", None, "two or more places"),
    ],
)
def test_refusals(table, arguments, W, message):
    with pytest.raises(ValueError, match=message):
        regression(table, arguments, W=W)


@pytest.mark.parametrize("case", ["date line", "pole", "wide", "columns", "by hand"])
def test_the_checks_use_distances_along_the_globe(case):
    table, arguments, W = CASES.get(case, CASES["wide"])
    degrees = (table[["lon", "lat"]] if case == "columns" else table.get_coordinates()).to_numpy()
    if case == "by hand":
        with pm.Model() as model:
            field = SPHERE.project(pml.Matern("f", SPHERE, 900, 1), degrees)
            pm.Normal("y", field, 1, observed=table["count"])
    else:
        model = regression(table, arguments, W=W)
    given = degrees if case == "by hand" else None
    (own,) = placements(observed_variables(model, None), points=given).values()
    true, start = RADIUS * angles(degrees, degrees), 0
    bands = list(_bands(own.points))
    assert bands[-1].reach == pytest.approx(true.max() / 3, rel=0.01)
    for reach, distance, pairs in bands:
        assert np.array_equal(pairs.toarray(), (start < true) & (true <= reach))
        assert distance == pytest.approx(true[pairs.nonzero()].mean())
        start = reach


def test_blocks_reach_across_the_date_line():
    table = pd.concat([survey((x, 0), 900) for x in (180, 0)], ignore_index=True)
    (own,) = placements(observed_variables(regression(table, W=SPHERE), None)).values()
    blocks = blocks_of_points(own.points, 2)
    assert np.array_equal(blocks == blocks[0], np.arange(80) < 40)


@pytest.fixture(scope="module")
def on_the_globe():
    """A model, and the posterior quartiles of the continuous field's range and sigma."""
    table = simulated(places := cap((180, -17), 20_000, 500), 5000)
    ranges, sigmas, logs = np.geomspace(2000, 40_000, 50), np.geomspace(0.5, 5, 200), []
    for range_ in ranges:
        values, vectors = np.linalg.eigh(covariance_matrix(places, range_))
        variances = sigmas[:, None] ** 2 * values + 0.09
        logs.append(
            -(np.log(variances) + (table["value"].values @ vectors) ** 2 / variances).sum(1) / 2
        )
    # The priors below, as densities of the logarithms.
    logs += (-np.log(ranges) - 3000 / ranges)[:, None] + np.log(sigmas) - sigmas
    weights, exact = special.softmax(logs), {}
    for name, grid, p in ("f_range", ranges, weights.sum(1)), ("f_sigma", sigmas, weights.sum(0)):
        exact[name] = np.interp([0.25, 0.5, 0.75], p.cumsum() - p / 2, grid)
    priors = {"f_range": pm.InverseGamma.dist(1, 3000), "f_sigma": pm.Exponential.dist(1)}
    priors |= {"intercept": 0.0, "noise_sigma": 0.3}
    formula = "value ~ matern(geometry, name='f')"
    return pml.models.regression(formula, table, family="normal", priors=priors), exact


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["sample", "approximate"])
def test_a_fit_on_the_sphere_recovers_the_field(engine, on_the_globe):
    model, exact = on_the_globe
    draws = getattr(pml, engine)(model=model, random_seed=1)["posterior"]
    for name, truth in ("f_range", 5000), ("f_sigma", 1):
        low, *quartiles, high = np.quantile(draws[name], [0.005, 0.25, 0.5, 0.75, 0.995])
        assert low < truth < high
        assert quartiles == pytest.approx(exact[name], rel=0.05)


@pytest.mark.slow
def test_degrees_agree_with_a_projection_by_hand():
    table = simulated(cap((180, -17), 200, 200), 150)
    projected = table.to_crs(32760)
    by_hand = projected.assign(x=projected.geometry.x / 1000, y=projected.geometry.y / 1000)
    found = []
    for arguments, data in ("geometry", table), ("x, y", by_hand):
        formula = f"value ~ matern({arguments}, name='f')"
        model = pml.models.regression(formula, data, family="normal")
        idata = pml.approximate(model=model, random_seed=1)
        means = pml.models.predict(idata, model, data, summary=True)["mean"]
        found.append(([idata["posterior"][x].median() for x in ("f_range", "f_sigma")], means))
    np.testing.assert_allclose(found[0][0], found[1][0], rtol=0.05)
    assert (found[0][1] - found[1][1]).std() < 0.05


def test_the_sphere_has_a_check_of_its_sides_in_km_and_none_of_a_margin():
    idata, model, _ = fitted(survey(), W=SPHERE)
    (finding,) = mesh_findings(idata, model)
    assert finding[:2] == ("mesh resolution", False)


@pytest.mark.parametrize("crs", [None, 4326, 3832])
def test_a_barrier_beside_points_in_degrees(crs, tmp_path):
    box, table = shapely.box(179.5, -19, 180.5, -15), survey()
    table, arguments = table[abs(table.geometry.x) < 179], "geometry, max_edge=60, barrier='land'"
    land = box if crs is None else gpd.GeoSeries([box], crs=4326).to_crs(crs)
    idata, model, _ = fitted(table, arguments, W={"land": land})
    pml.save(tmp_path / "fit.nc", idata, model)
    new = {"lon": [178.5, -179.8, 179.8, -178.5], "lat": [-17] * 4}
    with pytest.warns(UserWarning, match="NaN"):
        found = linear(*pml.load(tmp_path / "fit.nc"), new)
    assert np.isnan(found[0]).tolist() == [False, True, True, False]
    with pytest.raises(ValueError, match="plane mesh"):
        regression(table, "geometry, barrier='land'", W={"land": land, "geometry": SPHERE})
