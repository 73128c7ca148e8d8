"""Expectation propagation's marginal of θ, against dense algebra and finite differences."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_lattice as pml
from pymc_lattice.inference.ep import groups
from pymc_lattice.inference.ep import marginal as marginal_module
from pymc_lattice.inference.problem import Problem
from pymc_lattice.linalg import analysis
from pymc_lattice.model_reader.initial_point import initial_point
from tests import dense
from tests.sampling import test_block_density as models

pytestmark = [
    pytest.mark.usefixtures("without_compiling"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]

MAP, COUNTS, X = models.MAP, models.COUNTS, models.X
ICAR = dense.covariance(dense.icar(MAP.adjacency.toarray()))
GENERAL = {build.__name__: build for build in models.GENERAL}
TIED = ["many_summed_cells", "mismeasured_covariate", "potential", "observed_field"]
# A parameter of the likelihood, pairs of predictors, a triple, and tuned rows beside the others.
SAMPLE = ["zero_inflated", "ordered", "mean_and_zero_share", "categories", "beside_a_walk"]


def read(build):
    with pm.Model() as model:
        build()
    return Problem(model, initial_point(model, None), chains=4, fewest_for_transform=np.inf)


def atlas_of(build):
    problem = read(build)
    return problem.atlas(), problem.start


def assert_gradient(build, tolerance):
    atlas, start = atlas_of(build)
    theta, steps = start + 0.2 * np.cos(np.arange(len(start))), 1e-4 * np.eye(len(start))
    (at,) = atlas.evaluate(theta[None], 1e-13)
    points = np.vstack([theta + steps, theta - steps])
    around = atlas.marginal(points, [at.sites] * len(points), 1e-13, with_gradient=False)
    ahead, behind = np.reshape([own.value for own in around], (2, -1))
    assert at.is_converged
    assert at.gradient == pytest.approx((ahead - behind) / 2e-4, rel=tolerance, abs=tolerance)


@pytest.mark.parametrize("build", [x for x in models.MODELS if x is not models.no_hyperparameters])
def test_gradient_under_tuned_families(build):
    assert_gradient(build, 1e-4)


@pytest.mark.parametrize("name", SAMPLE)
def test_gradient_under_other_likelihoods(name):
    assert_gradient(GENERAL[name], 5e-3)


@pytest.mark.parametrize("build", [models.bym2_poisson, models.type_four, models.correlated_fields])
def test_gradient_with_the_dense_panels_of_a_large_factor(build, monkeypatch):
    monkeypatch.setattr(analysis, "_SMALL_WORK_PER_ENTRY", 0)
    monkeypatch.setattr(analysis, "_TALLEST_TWIG", 5)
    assert_gradient(build, 1e-4)


def test_the_compiled_gradient_of_many_hyperparameters():
    """They enter a precision, a weight of the design, an offset and a dispersion."""

    def build():
        chol = pm.LKJCholeskyCov("cov", n=4, eta=2, sd_dist=pm.LogNormal.dist(), compute_corr=True)[
            0
        ]
        field = pm.LogNormal("loading") * pml.MCAR("x", MAP, chol=chol)
        mean = pt.exp(pm.Laplace("level", 0, 1, shape=4) + pm.LogNormal("gain") * field)
        pm.NegativeBinomial("y", mean, pm.LogNormal("alpha"), observed=COUNTS[:, None] + range(4))

    assert read(build)._pullback.differenced.tolist() == [16]
    assert_gradient(build, 1e-4)


def test_normal_data_have_the_exact_density_and_no_sweep():
    y = np.sin(np.arange(40.0))

    def build():
        areas = pml.ICAR("areas", MAP, sigma=pm.LogNormal("s"))
        both = pml.SpaceTime("both", MAP, 4, "IV", sigma=0.7)
        groups = pm.ZeroSumNormal("groups", 0.3, shape=4)
        mean = pm.Normal("a", 1, 2) + areas + both + groups[:, None]
        pm.Normal("y", mean.ravel(), pm.LogNormal("noise"), observed=y)

    atlas, theta = atlas_of(build)[0], np.array([0.3, -0.6])
    both = pml.fields.precision_matrix(pml.SpaceTime.dist(MAP, 4, "IV", sigma=0.7)).toarray()
    covariance = np.exp(0.6) * np.kron(np.ones((4, 4)), ICAR) + np.linalg.pinv(both, hermitian=True)
    covariance += (
        4 + 0.09 * np.kron(np.eye(4) - 1 / 4, np.ones((10, 10))) + np.exp(-1.2) * np.eye(40)
    )
    expected = stats.multivariate_normal(np.ones(40), covariance).logpdf(y)
    (found,) = atlas.evaluate(theta[None])
    assert found.value == pytest.approx(expected + stats.norm.logpdf(theta).sum(), abs=1e-6)
    assert atlas.marginal.n_sweeps == 0


def dense_ep(covariance, log_likelihood):
    """The log evidence, with one site updated at a time, and moments on a fine grid."""
    (h, w), t = np.zeros((2, len(covariance))), np.linspace(-12, 12, 4001)

    def cavity(i):
        V = np.linalg.solve(np.eye(len(h)) + covariance * w, covariance)
        v = 1 / (1 / V[i, i] - w[i])
        return v * (V[i] @ h / V[i, i] - h[i]), v, V

    for _ in range(30):
        total = 0
        for i in range(len(h)):
            m, v, V = cavity(i)
            eta = m + np.sqrt(v) * t
            tilted = -(t**2) / 2 + log_likelihood(eta, i)
            p = special.softmax(tilted)
            variance = p @ (eta - p @ eta) ** 2
            h[i], w[i] = p @ eta / variance - m / v, 1 / variance - 1 / v
            site = -(t**2) / 2 + h[i] * eta - w[i] * eta**2 / 2
            total += special.logsumexp(tilted) - special.logsumexp(site)
    return total + h @ V @ h / 2 - np.linalg.slogdet(np.eye(len(h)) + covariance * w)[1] / 2


LIKELIHOODS = {
    "poisson": (
        lambda eta: pm.Poisson("y", pt.exp(eta), observed=COUNTS),
        lambda eta, i: stats.poisson.logpmf(COUNTS[i], np.exp(eta)),
    ),
    "binary": (
        lambda eta: pm.Bernoulli("y", logit_p=eta, observed=COUNTS > 0),
        lambda eta, i: special.log_expit(eta if COUNTS[i] else -eta),
    ),
    "negative binomial": (
        lambda eta: pm.NegativeBinomial("y", pt.exp(eta), 3, observed=COUNTS),
        lambda eta, i: stats.nbinom.logpmf(COUNTS[i], 3, 3 / (3 + np.exp(eta))),
    ),
    "Student's t": (
        lambda eta: pm.StudentT("y", nu=4, mu=eta, observed=2 * X[:, 0]),
        lambda eta, i: stats.t.logpdf(2 * X[i, 0], 4, eta),
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_the_value_is_that_of_a_dense_sequential_run(name):
    observe, log_likelihood = LIKELIHOODS[name]
    atlas, _ = atlas_of(
        lambda: observe(pm.Normal("a") + pml.ICAR("x", MAP, sigma=pm.LogNormal("s")))
    )
    (found,) = atlas.evaluate(np.array([[0.4]]), 1e-10)
    expected = dense_ep(1 + np.exp(0.8) * ICAR, log_likelihood) + stats.norm.logpdf(0.4)
    assert found.value == pytest.approx(expected, abs=1e-3)


def test_a_result_does_not_depend_on_its_neighbours_or_on_earlier_calls():
    atlas, start = atlas_of(models.bym2_poisson)
    sites, points = (
        atlas.evaluate(start[None])[0].sites,
        start + np.linspace(0, 1, 10).reshape(5, 2),
    )
    together = atlas.marginal(points, [sites] * 5)
    for point, expected in zip(points[::-1], together[::-1], strict=True):
        (alone,) = atlas.marginal(point[None], [sites])
        assert [alone.value, *alone.gradient] == pytest.approx(
            [expected.value, *expected.gradient], rel=1e-9
        )


def test_it_says_when_it_has_not_converged(monkeypatch):
    atlas, start = atlas_of(models.bym2_poisson)
    monkeypatch.setattr(marginal_module, "_MOST_SWEEPS", 2)
    (found,) = atlas.evaluate(start[None], 1e-10)
    assert not found.is_converged
    assert np.isnan(found.value)


@pytest.mark.parametrize("name", TIED)
def test_a_likelihood_that_is_no_product_over_sites_has_none(name):
    assert not read(GENERAL[name]).has_sites


@pytest.mark.parametrize("size", [1, 3, 4, 9])
def test_each_cubature_has_the_first_three_moments_of_a_normal(size):
    nodes, weights = groups._rule(size)
    np.testing.assert_allclose(weights @ np.c_[nodes, nodes**3], 0, atol=1e-12)
    np.testing.assert_allclose(nodes.T * weights @ nodes, np.eye(size), atol=1e-12)
    assert weights.sum() == pytest.approx(1)
