"""CSV files: an edge list, or a square matrix."""

import re
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
import pandas as pd

from pymc_lattice._messages import listing, quote, warn
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.files.cells import Row, Sheet, read_sheet
from pymc_lattice.lattice.files.csv_header import (
    end_columns,
    is_edge_header,
    split_header,
    weight_column,
)
from pymc_lattice.lattice.files.links import Links, Options, edge_lines, edge_list, id_texts
from pymc_lattice.lattice.files.text import MAX_TITLE_LINES, line_error
from pymc_lattice.lattice.ids import loose_spelling
from pymc_lattice.lattice.numerals import is_numeral


def read_csv(text: str, options: Options) -> Links:
    """The matrix in `text` if it has the shape of one, and otherwise its list of edges."""
    sheet = read_sheet(text)
    for start in range(min(MAX_TITLE_LINES, len(sheet.rows) - 1)):
        if is_edge_header(sheet.rows[start]):
            break
        if links := _matrix(sheet, start, options.header):
            if isinstance(options.weights, str):
                warn(
                    f"weights={options.weights!r} has no effect: the file is a matrix, whose "
                    "entries are the weights. Leave it out."
                )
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
        no_weight = np.isin(words.distinct, ["", "0"])[words.codes[table[:, column]]]
        words.require(
            a,
            filled[b] | no_weight,
            "{} has a weight but no second id. Fill it in, or delete the line if it is a total.",
        )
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


def _matrix(sheet: Sheet, start: int, header: bool | None) -> Links | None:
    """The matrix whose first row, of ids or of values, is row `start`, if there is one."""
    top, body = sheet.rows[start], sheet.below(start + 1)
    n, width, line = len(body.rows), len(body.rows[0]), sheet.lines[start]
    if len(top) == width == n + 1 and all(map(is_numeral, top)) and not header:
        return _bare_matrix(sheet.below(start), header)
    if header is False:
        return None
    names = [row[0] for row in body.rows]
    has_values = all(map(is_numeral, body.rows[0][1:]))
    if n >= 2 and width == n + 1 and len(top) in (n, n + 1):
        order = _column_order(names, top[-n:])
        if order is not None:
            return _entries(body, names, 1 + order)
        if n > 3:
            unmatched = [name for name in names if name not in top[-n:]] or names
            raise line_error(
                line,
                f"the matrix has no column for the rows {listing(unmatched)}, or has two. Label "
                "the rows and the columns with the same ids.",
            )
    is_square = len(top) == width == n and has_values and all(map(is_numeral, names))
    if is_square and top[0] and (n > 3 or _is_hollow_and_symmetric(body.rows)):
        return _entries(body, list(top), np.arange(n))
    is_labelled = len(set(names)) == n and len(set(names) & set(top[1:])) == min(n, len(top) - 1)
    if has_values and min(width, len(top)) > 2 and is_labelled and not all(map(is_numeral, top)):
        raise line_error(
            line,
            f"the matrix has {width - 1} columns but {n} rows. It must be square; remove any "
            "totals, or check whether the file is truncated.",
        )
    return None


def _bare_matrix(sheet: Sheet, header: bool | None) -> Links | None:
    """A square of numbers, with no labels."""
    rows = sheet.rows
    # Two or three numbered edges can also fill a square.
    if len(rows) < 3 or (len(rows) == 3 and not _is_hollow_and_symmetric(rows)):
        return None
    edge = rows[0][1:]
    could_be_ids = len(set(edge)) == len(edge) and all(map(str.isdigit, edge))
    is_repeated = sorted(edge) == sorted(row[0] for row in rows[1:])
    if header is None and could_be_ids and is_repeated and set(edge) != {"0", "1"}:
        raise line_error(
            sheet.lines[0],
            f"{listing(edge)} could be the ids of the columns or the first row's weights. Pass "
            "header=True or header=False.",
        )
    return _entries(sheet, None, np.arange(len(rows)))


def _column_order(rows: list[str], columns: Row) -> np.ndarray | None:
    """The column of each row's id. R renames columns to V1, V2, ... or to X and the id."""
    if list(columns) == [f"V{k + 1}" for k in range(len(rows))]:
        return np.arange(len(rows))
    spellings: list[Callable[[str], str]] = [str, loose_spelling]
    for spelling, prefix in product(spellings, ("", "X")):
        position = {spelling(name): k for k, name in enumerate(columns)}
        order = [position.get(spelling(x), position.get(spelling(prefix + x), -1)) for x in rows]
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


def _is_hollow_and_symmetric(rows: list[Row]) -> bool:
    columns = list(zip(*rows, strict=False))
    return rows == columns and not any(row[k].strip("0.,e+") for k, row in enumerate(rows))
