"""Refuses a table whose small counts were removed or damaged before it arrived."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special, stats

from pymc_lattice._messages import listing
from pymc_lattice.lattice.graph import Graph
from pymc_lattice.models.building.rough_rates import Strata, rate_ratios
from pymc_lattice.models.tables.suppression import Counts, common_rate, likely_counts

_HIGHEST_THRESHOLD = 30
_FEWEST_ROWS = 8
# How much likelier the table must be with a cut than without, if it has gaps and if it has none.
_ODDS_WITH_GAPS, _ODDS_WITHOUT_GAPS = 50, 1e6
# Which rows are blank is weaker evidence than it seems, since it leans on the fitted spread.
_BLANKS_DISCOUNT = 6
# If so many areas have the most rows, the table was meant to have that many for each.
_SHARE_OF_FULL_AREAS = 0.1
# A spreadsheet counts days from here. These are its numbers for the years 2000 to 2049.
_DAY_ZERO, _DAYS = "1899-12-30", (36526, 54788)
# What publishers write for a count that is unknown or hidden.
_CODES = (99, 999, 9999, 99_999, 999_999, 9_999_999)
_LARGEST_LIKELY_RISK = 30
_IF_RIGHT = "If the counts are right as they are, pass trust='counts'."


class AreaCounts(NamedTuple):
    """For some rows: the position of each in the table and in the graph, and its numbers.

    A count lies from `lower` to `upper`, which differ only if it was suppressed.
    """

    position: NDArray[np.intp]
    area: NDArray[np.intp]
    lower: NDArray[np.float64]
    upper: NDArray[np.float64]
    exposure: NDArray[np.float64]

    def where(self, keep: NDArray[np.bool_]) -> "AreaCounts":
        """The rows to `keep`."""
        return AreaCounts._make(part[keep] for part in self)

    def counted(self) -> "AreaCounts":
        """The rows that say something about risk: those with a count and some exposure."""
        return self.where(~np.isnan(self.lower) & (self.exposure > 0))


def refuse_damaged_counts(
    rows: AreaCounts, graph: Graph, column: Any, are_trials: bool, strata: Strata
) -> None:
    """Refuse counts that hold dates or codes, or that were cut off."""
    refuse_dates_and_codes(rows.counted(), graph, column)
    refuse_if_cut_off(rows, graph, column, are_trials, strata)


def refuse_if_cut_off(
    all_rows: AreaCounts, graph: Graph, column: Any, are_trials: bool, strata: Strata | None = None
) -> None:
    """Refuse counts that stop at a threshold, below which the table's own rate would put many.

    The screen takes counts as negative binomial, or beta-binomial, about the rates of the strata,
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
    blank = all_rows.where(is_empty & (all_rows.exposure > 0))
    n_rows = np.bincount(all_rows.area, minlength=graph.n_nodes)
    n_absent = int((n_rows == 0).sum())
    # If every area has the same several rows, each with a count above 0, none was removed.
    if n_rows.min() == n_rows.max() > 1 and not (has_zeros or is_empty.any()):
        return

    chance = _chance_of(hidden, fitted, blank, are_trials, strata)
    if_shown, if_blank = np.split(chance.clip(1e-300, 1 - 1e-12), [len(fitted.lower)])
    log_odds = -np.log1p(-if_shown).sum()
    if if_blank.size:
        # A cut also says which rows are blank, where chance would choose any as many.
        by_size = np.log(if_blank).sum() - special.betaln(if_blank.size + 1, if_shown.size + 1)
        log_odds = max(log_odds, by_size - np.log(_BLANKS_DISCOUNT))
    gaps = [f"{is_empty.sum()} rows have no count"] * bool(is_empty.any())
    gaps += [f"{n_absent} areas have no row"] * bool(n_absent)
    n_short = ((n_rows > 0) & (n_rows < n_rows.max())).sum()
    if n_short and (n_rows == n_rows.max()).mean() >= _SHARE_OF_FULL_AREAS:
        gaps.append(f"{n_short} areas have fewer rows than the rest")
    if log_odds < np.log(_ODDS_WITH_GAPS if gaps else _ODDS_WITHOUT_GAPS):
        return
    ends = (int(hidden[0]), threshold - 1)
    lacking = "0" if threshold == 1 else "{}-{}".format(*ends)
    remedy = f"a row with its exposure and, by the publisher's rule, a count such as {lacking!r}"
    if is_empty.any():
        remedy += f"; for empty cells, pass suppressed={{'': {ends}}}"
    raise ValueError(
        f"The column {column!r} looks cut off: {', and '.join([f'no count is {lacking}', *gaps])}. "
        "If small counts were left out, as they are by default in CDC WONDER, or replaced, the "
        f"risks will be wrong. Give each {remedy}. {_IF_RIGHT}"
    )


def refuse_dates_and_codes(rows: AreaCounts, graph: Graph, column: Any) -> None:
    """Refuse a far outlier that is a code, or a spreadsheet's number for a range made a date."""
    # A code is chosen to lie above every real count.
    is_code = np.isin(rows.lower, _CODES)
    is_code &= rows.lower > rows.lower[~is_code].max(initial=0)
    is_suspect = is_code | ((_DAYS[0] <= rows.lower) & (rows.lower <= _DAYS[1]))
    if is_suspect.all() or not is_suspect.any():
        return
    rate = rows.upper[~is_suspect].sum() / rows.exposure[~is_suspect].sum()
    is_suspect &= rows.lower > _LARGEST_LIKELY_RISK * rate * rows.exposure
    if not is_suspect.any():
        return
    number = int(rows.lower[is_suspect][0])
    cause = f"a code. Give its range in suppressed=, or pass {{{number}: None}} if it is unknown"
    if number not in _CODES:
        date = pd.Timestamp(_DAY_ZERO) + pd.Timedelta(days=number)
        cause = (
            f"a spreadsheet's number for the date {date:%Y-%m-%d}. If it was a range, give it, as "
            f"in suppressed={{{number}: {tuple(sorted((date.month, date.day)))}}}"
        )
    raise ValueError(
        f"The column {column!r} has counts such as {number} at "
        f"{listing(graph.ids[rows.area[is_suspect]])}, far above the others' rate. That looks like "
        f"{cause}. {_IF_RIGHT}"
    )


def _chance_of(
    values: NDArray[np.int_],
    rows: AreaCounts,
    blank: AreaCounts,
    are_trials: bool,
    strata: Strata | None,
) -> NDArray[np.float64]:
    """The chance of one of `values` in `rows` and then `blank`, at the rates of `rows`."""
    counts, n = Counts(rows.lower, rows.upper), len(rows.lower)
    exposure = np.r_[rows.exposure, blank.exposure]
    rate = np.full(len(exposure), common_rate(counts, rows.exposure))
    y = likely_counts(counts, rate[:n] * rows.exposure)
    if strata is not None:
        ratios = rate_ratios(strata(), rows.position, y, rate[:n] * rows.exposure)
        rate *= ratios[np.r_[rows.position, blank.position]]
    rate = rate.clip(max=1 - 1e-9) if are_trials else rate
    mean = rate[:n] * rows.exposure
    # The spread is that of the lower half, which a few very high risks do not inflate.
    excess = 2 * np.minimum(y - mean, 0) ** 2 - mean * (1 - rate[:n] * are_trials)
    spread = np.clip(np.sum(excess / mean) / mean.sum(), 1e-4, 1)
    if are_trials:
        size = np.maximum((1 - rate) / (rate * spread) - 1, 1)
        distribution = stats.betabinom(exposure, rate * size, (1 - rate) * size)
    else:
        distribution = stats.nbinom(1 / spread, 1 / (1 + spread * rate * exposure))
    return distribution.pmf(values[:, None]).sum(axis=0)
