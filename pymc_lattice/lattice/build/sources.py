"""Weights and ids from the in-memory objects that users have."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_lattice._memory import require_memory
from pymc_lattice._messages import listing, quote
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.ids import as_ids, as_labels, find_ids, match_ids, require_present
from pymc_lattice.lattice.lookalikes import refuse_lookalikes, respellings
from pymc_lattice.lattice.weights import BYTES_PER_SITE, link_matrix


def matrix_and_ids(W: Any, ids: Any = None) -> tuple[sparse.csr_array, pd.Index | None]:
    """A private copy of the weights in `W`, and the ids of its rows if it has any.

    `ids` names the rows of an unlabelled matrix, and reorders those of a labelled one.
    """
    source, own_ids = _unwrap(W)
    matrix = _as_square_matrix(source)
    if ids is None:
        return matrix, own_ids
    ids = as_ids(ids)
    if len(ids) != matrix.shape[0]:
        raise GraphError(
            f"W has {matrix.shape[0]} rows but there are {len(ids)} ids. Give one id per row."
        )
    if own_ids is None or (_is_row_numbers(own_ids) and _renames(ids, own_ids)):
        return matrix, ids
    rows = match_ids(own_ids, ids, owner="The ids in W")
    as_ids(own_ids[rows])  # Refuses two spellings of one id.
    return matrix[rows][:, rows], ids


def edge_matrix(
    a: Any, b: Any, ids: Any, weights: Any, *, directed: bool
) -> tuple[sparse.csr_array, pd.Index]:
    """The weights of the edges from `a` to `b`. An edge may be repeated with the same weight."""
    a, b = as_labels(a), as_labels(b)
    weights = np.ones(len(a)) if weights is None else as_numbers(weights, "weights")
    if len(a) != len(b) or weights.shape != (len(a),):
        raise GraphError(
            f"a, b and weights have lengths {len(a)}, {len(b)} and {weights.size}. "
            "Give each one entry per edge."
        )
    if are_inferred := ids is None:
        a, b = _spelt_alike(a, b)
    ids = as_ids(_ids_of_ends(a, b) if are_inferred else ids)
    rows, columns = match_ids(ids, a), match_ids(ids, b)
    if are_inferred:
        refuse_lookalikes(ids, rows[weights != 0], columns[weights != 0])
    if not directed:
        rows, columns = np.r_[rows, columns], np.r_[columns, rows]
        weights = np.r_[weights, weights]
    return link_matrix(rows, columns, weights, ids), ids


def added_links(a: Any, b: Any, ids: pd.Index, weights: Any, *, directed: bool) -> sparse.csr_array:
    """The weights of new edges between sites that a graph already has."""
    a = as_labels(a)
    if weights is not None:
        weights = as_numbers(weights, "weights")
        if not ((weights > 0) & (weights < np.inf)).all():
            raise GraphError(f"The weight of a new edge must be positive, not {weights.min():g}.")
        weights = np.full(len(a), weights) if weights.ndim == 0 else weights
    links = edge_matrix(a, b, ids, weights, directed=directed)[0]
    if (loops := np.flatnonzero(links.diagonal())).size:
        raise GraphError(f"{listing(ids[loops])} would be their own neighbours. Join two sites.")
    return links


def as_numbers(values: Any, name: str) -> np.ndarray:
    """An array of floats, or an error that names the argument."""
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise GraphError(f"{name} must hold only numbers: {error}") from error


def _unwrap(W: Any) -> tuple[Any, pd.Index | None]:
    # Foreign graphs are recognised by module, so that their libraries stay optional.
    libraries = {cls.__module__.partition(".")[0] for cls in type(W).__mro__}
    if isinstance(W, Lattice):
        return W.adjacency, W.ids if W.has_ids else None
    if "geopandas" in libraries:
        raise GraphError("W holds polygons. Use pml.Graph.from_geodataframe(W, ids=...).")
    if isinstance(W, pd.DataFrame):
        return _from_frame(W)
    if isinstance(W, Mapping):
        return _from_lists(W)
    if "libpysal" in libraries:
        order = W.unique_ids if hasattr(W, "unique_ids") else W.id_order
        return W.sparse, None if order is None else as_ids(order)
    if "networkx" in libraries:
        import networkx

        if len(W) == 0:
            return np.zeros((0, 0)), None
        return networkx.to_scipy_sparse_array(W, dtype=float), as_ids(W.nodes)
    if "pytensor" in libraries:
        if "Constant" not in type(W).__name__:
            raise GraphError(
                "W is symbolic, but a graph is analysed once, when the model is built. "
                "Pass the matrix itself."
            )
        return W.data, None
    return W, None


def _from_lists(lists: Mapping[Any, Any]) -> tuple[Any, pd.Index | None]:
    """Each key is a site, and its value the neighbours, or a dict of their weights."""
    if {"adj", "num"} <= lists.keys() or {"node1", "node2", "N"} <= lists.keys():
        raise GraphError("W holds a model's arrays. Use pml.Graph.from_winbugs or from_stan.")
    ids, counts, neighbours = as_ids(list(lists)), [], []
    weights: list[Any] = []
    for site, listed in lists.items():
        if isinstance(listed, str) or not np.iterable(listed):
            raise GraphError(
                f"The neighbours of {quote(site)} are {quote(listed)}. Give a list, which is "
                "empty for an isolate."
            )
        names = list(listed)
        counts.append(len(names))
        neighbours += names
        weights += listed.values() if isinstance(listed, Mapping) else [1] * len(names)
    rows = np.repeat(np.arange(len(ids)), counts)
    columns = match_ids(ids, neighbours, owner="The keys of W")
    return link_matrix(rows, columns, as_numbers(weights, "The weights in W"), ids), ids


def _from_frame(frame: pd.DataFrame) -> tuple[Any, pd.Index | None]:
    _require_square(frame.shape)
    rows, columns = as_ids(frame.index), as_ids(frame.columns)
    values = frame.to_numpy(na_value=np.nan) if frame.isna().any(axis=None) else frame.to_numpy()
    unnamed_rows, unnamed_columns = _is_row_numbers(rows), _is_row_numbers(columns)
    if unnamed_rows and unnamed_columns:
        return values, None
    # read_csv parses the index but leaves the header as text, which is then the truer form.
    order = find_ids(columns, rows)
    if sorted(order) == list(range(len(order))):
        parsed = rows.dtype.kind in "iuf" and not rows.astype(str).equals(columns[order])
        as_written = parsed and columns.dtype.kind not in "iuf"
        return values[:, order], columns[order] if as_written else rows
    if unnamed_rows or unnamed_columns:
        return values, columns if unnamed_rows else rows
    raise GraphError(
        f"W has rows {listing(rows[order < 0])} with no column of that name. "
        "Label the rows and the columns with the same ids."
    )


def _as_square_matrix(source: Any) -> sparse.csr_array:
    if not sparse.issparse(source):
        try:
            source = np.asarray(source)
            source = source if source.dtype.kind in "biufc" else source.astype(float)
        except (TypeError, ValueError) as error:
            raise GraphError(
                "W is not a matrix of numbers. Pass a SciPy sparse matrix, an array, a DataFrame, "
                "a dict of neighbour lists, or a libpysal or NetworkX graph; for a file, use "
                "pml.Graph.read."
            ) from error
    _require_square(source.shape)
    n = source.shape[0]
    n_links = source.nnz if sparse.issparse(source) else np.count_nonzero(source)
    require_memory(
        BYTES_PER_SITE * n + 40 * int(n_links),
        f"A graph of {n:,} sites and {n_links:,} non-zero weights",
        "Check W's shape, and keep only each site's near neighbours.",
    )
    if source.dtype.kind == "c":
        raise GraphError("W is complex. Weights must be real numbers.")
    return sparse.csr_array(source, dtype=float, copy=True)


def _require_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise GraphError(
            f"W must be a square matrix, but its shape is {shape}. "
            "For a list of edges, use pml.Graph.from_edges(a, b)."
        )


def _is_row_numbers(ids: pd.Index) -> bool:
    return ids.equals(pd.RangeIndex(len(ids)))


def _renames(ids: pd.Index, numbers: pd.Index) -> bool:
    """Whether `ids` are new names for numbered rows, and not those numbers in another order."""
    return not ids.isin(numbers).all()


def _spelt_alike(a: pd.Index, b: pd.Index) -> tuple[pd.Index, pd.Index]:
    is_text = a.dtype.kind in "OU" or b.dtype.kind in "OU"
    if not (is_text and (usual := respellings(a.append(b).unique().tolist()))):
        return a, b
    return as_labels([usual.get(x, x) for x in a]), as_labels([usual.get(x, x) for x in b])


def _ids_of_ends(a: pd.Index, b: pd.Index) -> pd.Index:
    require_present(a)
    require_present(b)
    labels = a.append(b).unique().rename(None)
    try:
        return labels.sort_values()
    except TypeError:
        numbers = [label for label in labels if isinstance(label, int | float | np.number)]
        texts = pd.Index([label for label in labels if isinstance(label, str)])
        if (twice := find_ids(pd.Index(numbers), texts) >= 0).any():
            raise GraphError(
                f"The ids {listing(texts[twice])} appear both as text and as numbers. Read both "
                "columns as text, or pass ids=."
            ) from None
        return labels
