"""Warnings for a table whose small counts were removed or damaged before it arrived."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special, stats

from pymc_lattice._messages import listing, warn
from pymc_lattice.lattice.graph import Graph
from pymc_lattice.models.rows import Rows
from pymc_lattice.models.suppression import Counts, common_rate, likely_counts

_HIGHEST_THRESHOLD = 30
_FEWEST_ROWS = 8
# How much likelier the table must be with a cut than without, if it has gaps and if it has none.
_ODDS_WITH_GAPS, _ODDS_WITHOUT_GAPS = 50, 1e6
# Which rows are blank is weaker evidence than it seems, since it leans on the fitted spread.
_BLANKS_DISCOUNT = 6
# A spreadsheet counts days from here. These are its numbers for the years 2000 to 2049.
_DAY_ZERO, _DAYS = "1899-12-30", (36526, 54788)
_LARGEST_LIKELY_RISK = 30


def warn_if_cut_off(all_rows: Rows, graph: Graph, column: Any, are_trials: bool) -> None:
    """Warn if the counts stop at a threshold, below which the table's own rate would put many.

    This is a rough screen. It takes counts as negative binomial, or beta-binomial, about one rate,
    and compares two accounts: the counts under the smallest were removed, or gaps fell by chance.
    """
    rows = all_rows.counted()
    has_zeros = (rows.lower == 0).any()
    fitted = rows.where(rows.lower > 0)
    if len(fitted.lower) < _FEWEST_ROWS or ((rows.lower == 0) & (rows.upper > 0)).any():
        return
    threshold = int(fitted.lower.min())
    # Counts that were rounded to multiples of 5 show no 8 or 9, though none was removed.
    rounding = np.gcd.reduce(fitted.lower[fitted.lower == fitted.upper].astype(int))
    hidden = np.arange(int(has_zeros), threshold - rounding // 2)
    if threshold > _HIGHEST_THRESHOLD or hidden.size == 0:
        return
    is_empty = np.isnan(all_rows.lower) & (all_rows.exposure != 0)
    blank = all_rows.exposure[is_empty & (all_rows.exposure > 0)]
    n_absent = graph.n_nodes - len(np.unique(all_rows.area))

    chance = _chance_of(hidden, np.r_[fitted.exposure, blank], fitted, are_trials)
    if_shown, if_blank = np.split(chance.clip(1e-300, 1 - 1e-12), [len(fitted.lower)])
    log_odds = -np.log1p(-if_shown).sum()
    if blank.size:
        # A cut also says which rows are blank, where chance would choose any as many.
        by_size = np.log(if_blank).sum() - special.betaln(blank.size + 1, if_shown.size + 1)
        log_odds = max(log_odds, by_size - np.log(_BLANKS_DISCOUNT))
    gaps = [f"{is_empty.sum()} rows have no count"] * bool(is_empty.any())
    gaps += [f"{n_absent} areas have no row"] * bool(n_absent)
    if log_odds < np.log(_ODDS_WITH_GAPS if gaps else _ODDS_WITHOUT_GAPS):
        return
    ends = (int(hidden[0]), threshold - 1)
    lacking = "0" if threshold == 1 else "{}-{}".format(*ends)
    remedy = f"a row with its exposure and, by the publisher's rule, a count such as {lacking!r}"
    if is_empty.any():
        remedy += f"; for empty cells, pass suppressed={{'': {ends}}}"
    warn(
        f"The column {column!r} looks cut off: {', and '.join([f'no count is {lacking}', *gaps])}. "
        "If small counts were left out, as they are by default in CDC WONDER, or replaced, the "
        f"risks will be wrong. Give each {remedy}."
    )


def warn_if_dates(rows: Rows, graph: Graph, column: Any) -> None:
    """Warn of counts that look like a spreadsheet's number for a date that was once a range."""
    is_day = (_DAYS[0] <= rows.lower) & (rows.lower <= _DAYS[1])
    if is_day.all() or not is_day.any():
        return
    rate = rows.upper[~is_day].sum() / rows.exposure[~is_day].sum()
    is_day &= rows.lower > _LARGEST_LIKELY_RISK * rate * rows.exposure
    if is_day.any():
        number = int(rows.lower[is_day][0])
        date = pd.Timestamp(_DAY_ZERO) + pd.Timedelta(days=number)
        warn(
            f"The column {column!r} has counts such as {number} at "
            f"{listing(graph.ids[rows.area[is_day]])}, far above the others' rate. That is a "
            f"spreadsheet's number for the date {date:%Y-%m-%d}. If it was a range, give it, as in "
            f"suppressed={{{number}: {tuple(sorted((date.month, date.day)))}}}."
        )


def _chance_of(
    values: NDArray[np.int_], exposure: NDArray[np.float64], rows: Rows, are_trials: bool
) -> NDArray[np.float64]:
    """The chance of one of `values` at each exposure, by the rate and the spread of `rows`."""
    counts = Counts(rows.lower, rows.upper)
    rate = common_rate(counts, rows.exposure)
    mean = rate * rows.exposure
    y = likely_counts(counts, mean)
    # The spread is that of the lower half, which a few very high risks do not inflate.
    excess = 2 * np.minimum(y - mean, 0) ** 2 - mean * (1 - rate * are_trials)
    spread = np.clip(np.sum(excess / mean) / mean.sum(), 1e-4, 1)
    if are_trials:
        rate = min(rate, 1 - 1e-9)
        size = max((1 - rate) / (rate * spread) - 1, 1)
        distribution = stats.betabinom(exposure, rate * size, (1 - rate) * size)
    else:
        distribution = stats.nbinom(1 / spread, 1 / (1 + spread * rate * exposure))
    return distribution.pmf(values[:, None]).sum(axis=0)
