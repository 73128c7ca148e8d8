"""A table's cells, column by column."""

from collections.abc import Sequence
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lattice._messages import quote
from pymc_lattice.lattice.files.cells import Row, Sheet
from pymc_lattice.lattice.files.column_names import parse_name
from pymc_lattice.lattice.files.text import line_error
from pymc_lattice.lattice.files.words import Words
from pymc_lattice.lattice.numerals import is_numeral

Codes = NDArray[np.intp]
BLANK = 0
_SAMPLE = 200


class Table:
    """Rows of any length under a header, which may be empty. Each cell is a code for its text.

    Short rows are not padded, since one long row would make that quadratic.
    """

    def __init__(self, header: Row, body: Sheet, line: int) -> None:
        self.header, self.body, self.line = header, body, line
        self.lines = np.array(body.lines)
        self.lengths = np.fromiter(map(len, body.rows), np.intp, len(body.rows))
        self.width = max(len(header), int(self.lengths.max()), 2)
        self.names = [parse_name(cell) for cell in header + ("",) * (self.width - len(header))]
        cells = ["", *chain.from_iterable(body.rows)]
        self.words = Words(cells, np.r_[line, np.repeat(self.lines, self.lengths)])
        self.texts = self.words.distinct
        self._starts = 1 + np.cumsum(self.lengths) - self.lengths
        self._columns: dict[int, Codes] = {}
        self._values: dict[int, Codes] = {}

    def __len__(self) -> int:
        return len(self.lines)

    def positions(self, k: int) -> NDArray[np.intp]:
        """Where each cell of a column is among `words`."""
        return np.where(self.lengths > k, self._starts + k, 0)

    def column(self, k: int) -> Codes:
        if k not in self._columns:
            self._columns[k] = self.words.codes[self.positions(k)]
        return self._columns[k]

    def values(self, k: int) -> Codes:
        """The distinct cells of a column that are not blank."""
        if k not in self._values:
            self._values[k] = pd.unique(self.column(k)[self.column(k) != BLANK])
        return self._values[k]

    def sample(self, k: int) -> list[str]:
        """The text of a column's first distinct cells."""
        return self.texts[self.values(k)[:_SAMPLE]].tolist()

    @cached_property
    def filled(self) -> tuple[NDArray[np.intp], NDArray[np.intp], Codes]:
        """The row, column and code of each cell that is not blank."""
        rows = np.repeat(np.arange(len(self)), self.lengths)
        kept = np.flatnonzero(self.words.codes[1:] != BLANK)
        return rows[kept], kept + 1 - self._starts[rows[kept]], self.words.codes[kept + 1]

    def cells(self, columns: Sequence[int]) -> tuple[NDArray[np.intp], Codes]:
        """The row and code of each cell in `columns` that is not blank."""
        if len(columns) == 1:
            rows = np.flatnonzero(self.column(columns[0]) != BLANK)
            return rows, self.column(columns[0])[rows]
        rows, owners, codes = self.filled
        wanted = np.isin(owners, columns)
        return rows[wanted], codes[wanted]

    def is_unique(self, k: int) -> bool:
        return len(self.values(k)) == len(self)

    def is_numeric(self, k: int) -> bool:
        return all(map(is_numeral, self.sample(k)))

    def is_counter(self, k: int) -> bool:
        """Whether a column numbers the rows, from 0 or 1."""
        first = self.texts[self.column(k)[0]]
        if first not in ("0", "1") or not self.is_unique(k):
            return False
        return self.sample(k) == [str(int(first) + n) for n in range(min(len(self), _SAMPLE))]

    def labels_rows(self, k: int) -> bool:
        """Whether the header calls a column the rows' labels. pandas and R give it no name."""
        name = self.names[k]
        return k < len(self.header) and (name.is_row_label or not name.words) and self.is_unique(k)

    def label(self, k: int) -> str | int:
        """How `columns=` would refer to a column."""
        is_named = k < len(self.header) and self.header.count(self.header[k]) == 1
        return self.header[k] if is_named and self.header[k] else k

    def require_width(self, width: int) -> None:
        """Refuse a row with more cells than `width`."""
        if (self.lengths > width).any():
            k = (self.lengths > width).argmax()
            row = self.body.rows[k]
            raise line_error(
                self.lines[k],
                f"there are {len(row)} cells, not {width}: {quote(row[width])} has no column. "
                "Put quotes round an id or a number that contains the separator.",
            )
