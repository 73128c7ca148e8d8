"""Ids of sites: validation, and matching labels to rows."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lattice._messages import listing, quote
from pymc_lattice.lattice.errors import GraphError

_INTEGER = re.compile(r"[+-]?[0-9]{1,100}")
_DECIMAL = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_PRINTED_FLOAT = re.compile(r"[0-9]+\.0")
_READ_AS_MISSING = ["NA", "N/A", "n/a", "NaN", "nan", "None", "NULL", "null"]
_TYPOGRAPHY = str.maketrans("‘’“”‐‑–", "''\"\"---")
_READ_AS_TEXT = "Read the id column as text, as in pd.read_csv(..., dtype=str)."


def as_labels(labels: Any) -> pd.Index:
    """Any sequence of labels as a flat index, with each label as written."""
    if isinstance(labels, str) or not np.iterable(labels):
        labels = [labels]
    if isinstance(labels, pd.MultiIndex):
        return labels.to_flat_index()
    if getattr(labels, "ndim", 1) != 1:
        raise GraphError(f"Ids must be one column, but their shape is {labels.shape}.")
    if not isinstance(labels, pd.Index | pd.Series | range):
        labels = np.asarray(labels) if hasattr(labels, "__array__") else list(labels)
    index = pd.Index(labels, tupleize_cols=False, copy=True)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.to_numpy(), name=index.name, tupleize_cols=False)
    return index


def as_ids(labels: Any) -> pd.Index:
    """Labels that can name sites: none missing and none repeated."""
    if isinstance(labels, set | frozenset):
        raise GraphError("The ids are a set, which has no order. Pass a list.")
    ids = as_labels(labels)
    require_present(ids)
    if "" in ids:
        raise GraphError(f"The ids at positions {listing(np.flatnonzero(ids == ''))} are empty.")
    if not ids.is_unique:
        raise GraphError(
            f"Duplicate ids: {listing(ids[ids.duplicated()].unique())}. "
            "Merge the repeated sites, or give each its own id."
        )
    return ids


def require_present(labels: pd.Index, ids: pd.Index | None = None) -> None:
    """Refuse missing labels, which are often an id such as NA that pandas took for a gap."""
    if labels.hasnans:
        names = [] if ids is None else [name for name in _READ_AS_MISSING if name in ids]
        raise GraphError(
            f"The ids at positions {listing(np.flatnonzero(labels.isna()))} are missing. Fill "
            f"them in, or drop those rows. If they are the name {quote([*names, 'NA'][0])}, "
            "read the table with keep_default_na=False."
        )


def loose_spelling(label: Any) -> str:
    """A label's text, without its case, spacing or typography."""
    return unicodedata.normalize("NFKC", tidy_spelling(label)).casefold()


def tidy_spelling(label: Any) -> str:
    """A label's text, with plain spaces, quotes and dashes."""
    text = " ".join(str(label).split())
    return text if text.isascii() else unicodedata.normalize("NFC", text).translate(_TYPOGRAPHY)


def column_or_index(table: Any, ids: Any) -> pd.Index:
    """The labels of a table's rows: a named column, the given sequence, or the index."""
    if ids is None:
        return as_labels(table.index)
    columns = list(getattr(table, "columns", []))
    if not isinstance(ids, str):
        labels = as_labels(ids)
        if len(labels) != len(table):
            raise GraphError(
                f"There are {len(table)} rows but {len(labels)} ids. Give one per row."
            )
        if labels.name is not None and labels.name in [*columns, *table.index.names]:
            _require_same_order(labels, _named_labels(table, labels.name))
        return labels
    if ids not in [*columns, *table.index.names]:
        raise GraphError(f"There is no column {ids!r}. Choose one of {listing(columns, 30)}.")
    return _named_labels(table, ids)


def match_ids(ids: pd.Index, labels: Any, *, owner: str = "The graph's ids") -> NDArray[np.intp]:
    """The position in `ids` of each label. `owner` is what an error calls the ids."""
    labels = as_labels(labels)
    rows = find_ids(ids, labels)
    if (rows < 0).any():
        unknown = labels[rows < 0].unique()
        raise GraphError(
            f"Unknown ids: {listing(unknown)}. {owner} are {listing(ids)}. "
            + _remedy(ids, unknown[0])
        )
    return rows


def find_ids(ids: pd.Index, labels: pd.Index) -> NDArray[np.intp]:
    """The position in `ids` of each label, or -1.

    A label that equals no id still matches one that it is another form of: the number that
    the text was parsed to, or the same text with other spacing or typography. Ambiguity is an
    error.
    """
    require_present(labels, ids)
    _require_exact_floats(labels)
    _require_exact_floats(ids)
    rows = ids.get_indexer(labels)
    if (rows >= 0).all():
        return rows
    codes, distinct = labels.factorize()
    rows = ids.get_indexer(distinct)
    unmatched = np.flatnonzero(rows < 0)
    forms = _OtherForms(ids)
    rows[unmatched] = [forms.position(label) for label in distinct[unmatched].tolist()]
    _require_distinct_codes(ids, distinct, rows)
    return rows[codes]


def first_number(ids: pd.Index) -> int | None:
    """0 or 1 if the ids, in any order and perhaps as text, just count from there."""
    for first in (0, 1):
        ends = (first, first + len(ids) - 1)
        counting = pd.RangeIndex(first, first + len(ids))
        if all(end in ids for end in ends) and ids.isin(counting).all():
            return first
        if all(str(end) in ids for end in ends) and ids.isin(counting.astype(str)).all():
            return first
    return None


class _OtherForms:
    """Finds the id that a label stands for, when the two are not equal."""

    def __init__(self, ids: pd.Index) -> None:
        self._ids = ids.tolist()
        self._tables: dict[Callable[[Any], Hashable], dict[Hashable, list[int]]] = {}

    def position(self, label: Any) -> int:
        if _is_number(label):
            found = self._having(_number, _number(label))
        else:
            text = tidy_spelling(label)
            found = self._having(tidy_spelling, text) or self._having(_stored_number, _number(text))
            if not found and _PRINTED_FLOAT.fullmatch(text):
                found = self._having(_number, _number(text))
        if len(found) > 1:
            raise GraphError(
                f"The id {quote(label)} is ambiguous: it could be any of "
                f"{listing(self._ids[k] for k in found)}. Turning ids into numbers drops their "
                f"leading zeros. {_READ_AS_TEXT}"
            )
        return found[0] if found else -1

    def _having(self, form: Callable[[Any], Hashable], value: Hashable) -> list[int]:
        if value is None:
            return []
        if form not in self._tables:
            self._tables[form] = defaultdict(list)
            for position, id_ in enumerate(self._ids):
                self._tables[form][form(id_)].append(position)
        return self._tables[form].get(value, [])


def _named_labels(table: Any, name: Hashable) -> pd.Index:
    in_columns = name in list(getattr(table, "columns", []))
    return as_labels(table[name] if in_columns else table.index.get_level_values(name))


def _require_same_order(labels: pd.Index, own: pd.Index) -> None:
    """Refuse labels that would rename a table's rows with its own ids, shuffled."""
    if labels.hasnans or own.hasnans:
        return
    codes, distinct = labels.factorize()
    try:
        own_codes = find_ids(distinct, own)
    except GraphError:
        return  # The table's own column is damaged, which is a reason to pass other labels.
    if (own_codes >= 0).all() and (moved := own_codes != codes).any():
        k = moved.argmax()
        raise GraphError(
            f"The ids are those of the column {labels.name!r} in another order: the row of "
            f"{quote(own[k])} would be labelled {quote(labels[k])}. Pass ids={labels.name!r}; "
            "graph.subgraph(ids) reorders a graph."
        )


def _is_number(label: Any) -> bool:
    return isinstance(label, int | float | np.number) and not isinstance(label, bool)


def _number(label: Any) -> float | None:
    if _is_number(label):
        return label
    text = str(label).strip()
    if _INTEGER.fullmatch(text):
        return int(text)
    return float(text) if _DECIMAL.fullmatch(text) else None


def _stored_number(label: Any) -> float | None:
    return label if _is_number(label) else None


def _require_exact_floats(labels: pd.Index) -> None:
    if labels.dtype.kind == "f":
        values = np.asarray(labels)
        rounded = np.abs(values) >= 2.0 ** (np.finfo(values.dtype).nmant + 1)
        if rounded.any():
            raise GraphError(
                f"The ids {listing(values[rounded])} were turned into floats, which cannot hold "
                f"that many digits. {_READ_AS_TEXT}"
            )


def _require_distinct_codes(ids: pd.Index, labels: pd.Index, rows: NDArray[np.intp]) -> None:
    """Refuse '01001' and '1001' as two labels of the one id 1001."""
    shared = np.flatnonzero(pd.Index(rows).duplicated(keep=False) & (rows >= 0))
    seen: dict[int, str] = {}
    for k in shared:
        if isinstance(labels[k], str) and _is_number(ids[rows[k]]):
            text = tidy_spelling(labels[k]).removesuffix(".0")
            if seen.setdefault(rows[k], text) != text:
                raise GraphError(
                    f"The id {quote(ids[rows[k]])} is ambiguous: it was turned into a number, and "
                    f"could be {quote(seen[rows[k]])} or {quote(text)}. {_READ_AS_TEXT}"
                )


def _remedy(ids: pd.Index, label: Any) -> str:
    number, folded = _number(label), loose_spelling(label)
    for id_ in ids.tolist():
        if number is not None and _number(id_) == number:
            return (
                f"{quote(label)} is not {quote(id_)}, since text is compared as written. If a "
                "spreadsheet dropped leading zeros, restore them with .str.zfill, or pass the ids "
                "as integers."
            )
        if loose_spelling(id_) == folded:
            return f"{quote(label)} differs from {quote(id_)} in case or form. Spell them alike."
    return "Correct the labels, or add these sites to the graph."


def is_default_index(index: pd.Index) -> bool:
    """pandas numbers the rows of any table, which says nothing about their ids."""
    return isinstance(index, pd.RangeIndex) and index.identical(pd.RangeIndex(len(index)))
