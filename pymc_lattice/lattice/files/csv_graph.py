"""CSV files: an edge list, or a square matrix."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.errors import listing, quote, warn
from pymc_lattice.lattice.files.cells import Sheet, read_sheet
from pymc_lattice.lattice.files.csv_header import end_columns, split_header, weight_column
from pymc_lattice.lattice.files.links import Links, Options, edge_lines, edge_list, id_texts
from pymc_lattice.lattice.files.text import MAX_TITLE_LINES, line_error
from pymc_lattice.lattice.numerals import is_numeral


def read_csv(text: str, options: Options) -> Links:
    """The matrix in `text` if it has the shape of one, and otherwise its list of edges."""
    sheet = read_sheet(text)
    for start in range(min(MAX_TITLE_LINES, len(sheet.rows) - 1)):
        if links := _matrix(sheet, start):
            return links
        if len(sheet.rows[start]) >= len(sheet.rows[-1]) > 1:
            break
    return _edges(sheet, options)


def write_csv(graph: Lattice) -> Iterator[str]:
    """The lines of an edge list that has each edge in both directions."""
    names = [
        '"' + name.replace('"', '""') + '"' if re.search(r'[",;|]', name) else name
        for name in id_texts(graph, spaces=True)
    ]
    yield "source,target,weight"
    yield from edge_lines(graph, names, ",")


def _edges(sheet: Sheet, options: Options) -> Links:
    header, body = split_header(sheet, options)
    line = sheet.lines[-len(body.rows) - (header is not None)]
    width = len(header) if header else max(2, *map(len, body.rows[:MAX_TITLE_LINES]))
    ends = end_columns(header, width, line)
    column = weight_column(header, ends, body, options.weights, line)
    if header is None and width == 3 and options.weights is not False:
        column = 2
    words, table = body.cells(max(width, (column or 0) + 1))
    filled = (words.distinct != "")[words.codes]
    a, b = table[:, ends].T
    words.require(a, filled[a], "the first id of this edge is empty. Fill it in.")
    if header and min(len(header[k]) for k in ends) > 1 and header in body.rows:
        raise line_error(body.lines[body.rows.index(header)], "the header is repeated. Delete it.")
    pairs = np.column_stack([words.codes[a], words.codes[np.where(filled[b], b, a)]])
    weights = filled[b].astype(float)
    if column is not None:
        weights[filled[b]] = words.weights(table[filled[b], column], body.decimal_mark)
    elif options.weights is False:
        weights[pairs[:, 0] == pairs[:, 1]] = 0
    if (alone := a[~filled[b]]).size:
        words.require(
            alone,
            ~np.isin(words.codes[alone], pairs[weights != 0]),
            "{} has edges, but the second id of this one is empty. Fill it in, or check whether "
            "the file is truncated.",
        )
        if options.ids is None:
            warn(
                f"Lines {listing(words.lines[alone])} have one id and no neighbour, so these are "
                f"taken as isolates: {listing(words.distinct[words.codes[alone]])}. Delete any "
                "line that is a note; pass ids= to confirm the rest."
            )
    return edge_list(words.distinct, pairs, weights, words.lines[a])


def _matrix(sheet: Sheet, start: int) -> Links | None:
    """The matrix whose first row, of ids or of values, is row `start`, if there is one."""
    top, n = sheet.rows[start], len(sheet.rows) - start - 1
    width = len(sheet.rows[start + 1])
    if n >= 2 and width == n + 1 and len(top) in (n, n + 1):
        body = sheet.below(start + 1)
        names = [row[0] for row in body.rows]
        order = _column_order(names, top[-n:])
        if order is not None:
            return _entries(body, names, 1 + order)
        if n > 3 and not all(map(is_numeral, top)):
            unmatched = [name for name in names if name not in top[-n:]] or names
            raise line_error(
                sheet.lines[start],
                f"the matrix has no column for the rows {listing(unmatched)}, or has two. Label "
                "the rows and the columns with the same ids.",
            )
    if len(top) == width == n + 1 and all(map(is_numeral, top)):
        rows = sheet.rows[start:]
        # Three numbered edges with weights also fill a square.
        if width > 3 or (width == 3 and top[0] == "0" and rows == _transposed(rows)):
            return _entries(sheet.below(start), None, np.arange(width))
    if len(top) == width == n > 3 and top[0] and all(map(is_numeral, sheet.rows[start + 1])):
        return _entries(sheet.below(start + 1), top, np.arange(n))
    return None


def _column_order(rows: list[str], columns: list[str]) -> np.ndarray | None:
    """The column of each row's id. R renames columns to V1, V2, ... or to X and the id."""
    if columns == [f"V{k + 1}" for k in range(len(rows))]:
        return np.arange(len(rows))
    position = {name: k for k, name in enumerate(columns)}
    for prefix in ("", "X"):
        order = [position.get(name, position.get(prefix + name, -1)) for name in rows]
        if sorted(order) == list(range(len(rows))):
            return np.array(order)
    return None


def _entries(body: Sheet, names: list[str] | None, columns: np.ndarray) -> Links:
    width = columns.max() + 1
    for row, line in zip(body.rows, body.lines, strict=True):
        if len(row) < width:
            raise line_error(
                line,
                f"the row that begins {quote(row[0])} has {len(row)} cells, not {width}. Write 0 "
                "for non-neighbours, or check whether the file is truncated.",
            )
    words, table = body.cells(width)
    values = words.weights(table[:, columns], body.decimal_mark)
    i, j = np.nonzero(values)
    lines = np.array(body.lines)[i]
    if names is None:
        return Links(pd.RangeIndex(len(values)), i, j, values[i, j], lines, naming="none")
    return Links(pd.Index(names), i, j, values[i, j], lines)


def _transposed(rows: list[list[str]]) -> list[list[str]]:
    return [list(column) for column in zip(*rows, strict=False)]
