"""What the posterior says about each area."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lattice._messages import listing
from pymc_lattice.diagnostics.draws import (
    area_dim,
    draws_of,
    has_usual_level,
    site_blocks,
    site_index,
    usual_level,
)
from pymc_lattice.diagnostics.summaries.mixing import mixing_table

_RANKED_AT_ONCE = 2**20


def area_table(
    idata: Any,
    var_name: str = "relative_risk",
    *,
    threshold: float | None = None,
    prob: float = 0.95,
    within: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """One row of posterior summaries for each area, indexed by id.

    Parameters
    ----------
    idata : DataTree, InferenceData or DataArray
        A sampler's result, or one variable's draws.
    var_name : str
        With several dimensions, the table has a MultiIndex. For a regression that has no relative
        risks, the default is ``area_mean``.
    threshold : float, optional
        For the exceedance probability. By default 1 for a ratio, and for ``area_mean`` its mean
        over the areas. Predictions, totals, rates and effects have no default, and then no
        ``exceedance``.
    prob : float, default 0.95
        The probability of the equal-tailed intervals.
    within : str or sequence of str, optional
        The dimensions, such as ``"year"``, for each of whose labels there is a ranking. By default,
        all but the areas', if that is called ``area`` or comes from `relative_risks` or
        `aggregate`. Otherwise, or with ``()``, all values are ranked together.

    Returns
    -------
    DataFrame
        ``mean``, ``sd``, ``lower``, ``upper``; ``exceedance``, the probability of being above
        `threshold`; the median ``rank``, ``rank_lower`` and ``rank_upper``, where 1 is the highest
        and equals share the better rank; ``r_hat``, ``ess_bulk`` and ``ess_tail``.

    Examples
    --------
    >>> counties, graph = pml.datasets.nc_sids()
    >>> with pml.models.disease_map(counties, graph, cases="SID74", population="BIR74"):
    ...     idata = pml.sample(random_seed=1)
    >>> counties = counties.join(pml.diagnostics.area_table(idata), on="FIPS")
    """
    draws = draws_of(idata, var_name)
    table = moments_and_interval(draws, prob)
    if threshold is not None or has_usual_level(draws):
        table["exceedance"] = exceedance(draws, threshold)
    ranks = np.empty((3, len(table)))
    for sites, own in _slices(draws, within):
        ranks[:, sites] = _rank_quantiles(own, [0.5, (1 - prob) / 2, (1 + prob) / 2])
    for name, column in zip(["rank", "rank_lower", "rank_upper"], ranks, strict=True):
        table[name] = pd.arrays.IntegerArray(column.astype(np.int64), table["mean"].isna().values)
    return pd.concat([table, mixing_table(draws)], axis=1)


def hot_spots(
    idata: Any,
    var_name: str = "relative_risk",
    *,
    threshold: float | None = None,
    fdr: float = 0.05,
    below: bool = False,
    within: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """The longest list of areas above a threshold whose expected share of errors is at most `fdr`.

    Parameters
    ----------
    idata, var_name, threshold
        As in `area_table`.
    fdr : float, default 0.05
        The Bayesian false discovery rate. It is an average over the list, under the model.
    below : bool, default False
        Look for areas below the threshold instead.
    within : str or sequence of str, optional
        As in `area_table`. Each year, say, has a list of its own.

    Returns
    -------
    DataFrame
        For every area: its ``probability`` of being beyond the threshold; ``q_value``, the false
        discovery rate of the list of all areas at least as probable; and ``selected``.
    """
    _require_probability("fdr", fdr)
    draws = draws_of(idata, var_name)
    probability = exceedance(draws, threshold, below)
    q_value = np.empty(len(probability))
    for sites, _ in _slices(draws, within):
        own = probability.iloc[sites]
        # Equally probable areas enter together, so that the list does not depend on their order.
        counts = own.value_counts().sort_index(ascending=False)
        q_value[sites] = own.map((counts * (1 - counts.index)).cumsum() / counts.cumsum())
    selected = q_value <= fdr * (1 + 1e-12)
    return pd.DataFrame({"probability": probability, "q_value": q_value, "selected": selected})


def moments_and_interval(draws: xr.DataArray, prob: float) -> pd.DataFrame:
    """``mean``, ``sd``, ``lower`` and ``upper`` of each site."""
    _require_probability("prob", prob)
    rows = []
    for block in site_blocks(draws):
        x = block.reshape(len(block), -1)
        ends = np.quantile(x, [(1 - prob) / 2, (1 + prob) / 2], axis=1)
        rows.append(np.column_stack([x.mean(axis=1), x.std(axis=1, ddof=1), *ends]))
    return pd.DataFrame(np.concatenate(rows), site_index(draws), ["mean", "sd", "lower", "upper"])


def exceedance(draws: xr.DataArray, threshold: float | None, below: bool = False) -> pd.Series:
    """Each site's share of draws beyond the threshold, or NaN if any draw is NaN."""
    threshold = usual_level(draws, threshold)
    if not np.isfinite(threshold):
        raise ValueError(f"threshold must be a finite number, not {threshold}.")
    shares = [
        np.heaviside(threshold - x if below else x - threshold, 0).mean(axis=(1, 2))
        for x in site_blocks(draws)
    ]
    return pd.Series(np.concatenate(shares), site_index(draws))


def _slices(draws: xr.DataArray, within: Any) -> Iterator[tuple[np.ndarray, xr.DataArray]]:
    """The flat positions and the draws of each set of sites that are compared with each other."""
    dims = draws.dims[2:]
    if within is None:
        within = [dim for dim in dims if area_dim(draws) not in (None, dim)]
    names = [within] if isinstance(within, str) else list(within)
    if unknown := [name for name in names if name not in dims]:
        raise ValueError(f"within has {listing(unknown)}, but the dimensions are {listing(dims)}.")
    positions = xr.DataArray(np.arange(draws[0, 0].size).reshape(draws.shape[2:]), dims=dims)
    for place in np.ndindex(*(draws.sizes[name] for name in names)):
        chosen = dict(zip(names, place, strict=True))
        yield positions[chosen].to_numpy().ravel(), draws[chosen]


def _rank_quantiles(draws: xr.DataArray, levels: list[float]) -> np.ndarray:
    n_sites = draws[0, 0].size
    # The smallest integers that will do, since this array is as long as the draws.
    ranks = np.empty((*draws.shape[:2], n_sites), np.min_scalar_type(n_sites))
    step = max(1, _RANKED_AT_ONCE // n_sites)
    for chain, chain_ranks in zip(draws.values, ranks, strict=True):
        for start in range(0, len(chain), step):
            x = chain[start : start + step].reshape(-1, n_sites).astype(float)
            order = np.argsort(-x, axis=1)
            ordered = np.take_along_axis(x, order, 1)
            is_new = np.insert(ordered[:, 1:] != ordered[:, :-1], 0, True, axis=1)
            first = np.maximum.accumulate(is_new * np.arange(n_sites), axis=1)
            np.put_along_axis(chain_ranks[start : start + step], order, first + 1, 1)
    blocks = site_blocks(xr.DataArray(ranks))
    return np.hstack([np.quantile(x, levels, axis=(1, 2), method="inverted_cdf") for x in blocks])


def _require_probability(name: str, value: float) -> None:
    if not 0 < value < 1:
        raise ValueError(f"{name} must be between 0 and 1, but is {value}.")
