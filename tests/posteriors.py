"""Comparisons of posteriors within Monte Carlo error."""

import arviz as az
import numpy as np


def draws_of(idata, name):
    """An array of chains, draws and flat values."""
    values = idata["posterior"][name].values
    return values.reshape(*values.shape[:2], -1).astype(float)


def mean_and_error(draws):
    """The mean of each value and its standard error, from 20 batches in each chain."""
    means = np.array([b.mean(axis=0) for chain in draws for b in np.array_split(chain, 20)])
    return draws.mean(axis=(0, 1)), means.std(axis=0, ddof=1) / np.sqrt(len(means))


def moments_of(draws, quantiles=None):
    """Means, variances and shares in the two 5% tails, each with its standard error."""
    if quantiles is None:
        quantiles = np.quantile(draws, [0.05, 0.5, 0.95], axis=(0, 1))
    low, centre, high = quantiles = np.reshape(quantiles, (3, -1))
    return {
        "quantiles": quantiles,
        "mean": mean_and_error(draws),
        "variance": mean_and_error((draws - centre) ** 2),
        "5% quantile": mean_and_error(draws < low),
        "95% quantile": mean_and_error(draws > high),
    }


def assert_same_moments(name, draws, expected, limit=4.5):
    """They agree with those from `moments_of`, within `limit` standard errors."""
    found = moments_of(draws, expected["quantiles"])
    for measure in sorted(found.keys() - {"quantiles"}):
        (m1, e1), (m2, e2) = found[measure], expected[measure]
        z = abs(m1 - m2) / (np.hypot(e1, e2) + 1e-12)
        assert z.max() < limit, f"{name}[{z.argmax()}]: the {measure} is {z.max():.1f} errors off"


def assert_same_posterior(first, second, names):
    for name in names:
        assert_same_moments(name, draws_of(first, name), moments_of(draws_of(second, name)))


def assert_moments(idata, name, mean, sd, *, allowance=0.0):
    """A scalar's mean and sd, within four standard errors plus the reference's own error."""
    draws = draws_of(idata, name)[..., 0]
    assert az.rhat(draws) <= 1.01
    ours, error = mean_and_error(draws)
    assert abs(ours - mean) < 4 * error + allowance, f"{name} has mean {ours}"
    variance, error = mean_and_error((draws - ours) ** 2)
    print(f"{name} {ours:.4f} ({np.sqrt(variance):.4f}), against {mean:.4f} ({sd:.4f})")
    assert abs(np.sqrt(variance) - sd) < 2 * error / sd + allowance, (
        f"{name} has sd {np.sqrt(variance)}"
    )
