"""Rows of a table that may be notes, and not sites."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lattice._messages import quote
from pymc_lattice.lattice.files.pairing import Pairing
from pymc_lattice.lattice.files.text import line_error
from pymc_lattice.lattice.ids import find_ids
from pymc_lattice.lattice.numerals import is_numeral

_SIGN_OF_A_NOTE = re.compile(r"[:*#=©†]|^\W|\.$|^(?:totals?|notes?|sources?|end)\b", re.IGNORECASE)
_CODE = re.compile(r"\S*[0-9]\S*")


def note_rows(ends: Pairing, ids: pd.Index | None) -> NDArray[np.bool_]:
    """The rows to pass over. Only `ids` can show which, so without them a likely note is refused.

    A note names nothing that another row does, and its text is unlike the other ids.
    """
    is_note = np.zeros(len(ends.table), bool)
    has_link = np.isin(np.arange(len(is_note)), ends.rows[ends.first != ends.second])
    is_sure = _are_tied(ends)
    is_sure = is_sure if (is_sure & has_link).any() else has_link
    if is_sure.all() or not is_sure.any():
        return is_note
    known = np.unique(np.r_[ends.sites[is_sure], ends.second[is_sure[ends.rows]]])
    usual = _Usual(ends.texts[known].tolist())
    # One cell below the last edge is where a note goes, so an isolate there needs more evidence.
    is_bare = (ends.table.lengths == 1) & (not _vouches_for_last_rows(ends))
    is_bare[: np.flatnonzero(is_sure | has_link)[-1]] = False
    for row in np.flatnonzero(~is_sure):
        text = ends.texts[ends.sites[row]]
        if not (usual.excludes(text) or (is_bare[row] and not usual.has_scheme_of(text))):
            continue
        if ids is None:
            raise line_error(
                ends.table.lines[row],
                f"{quote(text)} is on no other line, and could be a site or a note. Delete the "
                "line if it is a note, or pass every id as ids=.",
            )
        named = [text, *ends.texts[ends.second[ends.rows == row]]]
        is_note[row] = not is_numeral(text) and (find_ids(ids, pd.Index(named)) < 0).all()
    return is_note


def _are_tied(ends: Pairing) -> NDArray[np.bool_]:
    """Which rows name an id that is named elsewhere too."""
    is_repeated = np.bincount(np.r_[ends.sites, ends.second], minlength=len(ends.texts)) > 1
    is_tied = is_repeated[ends.sites]
    # The number in a last row of totals may well be an id.
    is_tied[ends.rows[is_repeated[ends.second] & (ends.rows < len(is_tied) - 1)]] = True
    return is_tied


def _vouches_for_last_rows(ends: Pairing) -> bool:
    """Whether R quoted every row, or the rows list the sites in alphabetical order."""
    return ends.table.body.is_quoted or (
        ends.has_one_row_per_site and pd.Index(ends.texts[ends.sites]).is_monotonic_increasing
    )


class _Usual:
    """What the ids of a table have in common."""

    def __init__(self, texts: list[str]) -> None:
        self._are_codes = all(map(_CODE.fullmatch, texts))
        self._lengths = set(map(len, texts))
        self._most_words = max(len(text.split()) for text in texts)
        self._signs = {x.lower() for text in texts for x in _SIGN_OF_A_NOTE.findall(text)}

    def excludes(self, text: str) -> bool:
        """Whether the text is plainly of another kind."""
        return (
            (self._are_codes and not _CODE.fullmatch(text))
            or len(text.split()) > self._most_words + 2
            or not {x.lower() for x in _SIGN_OF_A_NOTE.findall(text)} <= self._signs
        )

    def has_scheme_of(self, text: str) -> bool:
        """Whether the ids follow a scheme, which the text follows too."""
        return self._are_codes or self._lengths == {len(text)}
