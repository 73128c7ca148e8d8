"""Neighbour graphs of areas."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_lattice.lattice import polygons
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.ids import as_ids
from pymc_lattice.lattice.sources import edge_matrix, matrix_and_ids
from pymc_lattice.lattice.weights import asymmetric_pairs, clean_weights, require_symmetric


class Graph(Lattice):
    """An immutable neighbour graph, with weights and ids.

    Parameters
    ----------
    W : sparse matrix, array, DataFrame, libpysal W or Graph, or NetworkX graph
        Square, non-negative weights. A stored zero is not an edge.
    ids : sequence, optional
        Names for the rows of an unlabelled `W`; for a labelled one, the order to put them in.
    symmetrize : bool, default False
        Keep the larger weight of each pair, where an asymmetric `W` would be refused.
    drop_diagonal : bool, default False
        Ignore self-loops, where they would be refused.
    directed : bool, default False
        Keep asymmetric weights as they are. Only `SAR` accepts such a graph.

    Examples
    --------
    >>> import pymc_lattice as pml
    >>> pml.Graph.from_edges(["a", "b"], ["b", "c"], ids=["a", "b", "c", "island"])
    Graph(4 nodes, 2 edges, 2 components, 1 isolate)
    """

    _definition = ("_matrix", "_ids")

    def __init__(
        self,
        W: Any,
        ids: Any = None,
        *,
        symmetrize: bool = False,
        drop_diagonal: bool = False,
        directed: bool = False,
    ) -> None:
        matrix, self._ids = matrix_and_ids(W, ids)
        self._matrix = clean_weights(
            matrix,
            pd.RangeIndex(matrix.shape[0]) if self._ids is None else self._ids,
            symmetrize=symmetrize,
            drop_diagonal=drop_diagonal,
            directed=directed,
        )

    @classmethod
    def from_edges(
        cls, a: Any, b: Any, *, ids: Any = None, weights: Any = None, directed: bool = False
    ) -> "Graph":
        """A graph with an edge between each ``a[k]`` and ``b[k]``.

        Parameters
        ----------
        a, b : sequence
            Labels. An edge may be listed once, or in both directions.
        ids : sequence, optional
            All the sites, in order, isolates included. By default, the sorted labels.
        weights : sequence of float, optional
            One weight an edge. By default, 1.
        directed : bool, default False
            Read each edge as a one-way link from `a` to `b`.
        """
        return cls(*edge_matrix(a, b, ids, weights, directed=directed), directed=directed)

    @classmethod
    def from_geodataframe(cls, gdf: Any, *, ids: Any = None, contiguity: str = "queen") -> "Graph":
        """The graph of polygons that touch.

        Parameters
        ----------
        gdf : geopandas.GeoDataFrame
            One row an area.
        ids : str or sequence, optional
            A column name, or the ids themselves. By default, the index.
        contiguity : {"queen", "rook"}
            Whether a shared point is enough, or a shared stretch of border is needed.
        """
        return cls(polygons.contiguity_matrix(gdf, contiguity), polygons.area_ids(gdf, ids))

    @property
    def ids(self) -> pd.Index:
        """The sites' ids, in the order of a field's values."""
        return pd.RangeIndex(self._matrix.shape[0]) if self._ids is None else self._ids

    @property
    def has_ids(self) -> bool:
        """Whether the sites were given ids. If not, `ids` holds row numbers."""
        return self._ids is not None

    @cached_property
    def is_directed(self) -> bool:
        """Whether any weight differs from that of the reverse edge."""
        return asymmetric_pairs(self._matrix).nnz > 0

    @property
    def _weights(self) -> sparse.csr_array:
        return self._matrix

    def subgraph(self, ids: Any) -> "Graph":
        """The graph on the sites `ids`, in that order."""
        rows = self.index(as_ids(ids))
        return Graph(self._matrix[rows][:, rows], self.ids[rows], directed=self.is_directed)

    def link_islands(self, locations: Any, *, ids: Any = None, weight: float = 1.0) -> "Graph":
        """A connected graph, with each island linked to its nearest neighbour.

        Every component but the largest gets an edge to the nearest site outside it, and
        this repeats until one component is left.

        Parameters
        ----------
        locations : GeoDataFrame, GeoSeries, DataFrame or array of shape (n, 2)
            Geometries or planar coordinates. Tables are matched by id; an array is in the
            graph's order.
        ids : str or sequence, optional
            The column of `locations` that holds the ids. By default, its index.
        weight : float, default 1
            The weight of each new edge.
        """
        links = polygons.island_links(self, locations, ids)
        return Graph(self._matrix + weight * links, self._ids, directed=self.is_directed)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Graph)
            and self.ids.equals(other.ids)
            and (self._matrix != other._matrix).nnz == 0
        )

    def __hash__(self) -> int:
        return hash((self.n_nodes, self._matrix.nnz))

    def __repr__(self) -> str:
        counts = {
            "node": self.n_nodes,
            "edge": self.n_edges,
            "component": self.n_components,
            "isolate": len(self.isolates),
        }
        parts = [f"{count} {noun}{'' if count == 1 else 's'}" for noun, count in counts.items()]
        parts += ["weighted"] * bool(np.any(self._matrix.data != 1))
        parts += ["directed"] * self.is_directed
        return f"Graph({', '.join(parts)})"


def as_lattice(W: Any, *, directed: bool = False) -> Lattice:
    """A `Graph` or `Grid` from anything that a model's `W` may be."""
    if not isinstance(W, Lattice):
        return Graph(W, directed=directed)
    if W.is_directed and not directed:
        require_symmetric(W.adjacency, W.ids)
    return W
