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


def assert_same_posterior(first, second, names, limit=4.5):
    """Means, variances and the 5% and 95% quantiles agree within `limit` standard errors."""
    for name in names:
        a, b = draws_of(first, name), draws_of(second, name)
        low, centre, high = np.quantile(
            np.concatenate([a, b], axis=1), [0.05, 0.5, 0.95], axis=(0, 1)
        )
        measures = {
            "mean": lambda x: x,
            "variance": lambda x, centre=centre: (x - centre) ** 2,
            "5% quantile": lambda x, low=low: x < low,
            "95% quantile": lambda x, high=high: x > high,
        }
        for measure, f in measures.items():
            (m1, e1), (m2, e2) = mean_and_error(f(a)), mean_and_error(f(b))
            z = abs(m1 - m2) / (np.hypot(e1, e2) + 1e-12)
            assert z.max() < limit, (
                f"{name}[{z.argmax()}]: the {measure} differs by {z.max():.1f} errors"
            )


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
