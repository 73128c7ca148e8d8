"""Discrete fields with a coupling for each axis and with missing sites, against enumeration."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_lattice as pml
from pymc_lattice.ops.constants import PYTHON_MODE
from tests import enumeration
from tests.distributions.test_discrete_fields import CORNERLESS, field, intercepts
from tests.sampling.test_discrete_steps import QUICK, QUIET, moments, run

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

# The grid, the trials and beta.
CASES = {
    "wide": (pml.Grid((3, 4)), 1, [0.9, 0.2]),
    "tall, of both signs": (pml.Grid((4, 3)), 1, [-1.1, 0.8]),
    "frustrated torus": (pml.Grid((3, 3), boundary="torus"), 1, [0.7, -0.9]),
    "masked": (pml.Grid((3, 4), mask=CORNERLESS), 1, [-0.3, -1.0]),
    "three axes": (pml.Grid((2, 2, 3)), 1, [0.8, -0.6, 0.3]),
    "one row": (pml.Grid((1, 5)), 1, [3.0, -0.7]),
    "binomial": (pml.Grid((2, 3)), 2, [0.5, -0.4]),
    "poisson": (pml.Grid((2, 2), mask=CORNERLESS[:2, :2]), np.inf, [-0.5, -0.1]),
}


def layers(grid):
    """The neighbours along each axis, from the sites' coordinates."""
    places = np.array(np.unravel_index(grid.ids, grid.shape))
    return (places[:, :, None] != places[:, None]) * grid.adjacency.toarray()


def enumerated(grid, trials, alpha, beta):
    W, trials = np.tensordot(beta, layers(grid), 1), np.broadcast_to(trials, grid.n_nodes)
    return enumeration.log_probabilities(W, np.ravel(alpha), 1, trials)


def pairs(z, grid):
    return np.einsum("ci,aij,cj->ca", z, layers(grid), z) / 2


@pytest.mark.parametrize("case", [*CASES, "extreme"])
def test_exact_probabilities_and_their_gradient(case):
    grid, trials, beta = CASES.get(case, (pml.Grid((3, 4)), 1, [600.0, -1.0]))
    alpha = intercepts(grid) - 400 * (case == "extreme")
    z, log_p = enumerated(grid, trials, alpha, beta)
    a, b, value = pt.tensor(shape=alpha.shape), pt.dvector(), pt.tensor(shape=alpha.shape)
    logp = pm.logp(field(grid, trials, a, b, by_axis=True), value)
    f = pytensor.function([a, b, value], [logp, *pytensor.grad(logp, [a, b])], mode=PYTHON_MODE)
    statistics = np.c_[z, pairs(z, grid)]
    for row in 0, len(z) // 3, len(z) - 2:
        found, *gradient = f(alpha, beta, z[row].reshape(alpha.shape))
        assert found == pytest.approx(log_p[row], abs=1e-9)
        score = statistics[row] - np.exp(log_p) @ statistics
        np.testing.assert_allclose(np.concatenate(gradient, axis=None), score, atol=1e-9)


@pytest.mark.parametrize("case", CASES)
def test_perfect_draws(case):
    grid, trials, beta = CASES[case]
    rv = field(grid, trials, intercepts(grid), beta, by_axis=True, size=20_000)
    draws = pm.draw(rv, random_seed=0, mode=PYTHON_MODE)
    assert enumeration.fit_of_draws(draws, *enumerated(grid, trials, intercepts(grid), beta)) > 1e-3


def test_a_batch_of_pseudo_likelihoods():
    grid, betas, z = pml.Grid((3, 4)), np.array([[0.9, -0.2], [0.1, 0.5], [0, 1]]), np.eye(3, 4)
    rv = pml.Autologistic.dist(grid, -0.5, betas, "pseudo", by_axis=True)
    chances = special.expit(-0.5 + betas @ (layers(grid) @ z.ravel()))
    expected = stats.bernoulli(chances).logpmf(z.ravel()).sum(axis=1)
    np.testing.assert_allclose(pm.logp(rv, z).eval(mode=PYTHON_MODE), expected)


GRID = pml.Grid((3, 3))
SLOPE = np.linspace(-1, 1, 9).reshape(3, 3) - 0.5
DATA = np.array(
    [[[1, np.nan, 0], [1, np.nan, 0], [1, 1, np.nan]], [[np.nan, 1, 0], [0, 1, 0], [0, 1, 1]]]
)


def agreeing(z, data):
    """Which configurations have the observed values."""
    return ((z == data.ravel()) | np.isnan(data.ravel())).all(axis=1)


@pytest.mark.parametrize(("trials", "beta"), [(1, [1.2, -0.7]), (1, 0.9), (2, [0.6, -0.3])])
def test_missing_sites_are_drawn_given_the_others(trials, beta):
    with pm.Model() as model:
        options = {"n": trials, "by_axis": np.ndim(beta), "observed": DATA}
        pml.Autologistic("z", GRID, SLOPE, beta, "exchange", **options)
        step = pml.DiscreteGibbsStep(sweeps=5, rng=0, **QUICK)
    draws = run(step, model.initial_point(), 2000)["z_unobserved"]
    z, log_p = enumerated(GRID, trials, SLOPE, np.broadcast_to(beta, 2))
    for data, own in zip(DATA, np.split(draws, [3], axis=1), strict=True):
        kept = agreeing(z, data)
        law = z[kept][:, np.isnan(data).ravel()], special.log_softmax(log_p[kept])
        assert enumeration.fit_of_draws(own, *law) > 1e-3


@pytest.mark.parametrize(
    "likelihood",
    [
        pytest.param("exchange", marks=pytest.mark.slow),
        pytest.param("exact", marks=pytest.mark.long),
    ],
)
@pytest.mark.compiles_c
def test_regression_with_missing_sites(likelihood):
    with pm.Model():
        a, b = pm.Normal("a", 0, 1), pm.Normal("b", 0, 1, shape=2)
        pml.Autologistic("z", GRID, a * SLOPE, b, likelihood, by_axis=True, observed=DATA)
        posterior = pml.sample(2000, tune=300, random_seed=0, **QUIET)["posterior"]
    theta = np.reshape(np.meshgrid(*[np.linspace(-4, 4, 25)] * 3), (3, -1))
    z = enumeration.configurations(np.ones(9))
    log_p = special.log_softmax(np.c_[z @ SLOPE.ravel(), pairs(z, GRID)] @ theta, axis=0)
    first, second = (agreeing(z, data) for data in DATA)
    joint = log_p[first] + special.logsumexp(log_p[second], axis=0) - (theta**2).sum(axis=0) / 2
    found = posterior["a"], posterior["b"][..., 0], posterior["b"][..., 1]
    for draws, values in zip(found, theta, strict=True):
        enumeration.assert_same_moments(draws, *moments(values, joint))
    enumeration.assert_same_moments(posterior["z"][..., 0, 1, 1], *moments(z[first, 4:5], joint))
    assert (posterior["z"].values[..., ~np.isnan(DATA)] == DATA[~np.isnan(DATA)]).all()
