"""Discrete auto-models by brute force."""

import itertools

import arviz as az
import numpy as np
from scipy import special, stats

import pymc_lattice as pml

POISSON_CUTOFF = 24


def configurations(trials):
    """Every field, one a row. Infinite trials are Poisson counts, cut off far in the tail."""
    tops = np.where(np.isinf(trials), POISSON_CUTOFF, trials).astype(int)
    return np.array(list(itertools.product(*(range(top + 1) for top in tops))))


def energy(z, W, alpha, beta, trials):
    base = -special.gammaln(z + 1) if np.isinf(trials).all() else np.log(special.comb(trials, z))
    return (base + z * alpha + beta * z * (z @ np.triu(W))).sum(axis=-1)


def log_probabilities(W, alpha, beta, trials):
    z = configurations(trials)
    return z, special.log_softmax(energy(z, W, alpha, beta, trials))


def fit_of_draws(draws, z, log_p):
    """The p-value of a chi-squared test, with the rare configurations pooled."""
    rows = np.ravel_multi_index(draws.reshape(len(draws), -1).T, z.max(axis=0) + 1)
    counts, expected = np.bincount(rows, minlength=len(z)), len(draws) * np.exp(log_p)
    cell = np.arange(len(z))
    cell[expected < 10] = np.flatnonzero(expected >= 10)[expected[expected >= 10].argmin()]
    counts, expected = np.bincount(cell, counts), np.bincount(cell, expected)
    return stats.chisquare(counts[expected > 0], expected[expected > 0]).pvalue


def triangle_and_isolate():
    return pml.Graph.from_edges(
        ["a", "a", "b"], ["b", "c", "c"], ids=list("adbc"), weights=[1, 2, 0.5]
    )


def assert_same_moments(draws, mean, sd):
    """Draws by chain against a known mean and sd, within four Monte Carlo errors."""
    draws = np.asarray(draws, dtype=float)
    ess = float(az.ess(draws, method="mean"))
    assert ess > 200
    assert abs(draws.mean() - mean) < 4 * sd / np.sqrt(ess)
    squares = (draws - mean) ** 2
    error = squares.std() / np.sqrt(float(az.ess(squares, method="mean")))
    assert abs(squares.mean() - sd**2) < 4 * error
