"""The marginal likelihood, against quadrature and independent Monte Carlo."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import special, stats

import pymc_lattice as pml
from pymc_lattice._compat import inference_result
from pymc_lattice.inference.exact import annealing
from tests import dense
from tests.sampling.test_block_density import COUNTS, MAP

pytestmark = pytest.mark.usefixtures("without_compiling")

QUIET = {"random_seed": 1, "quiet": True}
ICAR = dense.covariance(dense.icar(MAP.adjacency.toarray()))


def estimate(model, idata=None):
    idata = idata or pml.approximate(model=model, **QUIET)
    return pml.diagnostics.marginal_likelihood(idata, model, random_seed=1)


@pytest.mark.parametrize("fit", ["approximate", "sample"])
@pytest.mark.parametrize("field", ["ICAR", "Leroux"])
def test_normal_data_against_quadrature(field, fit, brief_search):
    data, graph = pml.datasets.columbus()
    W, y = graph.adjacency.toarray(), data["CRIME"].to_numpy()
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma", 30)
        x = (
            pml.ICAR("x", graph, sigma=sigma)
            if field == "ICAR"
            else pml.Leroux("x", graph, 0.8, sigma=sigma)
        )
        pm.Normal("y", pm.Normal("a", 30, 20) + x, pm.HalfNormal("noise", 30), observed=y)
    covariance = dense.covariance(dense.icar(W) if field == "ICAR" else dense.leroux(W, 0.8))
    nodes, heights = np.arange(0.2, 60, 0.4), []
    for s in nodes:
        values, vectors = np.linalg.eigh(400 + s**2 * covariance)
        sds = np.sqrt(values + nodes[:, None] ** 2)
        heights.append(stats.norm.logpdf((y - 30) @ vectors, 0, sds).sum(axis=1))
    prior = stats.halfnorm.logpdf(nodes, scale=30) + np.log(0.4)
    expected = special.logsumexp(heights + prior + prior[:, None])
    options = {"chains": 1, "cores": 1, "tune": 50} if fit == "sample" else {}
    found = estimate(model, getattr(pml, fit)(200, model=model, **QUIET, **options))
    print(f"\n| Normal, {field}, {fit} | {expected:.3f} | {found.log_ml:.3f} ({found.se:.3f}) |")
    assert abs(found["log_ml"] - expected) < min(0.1, 4 * found["se"])


SMALL = {
    "counts": (
        lambda eta: pm.Poisson("y", pt.exp(eta), observed=COUNTS),
        lambda eta: stats.poisson.logpmf(COUNTS, np.exp(eta)).sum(axis=1),
    ),
    "Gumbel": (
        lambda eta: pm.Gumbel("y", eta, 2, observed=COUNTS),
        lambda eta: stats.gumbel_r.logpdf(COUNTS, eta, 2).sum(axis=1),
    ),
    "without sites": (
        lambda eta: pm.Normal(
            "y", pt.exp(eta / 3) / pt.exp(eta / 3).mean(), 1, observed=COUNTS / 2
        ),
        lambda eta: stats.norm.logpdf(COUNTS / 2, 10 * special.softmax(eta / 3, axis=1)).sum(
            axis=1
        ),
    ),
}


@pytest.mark.filterwarnings("ignore:The approximation is not used")
@pytest.mark.parametrize("has_hyperparameter", [True, False])
@pytest.mark.parametrize("name", SMALL)
def test_a_small_map_against_draws_from_the_prior(name, has_hyperparameter):
    (observe, log_likelihood), rng, n = SMALL[name], np.random.default_rng(0), 500_000
    with pm.Model() as model:
        sigma = pm.LogNormal("sigma", 0, 0.3) if has_hyperparameter else 1
        observe(pm.Normal("a", 0.5, 0.5) + pml.ICAR("x", MAP, sigma=sigma))
    sigmas = rng.lognormal(0, 0.3 * has_hyperparameter, (n, 1))
    eta = rng.normal(0.5, 0.5, (n, 1)) + sigmas * rng.multivariate_normal(np.zeros(10), ICAR, n)
    weights = np.exp(log_likelihood(eta))
    # Any draws that cover the posterior will do as a guide.
    found = estimate(model, posterior_of(sigma=sigmas[None, :200, 0]))
    error = np.hypot(found["se"], weights.std() / weights.mean() / np.sqrt(n))
    assert abs(found["log_ml"] - np.log(weights.mean())) < 4 * error < 0.5


def posterior_of(**draws):
    return inference_result(
        {"posterior": xr.Dataset({k: (("chain", "draw"), x) for k, x in draws.items()})}
    )


def annealed_from_the_prior(graph, log_likelihood, slopes, n_temperatures=12_000, n_chains=48):
    """Dense and non-centred, with no Gaussian approximation. BYM2 has a fixed share of 0.7."""
    W, rng = graph.adjacency.toarray(), np.random.default_rng(0)
    covariance = 0.7 * dense.covariance(dense.scaled(dense.icar(W))) + 0.3 * np.eye(len(W))
    root = np.linalg.cholesky(covariance)

    def height_and_slope(z):
        """The last two values give the intercept and the log of sigma."""
        sigma = np.exp(0.5 * z[-1])
        field = sigma * (root @ z[:-2])
        own = slopes(eta := field + z[-2])
        return log_likelihood(eta), np.vstack(
            [sigma * (root.T @ own), own.sum(0), 0.5 * (own * field).sum(0)]
        )

    z, works, step = rng.normal(size=(len(W) + 2, n_chains)), np.zeros(n_chains), 0.3
    betas, (height, slope) = np.linspace(0, 1, n_temperatures + 1) ** 3, height_and_slope(z)
    p = rng.normal(size=z.shape)
    for beta, rise in zip(betas[1:], np.diff(betas), strict=True):
        works += rise * height
        p = np.sqrt(1 - step) * p + np.sqrt(step) * rng.normal(size=z.shape)
        half = p + step / 2 * (beta * slope - z)
        new_height, new_slope = height_and_slope(new := z + step * half)
        end = half + step / 2 * (beta * new_slope - new)
        gain = beta * (new_height - height) + (z**2 + p**2 - new**2 - end**2).sum(axis=0) / 2
        kept = np.log(rng.random(n_chains)) < gain
        z, p, slope = (
            np.where(kept, new, z),
            np.where(kept, end, -p),
            np.where(kept, new_slope, slope),
        )
        height, step = (
            np.where(kept, new_height, height),
            min(step * np.exp(0.05 * (kept.mean() - 0.9)), 0.3),
        )
    weights = np.exp(works - works.max())
    return works.max() + np.log(weights.mean()), weights.std() / weights.mean() / np.sqrt(n_chains)


@pytest.mark.long
@pytest.mark.parametrize("family", ["counts", "binary"])
def test_north_carolina_against_annealing_from_the_prior(family):
    graph, rng = pml.datasets.nc_sids().graph, np.random.default_rng(1)
    eta = pm.draw(pml.BYM2.dist(graph, 1.5, 0.7), random_seed=1, mode="FAST_COMPILE")
    y = (
        rng.poisson(np.exp(eta / 1.5))
        if family == "counts"
        else rng.binomial(1, special.expit(eta))
    )
    with pm.Model() as model:
        eta = pm.Normal("a") + pml.BYM2("x", graph, pm.LogNormal("sigma", 0, 0.5), 0.7)
        if family == "counts":
            pm.Poisson("y", pt.exp(eta), observed=y)
        else:
            pm.Bernoulli("y", logit_p=eta, observed=y)
    cost, mean = (
        (np.exp, np.exp) if family == "counts" else (lambda x: np.logaddexp(0, x), special.expit)
    )
    expected, error = annealed_from_the_prior(
        graph,
        lambda eta: y @ eta - cost(eta).sum(axis=0) - special.gammaln(y + 1).sum(),
        lambda eta: y[:, None] - mean(eta),
    )
    for idata in None, pml.sample(model=model, **QUIET):
        found = estimate(model, idata)
        print(
            f"\n| {family} | {expected:.2f} ({error:.2f}) | {found.log_ml:.2f} ({found.se:.2f}) |"
        )
        assert abs(found["log_ml"] - expected) < min(0.5, 4 * np.hypot(error, found["se"]))


def test_works_that_vary_too_much_for_a_mean_are_taken_as_normal():
    found = annealing._log_mean(np.random.default_rng(0).normal(-18, 6, (64, 1)))
    assert abs(found.value) < 3 * found.error < 12


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (lambda: pm.Flat("b"), "'b' is flat"),
        (lambda: pml.Leroux("w", MAP, 0.5, sigma=pm.HalfFlat("b")), "'b' is flat"),
        (lambda: pml.ICAR("b", MAP, constrained=False), "'b' is flat"),
        (lambda: pm.GaussianRandomWalk("b", init_dist=pm.Flat.dist(), steps=9), "'b' is flat"),
        (
            lambda: pm.Normal("b", [0, 1], transform=pm.distributions.transforms.ordered)[0],
            "transform of 'b' may cut",
        ),
        (
            lambda: pm.Uniform(
                "b", -1, 2, default_transform=pm.distributions.transforms.Interval(0, 1)
            ),
            "transform of 'b' may cut",
        ),
        (lambda: pm.Bernoulli("b", 0.5), "cannot be found: 'b' is discrete"),
        (lambda: pm.HalfNormal("b"), "needs 50 distinct draws"),
    ],
)
def test_refusals(extra, message):
    with pm.Model() as model:
        pm.Normal("y", pml.ICAR("x", MAP) + extra(), observed=COUNTS)
    with pytest.raises(ValueError, match=message):
        estimate(model, posterior_of(b=np.ones((1, 100))))
