"""Files of words separated by white space."""

import re
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lattice._messages import quote
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.files.text import MAX_TITLE_LINES, line_error, require_within_limits
from pymc_lattice.lattice.numerals import is_numeral, parse_numerals

_OTHER_SPACE = re.compile(r"[^\S\n]")
_LINE = re.compile(r"\S[^\n]*")
_MOST_DIGITS = 18
_LOGICAL = {"true": "1", "false": "0"}


class Words:
    """Words with their line numbers. Each distinct word is stored, and parsed, once."""

    def __init__(self, words: list[str], lines: NDArray[np.intp]) -> None:
        self.codes, self.distinct = pd.factorize(np.array(words, dtype=object))
        self.lines = lines

    @classmethod
    def split(cls, text: str, first_line: int) -> "Words":
        """The words of `text`, which begins on line `first_line` of its file."""
        if not text.isascii():
            text = _OTHER_SPACE.sub(" ", text)
        data = np.frombuffer(b" " + text.encode(errors="replace"), dtype=np.uint8)
        space = data <= ord(" ")
        starts = np.flatnonzero(space[:-1] & ~space[1:]) + 1
        ends = np.searchsorted(starts, np.flatnonzero(data == ord("\n")))
        lengths = np.diff(ends, prepend=0, append=len(starts))
        lines = np.repeat(first_line + np.arange(len(lengths)), lengths)
        return cls(text.split(), lines)

    def __len__(self) -> int:
        return len(self.codes)

    def error(self, position: int | np.integer, message: str) -> GraphError:
        """An error about one word, which takes the place of ``{}`` in `message`."""
        word = quote(self.distinct[self.codes[position]])
        return line_error(self.lines[position], message.replace("{}", word, 1))

    def require(self, positions: NDArray[np.intp], good: NDArray[np.bool_], message: str) -> None:
        """Raise an error about the first of the words at `positions` that is not good."""
        if not good.all():
            raise self.error(positions.flat[good.argmin()], message)

    @cached_property
    def counts(self) -> NDArray[np.int64]:
        """Each word as a whole number, or -1."""
        return np.fromiter(map(parse_count, self.distinct), dtype=np.int64)[self.codes]

    @cached_property
    def starts_line(self) -> NDArray[np.bool_]:
        """Whether each word is the first on its line."""
        return np.diff(self.lines, prepend=0) > 0

    def weights(self, positions: NDArray[np.intp], usual_mark: str = ".") -> NDArray[np.float64]:
        """The words at `positions` as numbers."""
        codes, used = pd.factorize(self.codes[positions].ravel())
        texts = [_LOGICAL.get(text.lower(), text) for text in self.distinct[used].tolist()]
        values, doubtful = parse_numerals(texts, usual_mark)
        self.require(
            positions,
            ~np.isnan(values)[codes],
            "the weight {} is not a number. Write a plain number, and 0 for non-neighbours.",
        )
        self.require(
            positions,
            ~doubtful[codes],
            "the weight {} is ambiguous: its mark may separate decimals or thousands. Write it "
            "without thousands separators, or with a fourth decimal.",
        )
        return values[codes].reshape(positions.shape)

    def table(self, width: int, layout: str) -> NDArray[np.intp]:
        """The positions of the words, one line per row, where every line must be like `layout`."""
        starts = np.flatnonzero(self.starts_line)
        self.require(
            starts,
            np.diff(starts, append=len(self)) == width,
            f"expected '{layout}' on the line that begins {{}}. The file may be cut short, or an "
            "id may contain a space.",
        )
        return np.arange(len(self)).reshape(-1, width)

    def records(self, n: int, *, own_lines: bool) -> tuple[NDArray[np.intp], ...]:
        """Walk `n` records of the form: node, count, that many neighbours.

        Returns the position of each node, and the position and record of each neighbour.
        """
        size, count_at = len(self), self.counts.item
        found, position = [], 0
        for _ in range(n):
            if position + 1 >= size or (count := count_at(position + 1)) < 0:
                break
            found.append(position)
            position += 2 + count
        heads = np.array(found, dtype=np.intp)
        complete = len(heads) == n and position == size
        if own_lines or (not complete and self.starts_line.sum() > 1):
            self._require_aligned(np.append(heads, position) if position < size else heads)
        if not complete:
            raise self._incomplete(n, len(heads), position)
        is_neighbour = np.ones(size, dtype=bool)
        is_neighbour[heads] = is_neighbour[heads + 1] = False
        owners = np.repeat(np.arange(n), self.counts[heads + 1])
        return heads, np.flatnonzero(is_neighbour), owners

    def _require_aligned(self, heads: NDArray[np.intp]) -> None:
        self.require(
            heads[:-1],
            self.starts_line[heads[1:]],
            "node {} does not list as many neighbours as its count says. Correct the count or "
            "the list; an id cannot contain a space.",
        )

    def _incomplete(self, n: int, found: int, position: int) -> GraphError:
        if found == n and position < len(self):
            return self.error(position, f"{{}} follows the last of the header's {n:,} nodes.")
        if position + 1 < len(self):
            return self.error(
                position + 1,
                "expected a count of neighbours, not {}. An id cannot contain a space.",
            )
        return line_error(
            self.lines[-1],
            f"the file ends after {found - (position > len(self)):,} of the header's {n:,} nodes. "
            "It is truncated, or the header is wrong.",
        )


def is_weight(word: str) -> bool:
    """Whether a word is a number, TRUE or FALSE."""
    return is_numeral(word) or word.lower() in _LOGICAL


def parse_count(word: str) -> int:
    """The value of a word of digits, or -1. R writes 100000 as ``1e+05``."""
    if word.isdigit() and word.isascii():
        return int(word) if len(word) <= _MOST_DIGITS else 10**_MOST_DIGITS
    if "e+" in word and re.fullmatch(r"[1-9]e\+0[0-9]", word):
        return int(float(word))
    return -1


def find_header(text: str, pattern: str, expected: str) -> tuple[int, int, str]:
    """The number of nodes that the header states, its line number, and the text after it.

    `pattern` has one group, the number. Titles above the header are passed over.
    """
    for _, line in zip(range(MAX_TITLE_LINES), _LINE.finditer(text), strict=False):
        number = text.count("\n", 0, line.start()) + 1
        header = re.match(pattern, line[0])
        if header and (n := parse_count(header[1])) >= 0:
            require_within_limits(number, n)
            body = text[line.start() + header.end() :]
            if not body or body.isspace():
                raise line_error(number, "nothing follows the header. The file is truncated.")
            return n, number, body
        if not any(map(str.isalpha, line[0])) and not line[0].startswith(("#", "%", "-", "=")):
            raise line_error(number, f"expected the header, {expected}, not {quote(line[0])}.")
    raise line_error(1, f"there is no header. The file must begin with {expected}.")
