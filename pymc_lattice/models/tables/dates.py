"""The dates in a table's column, however they were stored."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from pymc_lattice.models.tables.columns import Columns
from pymc_lattice.models.tables.levels import ISO_DATE, TIMES


def holds_dates(columns: Columns, name: Any) -> bool:
    """Whether its first cell that is not empty is a date, a period, or text such as 2020-01-31."""
    cells = columns.cells(name)
    return cells.dtype.kind in "MO" and any(map(_is_date, cells[~columns.blanks(name)].iloc[:1]))


def read_dates(columns: Columns, name: Any, zone: datetime.tzinfo | None) -> pd.DatetimeIndex:
    """As the clock shows them, in any `zone`. A period is its start, and an empty cell is NaT."""
    cells, is_blank = columns.cells(name), columns.blanks(name)
    codes, distinct = pd.factorize(
        cells.astype(object).mask(is_blank) if cells.dtype.kind != "M" else cells
    )
    dates = pd.DatetimeIndex([*(_on_the_clock(x, zone) for x in distinct), pd.NaT])[codes]
    remedy = "Write them as 2020-01-31, or convert the column with pd.to_datetime and its format."
    columns.refuse(name, np.asarray(dates.isna()) & ~is_blank, "cells that are not dates", remedy)
    return dates


def _is_date(cell: Any) -> bool:
    return isinstance(cell, TIMES) or (
        isinstance(cell, str) and bool(re.fullmatch(ISO_DATE, cell.strip()))
    )


def _on_the_clock(cell: Any, zone: datetime.tzinfo | None) -> Any:
    if not _is_date(cell):
        return pd.NaT
    if isinstance(cell, pd.Period):
        return cell.start_time
    moment = pd.to_datetime(cell.strip() if isinstance(cell, str) else cell, errors="coerce")
    return (moment.tz_convert(zone) if zone and moment.tzinfo else moment).tz_localize(None)
