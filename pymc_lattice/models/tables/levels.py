"""The levels of a factor, which a table may hold in several forms."""

import datetime
import re
import unicodedata
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lattice.lattice.ids import find_ids, loose_spelling
from pymc_lattice.lattice.numerals import is_numeral

TIMES = (datetime.date, np.datetime64, pd.Period)
ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T]\d.*)?)?")
_SEPARATORS = re.compile(r"(?<=[^\W_])[\s._,'/-]+(?=[^\W_])")
_RUNS = re.compile(r"0*([0-9]+)|(\S)")


def storable(levels: pd.Index) -> pd.Index:
    """Labels that a netCDF file can hold: numbers and truth values as they are, or else text."""
    if levels.dtype.kind == "f":
        return levels.astype(float)
    plain = pd.Index(levels.tolist(), tupleize_cols=False)
    is_kept = plain.dtype.kind in "biu" or plain.inferred_type in ("floating", "string")
    return (plain if is_kept else pd.Index(list(map(_text, levels)))).rename(levels.name)


def find_levels(levels: pd.Index, values: pd.Index) -> NDArray[np.intp]:
    """The position in `levels` of each value, or -1. A date matches its text, and 1 matches '1'."""
    codes, distinct = values.factorize()
    found = find_ids(_as_ids(levels), _as_ids(distinct))
    if (unmatched := np.flatnonzero(found < 0)).size:
        equal = {level: k for k, level in enumerate(levels)}
        found[unmatched] = [equal.get(value, -1) for value in distinct[unmatched]]
    return found[codes]


def lookalike(levels: pd.Index, values: pd.Index) -> tuple[Any, Any] | None:
    """One of the new `values` that may be another form of a level, and that level."""
    by_key = {key: level for level in levels for key in _keys(level)}
    bins = [level for level in levels if isinstance(level, pd.Interval)]
    for value in values:
        alike = [by_key[key] for key in _keys(value) if key in by_key]
        alike += [x for x in bins if _overlaps(x, value)]
        # Nothing says which day 01/02/2020 is, so it may be any.
        alike += [x for x in levels[:1] if _is_unread_time(x, value) or _is_unread_time(value, x)]
        if alike:
            return value, alike[0]
    return None


def _as_ids(labels: pd.Index) -> pd.Index:
    if labels.dtype.kind in "iuf" or labels.inferred_type == "string":
        return labels
    is_number = [isinstance(x, int | float | np.number) and not _is_truth(x) for x in labels]
    plain = [x if kept else _text(x) for x, kept in zip(labels, is_number, strict=True)]
    return pd.Index(plain, dtype=object)


def _is_truth(level: Any) -> bool:
    return isinstance(level, bool | np.bool_)


def _text(level: Any) -> str:
    if isinstance(level, datetime.datetime | np.datetime64):
        return str(pd.Timestamp(level)).removesuffix(" 00:00:00")
    if isinstance(level, tuple):
        return str(tuple(x.item() if isinstance(x, np.generic) else x for x in level))
    return level.decode(errors="backslashreplace") if isinstance(level, bytes) else str(level)


def _keys(level: Any) -> list[Hashable]:
    """What is left of a level without its case, accents, separators, leading zeros or time zone."""
    text = loose_spelling(_text(level))
    if text in ("true", "false"):
        return [float(text == "true")]
    if is_numeral(text):
        number = float(text.replace(",", "."))
        if text.isdigit() and len(text) > 15:  # more digits than a float holds
            return [text.lstrip("0")]
        if abs(number) < 2**24 and float(np.float32(number)) == number:  # 0.1 in single precision
            number = float(str(np.float32(number)))
        return [number if number.is_integer() else float(f"{number:.12g}")]
    bare = "".join(x for x in unicodedata.normalize("NFD", text) if not "\u0300" <= x <= "\u036f")
    moment = _moment(level)
    return [tuple(_RUNS.findall(_SEPARATORS.sub(" ", bare))), *([] if moment is None else [moment])]


def _moment(level: Any) -> pd.Timestamp | None:
    if isinstance(level, pd.Period):
        return level.start_time
    if not isinstance(level, TIMES) and not ISO_DATE.fullmatch(str(level)):
        return None
    moment = pd.to_datetime(level, errors="coerce")
    return None if pd.isna(moment) else moment.tz_localize(None)


def _is_unread_time(time: Any, other: Any) -> bool:
    """Whether a date or period meets something with digits that is not of its own kind."""
    if not isinstance(time, TIMES) or not re.search(r"\d", str(other)):
        return False
    if isinstance(time, pd.Period):
        return re.sub(r"\d", "0", str(time)) != re.sub(r"\d", "0", _text(other))
    return _moment(other) is None


def _overlaps(bin_: pd.Interval, value: Any) -> bool:
    try:
        return bin_.overlaps(value) if isinstance(value, pd.Interval) else value in bin_
    except TypeError:
        return False
