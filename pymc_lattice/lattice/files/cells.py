"""The cells of a delimited text file."""

import csv
import io
import re
from dataclasses import dataclass
from itertools import groupby, islice

import numpy as np
from numpy.typing import NDArray

from pymc_lattice._messages import quote
from pymc_lattice.lattice.files.text import line_error
from pymc_lattice.lattice.files.words import Words

# In order of preference: commas inside cells are common, tabs and semicolons are not.
_DELIMITERS = "\t;,|"
_SAMPLE_LINES = 60

# The garbage collector stops tracking tuples of text; millions of lists would slow it badly.
Row = tuple[str, ...]


@dataclass(frozen=True)
class Sheet:
    """The rows that are not blank, trimmed, and without their empty last cells."""

    rows: list[Row]
    lines: list[int]
    decimal_mark: str

    def below(self, count: int) -> "Sheet":
        """The sheet without its first `count` rows."""
        return Sheet(self.rows[count:], self.lines[count:], self.decimal_mark)

    def cells(self, width: int) -> tuple[Words, NDArray[np.intp]]:
        """The cells, with short rows padded by empty ones, and their positions as a table."""
        cells: list[str] = []
        for row, line in zip(self.rows, self.lines, strict=True):
            if len(row) > width:
                raise line_error(
                    line,
                    f"there are {len(row)} cells, not {width}: {quote(row[width])} has no column. "
                    "Put quotes round an id or a number that contains the separator.",
                )
            cells += row
            if len(row) < width:
                cells += [""] * (width - len(row))
        words = Words(cells, np.repeat(self.lines, width))
        return words, np.arange(len(cells)).reshape(-1, width)


def read_sheet(text: str) -> Sheet:
    """Split `text` at the delimiter that it declares or uses most steadily."""
    if declared := re.match(r'"?sep=([^\w\n"])"?(?=\n)', text, re.IGNORECASE):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = _delimiter(text)
    text = re.sub(r'" +(?=[,;\t|\n]|$)', '"', text) if '" ' in text else text
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    rows, lines = [], []
    line = 1
    try:
        for cells in reader:
            row = tuple(map(str.strip, cells))
            if row and not row[-1]:
                row = row[: _filled_length(row)]
            if row:
                rows.append(row)
                lines.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise line_error(line, f"the quotes do not pair up, or a cell is huge ({error}).") from None
    if not rows:
        raise line_error(1, "every cell is empty.")
    if not any(row[0] for row in rows):
        margin = min(len(row) - _filled_length(row[::-1]) for row in rows)
        rows = [row[margin:] for row in rows]
    return Sheet(rows, lines, "," if delimiter == ";" else ".")


def _filled_length(row: Row) -> int:
    return max((k + 1 for k, cell in enumerate(row) if cell), default=0)


def _delimiter(text: str) -> str:
    lines = islice(re.finditer(r"\S[^\n]*", text), _SAMPLE_LINES)
    sample = [re.sub(r'"[^"]*"', "x", line[0]).strip(" ") for line in lines]

    def longest_run(delimiter: str) -> int:
        runs = groupby(delimiter in line.rstrip("\t") for line in sample)
        return max((len(list(run)) for present, run in runs if present), default=0)

    best = max(_DELIMITERS, key=longest_run)
    return best if 3 * longest_run(best) >= min(longest_run(" "), 6) else " "
