"""The autoregression against its covariance."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_lattice as pml
from pymc_lattice.ops.constants import PYTHON_MODE
from tests import dense


def covariance(n, rho, stationary):
    lags = np.subtract.outer(np.arange(n), np.arange(n))
    weights = np.tril(rho ** abs(lags))
    return 0.49 * (rho ** abs(lags) if stationary else weights @ weights.T)


@pytest.mark.parametrize("stationary", [True, False])
@pytest.mark.parametrize(("n", "rho"), [(2, 0.5), (7, -0.8), (7, 0.0), (30, 0.999)])
def test_logp_and_its_gradient(n, rho, stationary):
    x, symbol = np.sin(np.arange(n) / 5), pytensor.shared(rho)

    def expected(rho):
        return stats.multivariate_normal(np.ones(n), covariance(n, rho[0], stationary)).logpdf(x)

    logp = pm.logp(pml.AR1.dist(n, symbol, 0.7, stationary=stationary, mu=1), x)
    assert dense.value(logp) == pytest.approx(expected([rho]))
    slope = dense.finite_differences(expected, np.array([rho]))[0]
    assert dense.value(pt.grad(logp, symbol)) == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize("stationary", [True, False])
def test_draws_have_the_covariance(stationary):
    field = pml.AR1.dist(4, [0.6, -0.6], tau=1 / 0.49, stationary=stationary, size=(5000, 2))
    x = pm.draw(field, random_seed=0, mode=PYTHON_MODE)
    for k, rho in enumerate([0.6, -0.6]):
        assert np.cov(x[:, k].T) == pytest.approx(covariance(4, rho, stationary), abs=0.05)


def test_bad_arguments():
    for arguments, message in [((5, 1), "-1 < rho < 1"), ((range(5), 0.5), "whole number")]:
        with pytest.raises(ValueError, match=message):
            pml.AR1.dist(*arguments)
