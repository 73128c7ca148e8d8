"""Whether a file's labels are matched to the user's ids, or are row numbers that the ids name."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lattice._messages import listing, quote
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.files.links import Links
from pymc_lattice.lattice.files.words import parse_count
from pymc_lattice.lattice.ids import as_ids, find_ids, first_number, match_ids

_EITHER_WAY = (
    "Read it without ids=. Then graph.subgraph(ids) matches the numbers to the ids, and "
    "pml.Graph(graph.adjacency, ids) takes them as row numbers and renames the rows."
)


def arrange(links: Links, ids: pd.Index | None) -> tuple[pd.Index, NDArray[np.intp]]:
    """The graph's ids, and the row that each of the file's labels takes."""
    labels = links.labels
    n = len(labels) if links.n_nodes is None else links.n_nodes
    is_open = links.is_edge_list and links.n_nodes is None
    if len(labels) > n or (len(labels) < n and ids is None):
        raise GraphError(
            f"the header says {n:,} nodes but {len(labels):,} ids appear. The file is truncated, "
            "the header is wrong, or isolates are left out: to add those, pass every id as ids=."
        )
    if ids is None:
        return as_ids(labels), np.arange(n)
    if len(ids) != n and not is_open:
        raise GraphError(
            f"there are {n:,} nodes but {len(ids):,} ids. Give one id per node; to keep some of "
            "them, read the file without ids= and use .subgraph(ids)."
        )
    if links.naming == "rows" and first_number(ids) == labels[0]:
        _require_in_order(ids)
    if links.naming in ("rows", "none"):
        return ids, np.arange(n)
    if links.naming != "ids" and (rows := _as_row_numbers(links, ids)) is not None:
        return ids, rows
    position = match_ids(ids, labels, owner="The ids that were passed")
    if not is_open and (twice := pd.Index(position).duplicated(keep=False)).any():
        raise GraphError(
            f"{listing(labels[twice])} are spelt differently but stand for one id, such as "
            f"{quote(ids[position[twice][0]])}. Spell each id one way."
        )
    return ids, position


def _as_row_numbers(links: Links, ids: pd.Index) -> NDArray[np.intp] | None:
    """The row of each label, if the labels only number the rows and the ids name them."""
    labels, n = links.labels, len(ids)
    if not all(0 <= _row_number(label) <= n for label in labels[:20]):
        return None
    numbers = np.fromiter(map(_row_number, labels.tolist()), np.intp, len(labels))
    # Isolates may be left out, so either the first or the last row must show where they begin.
    starts = [k for k in (0, 1) if numbers.min() >= k and numbers.max() < k + n]
    if not starts or len(pd.unique(numbers)) < len(numbers):
        return None
    position = find_ids(ids, labels)
    is_known, is_records = position >= 0, links.naming == "records"
    if is_known.all():
        is_file_order = np.array_equal(position, np.arange(n))
        if is_records and first_number(ids) is not None and not is_file_order:
            _require_in_order(ids)
        return None
    is_shifted = len(labels) == n and first_number(ids) is not None
    is_other = is_known.mean() < 0.5 if is_records else not is_known.any()
    if len(starts) == 1 and (is_other or is_shifted):
        return numbers - starts[0]
    if is_records or is_other:
        raise GraphError(
            f"Unknown ids: {listing(labels[~is_known])}. It is not clear whether the file's "
            f"numbers are ids or rows, or which rows. {_EITHER_WAY}"
        )
    return None


def _row_number(label: object) -> int:
    """A number with leading zeros is a code, and gives -1 as other text does."""
    text = str(label)
    return -1 if text[0] == "0" and len(text) > 1 else parse_count(text)


def _require_in_order(ids: pd.Index) -> None:
    if not ids.astype(int).is_monotonic_increasing:
        raise GraphError(
            "the ids are the file's own node numbers in another order, which is ambiguous. "
            + _EITHER_WAY
        )
