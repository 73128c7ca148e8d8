"""The links that a table would hold, if certain columns were its ends."""

import re
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lattice.lattice.files.links import Options
from pymc_lattice.lattice.files.neighbour_cells import is_separated, separator_of, split_cell
from pymc_lattice.lattice.files.table import BLANK, Codes, Table

MISSING = ["NA", "N/A", "#N/A", "<NA>", "NaN", "nan", "None", "NULL", "null", "<Null>", ".", "-"]
_PADDING = ["0", "-1", "-9", "-99", "-999", "-9999"]


class Pairing:
    """A column of sites, and one or more columns of their neighbours.

    Link k is on row ``rows[k]``, from ``texts[first[k]]`` to ``texts[second[k]]``.
    `doubt` holds a row and a cell that might be read in two ways, and the reason.
    """

    def __init__(
        self, table: Table, site: int, neighbours: tuple[int, ...], options: Options
    ) -> None:
        self._allows_loops = options.drop_diagonal
        self.table, self.site, self.neighbours = table, site, neighbours
        self.columns = (site, *neighbours)
        self.names = [table.names[k] for k in self.columns]
        self.texts, self.sites = table.texts, table.column(site)
        self.rows, self.second = table.cells(neighbours)
        self.is_list = len(neighbours) > 1
        self.doubt: tuple[int, str, str] | None = None
        if (self.sites == BLANK).any():
            self._fill_down()
        if self._strangers().size:
            self._split_cells(options.ids)
            self._undo_floats()
            self._drop_fillers(options.ids)

    @property
    def first(self) -> Codes:
        return self.sites[self.rows]

    @property
    def has_one_row_per_site(self) -> bool:
        """Whether a row lists a site's neighbours, of which there may be none, or is an edge."""
        table = self.table
        name, is_unique = self.names[1], table.is_unique(self.site)
        is_unnamed = table.width > 2 and not name.is_second_end
        return self.is_list or (
            is_unique and (name.is_plural or name.is_one_of_several or is_unnamed)
        )

    @property
    def has_edges(self) -> bool:
        return bool((self.first != self.second).any())

    @cached_property
    def n_ids(self) -> int:
        return int((self._has(self.sites) | self._has(self.second)).sum())

    @cached_property
    def n_shared(self) -> int:
        """The number of ids that are both a site and a neighbour."""
        return int((self._has(self.sites) & self._has(self.second)).sum())

    @property
    def overlap(self) -> float:
        return self.n_shared / max(self.n_ids, 1)

    @cached_property
    def is_mirrored(self) -> bool:
        """Whether every link is listed in both directions. Separate pairs may be so by chance."""
        return len(self.rows) > self.n_ids and _is_mirrored(self.first, self.second)

    @cached_property
    def has_repeats(self) -> bool:
        """Whether a link is listed twice, or a site has two lists."""
        has_two_lists = self.is_list and not self.table.is_unique(self.site)
        return has_two_lists or pd.Index(self.first * len(self.texts) + self.second).has_duplicates

    @cached_property
    def is_sound(self) -> bool:
        """Whether no link is repeated, lacks its site, or is a loop on a site that has others."""
        first, second = self.first, self.second
        is_loop = first == second
        is_linked = self._has(first[~is_loop]) | self._has(second[~is_loop])
        has_loops = is_linked[first[is_loop]].any() and not self._allows_loops
        return not (has_loops or self.has_repeats or (first == BLANK).any())

    def _has(self, codes: Codes) -> NDArray[np.bool_]:
        found = np.zeros(len(self.texts), dtype=bool)
        found[codes] = True
        found[BLANK] = False
        return found

    def _strangers(self) -> Codes:
        """The neighbours that are not in the column of sites."""
        return np.flatnonzero(self._has(self.second) & ~self._has(self.sites))

    def _fill_down(self) -> None:
        """A site may be written on the first of its rows only, if the links bear that out."""
        latest = np.maximum.accumulate(np.where(self.sites != BLANK, np.arange(len(self.sites)), 0))
        sites = self.sites[latest]
        first = sites[self.rows]
        lists_itself = self._has(first[first == self.second])[sites].all()
        if lists_itself or _is_mirrored(first, self.second):
            self.sites = sites

    def _split_cells(self, ids: pd.Index | None) -> None:
        strangers = self._strangers()
        cells = self.texts[strangers].tolist()
        if not is_separated("".join(cells)):
            return
        known = set(self.texts[self._has(self.sites)]).union(() if ids is None else map(str, ids))
        is_plural = self.names[1].is_plural
        separator, unclear = separator_of([x for x in cells if x not in known], known, is_plural)
        if unclear is not None:
            self._note_doubt(
                strangers[cells.index(unclear)],
                "could be one id or several. Separate neighbours by a mark that no id contains, "
                "such as a semicolon, or pass every id as ids=.",
            )
        if separator is None:
            return
        lists = [
            [cell] if cell in known else split_cell(cell, separator)
            for cell in self.texts[self.second].tolist()
        ]
        self.rows = np.repeat(self.rows, list(map(len, lists)))
        self._rename(np.arange(len(self.rows)), list(chain.from_iterable(lists)))
        self.is_list = True

    def _undo_floats(self) -> None:
        """A gap makes pandas write the rest of a column of codes as floats."""
        if not self.is_list and len(self.rows) == len(self.sites):
            return
        floats = [k for k in self._strangers() if re.fullmatch(r"-?[0-9]+\.0", self.texts[k])]
        sites = self.texts[self._has(self.sites)].tolist() if floats else []
        spellings = {site.lstrip("0") or "0": site for site in sites if site.isdigit()}
        if floats and len(spellings) == len(sites):
            links = np.flatnonzero(np.isin(self.second, floats))
            numbers = [text[:-2] for text in self.texts[self.second[links]]]
            self._rename(links, [spellings.get(number, number) for number in numbers])

    def _rename(self, links: NDArray[np.intp], texts: list[str]) -> None:
        known = len(self.texts)
        codes, self.texts = pd.factorize(np.r_[self.texts, np.array(texts, dtype=object)])
        self.second = np.resize(self.second, len(self.rows))
        self.second[links] = codes[known:]

    def _drop_fillers(self, ids: pd.Index | None) -> None:
        """Drop what stands for no neighbour, such as NA or 0, unless it may be an id."""
        strangers = self._strangers()
        for code in strangers[pd.Index(self.texts[strangers], object).isin(MISSING + _PADDING)]:
            text, real = self.texts[code], self.second != code
            first, second = self.first[real], self.second[real]
            has_links = (self._has(first) | self._has(second))[self.first[~real]].any()
            is_id = ids is not None and (text in ids or (text in _PADDING and int(text) in ids))
            if is_id or not real.any() or (has_links and not self.has_one_row_per_site):
                continue
            is_word = text in MISSING
            is_odd = is_word and (ids is not None or self.table.is_numeric(self.site))
            if is_odd or (is_word and self.is_list) or _is_mirrored(first, second):
                self.rows, self.second = self.rows[real], second
            elif is_word or self.is_list:
                self._note_doubt(
                    code,
                    "could be an id or mean no neighbour. Delete it, or pass every id as ids=.",
                )

    def _note_doubt(self, code: int, reason: str) -> None:
        self.doubt = int(self.rows[(self.second == code).argmax()]), self.texts[code], reason


def _is_mirrored(first: Codes, second: Codes) -> bool:
    if not (first != second).any():
        return False
    size = max(first.max(), second.max()) + 1
    return bool(pd.Index(second * size + first).isin(first * size + second).all())
