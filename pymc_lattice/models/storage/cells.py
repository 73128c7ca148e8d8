"""Cells, columns and tables as JSON and arrays of numbers, and back."""

import datetime
import json
from collections.abc import Callable
from decimal import Decimal
from numbers import Real
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lattice._extras import require
from pymc_lattice.lattice.ids import as_labels
from pymc_lattice.lattice.reference_systems import text_of
from pymc_lattice.models.tables.columns import Columns

_NULLABLE = {"boolean", "Float32", "Float64"} | {
    f"{sign}Int{bits}" for sign in ("", "U") for bits in (8, 16, 32, 64)
}


class Arrays:
    """The arrays of a recipe, which names each by its number."""

    def __init__(self, arrays: list[NDArray[Any]]) -> None:
        self.all = arrays

    def put(self, values: Any) -> int:
        """The number of these values."""
        self.all.append(np.asarray(values))
        return len(self.all) - 1


def write_cell(cell: Any) -> Any:
    """What JSON lacks becomes a list that starts with the name of its type."""
    if isinstance(cell, np.datetime64 | np.timedelta64):
        cell = pd.Index([cell])[0]
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return None
    if isinstance(cell, str | int | Real):
        return cell if isinstance(cell, str | int) else float(cell)
    if type(cell).__module__.startswith("shapely."):
        return ["shape", cell.wkb_hex]
    for name, (kind, parts, _) in _TYPES.items():
        if isinstance(cell, kind):
            return [name, *map(write_cell, parts(cell))]
    raise TypeError(f"a file cannot hold {cell!r}, which is a {type(cell).__name__}")


def read_cell(stored: Any) -> Any:
    """The inverse of `write_cell`."""
    if not isinstance(stored, list):
        return stored
    if stored[0] == "shape":
        return require("shapely", "geo").from_wkb(stored[1])
    return _TYPES[stored[0]][2](*map(read_cell, stored[1:]))


def write_column(column: pd.Series | pd.Index, arrays: Arrays) -> dict[str, Any]:
    """Plain numbers are an array. Any other column is its distinct cells, and codes."""
    stored, dtype = {"name": write_cell(column.name)}, column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return stored | {"numbers": arrays.put(column.astype("f4") if dtype == "f2" else column)}
    if dtype.name == "geometry":
        shapes = pd.Series(
            require("shapely", "geo").to_wkb(np.asarray(column), hex=True), dtype=object
        )
        return stored | {"shapes": write_column(shapes, arrays), "crs": text_of(column)}
    if isinstance(dtype, pd.CategoricalDtype):
        codes, levels = pd.Categorical(column).codes, write_column(dtype.categories, arrays)
        return stored | {"codes": arrays.put(codes), "levels": levels, "ordered": dtype.ordered}
    codes, distinct = pd.factorize(column)
    text = json.dumps(list(map(write_cell, distinct))).encode()
    stored |= {"codes": arrays.put(codes), "cells": arrays.put(np.frombuffer(text, np.uint8))}
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind in "iu":
        dtype = pd.array(np.zeros(0, dtype.numpy_dtype)).dtype
    return stored | {"dtype": dtype.name if dtype.name in (*_NULLABLE, "object") else None}


def read_column(stored: dict[str, Any], arrays: Arrays) -> pd.Index:
    """The inverse of `write_column`."""
    name = read_cell(stored["name"])
    if "numbers" in stored:
        return pd.Index(arrays.all[stored["numbers"]], name=name)
    if "shapes" in stored:
        shapes = require("shapely", "geo").from_wkb(
            read_column(stored["shapes"], arrays).to_numpy()
        )
        return pd.Index(require("geopandas", "geo").GeoSeries(shapes, crs=stored["crs"]), name=name)
    codes = arrays.all[stored["codes"]]
    if "levels" in stored:
        levels = read_column(stored["levels"], arrays)
        return pd.Index(pd.Categorical.from_codes(codes, levels, stored["ordered"]), name=name)
    cells = list(map(read_cell, json.loads(arrays.all[stored["cells"]].tobytes())))
    dtype = stored["dtype"] if stored["dtype"] in (*_NULLABLE, "object") else None
    cells += [None] * bool((codes < 0).any())
    return pd.Index(cells, dtype, name=name, tupleize_cols=False).take(codes)


def write_table(table: pd.DataFrame, arrays: Arrays) -> dict[str, Any]:
    """Its index, and its columns as a model reads them."""
    # Its categories could name rows that were dropped.
    levels = (as_labels(table.index.get_level_values(k)) for k in range(table.index.nlevels))
    columns = map(Columns(table, table.index).cells, table.columns)
    return {
        "index": [write_column(level, arrays) for level in levels],
        "columns": [write_column(column, arrays) for column in columns],
    }


def read_table(stored: dict[str, Any], arrays: Arrays) -> pd.DataFrame:
    """The inverse of `write_table`."""
    levels, columns = ([read_column(x, arrays) for x in stored[k]] for k in ("index", "columns"))
    table = pd.DataFrame({k: pd.Series(x, dtype=x.dtype) for k, x in enumerate(columns)})
    table = table.reindex(range(len(levels[0])))
    table.columns = pd.Index([x.name for x in columns], dtype=object, tupleize_cols=False)
    return table.set_axis(pd.MultiIndex.from_arrays(levels) if levels[1:] else levels[0])


def _zone(zone: Any) -> str | None:
    """Its name, from zoneinfo or pytz. Without one, a moment keeps its offset."""
    return getattr(zone, "key", None) or getattr(zone, "zone", None)


def _moment(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


#: Each type, its parts, and how to make it from them. A datetime is a date too, so it comes first.
_TYPES: dict[str, tuple[type, Callable[[Any], Any], Callable[..., Any]]] = {
    "tuple": (tuple, list, lambda *parts: parts),
    "list": (list, list, lambda *parts: list(parts)),
    "bytes": (bytes, lambda x: [x.hex()], bytes.fromhex),
    "uuid": (UUID, lambda x: [str(x)], UUID),
    "decimal": (Decimal, lambda x: [str(x)], Decimal),
    "moment": (datetime.datetime, lambda x: [x.isoformat(), _zone(x.tzinfo)], _moment),
    "date": (datetime.date, lambda x: [x.isoformat()], datetime.date.fromisoformat),
    "time": (datetime.time, lambda x: [x.isoformat()], datetime.time.fromisoformat),
    "duration": (datetime.timedelta, lambda x: [pd.Timedelta(x).value], pd.Timedelta),
    "period": (pd.Period, lambda x: [x.start_time, x.freqstr], pd.Period),
    "interval": (pd.Interval, lambda x: [x.left, x.right, x.closed], pd.Interval),
}
