"""Recognises periods written as codes, such as 202012, whose differences are not times."""

import numpy as np
from formulaic.parser.types import Factor, Term
from numpy.typing import NDArray

from pymc_lattice.models.formula.code import Code
from pymc_lattice.models.formula.covariates import Covariates
from pymc_lattice.models.formula.parts import Parts
from pymc_lattice.models.tables.columns import Columns

_NOT_NUMBERS = "Correct them. For groups, use iid or C(column)."
_YEARS = (1900, 2100)
_DATES = [100 * month + day for month in range(1, 13) for day in range(1, 32)]
# The multiplier of the year, the parts that can follow it, and what they are.
_FORMS = (
    (10, range(1, 5), "quarter"),
    (100, range(1, 13), "month"),
    (100, range(54), "week"),
    (1000, range(1, 367), "day"),
    (10_000, _DATES, "date"),
    (1_000_000, [100 * date + hour for date in _DATES for hour in range(25)], "date and hour"),
)
_LAST_OF_A_YEAR = {"quarter": (4,), "month": (12,), "week": (52, 53)}
_IN_TIME = ("rw1", "rw2", "ar1")
_CURVES = ("bs", "cc", "cr", "poly")


def refuse_coded_columns(parts: Parts, columns: Columns) -> None:
    """Refuse codes in a column that the formula takes as a number, or scales, or smooths."""
    factors = [x for term in parts.fixed for x in term.factors]
    for term in parts.random:
        factors += [*term.slope, *(x.argument for x in term.calls if x.kind in _IN_TIME)]
    for factor in factors:
        names = {name for name, _ in Code(factor).columns(columns.names)}
        if len(names) != 1 or columns.cells(name := names.pop()).dtype.kind not in "iuf":
            continue
        values = columns.numbers(name, _NOT_NUMBERS)
        if _kind_of_code(values) and _keeps_distances(factor, values, columns):
            refuse_period_codes(values, str(name))


def refuse_period_codes(values: NDArray[np.float64], text: str) -> None:
    """Refuse values that read as a year and a part of it, unless they are evenly spaced."""
    if (kind := _kind_of_code(values)) is None:
        return
    distinct = np.unique(values[np.isfinite(values)])
    first, second = distinct[int(np.diff(distinct).argmax()) :][:2]
    raise ValueError(
        f"{text} seems to hold codes for {kind}, so the step from {first:.12g} to {second:.12g} "
        f"would be read as {second - first:.10g}. Number the periods in a column of their own, as "
        "12 * (t // 100) + t % 100 does for 202012, or take the days between dates. If they are "
        "plain numbers, use a column with the least of them subtracted."
    )


def _keeps_distances(factor: Factor, values: NDArray[np.float64], columns: Columns) -> bool:
    """Whether a factor of one column is a curve in it, or that column on another scale."""
    if Code(factor).function in _CURVES:
        return _keeps_distances(Code(factor).arguments()[0][0], values, columns)
    is_given = np.isfinite(values)
    X = Covariates([Term([factor])], columns, is_given).matrix(columns, is_given & False)[is_given]
    return (
        X.shape[1] == 1
        and X.std() > 0
        and abs(np.corrcoef(X.T, values[is_given])[0, 1]) > 1 - 1e-12
    )


def _kind_of_code(values: NDArray[np.float64]) -> str | None:
    distinct = np.unique(values[np.isfinite(values)])
    # Years in quarters, such as 2020.25, are times.
    is_in_years = len(distinct) and _are_years(distinct)
    if (
        len(distinct) < 3
        or np.ptp(np.diff(distinct)) < 1e-6
        or (is_in_years and not (distinct % 0.25).any())
    ):
        return None
    for base, parts, unit in _FORMS:
        codes = distinct * (base if is_in_years else 1)  # 2020.12 is 202012
        if abs(codes - codes.round()).max() > 1e-6 or (is_in_years and base > 100):
            continue
        year, part = np.divmod(codes.round(), base)
        # Decimal years, such as 2020.0, have a part of 0.
        if (
            np.isin(part, parts).all()
            and (part.all() or not is_in_years)
            and _are_codes(year, part, unit)
        ):
            return f"a year and a {unit}"
    month, year = np.divmod(distinct, 10_000)
    if (
        len(distinct) > 5
        and np.isin(month, range(1, 13)).all()
        and _are_years(year)
        and np.ptp(month)
    ):
        return "a month and a year"
    # 199899 is followed by 199900 and 200001.
    year, next_year = np.divmod(distinct, 100)
    is_split = _are_years(year) and 199_900 in distinct and ((year + 1) % 100 == next_year).all()
    return "two years" if is_split else None


def _are_years(values: NDArray[np.float64]) -> bool:
    return bool(_YEARS[0] <= values.min() and values.max() <= _YEARS[1])


def _are_codes(year: NDArray[np.float64], part: NDArray[np.float64], unit: str) -> bool:
    steps = np.diff(year)
    if not _are_years(year):
        # A short year, as in 2012 and 2101, is known by a full turn.
        turns = (steps == 1) & np.isin(part[:-1], _LAST_OF_A_YEAR.get(unit, ())) & (part[1:] == 1)
        return bool(turns.any() and len(year) > 5 and (unit != "quarter" or year[0] >= 10))
    if unit.startswith("date"):
        return bool(steps.any() or np.ptp(part // 100))
    # One part in each year is a time. A few numbers could be anything, unless the years are close.
    is_close = bool(steps.any()) and np.median(steps[steps > 0]) <= 2
    return bool(steps.any() and not steps.all() and (is_close or (steps == 0).mean() > 0.7))
