"""Tables that are square matrices, with labels on both sides, on one, or on neither."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_lattice._messages import listing, quote
from pymc_lattice.lattice.files.cells import Row, Sheet
from pymc_lattice.lattice.files.csv_header import is_edge_header
from pymc_lattice.lattice.files.links import Links, Options
from pymc_lattice.lattice.files.table import Table
from pymc_lattice.lattice.files.text import MAX_TITLE_LINES, line_error
from pymc_lattice.lattice.files.words import is_weight
from pymc_lattice.lattice.ids import loose_spelling

# A list of edges with up to this many columns may be square by chance.
_WIDEST_LIST = 12


def find_matrix(sheet: Sheet, options: Options) -> Links | None:
    """The matrix in a sheet, below any title, if it has the shape of one."""
    for start in range(min(MAX_TITLE_LINES, len(sheet.rows) - 1)):
        if is_edge_header(sheet.rows[start]):
            break
        if links := _matrix(sheet, start, options):
            return links
        if len(sheet.rows[start]) >= len(sheet.rows[-1]) > 1:
            break
    return None


def _matrix(sheet: Sheet, start: int, options: Options) -> Links | None:
    """The matrix whose first row, of ids or of values, is row `start`, if there is one."""
    top, body = sheet.rows[start], sheet.below(start + 1)
    n, width, line = len(body.rows), len(body.rows[0]), sheet.lines[start]
    if len(top) == width == n + 1 and all(map(is_weight, top)) and not options.header:
        return _bare_matrix(sheet.below(start), options.header)
    if options.header is False or min(width, len(top)) < 2:
        return None
    names = [row[0] for row in body.rows]
    is_labelled = n >= 2 and width == n + 1 and len(top) in (n, n + 1)
    if is_labelled and (order := _column_order(names, top[-n:])) is not None:
        links = _entries(body, names, 1 + order)
        return replace(links, naming="records") if names[0] == "0" and _counts(names) else links
    if not all(map(is_weight, body.rows[0][1:])):
        return None
    if is_labelled and _counts(top[-n:]) and _is_like_weights(body.rows, 1, top[-n] == "V1"):
        links = _entries(body, names, 1 + np.arange(n))
        return replace(links, naming="records") if _counts(names) else links
    if is_labelled and _is_like_weights(body.rows, 1):
        if _counts(names) and len(set(names) & set(top)) < n / 2:
            return _by_columns(body, top[-n:], 1, options.ids)
        unmatched = [name for name in names if name not in top[-n:]] or names
        raise line_error(
            line,
            f"the matrix has no column for the rows {listing(unmatched)}, or has two. Label "
            "the rows and the columns with the same ids.",
        )
    if len(top) == width == n and top[0] and _is_like_weights(body.rows, 0):
        return _by_columns(body, top, 0, options.ids)
    if min(width, len(top)) > 2 and not all(map(is_weight, top)):
        n_matched = len(set(top[1:]).intersection(names))
        if n_matched == min(n, len(top) - 1) and len(set(names)) == n:
            raise line_error(
                line,
                f"the matrix has {width - 1} columns but {n} rows. It must be square; remove any "
                "totals, or check whether the file is truncated. If these are lists of "
                "neighbours, pass columns=.",
            )
    return None


def _bare_matrix(sheet: Sheet, header: bool | None) -> Links | None:
    """A square of numbers, with no labels."""
    rows = sheet.rows
    edge = rows[0][1:]
    could_be_ids = len(set(edge)) == len(edge) > 2 and all(map(str.isdigit, edge))
    if header is None and could_be_ids and sorted(edge) == sorted(row[0] for row in rows[1:]):
        raise line_error(
            sheet.lines[0],
            f"{listing(edge)} could be the ids of the columns or the first row's weights. Pass "
            "header=True or header=False.",
        )
    is_matrix = len(rows) > 2 and _is_like_weights(rows, 0)
    return _entries(sheet, None, np.arange(len(rows))) if is_matrix else None


def _by_columns(body: Sheet, names: Row, first: int, ids: pd.Index | None) -> Links:
    """A matrix whose only labels are those of its columns, which R may have altered."""
    links = _entries(body, list(names), first + np.arange(len(names)))
    if ids is not None and not links.labels.isin(ids).all():
        texts = [str(id_) for id_ in ids]
        if _counts(names):
            numbers = [name.lstrip("VvX") for name in names]
            return replace(links, labels=pd.Index(numbers), naming="records")
        if (order := _column_order(texts, names)) is not None:
            return replace(links, labels=ids[np.argsort(order)])
    return links


def _column_order(rows: list[str], columns: Row) -> np.ndarray | None:
    """The column of each row's id."""
    spellings: list[Callable[[str], str]] = [str, loose_spelling, _as_r_name]
    for spelling in spellings:
        position = {spelling(name): k for k, name in enumerate(columns)}
        order = [position.get(spelling(name), -1) for name in rows]
        if sorted(order) == list(range(len(columns))):
            return np.array(order)
    return None


def _as_r_name(name: str) -> str:
    """R puts X before a column's name that begins with a digit, and dots for punctuation."""
    name = re.sub(r"[^\w.]", ".", loose_spelling(name))
    return name if name[:1].isalpha() else f"x{name}"


def _counts(names: Sequence[str]) -> bool:
    """Whether these are default labels: 0, 1, ... or 1, 2, ... or V1, V2, ..."""
    return any(
        all(name == f"{prefix}{k}" for k, name in enumerate(names, first))
        for prefix, first in [("", 0), ("", 1), ("V", 1), ("v", 1), ("X", 1)]
    )


def _is_like_weights(rows: list[Row], first: int, is_expected: bool = False) -> bool:
    """Whether a square of cells is a matrix, and not a list of as many edges as it has columns."""
    n = len(rows)
    if n > _WIDEST_LIST or is_expected:
        return True
    cells = [row[first:] for row in rows]
    if any(len(row) != n or not all(map(is_weight, row)) for row in cells):
        return n > 3 and all(re.fullmatch(r"[01]?", cell) for row in cells for cell in row)
    text = np.array(cells)
    is_zero = np.array([[not re.search("[1-9tT]", x.split("e-")[0]) for x in row] for row in cells])
    is_symmetric, is_hollow = (text == text.T).all(), is_zero.diagonal().all()
    is_pattern = (is_zero == is_zero.T).all() and np.triu(is_zero, 1).any()
    if n <= 3:
        return bool(is_hollow and (is_symmetric or (first and is_pattern)))
    return bool(is_symmetric or is_hollow or is_pattern or len(set(text.diagonal())) == 1)


def _entries(body: Sheet, names: list[str] | None, columns: np.ndarray) -> Links:
    width = columns.max() + 1
    for row, line in zip(body.rows, body.lines, strict=True):
        if len(row) < width:
            raise line_error(
                line,
                f"the row that begins {quote(row[0])} has {len(row)} cells, not {width}. Write 0 "
                "for non-neighbours, or check whether the file is truncated.",
            )
    table = Table((), body, body.lines[0])
    table.require_width(width)
    values = table.words.weights(table.positions(0)[:, None] + columns, body.decimal_mark)
    i, j = np.nonzero(values)
    if names is None:
        return Links(pd.RangeIndex(len(values)), i, j, values[i, j], table.lines[i], naming="none")
    return Links(pd.Index(names), i, j, values[i, j], table.lines[i], naming="labels")
