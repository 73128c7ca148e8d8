import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from pymc_lattice.models.responses import coarsened
from pymc_lattice.ops.constants import PYTHON_MODE

TRIALS = 60
FAMILIES = {
    "poisson": (coarsened.CoarsenedPoissonRV, lambda alpha: []),
    "binomial": (coarsened.CoarsenedBinomialRV, lambda alpha: [np.int64(TRIALS)]),
    "negative_binomial": (coarsened.CoarsenedNegativeBinomialRV, lambda alpha: [alpha]),
}
NARROW = np.array([[0, 4], [1, 9], [3, 3], [0, 1], [50, 60], [0, 0]]).T
WIDE = np.array([[0, 49], [1, 9], [3, 3], [10, 60]]).T
each_family = pytest.mark.parametrize("family", FAMILIES)


def variable(family, lower, upper, eta, alpha=2.5, **options):
    rv_type, others = FAMILIES[family]
    return rv_type.rv_op(lower, upper, eta, *others(alpha), **options)


def scipy_law(family, eta, alpha=2.5):
    if family == "binomial":
        return stats.binom(TRIALS, special.expit(eta))
    mean = np.exp(eta)
    return (
        stats.poisson(mean) if family == "poisson" else stats.nbinom(alpha, alpha / (alpha + mean))
    )


def value_and_gradients(family, ends, mode):
    eta, alpha = pt.dvector("eta"), pt.dvector("alpha")
    logp = pm.logp(variable(family, *ends, eta, alpha), ends[0])
    gradients = pt.grad(logp.sum(), [eta, alpha], disconnected_inputs="ignore")
    function = pytensor.function([eta, alpha], [logp, *gradients], mode, on_unused_input="ignore")
    return lambda eta, alpha: function(*np.outer([eta, alpha], np.ones(ends.shape[1])))


def assert_right(function, family, ends):
    for eta in -12, -3, 0, 1.5, 4, 12:
        for alpha in 0.05, 2.5, 300:
            law = scipy_law(family, eta, alpha)
            exact = [special.logsumexp(law.logpmf(np.arange(a, b + 1))) for a, b in ends.T]
            logp, *gradients = function(eta, alpha)
            assert_allclose(logp, exact, rtol=1e-8, atol=1e-10)
            for gradient, (de, da) in zip(gradients, np.diag([1e-5, 1e-5 * alpha]), strict=True):
                change = function(eta + de, alpha + da)[0] - function(eta - de, alpha - da)[0]
                assert_allclose(gradient, change / (2 * (de + da)), rtol=1e-6, atol=1e-6)


@each_family
@pytest.mark.parametrize("ends", [NARROW, WIDE], ids=["narrow", "wide"])
def test_a_range_has_its_probability_and_gradient(family, ends):
    function = value_and_gradients(family, ends, PYTHON_MODE)
    assert_right(function, family, ends)
    # Far from the mean, all of a range's probability is at its nearer end.
    lower, upper = ends
    assert_allclose(function(-300, 2.5)[1], lower, atol=1e-9)
    slope = {"poisson": -np.exp(300), "binomial": upper - TRIALS, "negative_binomial": -2.5}
    assert_allclose(function(300, 2.5)[1], slope[family], atol=1e-9)


@pytest.mark.long
@each_family
@pytest.mark.parametrize("ends", [NARROW, WIDE], ids=["narrow", "wide"])
@pytest.mark.parametrize("mode", ["NUMBA", "FAST_RUN"])
@pytest.mark.filterwarnings("error:Numba will use object mode")
def test_compiled_densities_and_draws(family, ends, mode):
    function = value_and_gradients(family, ends, mode)
    assert_right(function, family, ends)
    assert np.isfinite([function(-300, 2.5), function(300, 2.5)]).all()
    draws = pm.draw(variable(family, *ends, 0.5), 100, random_seed=1, mode=mode)
    assert not ((ends[0] < draws) & (draws <= ends[1])).any()


@each_family
def test_density_cdf_and_draws_are_of_one_distribution(family):
    eta, k = -2.5 if family == "binomial" else 1.5, np.arange(-1, 100)
    expected = scipy_law(family, eta).pmf(k)
    expected[k == 2] = expected[(k >= 2) & (k <= 5)].sum()
    expected[(k > 2) & (k <= 5)] = 0
    rv = pickle.loads(pickle.dumps(variable(family, np.int64(2), np.int64(5), np.float64(eta))))
    assert_allclose(np.exp(pm.logp(rv, k).eval(mode=PYTHON_MODE)), expected, atol=1e-14)
    assert_allclose(np.exp(pm.logcdf(rv, k).eval(mode=PYTHON_MODE)), expected.cumsum(), atol=1e-14)
    many = pm.distributions.shape_utils.change_dist_size(rv, 20_000)
    shares = (pm.draw(many, random_seed=1, mode="FAST_COMPILE")[:, None] == k).mean(axis=0)
    assert_allclose(shares, expected, atol=4 * 0.5 / np.sqrt(20_000))
    assert not shares[expected == 0].any()
