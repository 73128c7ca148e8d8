"""Finding the column of a table that holds the weights of its edges."""

import re

import numpy as np

from pymc_lattice._messages import listing
from pymc_lattice.lattice.files.column_names import plain
from pymc_lattice.lattice.files.pairing import Pairing
from pymc_lattice.lattice.files.table import Table
from pymc_lattice.lattice.files.text import line_error
from pymc_lattice.lattice.files.words import is_weight
from pymc_lattice.lattice.numerals import is_numeral

_NO = {"0", "0.0", "false", "f", "no", "n"}
# A few weights may well be 1, 2, 3.
_FEWEST_ROW_NUMBERS = 5


def weight_column(ends: Pairing, choice: bool | str | None) -> int | None:
    """The column of weights, if there is one to use. `choice` is the user's ``weights=``."""
    table = ends.table
    if choice is False:
        return None
    others = sorted(set(range(len(table.header) or table.width)) - set(ends.columns))
    if isinstance(choice, str):
        named = [k for k in others if table.header and plain(table.header[k]) == plain(choice)]
    else:
        named = [k for k in others if table.names[k].is_weight]
    if ends.is_list:
        if choice or named or any(name.mentions_weights for name in table.names):
            raise line_error(
                table.line,
                "weights need one edge per row, but these rows list several neighbours. Pass "
                "weights=False for 0/1 neighbours.",
            )
        return None
    if len(named) == 1:
        return named[0]
    numeric = [k for k in others if _may_be_weights(ends, k, others)]
    if choice is None and not numeric and not named:
        return None
    is_third = not table.header and numeric == others == [2]
    if is_third and choice is None and _is_zero_or_one(table, 2):
        return 2
    if choice is True:
        numeric = numeric or [k for k in others if any(map(is_weight, table.sample(k)))]
        numeric = [k for k in numeric if not table.header or table.header[k]]
        if len(numeric) == 1:
            return numeric[0]
    remedy = "weights='its name'" if table.header else "weights=True if only one has numbers"
    raise line_error(
        table.line,
        f"it is not clear which of the columns {listing(map(table.label, range(table.width)), 10)}"
        f" holds weights, if any. Pass {remedy}, or weights=False for 0/1 neighbours. Distances "
        "are not weights: they would tie far neighbours most closely.",
    )


def _may_be_weights(ends: Pairing, k: int, others: list[int]) -> bool:
    """Whether a column has numbers that neither its name nor its contents explain."""
    table, name = ends.table, ends.table.names[k]
    cells = table.sample(k)
    if table.labels_rows(k):
        return False
    if name.mentions_weights or any("'weight'" in cell for cell in cells):
        return True
    if _marks_non_neighbours(ends, k):
        return True
    if not any(map(is_numeral, cells)) or name.is_size or name.describes_a_site:
        return False
    if table.header:
        is_paired = any(name.is_twin_of(x) or x.is_twin_of(name) for x in table.names[:100])
        return not (is_paired or _is_row_numbers(table, k) or name.words == ("field", "1"))
    return others == [2] or not (_is_row_numbers(table, k) or _echoes_an_end(ends, k))


def _marks_non_neighbours(ends: Pairing, k: int) -> bool:
    """Whether the rows with 0 or FALSE in a column may be pairs that are not neighbours."""
    table, name = ends.table, ends.table.names[k]
    cells = {cell.lower() for cell in table.sample(k)}
    if cells.isdisjoint(_NO) or len(cells) == 1 or name.is_code or table.is_counter(k):
        return False
    if name.mentions_contact and not name.is_size and len(cells) == 2:
        return True
    low, high = np.sort([ends.first, ends.second], axis=0)
    n_pairs = len(np.unique((low * len(ends.texts) + high)[low != high]))
    return 2 * n_pairs == ends.n_ids * (ends.n_ids - 1) > 2 and not {"n", "count"} & {*name.words}


def _is_zero_or_one(table: Table, k: int) -> bool:
    return all(re.fullmatch(r"[01]([.,]0*)?(e\+0+)?", cell) for cell in table.sample(k))


def _is_row_numbers(table: Table, k: int) -> bool:
    return table.is_counter(k) and (k == 0 or len(table) >= _FEWEST_ROW_NUMBERS)


def _echoes_an_end(ends: Pairing, k: int) -> bool:
    """Whether a column has one value for each id at one end of the edges."""
    values = ends.table.column(k)[ends.rows]
    n_values = len(np.unique(values))
    return n_values < len(values) and any(
        len(np.unique(end * len(ends.texts) + values)) == len(np.unique(end)) == n_values
        for end in (ends.first, ends.second)
    )
