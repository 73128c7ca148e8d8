"""Expected counts by indirect standardisation."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lattice._messages import listing
from pymc_lattice.models.tables.columns import Columns, as_names, as_table
from pymc_lattice.models.tables.suppression import Counts, common_rate, read_counts


def expected_counts(
    data: Any,
    *,
    population: str,
    cases: str | None = None,
    strata: str | Sequence[str] = (),
    rates: Any = None,
    suppressed: Mapping[Any, tuple[int, int] | None] | None = None,
) -> pd.Series:
    """The count that each row would have at the reference rate of its stratum.

    Parameters
    ----------
    data : DataFrame or dict of columns
        One row for each area and stratum.
    population : str
        The column of numbers, or person-years, at risk.
    cases : str, optional
        The column of counts. A stratum's rate is then its cases over its population, in the
        rows that have a count, so the expected counts of those rows add up to their cases.
        With suppressed counts, it is the maximum-likelihood rate, given their ranges.
    strata : str or sequence of str
        The columns that define the strata, such as age group and sex. By default there is one.
    rates : float, dict or Series, optional
        In place of `cases`: rates from elsewhere, per unit of `population`, by stratum. With
        several columns of `strata`, the keys are tuples in that order.
    suppressed : dict, optional
        The range of each mark in `cases`, as for `disease_map`.

    Returns
    -------
    pandas.Series
        One value per row, with the index of `data`. `disease_map` takes the rows as they are.

    Examples
    --------
    >>> data = {"age": ["young", "old"] * 2, "people": [100, 10, 300, 30], "deaths": [1, 3, 3, 5]}
    >>> pml.models.expected_counts(data, cases="deaths", population="people", strata="age").tolist()
    [1.0, 2.0, 3.0, 6.0]
    """
    if (cases is None) == (rates is None):
        raise ValueError("Give either cases=, to use the table's own rates, or rates=.")
    if cases is None and suppressed is not None:
        raise ValueError("suppressed= describes the column cases=, which rates= does not use.")
    table = as_table(data)
    columns = Columns(table, table.index)
    if cases is None:
        counts = Counts(*np.full((2, len(table)), np.nan))
    else:
        counts = read_counts(columns, cases, columns.has_exposure(population), suppressed)
    at_risk = columns.exposures(population, counts.lower)
    stratum, keys = _strata(columns, as_names(strata), len(table))
    if rates is None:
        by_stratum = _own_rates(counts, at_risk, stratum, keys)
    else:
        by_stratum = _given_rates(rates, keys)
    lacking = np.unique(stratum[np.isnan(by_stratum)[stratum] & (at_risk > 0)])
    if lacking.size:
        remedy = "No row of theirs has a count." if rates is None else "Add them to rates=."
        raise ValueError(f"There is no rate for the strata {listing(keys[lacking])}. {remedy}")
    return pd.Series(at_risk * np.nan_to_num(by_stratum)[stratum], table.index, name="expected")


def _strata(columns: Columns, names: list[Any], n_rows: int) -> tuple[NDArray[np.intp], pd.Index]:
    """The number of each row's stratum, and the strata."""
    if not names:
        return np.zeros(n_rows, dtype=np.intp), pd.Index(["all"])
    parts = [columns.cells(name).astype(object) for name in names]
    for name, part in zip(names, parts, strict=True):
        columns.refuse(name, part.isna().to_numpy(), "gaps", "Give every row a stratum.")
    return (pd.MultiIndex.from_arrays(parts) if names[1:] else pd.Index(parts[0])).factorize()


def _own_rates(
    counts: Counts, at_risk: NDArray[np.float64], stratum: NDArray[np.intp], keys: pd.Index
) -> NDArray[np.float64]:
    known = ~np.isnan(counts.lower) & (at_risk > 0)
    least, most, total = (
        np.bincount(stratum[known], x[known], len(keys)) for x in (*counts, at_risk)
    )
    if (unbounded := (least == 0) & (most > 0)).any():
        raise ValueError(
            f"Every count in the strata {listing(keys[unbounded])} may be 0, so their rates "
            "cannot be estimated. Merge them with others, or give rates=."
        )
    with np.errstate(invalid="ignore"):
        rates = least / total
    for k in np.flatnonzero(least < most):
        rows = known & (stratum == k)
        rates[k] = common_rate(Counts(counts.lower[rows], counts.upper[rows]), at_risk[rows])
    return rates


def _given_rates(rates: Any, keys: pd.Index) -> NDArray[np.float64]:
    if not hasattr(rates, "items"):
        if len(keys) > 1 or np.ndim(rates):
            raise TypeError("rates must be a dict or a Series with one rate per stratum.")
        rates = dict.fromkeys(keys, rates)
    by_key = dict(rates.items())
    if len(by_key) < len(rates):
        raise ValueError("rates lists a stratum twice. Give each one rate.")
    values = np.array([by_key.get(key, np.nan) for key in keys], dtype=float)
    if (bad := (values < 0) | np.isinf(values)).any():
        raise ValueError(f"The rates of {listing(keys[bad])} are negative or infinite.")
    return values
