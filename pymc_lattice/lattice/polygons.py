"""Neighbours from geometry."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from pymc_lattice._extras import require
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.ids import as_ids, match_ids


def area_ids(table: Any, ids: Any) -> pd.Index:
    """The ids of a table's rows: a named column, the given sequence, or the index."""
    if isinstance(ids, str) and ids != table.index.name:
        if ids not in table:
            raise GraphError(f"There is no column {ids!r}. Choose one of {list(table)}.")
        return as_ids(table[ids])
    return as_ids(table.index if ids is None or isinstance(ids, str) else ids)


def contiguity_matrix(gdf: Any, contiguity: str) -> sparse.csr_array:
    """The 0/1 matrix of polygons that share a point (queen) or a line (rook)."""
    if contiguity not in ("queen", "rook"):
        raise GraphError(f"contiguity must be 'queen' or 'rook', not {contiguity!r}.")
    shapely = require("shapely", "geo")
    shapes = np.asarray(gdf.geometry)
    a, b = shapely.STRtree(shapes).query(shapes, predicate="intersects")
    a, b = a[a < b], b[a < b]
    if contiguity == "rook":
        border = shapely.length(shapely.intersection(shapes[a], shapes[b])) > 0
        a, b = a[border], b[border]
    return _undirected(a, b, len(shapes))


def island_links(graph: Lattice, locations: Any, ids: Any) -> sparse.csr_array:
    """The 0/1 matrix of new edges that make `graph` connected."""
    shapely = require("shapely", "geo")
    if hasattr(locations, "index") and not isinstance(locations, list | tuple):
        rows = match_ids(area_ids(locations, ids), graph.ids)
        locations = locations.drop(columns=ids) if isinstance(ids, str) else locations
        locations = locations.iloc[rows]
    if hasattr(locations, "geometry"):
        shapes = np.asarray(locations.geometry)
    else:
        shapes = shapely.points(np.asarray(locations, dtype=float))
    if len(shapes) != graph.n_nodes:
        raise GraphError(f"Give one location a site: {graph.n_nodes}, not {len(shapes)}.")
    links = sparse.csr_array(graph.adjacency.shape)
    labels = graph.component_labels
    while labels.max() > 0:
        pairs = []
        for island in np.argsort(np.bincount(labels))[:-1]:
            inside, outside = np.flatnonzero(labels == island), np.flatnonzero(labels != island)
            tree = shapely.STRtree(shapes[outside])
            (near, far), distance = tree.query_nearest(shapes[inside], return_distance=True)
            best = distance.argmin()
            pairs.append((inside[near[best]], outside[far[best]]))
        a, b = np.transpose(pairs)
        links = links.maximum(_undirected(a, b, graph.n_nodes))
        labels = csgraph.connected_components(graph.adjacency + links, directed=False)[1]
    return links


def _undirected(a: np.ndarray, b: np.ndarray, n: int) -> sparse.csr_array:
    one_way = sparse.csr_array((np.ones(len(a)), (a, b)), shape=(n, n))
    return one_way.maximum(one_way.T).tocsr()
