"""The cells of a delimited text file."""

import csv
import io
import re
from dataclasses import dataclass, replace
from itertools import groupby, islice

from pymc_lattice.lattice.files.text import line_error

# In order of preference: commas inside cells are common, tabs and semicolons are not.
_DELIMITERS = "\t;,|"
_SAMPLE_LINES = 60
_QUOTED = re.compile(r'"[^"]*"')
_NEEDLESS_QUOTES = re.compile(r'\s*"[^",;|]*"(?!")')
_BARE_TEXT = re.compile(r"\b(?!(?:NA|TRUE|FALSE)\b)[^\W\d]")

# The garbage collector stops tracking tuples of text; millions of lists would slow it badly.
Row = tuple[str, ...]


@dataclass(frozen=True)
class Sheet:
    """The rows that are not blank, trimmed, and without their empty last cells.

    `is_quoted` says that all text was in quotes, as R writes it.
    """

    rows: list[Row]
    lines: list[int]
    decimal_mark: str
    is_quoted: bool = False

    def below(self, count: int) -> "Sheet":
        """The sheet without its first `count` rows."""
        return replace(self, rows=self.rows[count:], lines=self.lines[count:])


def read_sheet(text: str) -> Sheet:
    """Split `text` at the delimiter that it declares or uses most steadily."""
    if declared := re.match(r'"?sep=([^\w\n"])"?(?=\n)', text, re.IGNORECASE):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = _delimiter(text)
    text = re.sub(r'" +(?=[,;\t|\n]|$)', '"', text) if '" ' in text else text
    is_quoted = _quotes_all_text(text, delimiter)
    if is_quoted and "NA" in text:
        text = re.sub(r'("[^"]*")|\bNA\b', lambda found: found[1] or '""', text)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    may_have_spaces = not text.isascii() or any(x in text for x in ' \t"' if x != delimiter)
    rows, lines = [], []
    line = 1
    try:
        for cells in reader:
            row = tuple(map(str.strip, cells) if may_have_spaces else cells)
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
    return Sheet(rows, lines, "," if delimiter == ";" else ".", is_quoted)


def _quotes_all_text(text: str, delimiter: str) -> bool:
    """Whether quotes set text apart from numbers and NA, and are not just there for a comma."""
    start = text.rfind("\n", 0, max(text.find('"'), 0)) + 1
    is_first_row = delimiter == " " or delimiter not in text[:start]
    if not (is_first_row and _NEEDLESS_QUOTES.match(text, start)):
        return False
    return _BARE_TEXT.search(_QUOTED.sub(" ", text[start:])) is None


def _filled_length(row: Row) -> int:
    return max((k + 1 for k, cell in enumerate(row) if cell), default=0)


def _delimiter(text: str) -> str:
    lines = islice(re.finditer(r"\S[^\n]*", text), _SAMPLE_LINES)
    sample = [_QUOTED.sub("x", line[0]).strip(" ") for line in lines]

    def longest_run(delimiter: str) -> int:
        runs = groupby(delimiter in line.rstrip("\t") for line in sample)
        return max((len(list(run)) for present, run in runs if present), default=0)

    def is_steady(delimiter: str) -> bool:
        # A mark before a space is more likely punctuation, and a tab is never within a cell.
        counts = {line.count(delimiter) - line.count(f"{delimiter} ") for line in sample}
        return delimiter == "\t" or (len(counts) == 1 and 0 not in counts)

    best = max(_DELIMITERS, key=lambda delimiter: (longest_run(delimiter), is_steady(delimiter)))
    return best if 3 * longest_run(best) >= min(longest_run(" "), 6) else " "
