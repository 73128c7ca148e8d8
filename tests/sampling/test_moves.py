"""The parts of a sweep: each proposal keeps its target, and the sites follow θ."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_lattice as pml
from pymc_lattice.inference.adapt import fisher
from pymc_lattice.inference.adapt.guide import find_guide
from pymc_lattice.inference.explore.mixture import Mixture
from pymc_lattice.inference.mcmc.chart import Chart
from pymc_lattice.inference.mcmc.crank_nicolson import CrankNicolson
from pymc_lattice.inference.mcmc.hamiltonian import Hamiltonian
from pymc_lattice.inference.mcmc.sites import Anchors, MatchedSites
from pymc_lattice.inference.problem import Problem
from pymc_lattice.lanes.lockstep import alone
from tests.posteriors import assert_moments
from tests.sampling import general_models

PAIR = pml.Graph.from_edges([0], [1])
RUN = {"chains": 2, "cores": 1, "random_seed": 0, "quiet": True, "sampler": "block"}


@pytest.mark.parametrize(
    ("leap_share", "step", "n_sweeps"), [(1, 1.0, 1), (0, 0.4, 1), (0, 2.05, 1), (0, 2.05, 3)]
)
def test_a_crank_nicolson_step_keeps_its_mixture(leap_share, step, n_sweeps):
    rng, chart = np.random.default_rng(0), Chart(np.array([1.0, -2]), np.array([0.5, 30]))
    scales = np.array([[[1, 0.8], [0.8, 1]], [[0.1, 0], [0, 2]]])
    mixture = Mixture(np.array([0.7, 0.3]), np.array([[0.0, 0], [2, 1]]), scales, 9.0)
    parts = [
        stats.multivariate_t(*x, 9, seed=rng) for x in zip(mixture.centres, scales, strict=True)
    ]
    u, fresh = (np.vstack([parts[0].rvs(7000), parts[1].rvs(3000)]) for _ in range(2))
    proposal = CrankNicolson(chart, mixture, leap_share)
    settings = SimpleNamespace(step=step, n_sweeps=n_sweeps)
    old = chart.knee + chart.unit * np.sinh(u)
    found = [alone(proposal.propose(None, 0, theta, settings, rng))[:2] for theta in old]
    new, corrections = map(np.array, zip(*found, strict=True))

    def log_density(theta):
        u, stretch = (
            np.arcsinh((theta - chart.knee) / chart.unit),
            np.hypot(theta - chart.knee, chart.unit),
        )
        return np.log((0.7 * parts[0].pdf(u) + 0.3 * parts[1].pdf(u)) / stretch.prod(axis=1))

    np.testing.assert_allclose(corrections, log_density(old) - log_density(new), atol=1e-8)
    for statistic in lambda x: x[:, 0], lambda x: x[:, 1], mixture.log_density:
        assert stats.ks_2samp(statistic(chart.forward(new)), statistic(fresh)).pvalue > 0.001


@pytest.mark.parametrize(("error", "least_acceptance"), [(0, 0.9), (0.7, 0.2)])
def test_a_hamiltonian_path_keeps_the_posterior_even_if_its_force_is_wrong(error, least_acceptance):
    rng, target = np.random.default_rng(0), stats.loggamma([2, 5, 9])

    async def slope(index, theta, settings):
        return target.args[0] - np.exp(theta) + error * np.sin(3 * theta[::-1])

    chart, tools = Chart(target.mean(), 2.5 * target.std()), SimpleNamespace(slope=slope)
    proposal = Hamiltonian(chart, np.full(3, 0.05), np.eye(3) / 2.5)
    old = target.rvs((4000, 3), random_state=rng)
    found = [alone(proposal.propose(tools, 0, x, SimpleNamespace(step=0.4), rng))[:2] for x in old]
    new, corrections = map(np.array, zip(*found, strict=True))
    ratios = np.exp((target.logpdf(new) - target.logpdf(old)).sum(axis=1) + corrections)
    kept = np.where((rng.random(len(old)) < ratios)[:, None], new, old)
    assert np.minimum(ratios, 1).mean() > least_acceptance
    assert min(stats.kstest(own, "uniform").pvalue for own in target.cdf(kept).T) > 0.001


def test_gradients_give_the_covariance_of_a_normal_from_few_points():
    rng = np.random.default_rng(0)
    root, centre = np.eye(12) + 0.2 * rng.normal(size=(12, 12)), rng.normal(size=12)
    z = rng.normal(size=(200, 12))
    path = list(zip(centre + z @ root.T, -z @ np.linalg.inv(root), strict=True))
    chart = Chart.straight(np.zeros(12), np.ones(12))
    fit = fisher.refitted(Hamiltonian(chart, np.zeros(12), np.eye(12) / 30), path)
    found = fit.root / fit.chart.slopes(middle := fit.chart.backward(fit.centre))[:, None]
    assert np.linalg.svd(np.linalg.solve(root, found))[1] == pytest.approx(1, abs=0.1)
    assert np.linalg.solve(root, middle - centre) == pytest.approx(0, abs=0.03)


def test_anchors_carry_a_smooth_function_and_stay_near_it_far_out():
    def function(theta):
        return np.c_[np.sin(theta[:, 0] / 2) * theta[:, 1] / 100, np.exp(theta[:, 0] / 3)]

    points = np.random.default_rng(0).normal(size=(500, 2)) @ [[1, 60], [0, 80]]
    anchors = Anchors(Chart.of(points, np.ones(500)), points, points[:40], function(points[:40]))
    values, nearness = map(np.array, zip(*map(anchors.at, points[40:]), strict=True))
    assert np.quantile(abs(values - function(points[40:])), 0.9) < 0.01
    assert nearness.sum(axis=1) == pytest.approx(1)
    assert abs(anchors.at(np.array([1e30, -1e9]))[0]).max() < 2 * abs(function(points)).max()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["censored_counts", "mean_and_zero_share"])
def test_the_frozen_sites_are_those_of_expectation_propagation(name, brief_search):
    model = general_models.build(name)
    problem = Problem(model, model.initial_point())
    guide = find_guide(problem, [problem.start], np.random.default_rng(0))
    (sites, _), theta = guide.basins[0], guide.survey.points.mean(axis=0) + 0.1
    atlas, pool = problem.atlas(), problem.pool(theta)
    (settled,) = atlas.evaluate(theta[None], 1e-8)
    frozen = sites.of(sites.anchors.at(theta)[0], pool, (), None)
    ours, theirs = (atlas.marginal.under(pool, own) for own in (frozen, settled.sites))
    sd = np.sqrt(theirs.covariances[: len(theirs.mean)])
    assert (abs(ours.mean - theirs.mean) < 0.05 * sd).all()
    assert ours.covariances[: len(sd)] == pytest.approx(sd**2, rel=0.1)


def test_a_theta_at_which_the_sites_fail_is_not_lost(monkeypatch):
    """The field is (u, -u). Above a sigma of 1, the sites' weights outweigh the prior."""
    fitted = MatchedSites.of

    def indefinite_above_one(self, values, pool, *rest):
        sites = fitted(self, values, pool, *rest)
        sites[2:] -= 1e6 * (pool[1] < 1)  # the first entry after the density is the precision
        return sites

    monkeypatch.setattr(MatchedSites, "of", indefinite_above_one)
    with pm.Model():
        x = pml.ICAR("x", PAIR, tau=pm.LogNormal("sigma", 0, 0.5) ** -2)
        pm.Poisson("y", 3 * pm.math.exp(x), observed=[5, 1])
        idata = pml.sample(1500, **RUN)
    u, sigma = np.meshgrid(np.linspace(-5, 5, 401), np.linspace(0.01, 9, 900))
    p = (
        stats.lognorm.pdf(sigma, 0.5)
        * stats.norm.pdf(u, 0, sigma / 2)
        * np.exp(4 * u - 6 * np.cosh(u))
    )
    mean = np.average(sigma, weights=p)
    assert_moments(idata, "sigma", mean, np.average((sigma - mean) ** 2, weights=p) ** 0.5)
