"""The dates in a table's column, however they were stored."""

import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_lattice.models.tables.columns import Columns
from pymc_lattice.models.tables.levels import ISO_DATE, TIMES


def holds_dates(columns: Columns, name: Any) -> bool:
    """Whether its first cell that is not empty is a date, a period, or text such as 2020-01-31."""
    cells = columns.cells(name)
    return cells.dtype.kind in "MO" and any(map(_is_date, cells[~columns.blanks(name)].iloc[:1]))


class Calendar(NamedTuple):
    """How a fit reads dates, which new rows must follow."""

    zone: datetime.tzinfo | None
    #: Whether moments in that zone are counted in UTC, since a clock repeats an hour in autumn.
    is_in_utc: bool
    #: The frequency of any periods. A date then stands for the one that holds it.
    period: Any

    @classmethod
    def of(cls, columns: Columns, name: Any) -> "Calendar":
        """That of a column which `holds_dates`."""
        first = columns.cells(name)[~columns.blanks(name)].iloc[0]
        period = first.freq if isinstance(first, pd.Period) else None
        local = cls(getattr(first, "tzinfo", None), False, period)
        dates = local.read(columns, name).dropna()
        return local._replace(
            is_in_utc=bool(local.zone) and (dates - dates.normalize()).nunique() > 1
        )

    def read(self, columns: Columns, name: Any) -> pd.DatetimeIndex:
        """Without a zone. A period is its start, and an empty cell is NaT."""
        cells, is_blank = columns.cells(name), columns.blanks(name)
        codes, distinct = pd.factorize(cells)
        dates = pd.DatetimeIndex([*map(self._moment, distinct), pd.NaT])[codes]
        remedy = (
            "Write them as 2020-01-31, or convert the column with pd.to_datetime and its format."
        )
        columns.refuse(
            name, np.asarray(dates.isna()) & ~is_blank, "cells that are not dates", remedy
        )
        return dates if self.period is None else dates.to_period(self.period).start_time

    def _moment(self, cell: Any) -> Any:
        if isinstance(cell, pd.Period):
            cell = cell.start_time
        cell = cell.strip() if isinstance(cell, str) else cell
        if pd.isna(moment := pd.to_datetime(cell, errors="coerce") if _is_date(cell) else pd.NaT):
            return pd.NaT
        if self.is_in_utc:
            aware = moment if moment.tzinfo else moment.tz_localize(self.zone, "NaT", "NaT")
            return aware.tz_convert(None)
        return (
            moment.tz_convert(self.zone) if self.zone and moment.tzinfo else moment
        ).tz_localize(None)


def _is_date(cell: Any) -> bool:
    is_text = isinstance(cell, str) and bool(ISO_DATE.fullmatch(cell.strip()))
    return is_text or isinstance(cell, TIMES)
