"""The formula term `matern`: its density, its arguments and its predictions."""

import tracemalloc

import geopandas as gpd
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

import pymc_lattice as pml
from tests import dense, meshes
from tests.models import panel
from tests.models.panel import GRAPH, ar1, log_density, result_of

MESH = meshes.jittered(4)
PLACES = np.random.default_rng(3).random((len(panel.TABLE), 2))
TABLE = panel.TABLE.assign(east=PLACES[:, 0], north=PLACES[:, 1])
A, Q = meshes.projection(MESH, PLACES), meshes.precision(MESH, 0.6, 0.7)
FIXED = {"intercept": 1.0, "f_sigma": 0.7}
SURFACE = "matern(east, north, name='f')"


def regression(terms, table=TABLE, W=MESH, **options):
    return pml.models.regression(f"count ~ {terms}", table, family="poisson", W=W, **options)


def by_year(A):
    return np.einsum("ri,rj->rij", np.eye(5)[TABLE["year"] - 2001], A).reshape(len(A), -1)


@pytest.mark.parametrize(
    ("term", "fixed", "precision", "design"),
    [
        (SURFACE, {"f_range": 0.6}, Q, A),
        (f"dose:{SURFACE}", {"f_range": 0.6}, Q, TABLE[["dose"]].to_numpy() * A),
        (SURFACE.replace(")", ", zero_sum=True)"), {"f_range": 0.6}, dense.given_zero_sum(Q), A),
        (
            f"ar1(year):{SURFACE}",
            {"f_range_east_north": 0.6, "f_rho_year": 0.4},
            np.kron(ar1(5, 0.4), Q),
            by_year(A),
        ),
    ],
)
def test_density(term, fixed, precision, design):
    model, x = regression(term, priors=FIXED | fixed), np.sin(np.arange(len(precision))) / 4
    x -= x.mean()
    expected = dense.logp(x, precision)
    expected += stats.poisson(np.exp(1 + design @ x)).logpmf(TABLE["count"]).sum()
    assert log_density(model, {"f": x.reshape(model["f"].type.shape)}) == pytest.approx(expected)


def test_a_zero_sum_holds_in_draws():
    term = SURFACE.replace(")", ", zero_sum=True)")
    field = regression(term, priors=FIXED | {"f_range": 0.6})["f"]
    x = pm.draw(field, 2000, random_seed=0, mode=dense.PYTHON_MODE)
    expected = dense.covariance(dense.given_zero_sum(Q))
    assert np.cov(x.T) == pytest.approx(expected, abs=0.12 * expected.max())


def test_the_defaults_follow_the_units():
    metres = TABLE.assign(east=5e5 + 3e4 * TABLE["east"], north=4e6 + 3e4 * TABLE["north"])
    model = regression("matern(east, north)", metres, W=None)
    width = 3e4 * np.linalg.norm(PLACES - PLACES[:, None], axis=-1).max()
    for name, value, share in ("range", width / 20, 0.05), ("sigma", 3.0, 0.95):
        found = dense.value(pm.logcdf(model[f"matern_east_north_{name}"], value))
        assert np.exp(found) == pytest.approx(share, abs=0.002)
    assert model.named_vars_to_dims["matern_east_north"] == ("vertex",)
    coarse = regression("matern(east / 1000, north / 1000, max_edge=4, margin=0)", metres, W=None)
    assert len(coarse.coords["vertex"]) < 150 < 900 < len(model.coords["vertex"]) < 2500


def test_a_failed_geocode_sets_neither_the_mesh_nor_the_prior():
    table = TABLE.assign(east=20 + TABLE["east"], north=30 + TABLE["north"])
    table.loc[7, ["east", "north"]] = 0
    with pytest.raises(ValueError, match=r"rows 7 lie far from the rest.*\(0, 0\).*max_edge="):
        regression(SURFACE, table, W=None)
    model, rest = regression(SURFACE.replace(")", ", max_edge=1)"), table, W=None), table.drop(7)
    width = pdist(rest[["east", "north"]]).max()
    assert np.exp(dense.value(pm.logcdf(model["f_range"], width / 20))) == pytest.approx(0.05, 0.01)


@pytest.mark.parametrize("key", ["east", "north", ("east", "north")])
def test_beside_a_graph_and_with_a_row_that_has_no_place(key):
    table = pd.concat([TABLE, TABLE[:1].assign(count=np.nan, east=np.nan)], ignore_index=True)
    model = regression(f"{SURFACE} + icar(zone)", table, W={key: MESH, "zone": GRAPH})
    assert len(model.coords["vertex"]) == 16
    assert np.isfinite(pm.draw(model["relative_risk"], random_seed=0, mode=dense.PYTHON_MODE)).all()


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("matern(east)", {}, "two columns of coordinates"),
        ("matern(y, x)", {"table": TABLE.assign(y=0.5, x=PLACES[:, 0])}, "x first"),
        ("matern(east, east)", {}, "one column twice"),
        ("matern(east, group)", {}, "projected coordinates"),
        ("matern(east, north, max_edge=0.1)", {}, "max_edge would have no effect"),
        ("matern(east, north, nu=2)", {}, "no option 'nu'"),
        ("matern(east, north, max_edge=1e-7)", {"W": None}, "max_edge"),
        ("matern(east, x)", {}, "outside the mesh"),
        ("matern(east, north) + icar(zone)", {}, "needs a graph"),
        ("matern(east, north)", {"W": GRAPH}, "No term of the formula uses W"),
        ("matern(east, north)", {"W": {"east": GRAPH}}, "one pml.Mesh"),
        ("matern(east, north)", {"W": {"x": MESH}}, "No term uses the mesh"),
        ("x", {}, "No term uses the mesh"),
        ("matern(east, north)", {"table": TABLE.assign(east=0.5, north=0.5)}, "two or more"),
        ("matern(east, north)", {"table": TABLE.replace({"east": {PLACES[3, 0]: np.nan}})}, "3"),
        (
            "matern(east, north)",
            {"table": TABLE.assign(lon=PLACES[:, 0], lat=PLACES[:, 1])},
            "degr",
        ),
        ("matern(lon, lat)", {"table": TABLE.assign(lon=PLACES[:, 0], lat=0.2)}, "degrees"),
        (
            "matern(east, north)",
            {"table": gpd.GeoDataFrame(TABLE, geometry=gpd.points_from_xy(*PLACES.T), crs=4326)},
            "degrees",
        ),
        (
            "matern(geometry.x, geometry.y)",
            {"table": gpd.GeoDataFrame(TABLE, geometry=gpd.points_from_xy(*PLACES.T))},
            "holds shapes.*data.assign",
        ),
    ],
)
def test_bad_arguments(term, options, message):
    with pytest.raises(ValueError, match=message):
        regression(term, **options)


def fitted(count):
    model = regression(SURFACE, priors=FIXED | {"f_range": 0.6})
    x = np.random.default_rng(0).normal(size=(count, 16))
    return model, result_of(model, {"f": x}), x


def test_predictions_and_their_summary(monkeypatch):
    monkeypatch.setattr("pymc_lattice.models.questions.row_draws._VALUES_AT_ONCE", 1400)
    (model, idata, x), table = fitted(200), TABLE.set_index(["zone", "year"])
    expected = np.exp(1 + x @ A.T)
    assert pml.models.predict(idata, model, table).to_numpy()[0] == pytest.approx(expected)
    found = pml.models.predict(idata, model, table, summary=True, threshold=3, prob=0.8)
    columns = {"mean": expected.mean(axis=0), "sd": expected.std(axis=0, ddof=1)}
    columns |= dict(zip(["lower", "upper"], np.quantile(expected, [0.1, 0.9], axis=0), strict=True))
    columns |= {"exceedance": (expected > 3).mean(axis=0)}
    pd.testing.assert_frame_equal(found, pd.DataFrame(columns, table.index))
    with pytest.raises(ValueError, match="summary=True"):
        pml.models.predict(idata, model, table, threshold=3)
    with pytest.raises(pml.GraphError, match="'far' are outside"):
        pml.models.predict(idata, model, pd.DataFrame({"east": 2, "north": 0}, ["far"]))


def test_a_summary_never_holds_all_the_draws(monkeypatch):
    monkeypatch.setattr("pymc_lattice.models.questions.row_draws._VALUES_AT_ONCE", 2**18)
    model, idata, _ = fitted(500)
    raster = dict(zip(["east", "north"], np.random.default_rng(0).random((2, 20_000)), strict=True))
    tracemalloc.start()
    pml.models.predict(idata, model, raster, kind="linear", summary=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 500 * 20_000 / 3


def test_a_forecast_has_the_innovations_of_the_surface(monkeypatch):
    monkeypatch.setattr("pymc_lattice.models.effects.term._SITES_AT_ONCE", 20_000)
    fixed = FIXED | {"f_range_east_north": 0.6, "f_rho_year": 0.6}
    model = regression(f"ar1(year):{SURFACE}", priors=fixed)
    idata, rows = result_of(model, {"f": np.ones((3000, 5, 16))}), TABLE[:6].assign(year=2006)
    eta = pml.models.predict(idata, model, rows, kind="linear", random_seed=0).to_numpy()[0]
    expected = 0.64 * A[:6] @ np.linalg.solve(Q, A[:6].T)
    assert eta.mean(axis=0) == pytest.approx(1.6, abs=0.06)
    assert np.cov(eta.T) == pytest.approx(expected, abs=0.1 * expected.max())
