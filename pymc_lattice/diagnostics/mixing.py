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

_COLUMNS = ["r_hat", "ess_bulk", "ess_tail"]
_FEWEST_DRAWS = 4
R_HAT_LIMIT, ESS_LIMIT = 1.01, 400
#: Above this, even one value among thousands is not chance.
GRAVE_R_HAT = 1.05


def mixing_table(draws: xr.DataArray) -> pd.DataFrame:
    """``r_hat``, ``ess_bulk`` and ``ess_tail`` of each site; NaN for a constant one."""
    rows = np.concatenate([_mixing(block) for block in site_blocks(draws)])
    return pd.DataFrame(rows, site_index(draws), _COLUMNS)


def _mixing(x: np.ndarray) -> np.ndarray:
    result = np.full((len(x), len(_COLUMNS)), np.nan)
    varies = np.isfinite(x).all(axis=(1, 2)) & (x != x[:, :1, :1]).any(axis=(1, 2))
    if x.shape[2] < _FEWEST_DRAWS or not varies.any():
        return result
    x, half = x[varies], x.shape[2] // 2
    split = np.concatenate([x[..., :half], x[..., -half:]], axis=1)
    bulk = _normal_scores(split)
    folded = _normal_scores(abs(split - np.median(split, axis=(1, 2), keepdims=True)))
    tails = np.quantile(x, [0.05, 0.95], axis=(1, 2), keepdims=True)
    with np.errstate(all="ignore"):
        r_hat = np.fmax(_r_hat(bulk), _r_hat(folded))
        tail = np.fmin(*(effective_size((split <= q).astype(float)) for q in tails))
        result[varies] = np.column_stack([r_hat, effective_size(bulk), tail])
    return result


def tied_ranks(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The order of each row, and the first and last place of each sorted value among its equals."""
    order = np.argsort(x, axis=1)
    ordered, places = np.take_along_axis(x, order, 1), np.arange(x.shape[1])
    steps = ordered[:, 1:] != ordered[:, :-1]
    first = last = np.broadcast_to(places, x.shape)
    if not steps.all():
        first = np.maximum.accumulate(np.insert(steps, 0, True, axis=1) * places, axis=1)
        ends = np.where(np.insert(steps, places[-1], True, axis=1), places, places[-1])
        last = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
    return order, first, last


def _normal_scores(x: np.ndarray) -> np.ndarray:
    flat = x.reshape(len(x), -1)
    order, first, last = tied_ranks(flat)
    ranks = 1 + np.arange(2 * flat.shape[1] - 1) / 2
    scores, result = special.ndtri((ranks - 3 / 8) / (flat.shape[1] + 1 / 4)), np.empty(flat.shape)
    np.put_along_axis(result, order, scores[first + last], 1)
    return result.reshape(x.shape)


def _r_hat(x: np.ndarray) -> np.ndarray:
    between, within = x.mean(axis=2).var(axis=1, ddof=1), x.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + 1 - 1 / x.shape[2])
