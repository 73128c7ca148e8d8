"""Where each row stands along a walk or an autoregression: at a number, a date or a category."""

import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from pymc_lattice._messages import listing
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.models.effects.knots import knot_labels
from pymc_lattice.models.effects.period_codes import refuse_period_codes
from pymc_lattice.models.formula.code import column_of
from pymc_lattice.models.formula.covariates import Quantity
from pymc_lattice.models.tables.columns import Columns, Mask
from pymc_lattice.models.tables.dates import Calendar, holds_dates
from pymc_lattice.models.tables.levels import storable

_NOT_IN_ORDER = (
    "Give numbers, dates, periods, or an ordered pd.Categorical. Convert other text with "
    "pd.to_datetime or pd.Categorical(..., categories, ordered=True). For groups, use iid."
)
_DAY = pd.Timedelta(days=1)
_LEAST_SHARE_OF_STEPS = 0.1
_CYCLES_IN_DAYS = {"year": 365.2425, "week": 7.0, "day": 1.0}


class Position(Quantity):
    """A number."""

    is_number = True

    def labels(self, values: Vector) -> pd.Index:
        """What the user calls these values."""
        return pd.Index(knot_labels(values))

    def shown(self, value: float) -> str:
        """For a message."""
        label = self.labels(np.array([value]))[0]
        return f"{label:.10g}" if isinstance(label, Real) else re.sub(" 00:00:00$", "", str(label))

    def refuse_codes(self, values: Vector) -> None:
        """Refuse numbers such as 202012."""
        refuse_period_codes(values, self.text)

    def require_regular(self, distinct: Vector, step: float) -> None:
        """Refuse values that fit on a grid of this step only by accident."""

    def period(self, cyclic: Any) -> float:
        """The length of a cycle, from the formula's option."""
        if isinstance(cyclic, bool) or not (
            isinstance(cyclic, Real) and 0 < float(cyclic) < np.inf
        ):
            raise ValueError(
                "cyclic must be the length of the cycle, as in cyclic=12 for months, not "
                f"{cyclic!r}."
            )
        return float(cyclic)


class _OfAColumn(Position):
    is_number = False

    def __init__(self, name: str) -> None:
        self.text, self.sources = name, [name]

    def complete_rows(self, columns: Columns) -> Mask:
        return ~columns.blanks(self.text)

    def refuse_codes(self, values: Vector) -> None:
        pass


class Category(_OfAColumn):
    """Ordered categories are one step apart."""

    def __init__(self, name: str, columns: Columns) -> None:
        super().__init__(name)
        self._levels = levels = columns.possible_levels(name)
        if levels.dtype.kind in "iuf" and not np.allclose(np.diff(levels, 2), 0):
            raise ValueError(
                f"The categories of {name} are the uneven numbers {listing(levels)}. For their "
                "distances, convert it with .astype(float). For equal steps, use "
                ".cat.rename_categories(str)."
            )

    def values(self, columns: Columns, required: Mask, **options: bool) -> Vector:
        columns.require_values([self.text], required, self._levels)
        codes = columns.codes(self.text, self._levels)
        remedy = f"Its categories are {listing(self._levels, 10)}. Declare all of them in the fit."
        is_unknown = codes >= len(self._levels)
        columns.refuse(self.text, is_unknown & required, "categories without a place", remedy)
        return np.where((codes < 0) | is_unknown, np.nan, codes)

    def complete_rows(self, columns: Columns) -> Mask:
        return ~columns.blanks(self.text, self._levels)

    def labels(self, values: Vector) -> pd.Index:
        codes = values.round().astype(int)
        if not np.allclose(codes, values) or np.ptp(codes) >= len(self._levels):
            return super().labels(values)
        return storable(self._levels)[codes % len(self._levels)].rename(None)


class Date(_OfAColumn):
    """Dates that all fall at one point of their months count in months, and others in days."""

    def __init__(self, name: str, columns: Columns) -> None:
        super().__init__(name)
        self._calendar = Calendar.of(columns, name)
        dates = self._calendar.read(columns, name).dropna().unique()
        self._first = first = dates.min()
        # What takes each to the start of its month, or from the end of one to that of the next.
        shifts = first - _month_starts(first), first - first.normalize() - _DAY
        self._shift = next(
            (x for x in shifts if (dates - x == _month_starts(dates - x)).all()), None
        )

    def values(self, columns: Columns, required: Mask, **options: bool) -> Vector:
        columns.require_values([self.text], required)
        dates = self._calendar.read(columns, self.text)
        if self._shift is None:
            return ((dates - self._first) / _DAY).to_numpy()
        dates, first = dates - self._shift, self._first - self._shift
        share = (dates - _month_starts(dates)) / _DAY / dates.days_in_month
        return (12 * (dates.year - first.year) + dates.month - first.month + share).to_numpy(float)

    def labels(self, values: Vector) -> pd.Index:
        if self._shift is None:
            dates = self._first + pd.to_timedelta(values, "D")
        else:
            whole, share = np.divmod(values.round(12), 1)
            months = np.datetime64(self._first - self._shift, "M") + whole.astype(int)
            dates = pd.DatetimeIndex(months)
            dates += pd.to_timedelta(share * dates.days_in_month, "D") + self._shift
        return pd.DatetimeIndex(dates).round("ms")

    def require_regular(self, distinct: Vector, step: float) -> None:
        gaps = np.diff(distinct)
        if not self._calendar.period and np.mean(gaps < 1.5 * step) < _LEAST_SHARE_OF_STEPS:
            unit = "days" if self._shift is None else "months"
            raise ValueError(
                f"The dates of {self.text} are about {np.median(gaps):g} {unit} apart, but not "
                f"evenly, so rho would be for a step of {step:.3g}. Say which periods they stand "
                "for, as with .dt.to_period('W'), or use rw1 or rw2."
            )

    def period(self, cyclic: Any) -> float:
        cycles = _CYCLES_IN_DAYS if self._shift is None else {"year": 12.0}
        if not isinstance(cyclic, str) or cyclic not in cycles:
            raise ValueError(
                f"{self.text} holds dates, so cyclic must be one of {listing(cycles)}, not "
                f"{cyclic!r}. For another cycle, number the periods."
            )
        return cycles[cyclic]


def position_of(factor: Factor, columns: Columns) -> Position:
    """The kind that suits the column."""
    if (name := column_of(factor)) is not None:
        if holds_dates(columns, name):
            return Date(name, columns)
        if getattr(columns.cells(name).dtype, "ordered", False):
            return Category(name, columns)
    return Position([factor], columns, _NOT_IN_ORDER)


def _month_starts(dates: Any) -> Any:
    return dates.normalize() - pd.to_timedelta(dates.day - 1, "D")
