"""Recognises periods written as codes, such as 202012, whose differences are not times."""

import numpy as np
from numpy.typing import NDArray

from pymc_lattice.models.columns import Columns
from pymc_lattice.models.formula.code import Code, column_of
from pymc_lattice.models.formula.parts import Parts

_NOT_NUMBERS = "Correct them. For groups, use iid or C(column)."
_YEARS = (1900, 2100)
# The multiplier of the year, the parts that can follow it, and what they are.
_FORMS = (
    (10, range(1, 5), "quarter"),
    (100, range(1, 13), "month"),
    (100, range(54), "week"),
    (1000, range(1, 367), "day"),
    (10_000, [100 * month + day for month in range(1, 13) for day in range(1, 32)], "date"),
)
_LAST_OF_A_YEAR = {"month": (12,), "week": (52, 53)}
_IN_TIME = ("rw1", "rw2", "ar1")
_KEEP_DISTANCES = ("I", "bs", "cc", "center", "cr", "poly", "scale", "standardize")


def refuse_coded_columns(parts: Parts, columns: Columns) -> None:
    """Refuse codes in a column that the formula takes as a number, or scales, or smooths."""
    factors = [x for term in parts.fixed for x in term.factors]
    for term in parts.random:
        factors += [*term.slope, *(x.argument for x in term.calls if x.kind in _IN_TIME)]
    for factor in factors:
        while Code(factor).function in _KEEP_DISTANCES and (inner := Code(factor).arguments()[0]):
            factor = inner[0]
        name = column_of(factor)
        if name in columns.names and not columns.holds_categories(name):
            refuse_period_codes(columns.numbers(name, _NOT_NUMBERS), str(name))


def refuse_period_codes(values: NDArray[np.float64], text: str) -> None:
    """Refuse values that read as a year and a part of it, unless they are evenly spaced."""
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) < 3 or np.ptp(np.diff(distinct)) < 1e-6:
        return
    for base, parts, unit in _FORMS:
        # 2020.12 is 202012.
        scale = base if _YEARS[0] <= distinct[0] and distinct[-1] <= _YEARS[1] else 1
        codes = distinct * scale
        if abs(codes - codes.round()).max() > 1e-6:
            continue
        year, part = np.divmod(codes.round(), base)
        # Decimal years, such as 2020.5, have a part of 0.
        if (
            np.isin(part, parts).all()
            and (scale == 1 or part.all())
            and _are_codes(year, part, unit)
        ):
            jump = int(np.diff(distinct).argmax())
            first, second = distinct[jump : jump + 2]
            raise ValueError(
                f"{text} seems to hold codes for a year and a {unit}, so the step from "
                f"{first:.10g} to {second:.10g} would be read as {second - first:.10g}. Number the "
                f"periods in a column of their own, as in {_numbering(unit, base, scale)}. If "
                "they are plain numbers, use a column with the least of them subtracted."
            )


def _are_codes(year: NDArray[np.float64], part: NDArray[np.float64], unit: str) -> bool:
    steps = np.diff(year)
    if _YEARS[0] <= year[0] and year[-1] <= _YEARS[1]:
        if unit == "date":
            return bool(steps.any() or np.ptp(part // 100))
        # Three small numbers could be anything, and one part in each year is a time.
        is_enough = unit != "quarter" or len(year) > 3 or (steps == 1).any()
        return bool(
            is_enough and steps.any() and not steps.all() and np.median(steps[steps > 0]) <= 2
        )
    # A short year, as in 2012 and 2101, is known by a full turn.
    turns = (steps == 1) & np.isin(part[:-1], _LAST_OF_A_YEAR.get(unit, ())) & (part[1:] == 1)
    return bool(turns.any() and len(year) > 5)


def _numbering(unit: str, base: int, scale: int) -> str:
    t = "t" if scale == 1 else f"(t * {scale}).round().astype(int)"
    if unit in ("quarter", "month"):
        return f"{4 if unit == 'quarter' else 12} * ({t} // {base}) + {t} % {base}"
    text = {"week": "+ '1', format='%G%V%u'", "day": ", format='%Y%j'", "date": ", format='%Y%m%d'"}
    days = f"(pd.to_datetime({t}.astype(str){' ' * (unit == 'week')}{text[unit]}) - start).dt.days"
    return days + " // 7" * (unit == "week")
