"""What a reader finds in a file, and what a writer needs of a graph."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from pymc_lattice._messages import listing, warn
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.errors import GraphError

_UNWRITABLE = re.compile(r"^\s|\s$|^$|[\x00-\x1f\x85\u2028\u2029\ufeff\u200b\ud800-\udfff]")


@dataclass(frozen=True)
class Links:
    """A file's entries: ``labels[rows[k]]`` gives ``labels[columns[k]]`` ``weights[k]``.

    An edge list may leave out isolates and the reverse of each edge. `n_nodes` is the header's.
    A binary file has no `lines`. `naming` says what the labels are:

    - "ids": always ids, since the file names the column that they came from;
    - "labels": ids, unless they count the rows and do not match the user's ids;
    - "records": as likely to be row numbers as ids, if they count the rows;
    - "rows": always row numbers;
    - "none": made up by the reader, since the file has no labels.
    """

    labels: pd.Index
    rows: NDArray[np.intp]
    columns: NDArray[np.intp]
    weights: NDArray[np.float64]
    lines: NDArray[np.intp] | None
    naming: Literal["ids", "labels", "records", "rows", "none"] = "ids"
    is_edge_list: bool = False
    n_nodes: int | None = None


@dataclass(frozen=True)
class Options:
    """The arguments of `Graph.read` that bear on parsing."""

    ids: pd.Index | None
    weights: bool | str | None
    header: bool | None
    columns: tuple[str | int, ...] | None
    drop_diagonal: bool


def edge_list(
    names: NDArray[np.object_],
    ends: NDArray[np.intp],
    weights: NDArray[np.float64],
    lines: NDArray[np.intp],
    n_nodes: int | None = None,
    leading: int = 0,
) -> Links:
    """The links between ``names[ends[k, 0]]`` and ``names[ends[k, 1]]``.

    Ids keep the order of the `leading` column if all are in it. Otherwise they are sorted, with
    numbers by their value.
    """
    used = pd.unique(ends[:, leading])
    if not np.isin(ends[:, 1 - leading], used).all():
        used = np.unique(ends)
        texts = names[used].tolist()
        keys = [
            (0, len(text.lstrip("0")), text.lstrip("0"), text) if text.isdigit() else (1, 0, text)
            for text in texts
        ]
        used = used[sorted(range(len(keys)), key=keys.__getitem__)]
    position = np.empty(len(names), dtype=np.intp)
    position[used] = np.arange(len(used))
    rows, columns = position[ends].T
    labels = pd.Index(names[used])
    return Links(labels, rows, columns, weights, lines, is_edge_list=True, n_nodes=n_nodes)


def unless_distances(links: Links, options: Options) -> Links:
    """A matrix, unless it joins all pairs by unequal values that obey the triangle inequality."""
    n = len(links.labels)
    is_full = n > 2 and len(links.weights) >= 0.9 * n * (n - 1)
    if isinstance(options.weights, bool) or not is_full or not np.ptp(links.weights):
        return links
    D = np.zeros((n, n))
    D[links.rows, links.columns] = links.weights
    # The slack allows for rounding, and for routes that are not the shortest.
    if all((1.1 * (D[:, [k]] + D[k]) >= D).all() for k in range(0, n, 1 + n // 20)):
        raise GraphError(
            "the entries look like distances, which as weights would tie far sites most closely. "
            "Build the graph from those below a threshold, as in pml.Graph(distances < 10, "
            "drop_diagonal=True), or pass weights=True if they are weights."
        )
    return links


def id_texts(graph: Lattice, *, spaces: bool) -> list[str]:
    """The ids as text, provided that they would be read back as they are."""
    texts = [str(id_) for id_ in graph.ids.tolist()]
    if bad := [text for text in texts if _UNWRITABLE.search(text)]:
        raise GraphError(
            f"The ids {listing(bad)} are empty, or have outer spaces or control characters, "
            "which a file would not keep. Rename them: pml.Graph(graph.adjacency, new_ids)."
        )
    if not spaces and (bad := [text for text in texts if len(text.split()) > 1]):
        raise GraphError(f"This format cannot hold ids with spaces: {listing(bad)}. Write a .csv.")
    if len(set(texts)) < len(texts):
        repeated = graph.ids[pd.Index(texts).duplicated(keep=False)]
        raise GraphError(f"The ids {listing(repeated)} are alike as text. Rename them.")
    return texts


def neighbour_lists(graph: Lattice, names: list[str]) -> Iterator[tuple[str, list[str]]]:
    """Each site's name and its neighbours' names, for a format without weights."""
    W = graph.adjacency
    if (W.data != 1).any():
        raise GraphError(
            "This format cannot hold weights. Write a .gwt, .csv or .mtx file, or drop the "
            "weights first: pml.Graph(graph.adjacency > 0, graph.ids)."
        )
    neighbours = [names[j] for j in W.indices.tolist()]
    for name, (start, end) in zip(names, pairwise(W.indptr.tolist()), strict=True):
        yield name, neighbours[start:end]


def edge_lines(W: sparse.csr_array, names: list[str], separator: str) -> Iterator[str]:
    """Every link, row by row. A site with none is linked to itself with weight 0."""
    columns, weights = W.indices.tolist(), W.data.tolist()
    for name, (start, end) in zip(names, pairwise(W.indptr.tolist()), strict=True):
        if start == end:
            yield separator.join((name, name, "0"))
        for k in range(start, end):
            yield separator.join((name, names[columns[k]], repr(weights[k]).removesuffix(".0")))


def warn_of_lost_ids(graph: Lattice, kept: pd.Index) -> None:
    """Say so if a format that only numbers its rows would give other ids than the graph's."""
    if graph.has_ids and not graph.ids.astype(str).equals(kept.astype(str)):
        warn(
            f"This format numbers the sites, so the ids {listing(graph.ids, 3)} are not in the "
            "file. Keep graph.ids and pass them as ids= when you read it, or write a .csv."
        )
