"""Telling a table's header from the title above it and from its first row of data."""

import re
from collections.abc import Sequence

import pandas as pd

from pymc_lattice._messages import listing
from pymc_lattice.lattice.files.cells import Row, Sheet
from pymc_lattice.lattice.files.column_names import parse_name, plain, usual_ends
from pymc_lattice.lattice.files.links import Options
from pymc_lattice.lattice.files.table import Table
from pymc_lattice.lattice.files.text import MAX_TITLE_LINES, line_error
from pymc_lattice.lattice.ids import find_ids
from pymc_lattice.lattice.numerals import is_numeral


def split_header(sheet: Sheet, options: Options) -> Table:
    """The rows of data, under their header if they have one."""
    named = [plain(column) for column in options.columns or () if isinstance(column, str)]
    start = _title_length(sheet, named)
    body = sheet.below(start + 1)
    first, line = sheet.rows[start], sheet.lines[start]
    has_header = options.header
    if has_header is None:
        has_header = bool(named) or _is_header(first, body.rows, options.ids)
    if has_header is None:
        raise line_error(
            line,
            f"{listing(first)} could be a header or an edge. Pass header=True or header=False, "
            "or name the columns source and target.",
        )
    if not has_header:
        while start and _is_isolate(sheet.rows[start - 1], first):
            start -= 1
        return Table((), sheet.below(start), sheet.lines[start])
    if not body.rows:
        raise line_error(line, "there are no edges below the header.")
    if sheet.is_quoted and max(map(len, body.rows)) == len(first) + 1:
        # R's write.table gives its row labels no cell in the header.
        labels = {row[0] for row in body.rows}
        if len(labels) == len(body.rows) and all(map(str.isdigit, labels)):
            first = ("", *first)
    if sum(len(cell) > 1 for cell in first) > 1 and first in body.rows:
        raise line_error(body.lines[body.rows.index(first)], "the header is repeated. Delete it.")
    return Table(first, body, line)


def is_edge_header(row: Row) -> bool:
    """Whether `row` names both ends of an edge, in words that are unlikely to be ids."""
    is_pair = len(row) == 2 and _names_a_neighbour(row) and all(map(str.isalpha, row))
    return is_pair or usual_ends(tuple(cell for cell in row if len(cell) > 1)) is not None


def _title_length(sheet: Sheet, named: list[str]) -> int:
    """The number of rows above the header, or above the first edge."""
    top = sheet.rows[:MAX_TITLE_LINES]
    for k, row in enumerate(top):
        if named and set(named) <= set(map(plain, row)):
            return k
    for k, row in enumerate(top):
        if len(row) < 2 or (row[0].startswith("#") and " " in row[0] and not usual_ends(row)):
            continue
        # A title may contain the delimiter. The row under it then looks more like a header.
        for later in range(k + 1, min(k + 4, len(top))):
            is_header = is_edge_header(top[later]) or usual_ends(top[later][:2])
            if (is_header or _names_a_neighbour(top[later])) and all(map(_is_prose, top[k:later])):
                return later
        return k
    raise line_error(
        sheet.lines[0],
        "there is only one column. Separate the two ids of an edge by a comma, semicolon or tab.",
    )


def _is_header(row: Row, below: Sequence[Row], ids: pd.Index | None) -> bool | None:
    """Whether `row` names the columns, or None if there is no telling."""
    numerals = [cell for cell in row if is_numeral(cell)]
    if len(row) > 2 and is_edge_header(row) and not is_numeral(row[2]):
        return True
    if not row[0] and (not numerals or numerals == [str(k) for k in range(len(row) - 1)]):
        return True
    if len(numerals) > 1 or (numerals and len(row) > 2):
        return None if _names_a_neighbour(row) or _counts_columns(row) else False
    tops = [k for k, cell in enumerate(row) if _tops_numbers(cell, k, below)]
    if len(row) > 2 and tops and (tops[-1] > 1 or len(tops) > 1):
        return True
    cells = {cell for other in below for cell in other} - {""}
    in_use = [cell in cells for cell in row]
    if ids is not None and not any(in_use) and (find_ids(ids, pd.Index(list(row))) < 0).all():
        return True
    words = [cell for cell in row if parse_name(cell).is_familiar]
    if words[:2] == list(row[:2]) or sum(len(word) > 1 for word in words) > 1:
        if cells.isdisjoint(words) and not set(map(_shape, words)) <= set(map(_shape, cells)):
            return True
        if usual_ends(row):
            # It makes no difference if the same edge is listed further down.
            return True if any(sorted(other[:2]) == sorted(row[:2]) for other in below) else None
    if not any(in_use) and any(word.isalpha() and parse_name(word).is_code for word in words):
        return True
    if any(in_use[:2]) or sum(in_use) > 1 or ids is not None:
        return False
    return True if len(tops) > 1 else None


def _tops_numbers(cell: str, k: int, below: Sequence[Row]) -> bool:
    """Whether `cell` is a word at the top of a column of numbers."""
    column = [row[k] for row in below[:200] if len(row) > k and row[k]]
    return bool(column) and all(map(is_numeral, column)) and bool(re.match(r"\D", cell))


def _counts_columns(row: Row) -> bool:
    return parse_name(row[0]).is_familiar and list(row[1:3]) in (["0", "1"], ["1", "2"])


def _names_a_neighbour(row: Row) -> bool:
    names = [name for name in map(parse_name, row) if name.is_familiar]
    return len(names) > 1 and any(name.is_second_end for name in names)


def _is_isolate(row: Row, edge: Row) -> bool:
    """A lone word above headerless edges is an isolate, unless it is unlike their ids."""
    is_like = is_numeral(row[0]) or not all(map(is_numeral, edge))
    return len(row) == 1 and " " not in row[0] and is_like


def _is_prose(row: Row) -> bool:
    is_phrase = len(row) == 1 or any(not cell or " " in cell or ":" in cell for cell in row)
    return is_phrase and not usual_ends(row)


def _shape(name: str) -> str:
    """What ids of one scheme have in common: 'area 7' is like 'area 12', and 'a' like 'b'."""
    return re.sub(r"\d+", "0", re.sub(r"(?<![a-z])[a-z](?![a-z])", "x", name.lower()))
