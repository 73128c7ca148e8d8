"""Choosing a file's format, and turning what its reader finds into checked weights."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from pymc_lattice._messages import listing, quote, warn
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.files import csv_graph, geoda, inla, matrix_market
from pymc_lattice.lattice.files.links import Links, Options
from pymc_lattice.lattice.files.text import (
    in_file,
    line_error,
    read_text,
    require_within_limits,
    write_atomically,
)
from pymc_lattice.lattice.ids import as_ids, find_ids, first_number, match_ids, warn_of_lookalikes
from pymc_lattice.lattice.weights import clean_weights, link_matrix

_FORMATS: dict[str, tuple[Callable[[str, Options], Links], Callable[[Lattice], Iterator[str]]]] = {
    "gal": (geoda.read_gal, geoda.write_gal),
    "gwt": (geoda.read_gwt, geoda.write_gwt),
    "graph": (inla.read_inla, inla.write_inla),
    "mtx": (matrix_market.read_matrix_market, matrix_market.write_matrix_market),
    "csv": (csv_graph.read_csv, csv_graph.write_csv),
}
_ALSO_READ = {"kwt": "gwt", "adj": "graph", "inla": "graph", "tsv": "csv"}
POLYGON_FORMATS = ("shp", "gpkg", "geojson", "json", "fgb", "zip")


def format_of(path: Path, format: str | None, *, reading: bool) -> str:
    """The format that was asked for, or that the extension names."""
    name = (format or path.suffix).lower().lstrip(".")
    name = _ALSO_READ.get(name, name) if reading or name in ("adj", "inla") else name
    known = [*_FORMATS, *(POLYGON_FORMATS if reading else ())]
    if name not in known:
        raise GraphError(
            f"{path.name}: {name!r} is not a format that can be {'read' if reading else 'written'}"
            f". Use the extension, or pass format=, of one of {listing(known, 20)}."
        )
    return name


def check_options(
    path: Path,
    format: str,
    weights: bool | str | None,
    header: bool | None,
    cleaning: dict[str, bool],
) -> None:
    """Refuse, or warn of, the options of `Graph.read` that do not apply to this format."""
    is_polygons = format in POLYGON_FORMATS
    if isinstance(weights, str) and format != "csv":
        remedy = "Leave out weights=." if is_polygons else "Pass weights=True or False."
        cause = "only a CSV file has named columns of weights."
        raise in_file(path, GraphError(f"{cause} {remedy}"))
    if weights and is_polygons:
        warn("weights=True has no effect on polygons, whose neighbours are 0/1. Leave it out.")
    if header is not None and format != "csv":
        warn(f"header has no effect: {path.name} is not a CSV file. Leave it out.")
    for name, is_given in cleaning.items():
        if is_given and is_polygons:
            warn(
                f"{name}=True has no effect on polygons, whose contiguity is symmetric and has no "
                "self-loops. Leave it out."
            )


def read_weights(
    path: Path, format: str, encoding: str | None, options: Options, **cleaning: bool
) -> tuple[sparse.csr_array, pd.Index | None]:
    """The checked weights and the ids in a file. `cleaning` is as for `clean_weights`."""
    try:
        links = _FORMATS[format][0](read_text(path, encoding), options)
        return _assemble(links, options, **cleaning)
    except GraphError as error:
        raise in_file(path, error) from None


def write_graph(graph: Lattice, path: Path, format: str | None) -> None:
    """Write `graph`, or leave the file as it was."""
    write_atomically(path, _FORMATS[format_of(path, format, reading=False)][1](graph))


def _assemble(
    links: Links, options: Options, *, symmetrize: bool, drop_diagonal: bool, directed: bool
) -> tuple[sparse.csr_array, pd.Index | None]:
    require_within_limits(1, len(links.labels), len(links.rows))
    ids, position = _arrange(links, options.ids)
    rows, columns, weights = position[links.rows], position[links.columns], links.weights
    if options.weights is False:
        weights = (weights != 0).astype(float)
    try:
        W = link_matrix(rows, columns, weights, ids)
        if links.is_edge_list and not (directed or symmetrize):
            W = _mirror_single_listings(W, has_count=links.n_nodes is not None)
        W = clean_weights(
            W, ids, symmetrize=symmetrize, drop_diagonal=drop_diagonal, directed=directed
        )
    except GraphError as error:
        if error._entry is None:
            raise
        i, j = error._entry
        lines = links.lines[(rows == i) & (columns == j)]
        lines = lines if lines.size else links.lines[(rows == j) & (columns == i)]
        raise line_error(lines[-1], str(error)) from None
    return W, None if links.naming == "none" and options.ids is None else ids


def _mirror_single_listings(W: sparse.csr_array, *, has_count: bool) -> sparse.csr_array:
    """Give a reverse to each edge that has none listed, not even with weight 0."""
    listed = sparse.csr_array((np.ones(W.nnz), W.indices, W.indptr), shape=W.shape)
    single = listed > listed.T
    if single.nnz == 0:
        return W
    double = listed.nnz - single.nnz - np.count_nonzero(listed.diagonal())
    if double and has_count:
        # GeoDa and spdep list every link, so a GWT file like this is directed, or truncated.
        return W
    if double:
        warn(
            f"{double // 2} edges are listed in both directions and {single.nnz} in one, as in a "
            "nearest-neighbour list or a truncated file. All are taken as two-way. Pass "
            "symmetrize=True to confirm that, or directed=True."
        )
    return (W + W.multiply(single).T).tocsr()


def _arrange(links: Links, ids: pd.Index | None) -> tuple[pd.Index, NDArray[np.intp]]:
    """The graph's ids, and the row that each of the file's labels takes."""
    labels = links.labels
    n = len(labels) if links.n_nodes is None else links.n_nodes
    if len(labels) > n or (len(labels) < n and ids is None):
        raise GraphError(
            f"the header says {n:,} nodes but {len(labels):,} ids appear. The file is truncated, "
            "the header is wrong, or isolates are left out: to add those, pass every id as ids=."
        )
    if ids is None:
        if links.is_edge_list and links.n_nodes is None:
            warn_of_lookalikes(labels)
        return as_ids(labels), np.arange(n)
    if len(ids) != n and not (links.is_edge_list and links.n_nodes is None):
        raise GraphError(
            f"there are {n:,} nodes but {len(ids):,} ids. Give one id a node; to keep some of "
            "them, read the file without ids= and use .subgraph(ids)."
        )
    if links.naming == "rows":
        _require_one_meaning(labels, ids)
    if links.naming in ("rows", "none"):
        return ids, np.arange(n)
    first = first_number(labels) if links.naming == "records" else None
    if first is not None and (ids.equals(pd.RangeIndex(n)) or (find_ids(ids, labels) < 0).all()):
        return ids, labels.astype(int).to_numpy() - first
    position = match_ids(ids, labels, owner="The ids that were passed")
    if (twice := pd.Index(position).duplicated(keep=False)).any():
        raise GraphError(
            f"{listing(labels[twice])} are spelt differently but stand for one id, such as "
            f"{quote(ids[position[twice][0]])}. Spell each id one way."
        )
    return ids, position


def _require_one_meaning(numbers: pd.Index, ids: pd.Index) -> None:
    if first_number(ids) == numbers[0] and not ids.astype(int).equals(numbers):
        raise GraphError(
            "the ids are the file's own node numbers in another order, which is ambiguous. Read "
            "it without ids=. Then graph.subgraph(ids) reorders the nodes, and "
            "pml.Graph(graph.adjacency, ids) renames them."
        )
