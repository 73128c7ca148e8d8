"""Terms on a grid are fitted on the fast path, to the posterior that dense algebra gives."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pymc_lattice as pml
from tests import dense
from tests.models.panel import ar1
from tests.models.test_carma_term import COVARIANCE, TERM, C
from tests.models.test_grid_terms import CELL, LINES, SHAPE, TABLE, YEAR, YEARS, precision

RASTER = xr.Dataset(coords={"year": YEARS, "i": range(SHAPE[0]), "j": range(SHAPE[1])})
Y = np.sin(1.3 * TABLE["j"]) + np.random.default_rng(1).normal(0, 0.4, len(TABLE))


def sample(model):
    idata = pml.sample(1000, model=model, chains=2, cores=1, random_seed=1, quiet=True)
    assert "n_sweeps" in idata["sample_stats"]
    return idata


def approximate(model):
    return pml.approximate(2000, model=model, random_seed=1, quiet=True)


def normal_model(term, priors):
    priors = {"intercept": 0, "noise_sigma": 0.4, "f_sigma": 0.7} | priors
    return pml.models.regression(f"y ~ {term}", TABLE.assign(y=Y), family="normal", priors=priors)


def kriging(K, at):
    """The log-likelihood, and the field's first two moments."""
    V = K[np.ix_(at, at)] + 0.16 * np.eye(len(at))
    gain = np.linalg.solve(V, K[at]).T
    variance = (K - gain @ K[at]).diagonal()
    return stats.multivariate_normal(cov=V).logpdf(Y), gain @ Y, variance + (gain @ Y) ** 2


def check(draws, first, second):
    """With 2,000 draws, about five standard errors."""
    draws, sd = np.reshape(draws.to_numpy(), (2000, -1)), np.sqrt(second - first**2)
    assert (draws.mean(axis=0) - first) / sd == pytest.approx(0 * sd, abs=0.15)
    assert draws.std(axis=0) == pytest.approx(sd, rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("fit", [sample, approximate])
@pytest.mark.parametrize("kind", ["icar", "rw2"])
def test_the_ratio_and_the_field_against_quadrature(kind, fit):
    logs, planes = np.linspace(-9, 9, 181), np.reshape(LINES, (2, -1)) * (kind == "rw2")
    of_planes = (10 * np.std(Y)) ** 2 * planes.T @ planes
    fields = (0.49 * dense.covariance(precision(kind, r)) + of_planes for r in np.exp(logs))
    logp, first, second = map(np.array, zip(*(kriging(K, CELL) for K in fields), strict=True))
    weights = np.exp(logp - logp.max()) * stats.norm(0, 2).pdf(logs)
    weights /= weights.sum()

    idata = fit(model := normal_model(f"{kind}(i, j, name='f')", {}))
    check(np.log(idata["posterior"]["f_weight_ratio"]), weights @ logs, weights @ logs**2)
    check(pml.models.predict(idata, model, RASTER), weights @ first, weights @ second)


@pytest.mark.slow
@pytest.mark.parametrize("fit", [sample, approximate])
@pytest.mark.parametrize("is_product", [False, True])
def test_carma_against_kriging(is_product, fit):
    term, priors, K, at = TERM, {"f_coefficients": C}, 0.49 * COVARIANCE, CELL
    if is_product:
        term, priors = f"ar1(year):{TERM}", {"f_coefficients_i_j": C, "f_rho_year": 0.6}
        K, at = np.kron(np.linalg.inv(ar1(3, 0.6)), K), 20 * YEAR.to_numpy() + CELL
    idata = fit(model := normal_model(term, priors))
    check(pml.models.predict(idata, model, RASTER), *kriging(K, at)[1:])


def counts():
    """Ridges along the rows, in three years."""
    table = pd.DataFrame(np.argwhere(np.ones((3, 9, 10))), columns=["year", "row", "col"])
    mean, rng = np.exp(2 + np.sin(table["row"])), np.random.default_rng(0)
    return table.assign(y=rng.poisson(mean), z=rng.poisson(mean)).sample(frac=0.8, random_state=0)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["icar", "rw2", "carma"])
def test_checks_and_cross_validation(kind):
    model = pml.models.regression(f"y ~ {kind}(row, col)", counts(), family="poisson")
    assert "residual variogram" in str(pml.diagnostics.check_fit(sample(model), model=model))
    plain = pml.models.regression("y ~ iid(col)", counts(), family="poisson")
    options = {"blocks": 3, "approximate": True, "random_seed": 1}
    own = pml.diagnostics.block_cv(model, **options)
    assert (own.groupby([counts()["row"], counts()["col"]])["block"].nunique() == 1).all()
    other = pml.diagnostics.block_cv(plain, points=counts()[["row", "col"]], **options)
    assert own["crps"].mean() < other["crps"].mean()


@pytest.mark.long
@pytest.mark.parametrize(
    "formula",
    [
        "y ~ iid(year):icar(row, col)",
        "y ~ ar1(year):rw2(row, col)",
        "y ~ iid(year):carma(row, col, padding=4)",
        ["y ~ icar(row, col)", "z ~ copy('icar_row_col')"],
        ["y ~ carma(row, col, padding=4)", "z ~ copy('carma_row_col')"],
    ],
)
def test_products_and_copies_find_the_ridges(formula):
    model = pml.models.regression(formula, table := counts(), family="poisson")
    outcome = "y" if isinstance(formula, str) else "z"
    eta = pml.models.predict(approximate(model), model, table, outcome=outcome, kind="linear")
    errors = eta.mean(["chain", "draw"]).to_numpy() - 2 - np.sin(table["row"])
    # The log of one count alone is out by about 0.4.
    assert np.sqrt(np.mean(errors**2)) < 0.2
