"""Simulation-based calibration: a truth from the prior has a uniform posterior rank."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_lattice as pml
from tests import dense

MAP, GRID = dense.islands(), pml.Grid((4, 5))
W, N_DRAWS, THIN = MAP.adjacency.toarray(), 63, 5


def normal(rng, Q):
    return rng.multivariate_normal(
        np.zeros(len(Q)), dense.covariance(Q), method="eigh", check_valid="ignore"
    )


def priors():
    return pm.Normal("intercept", 0, 0.5), pm.LogNormal("sigma", -0.3, 0.5), pm.Beta("rho", 1, 1)


def bym2_poisson(rng, intercept, sigma, rho):
    u = normal(rng, dense.scaled(dense.icar(W)))
    x = sigma * (np.sqrt(rho) * u + np.sqrt(1 - rho) * rng.normal(size=len(W)))
    y = rng.poisson(4 * np.exp(intercept + x))
    intercept, sigma, rho = priors()
    pm.Poisson("y", 4 * pm.math.exp(intercept + pml.BYM2("x", MAP, sigma, rho)), observed=y)
    return x


def leroux_binomial(rng, intercept, sigma, rho):
    x = sigma * normal(rng, rho * dense.laplacian(W) + (1 - rho) * np.eye(len(W)))
    y = rng.binomial(15, special.expit(intercept + x))
    intercept, sigma, rho = priors()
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
    intercept, sigma, rho = priors()
    pm.Normal("y", intercept + pml.IGMRF("x", GRID, sigma=sigma).ravel(), 0.2 + rho, observed=y)
    return x


def ranks(simulate, seed):
    rng = np.random.default_rng(seed)
    truth = {
        "intercept": rng.normal(0, 0.5),
        "sigma": rng.lognormal(-0.3, 0.5),
        "rho": rng.random(),
    }
    with pm.Model():
        truth["x"] = simulate(rng, **truth)
        idata = pml.sample(
            N_DRAWS * THIN, tune=120, chains=1, random_seed=seed, sampler="block", quiet=True
        )
    draws = {
        name: idata["posterior"][name].values[0, ::THIN].reshape(N_DRAWS, -1) for name in truth
    }
    pairs = [(draws[name][:, 0], truth[name]) for name in ("intercept", "sigma", "rho")]
    pairs += [(draws["x"][:, site], truth["x"][site]) for site in (0, 1, 2)]
    pairs += [((draws["x"] ** 2).sum(axis=1), (truth["x"] ** 2).sum())]
    return [((sample < value).sum() + rng.random()) / (N_DRAWS + 1) for sample, value in pairs]


@pytest.mark.parametrize("n_fits", [15, pytest.param(300, marks=pytest.mark.long)])
@pytest.mark.parametrize("simulate", [bym2_poisson, leroux_binomial, igmrf_normal])
def test_ranks_are_uniform(simulate, n_fits):
    for column in np.transpose([ranks(simulate, seed) for seed in range(n_fits)]):
        # The second test is for a posterior that is too narrow or too wide.
        for uniform in column, abs(2 * column - 1):
            assert stats.kstest(uniform, "uniform").pvalue > 0.01 / 14
