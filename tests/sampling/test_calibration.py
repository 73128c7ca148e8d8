"""Simulation-based calibration: a truth from the prior has a uniform posterior rank."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_lattice as pml
from tests import dense

MAP, GRID = dense.islands(), pml.Grid((4, 5))
W, N_DRAWS, THIN = MAP.adjacency.toarray(), 150, 2
LEVEL = 0.01 / 14


def normal(rng, Q):
    return rng.multivariate_normal(
        np.zeros(len(Q)), dense.covariance(Q), method="eigh", check_valid="ignore"
    )


class Priors(NamedTuple):
    """Of the intercept, sigma and rho: draws by NumPy, and PyMC's variables."""

    draw: Callable
    add: Callable


USUAL = Priors(
    lambda rng: (rng.normal(0, 0.5), rng.lognormal(-0.3, 0.5), rng.random()),
    lambda: (
        pm.Normal("intercept", 0, 0.5),
        pm.LogNormal("sigma", -0.3, 0.5),
        pm.Beta("rho", 1, 1),
    ),
)
# Those of many a BUGS program. Most of sigma's mass is where the data cannot see a field.
VAGUE = Priors(
    lambda rng: (rng.normal(0, 100), rng.gamma(0.5, 1 / 5e-4) ** -0.5, rng.random()),
    lambda: (
        pm.Normal("intercept", 0, 100),
        pm.Deterministic("sigma", pm.Gamma("tau", 0.5, 5e-4) ** -0.5),
        pm.Beta("rho", 1, 1),
    ),
)


def bym2_poisson(rng, intercept, sigma, rho):
    u = normal(rng, dense.scaled(dense.icar(W)))
    x = sigma * (np.sqrt(rho) * u + np.sqrt(1 - rho) * rng.normal(size=len(W)))
    y = rng.poisson(4 * np.exp(intercept + x))
    intercept, sigma, rho = USUAL.add()
    pm.Poisson("y", 4 * pm.math.exp(intercept + pml.BYM2("x", MAP, sigma, rho)), observed=y)
    return x


def leroux_binomial(rng, intercept, sigma, rho):
    x = sigma * normal(rng, rho * dense.laplacian(W) + (1 - rho) * np.eye(len(W)))
    y = rng.binomial(15, special.expit(intercept + x))
    intercept, sigma, rho = USUAL.add()
    pm.Binomial("y", 15, logit_p=intercept + pml.Leroux("x", MAP, rho, sigma=sigma), observed=y)
    return x


def igmrf_normal(rng, intercept, sigma, rho):
    sites = np.eye(20).reshape(4, 5, 20)
    increments = (
        np.diff(sites, 2, 0),
        np.diff(sites, 2, 1),
        np.sqrt(2) * np.diff(np.diff(sites, axis=0), axis=1),
    )
    D = np.vstack([increment.reshape(-1, 20) for increment in increments])
    x = sigma * normal(rng, D.T @ D)
    y = rng.normal(intercept + x, 0.2 + rho)
    intercept, sigma, rho = USUAL.add()
    pm.Normal("y", intercept + pml.IGMRF("x", GRID, sigma=sigma).ravel(), 0.2 + rho, observed=y)
    return x


def icar_normal_under_vague_priors(rng, intercept, sigma, rho):
    x = sigma * normal(rng, dense.icar(W))
    y = rng.normal(intercept + x, 0.02 + rho / 10)
    intercept, sigma, rho = VAGUE.add()
    pm.Normal("y", intercept + pml.ICAR("x", MAP, sigma=sigma), 0.02 + rho / 10, observed=y)
    return x


def icar_zero_inflated(rng, intercept, sigma, rho):
    """It has no tuned code. With 30 rows the data are passed in, and all fits share their code."""
    x, rows = sigma * normal(rng, dense.icar(W)), np.arange(30) % len(W)
    y = rng.poisson(4 * np.exp(intercept + x[rows])) * (rng.random(30) < 0.4 + rho / 2)
    intercept, sigma, rho = USUAL.add()
    mean = 4 * pm.math.exp(intercept + pml.ICAR("x", MAP, sigma=sigma)[rows])
    pm.ZeroInflatedPoisson("y", 0.4 + rho / 2, mean, observed=y)
    return x


def truths_and_draws(simulate, seed):
    """For each of a few quantities, the truth and then the draws."""
    rng = np.random.default_rng(seed)
    priors = VAGUE if simulate is icar_normal_under_vague_priors else USUAL
    truth = dict(zip(["intercept", "sigma", "rho"], priors.draw(rng), strict=True))
    with pm.Model():
        truth["x"] = simulate(rng, **truth)
        idata = pml.sample(
            N_DRAWS * THIN, tune=100, chains=1, random_seed=seed, sampler="block", quiet=True
        )
    intercept, sigma, rho, x = (
        np.vstack([truth[name], idata["posterior"][name].values[0, ::THIN].reshape(N_DRAWS, -1)]).T
        for name in truth
    )
    return np.vstack([intercept, np.log(sigma), special.logit(rho), x[:3], np.log((x**2).sum(0))])


def least_p_value(fits):
    """Of the ranks' distribution, and of the truths' distances from the means, in sds."""
    rng = np.random.default_rng(0)
    below = (fits[..., 1:] < fits[..., :1]).sum(axis=-1)
    ranks = (below + rng.random(below.shape)) / (N_DRAWS + 1)
    scores = (fits[..., 0] - fits[..., 1:].mean(axis=-1)) / fits[..., 1:].std(axis=-1, ddof=1)
    squares = stats.chi2(len(ranks)).cdf(np.square(scores).sum(axis=0))
    shapes = [stats.kstest(column, "uniform").pvalue for column in ranks.T]
    return min(*shapes, *2 * squares, *2 * (1 - squares))


IN_CI = [bym2_poisson, icar_normal_under_vague_priors, icar_zero_inflated]
RUNS = [pytest.param(case, 40, marks=pytest.mark.slow) for case in IN_CI]
RUNS += [
    pytest.param(case, 300, marks=pytest.mark.long)
    for case in (*IN_CI, leroux_binomial, igmrf_normal)
]


@pytest.mark.parametrize(("simulate", "n_fits"), RUNS)
def test_ranks_are_uniform(simulate, n_fits):
    fits = np.array([truths_and_draws(simulate, seed) for seed in range(n_fits)])
    assert least_p_value(fits) > LEVEL
    # The test has the power to see a halved sd in any one quantity.
    for k in range(fits.shape[1]):
        narrow = fits.copy()
        narrow[:, k, 1:] = (fits[:, k, 1:] + fits[:, k, 1:].mean(axis=1, keepdims=True)) / 2
        assert least_p_value(narrow) < LEVEL
