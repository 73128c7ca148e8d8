"""The formula term `carma`, against covariances that are summed from its spectrum."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_lattice as pml
from tests import dense
from tests.models.panel import ar1, log_density, made_up_fit, result_of
from tests.models.test_grid_terms import CELL, FIXED, SHAPE, TABLE, YEAR, likelihood, regression

C, TORUS = [0.2, 0.05, 0.1, -0.2], (7, 8)
TERM = "carma(i, j, padding=3, name='f')"
INSIDE = np.arange(56).reshape(TORUS)[:4, :5].ravel()


def circulant(power_of_b):
    """On the torus, with the eigenvalues ``B**power / A``."""
    sites = np.argwhere(np.ones(TORUS))
    frequencies = 2 * np.pi * sites / TORUS
    A, B = 1 - 2 * np.cos(frequencies) @ C[:2], 1 + 2 * np.cos(frequencies) @ C[2:]
    return np.cos((sites[:, None] - sites) @ frequencies.T) @ (B**power_of_b / A) / 56


COVARIANCE = circulant(1)[np.ix_(INSIDE, INSIDE)]


def test_density():
    x = np.sin(np.arange(56)) / 4
    expected = stats.multivariate_normal(cov=0.49 * circulant(1)).logpdf(x)
    expected += likelihood(x[INSIDE][CELL])
    values = {"f_torus": x.reshape(TORUS)}
    model = regression(TERM, priors=FIXED | {"f_coefficients": C})
    assert log_density(model, values) == pytest.approx(expected)
    expected += dense.value(pm.logp(pml.CARMACoefficients.dist(1, 1), C))
    found = log_density(regression(TERM, priors=FIXED), values | {"f_coefficients": C})
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("is_grid_first", [False, True])
def test_product_density(is_grid_first):
    term = ":".join(["ar1(year)", TERM][:: -1 if is_grid_first else 1])
    model = regression(term, priors=FIXED | {"f_coefficients_i_j": C, "f_rho_year": 0.4})
    u, B = np.sin(np.arange(168)).reshape(3, 56) / 4, circulant(1) @ np.linalg.inv(circulant(0))
    expected = dense.logp(u, np.kron(ar1(3, 0.4), np.linalg.inv(0.49 * circulant(-1))))
    expected += likelihood((u @ B)[:, INSIDE][YEAR, CELL])
    u = np.moveaxis(u.reshape(3, *TORUS), 0, -1 if is_grid_first else 0)
    assert log_density(model, {"f_unfiltered": u}) == pytest.approx(expected)


def test_a_forecast_has_the_innovations_of_the_field():
    priors = FIXED | {"f_coefficients_i_j": C, "f_rho_year": 0.6}
    model = regression(f"ar1(year):{TERM}", priors=priors)
    idata, rows = result_of(model, {"f": np.ones((1500, 3, *SHAPE))}), TABLE[:9].assign(year=2004)
    eta = pml.models.predict(idata, model, rows, kind="linear", random_seed=0).to_numpy()[0]
    expected = 0.64 * 0.49 * COVARIANCE[np.ix_(CELL[:9], CELL[:9])]
    assert eta.mean(axis=0) == pytest.approx(1.6, abs=0.06)
    assert np.cov(eta.T) == pytest.approx(expected, abs=0.1 * expected.max())


@pytest.mark.parametrize(
    ("terms", "priors", "last"),
    [
        ("carma(i, j, name='f')", {}, "f_coefficients[ma(0,1)]"),
        (
            "carma(i, j, p=2, q=0, symmetry='complete', name='f')",
            {"f_coefficients": pml.CARMACoefficients.dist(2, symmetry="complete", sigma=0.7)},
            "f_coefficients[ar(1,1)]",
        ),
        (f"{TERM}:correlated(year)", {"f_coefficients_i_j": C}, "f_corr[2002, 2003]"),
    ],
)
def test_saving_and_summing_up(terms, priors, last, tmp_path):
    idata = made_up_fit(model := regression(terms, priors=priors), 8)
    pml.save(tmp_path / "fit.nc", idata, model)
    xr.testing.assert_allclose(
        pml.models.predict(*pml.load(tmp_path / "fit.nc"), TABLE),
        pml.models.predict(idata, model, TABLE),
    )
    assert pml.models.summary(idata, model).index[-1] == last


@pytest.mark.parametrize(
    ("term", "prior", "message"),
    [
        ("carma(i)", None, "two columns"),
        ("carma(i, j, 2, 1)", None, "options by name"),
        ("carma(i, jay)", None, "jay"),
        ("carma(i, j, p=0, q=0)", None, "white noise"),
        ("carma(i, j, p=1.5)", None, "p must be a whole number"),
        ("carma(i, j, q=1000000)", None, "orders up to 5"),
        ("carma(i, j, symmetry='round')", None, "symmetry must be"),
        ("carma(i, j, zero_sum=True)", None, "Leave zero_sum out"),
        (TERM, [0.1, 0.2], r"numbers for 'ar\(1,0\)'"),
        (TERM, [0.3, 0.3, 0, 0], "positive"),
        (TERM, [0.249, 0.249, 0, 0], r"Write carma\(i, j, padding=\["),
        (TERM, pm.Normal.dist(), r"CARMACoefficients.dist\(1, 1, sigma"),
        (TERM, pml.CARMACoefficients.dist(2), "keep to the valid"),
    ],
)
def test_refusals(term, prior, message):
    with pytest.raises(ValueError, match=message):
        regression(term, priors={} if prior is None else {"f_coefficients": prior})
