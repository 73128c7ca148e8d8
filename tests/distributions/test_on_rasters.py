"""Fields on a raster's grid have its dimensions, and take no data in another orientation."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import pymc_lattice as pml
from pymc_lattice.diagnostics.scores.cross_validation import _of_sites
from tests import dense
from tests.rasters import FULL, HOLED, LAT, LON, TURNS

GRID, MASKED = pml.Grid.from_xarray(FULL), pml.Grid.from_xarray(HOLED)
TORUS = pml.Grid.from_xarray(FULL, boundary="torus")
AR, BINARY = {(1, 0): 0.1, (0, 1): 0.2}, FULL > 30
FIELDS = {
    "ICAR": lambda **kw: pml.ICAR("f", GRID, **kw),
    "Leroux": lambda **kw: pml.Leroux("f", GRID, 0.5, **kw),
    "SAR": lambda **kw: pml.SAR("f", GRID, 0.5, "lag", **kw),
    "Matern": lambda **kw: pml.Matern("f", GRID, 50, **kw),
    "torus": lambda **kw: pml.CARMA("f", TORUS, AR, **kw),
    "embedded": lambda **kw: pml.CARMA("f", GRID, AR, likelihood="embedded", **kw),
    "Autologistic": lambda **kw: pml.Autologistic("f", GRID, 0.1, 0.2, **kw),
}


@pytest.mark.parametrize("observed", [None, BINARY], ids=["latent", "observed"])
@pytest.mark.parametrize("field", FIELDS.values(), ids=list(FIELDS))
def test_a_field_has_the_dimensions_of_the_raster(field, observed):
    with pm.Model() as model:
        field(observed=observed)
    assert tuple(model.named_vars_to_dims["f"]) == ("lat", "lon")
    assert_array_equal([model.coords["lat"], model.coords["lon"]], [LAT, LON])


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_binary_raster_may_have_gaps():
    with pm.Model() as model:
        surveyed = BINARY.where(HOLED.notnull())
        pml.Autologistic("f", GRID, 0.1, [0.2, 0.3], by_axis=True, observed=surveyed)
    assert tuple(model.named_vars_to_dims["f"]) == ("lat", "lon")
    assert model.initial_point()["f_unobserved"].shape == (3,)


def test_sums_products_and_batches_have_them_too():
    with pm.Model(coords={"year": [2001, 2002]}) as model:
        pml.BYM2("sum", GRID, 1, 0.5)
        pml.SpaceTime("product", GRID, 3)
        pml.MCAR("pair", GRID, np.eye(2))
        pml.ICAR("batch", GRID, size=4)
        pml.Autologistic("pictures", GRID, 0.1, 0.2, size=3)
        pml.ICAR("named", GRID, dims=("year", "up", "across"))
        pml.Leroux("data", GRID, 0.5, observed=pm.Data("given", FULL.values))
    assert {name: " ".join(dims) for name, dims in model.named_vars_to_dims.items()} == {
        **dict.fromkeys(["sum", "sum_spatial", "sum_iid", "data"], "lat lon"),
        **{name: f"{name}_dim_0 lat lon" for name in ("product", "batch", "pictures")},
        "pair": "lat lon pair_dim_2",
        "named": "year up across",
    }
    assert_array_equal(model.coords["up"], LAT)


def test_dimensions_that_would_mislabel_a_field_are_refused():
    with pm.Model(coords={"lat": LAT[::-1]}), pytest.raises(pml.GraphError, match="other names"):
        pml.ICAR("f", GRID)
    with pm.Model(), pytest.raises(pml.GraphError, match="Order them as"):
        pml.ICAR("f", GRID, dims=("x", "y"))
    with pm.Model(), pytest.raises(ValueError, match="Rename the variable"):
        pml.ICAR("lon", GRID)


@pytest.mark.parametrize("turn", TURNS.values(), ids=list(TURNS))
@pytest.mark.parametrize("field", FIELDS.values(), ids=list(FIELDS))
def test_observations_in_another_orientation_are_refused(field, turn):
    with pm.Model(), pytest.raises(pml.GraphError, match="values_of"):
        field(observed=turn(BINARY))


@pytest.mark.parametrize(
    ("grid", "mu", "message"),
    [
        (GRID, FULL["lat"], "has the dimensions"),
        (GRID, FULL.T.drop_vars(["lat", "lon"]), "has the dimensions"),
        (GRID, FULL.to_pandas()[::-1], "another order"),
        (GRID, FULL.assign_coords(lon=LON + 1), "other cells"),
        (GRID, FULL.assign_attrs(_FillValue=8), "has yet to be applied"),
        (pml.Grid((5, 5)), FULL.assign_attrs(scale_factor=0.1), "has yet to be applied"),
        (MASKED, HOLED, "is a vector"),
        (MASKED, HOLED.stack(cell=["lon", "lat"]).dropna("cell"), "another order"),
    ],
)
def test_a_mean_that_would_be_misread_is_refused(grid, mu, message):
    with pytest.raises(pml.GraphError, match=message):
        pml.Leroux.dist(grid, 0.5, mu=mu)


def test_a_mean_in_the_grids_orientation_is_taken():
    plain = FULL.assign_attrs(_FillValue=-9, scale_factor=1.0).expand_dims("band")
    stacked = HOLED.stack(cell=["lat", "lon"]).dropna("cell")
    for grid, mu in (GRID, plain), (GRID, FULL["lon"]), (MASKED, stacked):
        assert_array_equal(
            dense.value(pml.Leroux.dist(grid, 0.5, mu=mu).owner.inputs[2]).ravel(), np.ravel(mu)
        )


def test_blocks_in_another_orientation_find_their_cells():
    codes, names = _of_sites(BINARY.sortby("lat").T, MASKED)
    assert_array_equal(names[codes], BINARY.values[MASKED.mask])


@pytest.mark.parametrize("has_mask", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_matern_field_on_oblong_cells_is_isotropic_in_metres(has_mask):
    raster = xr.DataArray(
        np.ones((51, 101)), {"y": -20.0 * np.arange(51), "x": 10.0 * np.arange(101)}
    )
    raster[0, 0] = np.nan if has_mask else 1
    grid = pml.Grid.from_xarray(raster)
    field = pml.Matern.dist(grid, 250, 2)
    found = grid.to_xarray(pml.fields.correlations(field, (25, 50)))
    kappa_r = np.sqrt(8) * 100 / 250
    for y, x in (-600, 500), (-500, 600), (-560, 580):
        assert found.sel(y=y, x=x) == pytest.approx(kappa_r * special.k1(kappa_r), abs=0.015)
    assert grid.to_xarray(pml.fields.variances(field))[25, 50] == pytest.approx(4, rel=0.03)


def test_the_density_of_a_matern_field_on_oblong_cells():
    (a, b), kappa = GRID.cell_size, np.sqrt(8) / 40
    steps = np.diff(np.eye(5), axis=0)
    R, x = steps.T @ steps, FULL.values.ravel() / 100
    K = kappa**2 * np.eye(25) + np.kron(R, np.eye(5)) / a**2 + np.kron(np.eye(5), R) / b**2
    Q = a * b * K @ K / (4 * np.pi * kappa**2)
    expected = (np.linalg.slogdet(Q / (2 * np.pi))[1] - x @ Q @ x) / 2
    assert_allclose(dense.value(pm.logp(pml.Matern.dist(GRID, 40), x.reshape(5, 5))), expected)


def test_a_matern_field_refuses_a_wide_span_of_latitudes():
    with pytest.raises(pml.GraphError, match="Project the raster"):
        pml.Matern.dist(pml.Grid.from_xarray(FULL.assign_coords(lat=[30, 40, 50, 60, 70])), 500)


@pytest.mark.slow
@pytest.mark.parametrize("raster", [FULL, HOLED], ids=["full", "masked"])
def test_a_fit_is_exact_at_each_place_and_survives_saving(raster, tmp_path):
    def build():
        grid = pml.Grid.from_xarray(raster)
        with pm.Model() as model:
            field = pml.Matern("field", grid, 40, pm.LogNormal("sigma", np.log(30), 1e-3))
            pm.Normal("seen", field, 10, observed=grid.values_of(raster.sortby("lat").T))
        return grid, model

    grid, model = build()
    pml.save(tmp_path / "fit.nc", pml.sample(500, model=model, chains=2, random_seed=1), model)
    draws = pml.load(tmp_path / "fit.nc", build()[1])[0]["posterior"]["field"]
    assert (draws.dims[2:] == ("lat", "lon")) == (grid.mask is None)
    Q = pml.fields.precision_matrix(pml.Matern.dist(grid, 40, 30)).toarray()
    seen = raster.notnull().values
    exact = np.linalg.solve(100 * Q + np.eye(len(Q)), raster.values[seen])
    mean = grid.to_xarray(draws).mean(("chain", "draw"))
    assert_allclose(mean.values[seen], exact, atol=1.5)
    assert_array_equal(mean.isnull(), ~seen)
