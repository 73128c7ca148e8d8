"""Counts that a table gives only as a range."""

import re
import unicodedata
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import optimize, special, stats

from pymc_lattice._messages import quote
from pymc_lattice.lattice.numerals import is_numeral
from pymc_lattice.models.tables.columns import Columns, Mask, is_blank

Range = tuple[float, float]

WIDEST_RANGE = 1000
_BELOW = re.compile(r"(?:<|less than|fewer than|under|below) ?([0-9]+)")
_UP_TO = re.compile(r"(?:<=|=<|≤|≦|⩽|up to|at most) ?([0-9]+)|([0-9]+) or (?:fewer|less|under)")
_BETWEEN = re.compile(r"([0-9]+) ?(?:[-‐‑‒–—−~]|to) ?([0-9]+)")
_OPEN_ENDED = re.compile(r"(?:>=?|≥|over|more than) ?[0-9]+|[0-9]+ ?(?:\+|or more)")
# As in 9-Jan, Oct-14, 01-sept., 1/9/2024, 1月9日 and 2024-01-09, and as 01-09, which no one types.
_DATE = re.compile(
    r"[0-9]{1,2}(?:[-/.]|\. )[^\W\d]{3,5}\.?(?:[-/. ][0-9]{2,4})?|[^\W\d]{3,5}\.?[-/][0-9]{1,4}"
    r"|[0-9]{1,4}([-/.])[0-9]{1,2}\1[0-9]{1,4}(?:[ t][0-9].*)?|[0-9]+月[0-9]+日|0[0-9]-[0-9]{2}"
)
_GROUPED = re.compile(r"[0-9]{1,3}(?:[,.' ][0-9]{3})+")


class Counts(NamedTuple):
    """The least and the most that each count can be. Both are NaN where it is unknown."""

    lower: NDArray[np.float64]
    upper: NDArray[np.float64]


def read_counts(columns: Columns, name: Any, has_exposure: Mask, suppressed: Any) -> Counts:
    """A column of counts and ranges. `suppressed` explains marks."""
    marks, cells = _checked_marks(suppressed), columns.cells(name)
    if cells.dtype.kind in "biuf" and not marks:
        exact = columns.counts(name)
        return Counts(exact, exact)
    texts = np.array([_spelling(cell) for cell in cells.astype(object)], dtype=object)
    kind, kinds = pd.factorize(texts)
    found = [marks.get(text) or _written_range(text) for text in kinds]
    is_range = np.array([ends is not None for ends in found], dtype=bool)[kind]
    lower, upper = np.array([ends or (0, 0) for ends in found], float).reshape(-1, 2)[kind].T
    _refuse_other_text(columns, name, np.where(is_range, "", texts))
    columns.refuse(
        name,
        (upper < lower) | (upper - lower > WIDEST_RANGE),
        f"ranges that are empty or wider than {WIDEST_RANGE}",
        "Correct them, or make them empty if the count is unknown.",
    )
    exact = columns.counts(name, skip=is_range)
    is_marked = np.array([text in marks for text in kinds], dtype=bool)[kind]
    if marks and not is_marked.any() and (empty := np.isnan(exact) & ~is_range).any():
        raise ValueError(
            f"No cell of {name!r} holds a mark in suppressed=, but {empty.sum()} are empty. If the "
            "marks were lost when the table was read, give their range for the empty cell, as in "
            "suppressed={'': (1, 9)}. If those counts are unknown, pass suppressed={'': None}."
        )
    # Where zeros are printed and no other small count is, "<5" cannot stand for a zero. But a
    # publisher who hides zeros may still print those of rows with no one at risk.
    if ((exact == 0) & has_exposure).any():
        is_bound = np.array([_BETWEEN.fullmatch(text) is None for text in kinds])[kind]
        smallest = np.min(exact[exact > 0], initial=np.inf)
        lower[is_range & is_bound & ~is_marked & (upper > 0) & (upper < smallest)] = 1
    return Counts(np.where(is_range, lower, exact), np.where(is_range, upper, exact))


def common_rate(counts: Counts, exposure: NDArray[np.float64]) -> float:
    """The maximum-likelihood rate of Poisson counts: their sum over the exposure's, if exact."""
    least, most = (float(x.sum() / exposure.sum()) for x in counts)
    if least in (0, most):
        return least
    is_range = (counts.lower < counts.upper) & (exposure > 0)
    ranges = Counts(counts.lower[is_range], counts.upper[is_range])

    def surplus(rate: float) -> float:
        hidden = likely_counts(ranges, rate * exposure[is_range]) - ranges.lower
        return least + hidden.sum() / exposure.sum() - rate

    return optimize.brentq(surplus, least, most * (1 + 1e-9), xtol=1e-12 * least)


def likely_counts(counts: Counts, mean: NDArray[np.float64]) -> NDArray[np.float64]:
    """The mean of each Poisson count, given that it lies in its range."""
    likely, widths = counts.lower.copy(), counts.upper - counts.lower
    for width in np.unique(widths[widths > 0]):
        rows, steps = widths == width, np.arange(width + 1)
        log_p = stats.poisson.logpmf(counts.lower[rows, None] + steps, mean[rows, None])
        likely[rows] += special.softmax(log_p, axis=1) @ steps
    return likely


def _spelling(cell: Any) -> str:
    """A cell or a mark as text, without what varies in typing and storing it."""
    if is_blank(cell):
        return ""
    if isinstance(cell, Real | np.bool_):
        return repr(float(cell)).removesuffix(".0")
    text = " ".join(unicodedata.normalize("NFKC", str(cell)).lower().split())
    return re.sub(r"^(-?[0-9]+)\.0$", r"\1", text.removeprefix("'"))


def _checked_marks(suppressed: Any) -> dict[str, Range]:
    if suppressed is None:
        return {}
    if not isinstance(suppressed, Mapping):
        raise TypeError(
            "suppressed must be a dict from each mark to the least and the most that it stands "
            f"for, such as {{'*': (1, 9)}}, or {{'': (1, 9)}} for empty cells, not {suppressed!r}."
        )
    marks: dict[str, Range] = {}
    for mark, meaning in suppressed.items():
        ends = (np.nan, np.nan) if meaning is None else _given_range(meaning)
        if ends is None:
            raise ValueError(
                f"suppressed gives {meaning!r} for {quote(mark)}. Give the least and the most that "
                f"the count can be, as whole numbers at most {WIDEST_RANGE} apart, such as "
                "(1, 9); or None if it is unknown."
            )
        if marks.setdefault(_spelling(mark), ends) != ends:
            raise ValueError(f"suppressed gives two ranges for {quote(mark)}. Keep one.")
    return marks


def _given_range(meaning: Any) -> Range | None:
    if not isinstance(meaning, tuple | list | np.ndarray) or len(meaning) != 2:
        return None
    if not all(isinstance(end, Real) and float(end).is_integer() for end in meaning):
        return None
    lower, upper = map(float, meaning)
    return (lower, upper) if 0 <= lower <= upper <= lower + WIDEST_RANGE else None


def _written_range(text: str) -> Range | None:
    if match := _BELOW.fullmatch(text):
        return 0, float(match[1]) - 1
    if match := _UP_TO.fullmatch(text):
        return 0, float(match[1] or match[2])
    if (match := _BETWEEN.fullmatch(text)) and not _DATE.fullmatch(text):
        return float(match[1]), float(match[2])
    return None


def _refuse_other_text(columns: Columns, name: Any, texts: NDArray[Any]) -> None:
    others = [text for text in pd.unique(texts) if text and not is_numeral(text)]

    def refuse(pattern: re.Pattern[str], fault: str, remedy: str) -> None:
        bad = pd.Index(texts).isin([text for text in others if pattern.fullmatch(text)])
        if bad.any():
            mark = quote(str(columns.cells(name).iloc[bad.argmax()]))
            columns.refuse(name, bad, fault, remedy.replace("MARK", mark))

    refuse(re.compile("-?inf"), "infinite values", "Correct them.")
    refuse(
        _GROUPED,
        "numbers with thousands separators",
        "Say so when you read the table, as in pd.read_csv(..., thousands=','). If it also holds "
        "text, remove them with the column's .str.replace(',', '').",
    )
    refuse(
        _DATE,
        "dates, not numbers",
        "A spreadsheet turns a range such as 1-9 into a date. Import the column as text, or give "
        "the range that was meant, as in suppressed={MARK: (1, 9)}.",
    )
    refuse(
        _OPEN_ENDED,
        "ranges with no upper end",
        "Give the least and the most that they can be, as in suppressed={MARK: (10, 200)}.",
    )
    refuse(
        re.compile(".*"),
        "cells that are not numbers or ranges",
        "If they mark suppressed counts, give the range from the publisher's notes, as in "
        "suppressed={MARK: (1, 9)}. Do not blank them: they are known to be small, so that would "
        "overstate the risk. For a count that is really unknown, pass suppressed={MARK: None}.",
    )
