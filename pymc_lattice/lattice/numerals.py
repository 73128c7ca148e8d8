"""Numbers that were stored as text."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_NUMERAL = re.compile(r"[+-]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def is_numeral(text: str) -> bool:
    """Whether `text` is a number, with a decimal point or a decimal comma."""
    return _NUMERAL.fullmatch(text) is not None


def parse_numerals(
    texts: Sequence[str], usual_mark: str | None
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """The value of each text, NaN if it has none, and which of the values are in doubt.

    ``1,234`` may be a thousand times what it seems. It is trusted if its mark is the usual one
    or is plainly a decimal mark elsewhere, and the other mark is not.
    """
    values = np.array([float(t.replace(",", ".")) if is_numeral(t) else np.nan for t in texts])
    grouped = np.array([_GROUPED.fullmatch(text) is not None for text in texts], dtype=bool)
    marked = {
        mark: np.array([mark in text for text in texts], dtype=bool) & ~np.isnan(values)
        for mark in ".,"
    }
    proven: set[str | None] = {mark for mark in marked if (marked[mark] & ~grouped).any()}
    proven = proven or {usual_mark}
    doubtful = np.zeros(len(values), dtype=bool)
    for mark in marked:
        if proven != {mark}:
            doubtful |= marked[mark] & grouped
    return values, doubtful
