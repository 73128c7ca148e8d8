"""The effective sample size of many series at once, with shape (series, chain, draw)."""

from typing import Any

import numpy as np
from scipy import fft


def effective_size(x: np.ndarray) -> Any:
    """The effective number of draws for the mean, by Geyer's initial monotone sequence."""
    (_, chains, n), means = x.shape, x.mean(axis=2, keepdims=True)
    length = fft.next_fast_len(2 * n, real=True)
    waves = fft.rfft(x - means, length)
    covariance = fft.irfft((waves.real**2 + waves.imag**2).mean(axis=1), length)[:, :n] / n
    within = covariance[:, :1] * n / (n - 1)
    pooled = covariance[:, :1] + (means.var(axis=1, ddof=1) if chains > 1 else 0)
    rho = 1 - (within - covariance) / pooled
    rho[:, 0] = 1
    n_pairs = max((n - 1) // 2, 1)
    even = rho[:, : 2 * n_pairs : 2]
    pairs = even + rho[:, 1 : 2 * n_pairs : 2]
    is_used = np.logical_and.accumulate(pairs > 0, axis=1)
    is_used[:, -1] = False
    next_even = even[np.arange(len(x)), is_used.sum(axis=1)].clip(0)
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * is_used).sum(axis=1) - 1 + next_even
    return chains * n / np.maximum(time, 1 / np.log10(chains * n))
