"""Rank-normalised R-hat and effective sample sizes, for many sites at once.

These are the estimators of Vehtari and co-authors (2021). ArviZ has them too, but loops over
sites in Python. Arrays here have shape (site, chain, draw).
"""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_lattice.diagnostics.draws import site_blocks, site_index
from pymc_lattice.inference.effective_size import effective_size
from pymc_lattice.linalg.jit import Vector, kernel

_COLUMNS = ["r_hat", "ess_bulk", "ess_tail"]
_FEWEST_DRAWS = 4
# Beyond this many lags, a fast transform takes over.
_MOST_LAGS, _UNFINISHED = 200, -1.0
R_HAT_LIMIT, ESS_LIMIT = 1.01, 400
#: Above this, even one value among thousands is not chance.
GRAVE_R_HAT = 1.05


def mixing_table(draws: xr.DataArray) -> pd.DataFrame:
    """``r_hat``, ``ess_bulk`` and ``ess_tail`` of each site; NaN for a constant one."""
    rows = np.concatenate([_mixing(block) for block in site_blocks(draws)])
    return pd.DataFrame(rows, site_index(draws), _COLUMNS)


def _mixing(x: np.ndarray) -> np.ndarray:
    result = np.full((len(x), len(_COLUMNS)), np.nan)
    ordered = np.sort(x.reshape(len(x), -1))
    varies = np.isfinite(ordered[:, [0, -1]]).all(axis=1) & (ordered[:, 0] < ordered[:, -1])
    if x.shape[2] < _FEWEST_DRAWS or not varies.any():
        return result
    x, (_, chains, length) = x if varies.all() else x[varies], x.shape
    half = length // 2
    split = (np.delete(x, half, axis=2) if length % 2 else x).reshape(len(x), -1)
    tails = ordered[:, (np.array([0.05, 0.95]) * (ordered.shape[1] - 1)).astype(int)][varies]
    ranks = 1 + np.arange(2 * split.shape[1] - 1) / 2
    scores = special.ndtri((ranks - 3 / 8) / (split.shape[1] + 1 / 4))
    series = np.empty((len(x), 5, 2 * chains, half))
    found = _of_each_site(split, np.argsort(split), scores, tails.copy(), series)
    with np.errstate(all="ignore"):
        is_slow = found == _UNFINISHED
        found[is_slow] = effective_size(series[is_slow]) if is_slow.any() else 0
    result[varies] = np.c_[np.fmax(*found[:, :2].T), found[:, 2], np.fmin(*found[:, 3:].T)]
    return result


@kernel
def _of_each_site(
    x: np.ndarray, orders: np.ndarray, scores: Vector, tails: np.ndarray, series: np.ndarray
) -> np.ndarray:
    """Both R-hats, and the effective sizes of the bulk and of both tails."""
    n, found = x.shape[1], np.empty((len(x), 5))
    outwards, distances = np.empty(n, np.intp), np.empty(n)
    for site in range(len(x)):
        own, order, flat = x[site], orders[site], series[site].reshape(5, n)
        median, down, up = (own[order[n // 2 - 1]] + own[order[n // 2]]) / 2, n // 2 - 1, n // 2
        for k in range(n):
            distances[k] = abs(own[k] - median)
            flat[3, k], flat[4, k] = own[k] <= tails[site, 0], own[k] <= tails[site, 1]
        for k in range(n):  # the two halves of the order, merged
            if up == n or (down >= 0 and distances[order[down]] <= distances[order[up]]):
                outwards[k], down = order[down], down - 1
            else:
                outwards[k], up = order[up], up + 1
        _put_scores(distances, outwards, scores, flat[0])
        _put_scores(own, order, scores, flat[2])
        for k in range(n):
            flat[1, k] = flat[2, k]
        for k in range(5):
            found[site, k] = _from_chains(series[site, k], k < 2)
    return found


@kernel
def _put_scores(x: Vector, order: np.ndarray, scores: Vector, result: Vector) -> None:
    """Equal values share their mean rank."""
    first = 0
    for last in range(len(x)):
        if last + 1 == len(x) or x[order[last + 1]] != x[order[last]]:
            for k in range(first, last + 1):
                result[order[k]] = scores[first + last]
            first = last + 1


@kernel
def _from_chains(x: np.ndarray, wants_r_hat: bool) -> float:
    """R-hat, or else `effective_size` if few lags are enough for it."""
    (chains, n), centred, total, squares = x.shape, np.empty(x.shape), 0.0, 0.0
    for chain in range(chains):
        mean = 0.0
        for k in range(n):
            mean += x[chain, k] / n
        for k in range(n):
            centred[chain, k] = x[chain, k] - mean
        total, squares = total + mean, squares + mean * mean
    variance = _covariance(centred, 0)
    within, pooled = variance * n / (n - 1), variance + (squares - total**2 / chains) / (chains - 1)
    if wants_r_hat or not pooled > 1e-20:
        return np.sqrt(pooled / within) if pooled > 1e-20 else np.nan
    time, least = -1.0, np.inf
    for lag in range(0, _MOST_LAGS, 2):
        even = 1 - (within - _covariance(centred, lag)) / pooled if lag else 1.0
        pair = even + 1 - (within - _covariance(centred, lag + 1)) / pooled
        if not pair > 0 or lag // 2 >= (n - 1) // 2 - 1:
            return chains * n / max(time + max(even, 0.0), 1 / np.log10(chains * n))
        least = min(least, pair)
        time += 2 * least
    return _UNFINISHED


@kernel
def _covariance(x: np.ndarray, lag: int) -> float:
    total = 0.0
    for chain in range(len(x)):
        early, late = x[chain], x[chain, lag:]
        for k in range(len(late)):
            total += early[k] * late[k]
    return total / x.size
