"""Telling an edge list's header from its first edge, and finding its columns."""

import re
from itertools import islice

import pandas as pd

from pymc_lattice._messages import listing
from pymc_lattice.lattice.files.cells import Row, Sheet
from pymc_lattice.lattice.files.links import Options
from pymc_lattice.lattice.files.text import MAX_TITLE_LINES, line_error
from pymc_lattice.lattice.ids import find_ids
from pymc_lattice.lattice.numerals import is_numeral

_END_COLUMNS = [
    ("source", "target"),
    ("from", "to"),
    ("focal", "neighbor"),
    ("focal", "neighbour"),
    ("origin", "destination"),
    ("node1", "node2"),
    ("a", "b"),
    ("i", "j"),
]
_WEIGHT_COLUMNS = ("weight", "weights", "w", "wt", "wij")
_HEADER_WORD = re.compile(
    r"(?:source|target|from|to|focal|neighbou?rs?|nbr?|adj(?:acent)?|origin|dest(?:ination)?|src"
    r"|dst|node|area|region|county|district|tract|site|fips|geo|code|name|id|left|right|var|col)"
    r"{1,3}[a-z]?|[a-z]"
)


def split_header(sheet: Sheet, options: Options) -> tuple[Row | None, Sheet]:
    """The header's cells, or None if there is none, and the rows of edges."""
    start = _title_length(sheet)
    body = sheet.below(start + 1)
    first, line = sheet.rows[start], sheet.lines[start]
    has_header = _is_header(first, body, options.ids) if options.header is None else options.header
    if has_header is None:
        raise line_error(
            line,
            f"{listing(first)} could be a header or an edge. Pass header=True or header=False, "
            "or name the columns source and target.",
        )
    if not has_header:
        # A lone word above headerless edges is an isolate; only a phrase is taken for a title.
        while start and " " not in sheet.rows[start - 1][0] and len(sheet.rows[start - 1]) == 1:
            start -= 1
        return None, sheet.below(start)
    if not body.rows:
        raise line_error(line, "there are no edges below the header.")
    return first, body


def is_edge_header(row: Row) -> bool:
    """Whether `row` names both ends of an edge, in words that are unlikely to be ids."""
    return _names_ends(tuple(cell for cell in row if len(cell) > 1))


def end_columns(header: Row | None, width: int, line: int) -> list[int]:
    """The two columns that hold the ends of each edge."""
    names = [_plain(cell) for cell in header or []]
    for pair in _END_COLUMNS:
        if all(names.count(name) == 1 for name in pair):
            return [names.index(name) for name in pair]
    # pandas and R write their row labels first, under an empty name.
    others = [k for k, name in enumerate(names) if name and name not in _WEIGHT_COLUMNS]
    others = others if header else list(range(width))
    if len(others) not in (2, 3):
        raise line_error(
            line,
            "this is neither an edge list (source, target and perhaps weight) nor a square "
            "matrix with the same ids on its rows and columns. Name the columns, or check "
            "whether the file is truncated.",
        )
    return others[:2]


def weight_column(
    header: Row | None, ends: list[int], body: Sheet, choice: bool | str | None, line: int
) -> int | None:
    """The column of weights, if there is one to use."""
    if choice is False:
        return None
    if header is None and not isinstance(choice, str):
        return 2 if choice or len(body.rows[0]) > 2 else None
    header = header or ()
    wanted = (_plain(choice),) if isinstance(choice, str) else _WEIGHT_COLUMNS
    others = [k for k, cell in enumerate(header) if cell and k not in ends]
    named = [k for k in others if _plain(header[k]) in wanted]
    if len(named) == 1:
        return named[0]
    numeric = [k for k in others if any(k < len(row) and is_numeral(row[k]) for row in body.rows)]
    if choice is True and len(numeric) == 1:
        return numeric[0]
    if choice is None and not numeric:
        return None
    raise line_error(
        line,
        f"it is not clear which of the columns {listing(header, 10)} holds weights, if any. "
        "Pass weights='its name', or weights=False for 0/1 neighbours.",
    )


def _title_length(sheet: Sheet) -> int:
    """The number of rows above the header, or above the first edge."""
    top = sheet.rows[:MAX_TITLE_LINES]
    for k, row in enumerate(top):
        if len(row) < 2 or (row[0].startswith("#") and " " in row[0] and not _names_ends(row)):
            continue
        # A title may contain the delimiter. The row under it then looks more like a header.
        for later in range(k + 1, min(k + 4, len(top))):
            is_header = is_edge_header(top[later]) or _names_ends(top[later][:2])
            if is_header and all(_is_prose(above) for above in top[k:later]):
                return later
        return k
    raise line_error(
        sheet.lines[0],
        "there is only one column. Separate the two ids of an edge by a comma, semicolon or tab.",
    )


def _is_header(row: Row, body: Sheet, ids: pd.Index | None) -> bool | None:
    """Whether `row` names the columns, or None if there is no telling."""
    if len(row) > 2 and is_numeral(row[2]):
        return False
    if len(row) > 2 and is_edge_header(row):
        return True
    below = [other[2] for other in islice(body.rows, 20) if len(other) > 2]
    if not row[0] or (len(row) > 2 and below and all(map(is_numeral, below))):
        return True
    pair = row[:2]
    if ids is not None and (find_ids(ids, pd.Index(list(pair))) < 0).all():
        return True
    names = {cell for other in body.rows for cell in other[:2]} - {""}
    in_use = any(cell in names for cell in pair)
    if all(_HEADER_WORD.fullmatch(re.sub(r"[\W\d_]", "", cell.lower())) for cell in pair):
        shapes = set(map(_shape, names))
        if any(_shape(cell) not in shapes for cell in pair) and not in_use:
            return True
        if _names_ends(row):
            # It makes no difference if the same edge is listed further down.
            return True if any(sorted(other[:2]) == sorted(pair) for other in body.rows) else None
    if in_use or ids is not None or all(map(is_numeral, pair)):
        return False
    if names and all(map(is_numeral, names)) and not any(map(is_numeral, pair)):
        return True
    return None


def _names_ends(row: Row) -> bool:
    names = {_plain(cell) for cell in row}
    return any(names.issuperset(pair) for pair in _END_COLUMNS)


def _is_prose(row: Row) -> bool:
    is_phrase = len(row) == 1 or any(not cell or " " in cell or ":" in cell for cell in row)
    return is_phrase and not _names_ends(row)


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _shape(name: str) -> str:
    """What ids of one scheme have in common: 'area 7' is like 'area 12', and 'a' like 'b'."""
    return re.sub(r"\d+", "0", re.sub(r"(?<![a-z])[a-z](?![a-z])", "x", name.lower()))
