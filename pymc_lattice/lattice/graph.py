"""Neighbour graphs of areas."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_lattice._messages import warn_of_idle
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.build import exchange, points, polygons
from pymc_lattice.lattice.build.sources import added_links, edge_matrix, matrix_and_ids
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.files import formats
from pymc_lattice.lattice.files.links import Options
from pymc_lattice.lattice.files.polygon_files import read_polygons
from pymc_lattice.lattice.ids import as_ids
from pymc_lattice.lattice.weights import asymmetric_pairs, clean_weights, require_symmetric


class Graph(Lattice):
    """An immutable neighbour graph, with weights and ids.

    Parameters
    ----------
    W : sparse matrix, array, DataFrame, dict, libpysal W or Graph, or NetworkX graph
        Square, non-negative weights. A stored zero is not an edge. A dict maps each site to a
        list of its neighbours, or to a dict of their weights.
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
        self._in_order_of(ids)

    def _in_order_of(self, table: Any) -> "Graph":
        """Remember a table with one row for each site, so that its columns need no ids."""
        if isinstance(table, pd.Series | pd.DataFrame):
            self._table_index = table.index
        return self

    @classmethod
    def from_edges(
        cls,
        a: Any,
        b: Any,
        *,
        ids: Any = None,
        weights: Any = None,
        drop_diagonal: bool = False,
        directed: bool = False,
    ) -> "Graph":
        """A graph with an edge between each ``a[k]`` and ``b[k]``.

        Parameters
        ----------
        a, b : sequence
            Labels. An edge may be listed once, or in both directions.
        ids : sequence, optional
            All the sites, in order, isolates included. By default, the sorted labels.
        weights : sequence of float, optional
            One weight per edge. By default, 1.
        drop_diagonal : bool, default False
            Ignore an edge from a site to itself, where it would be refused.
        directed : bool, default False
            Read each edge as a one-way link from `a` to `b`.
        """
        W, labels = edge_matrix(a, b, ids, weights, directed=directed)
        return cls(W, labels, drop_diagonal=drop_diagonal, directed=directed)._in_order_of(ids)

    @classmethod
    def from_geodataframe(
        cls,
        gdf: Any,
        *,
        ids: Any = None,
        contiguity: str = "queen",
        tolerance: float | None = None,
        allow_nested: bool = False,
        allow_empty: bool = False,
    ) -> "Graph":
        """The graph of polygons that touch or overlap. Invalid rings are repaired.

        Parameters
        ----------
        gdf : geopandas.GeoDataFrame
            One row per area, which may have several parts.
        ids : str or sequence, optional
            A column name, or the ids themselves. By default, the index.
        contiguity : {"queen", "rook"}
            Whether a shared point is enough, or a shared stretch of border is needed.
        tolerance : float, optional
            Borders this close, in the units of the coordinates, count as shared. By default
            only hairline gaps are closed, of under 1/500 of an area's width. With 0, none are.
        allow_nested : bool, default False
            Take polygons that repeat or contain others as their neighbours, where they would be
            refused.
        allow_empty : bool, default False
            Keep an area with no geometry as an isolate, where it would be refused.
        """
        allowed = {"allow_nested": allow_nested, "allow_empty": allow_empty}
        W, ids = polygons.contiguity_matrix(gdf, ids, contiguity, tolerance, **allowed)
        return cls(W, ids)._in_order_of(gdf)

    @classmethod
    def from_knn(
        cls,
        locations: Any,
        k: int,
        *,
        ids: Any = None,
        directed: bool = False,
        degrees: bool | None = None,
    ) -> "Graph":
        """The graph that links each site to its `k` nearest.

        Parameters
        ----------
        locations : GeoDataFrame, GeoSeries, DataFrame or array of shape (n, d)
            Coordinates, or geometries, whose centroids are used. With a geographic CRS,
            distances are along the sphere.
        k : int
            The number of neighbours. Of several equally far, the first in order are taken.
        ids : str or sequence, optional
            A column name, or the ids themselves. By default, a table's index.
        directed : bool, default False
            Keep the links one-way. By default two sites are neighbours if either chose the other.
        degrees : bool, optional
            Whether the coordinates are longitude and latitude, in that order. By default the CRS
            says. Without one they are planar, but refused if their names suggest degrees.
        """
        W, ids = points.nearest_matrix(locations, ids, k, degrees)
        return cls(W, ids, symmetrize=not directed, directed=directed)._in_order_of(locations)

    @classmethod
    def from_distance_band(
        cls, locations: Any, threshold: float, *, ids: Any = None, degrees: bool | None = None
    ) -> "Graph":
        """The graph that links sites no further apart than `threshold`.

        Parameters
        ----------
        locations : GeoDataFrame, GeoSeries, DataFrame or array of shape (n, d)
            Coordinates, or geometries, whose centroids are used.
        threshold : float
            The distance, in the units of the coordinates, or in kilometres with ``degrees=True``.
        ids : str or sequence, optional
            A column name, or the ids themselves. By default, a table's index.
        degrees : bool, optional
            As for `from_knn`. A geographic CRS needs True, which gives `threshold` its unit.
        """
        return cls(*points.band_matrix(locations, ids, threshold, degrees))._in_order_of(locations)

    @classmethod
    def from_winbugs(
        cls,
        adj: Any,
        num: Any,
        *,
        ids: Any = None,
        weights: Any = None,
        symmetrize: bool = False,
        drop_diagonal: bool = False,
        directed: bool = False,
    ) -> "Graph":
        """The graph in the arrays of WinBUGS, GeoBUGS or NIMBLE.

        Parameters
        ----------
        adj : sequence of int
            The neighbours of each site in turn, numbered from 1.
        num : sequence of int
            The number of neighbours of each site.
        ids : sequence, optional
            Names for the sites, in order.
        weights : sequence of float, optional
            One weight for each entry of `adj`.
        symmetrize, drop_diagonal, directed : bool, default False
            As for `Graph`.
        """
        cleaning = {"symmetrize": symmetrize, "drop_diagonal": drop_diagonal, "directed": directed}
        ids = None if ids is None else as_ids(ids)
        W = exchange.winbugs_matrix(adj, num, weights, ids, **cleaning)
        return cls(W, ids, directed=directed)

    @classmethod
    def from_stan(
        cls, node1: Any, node2: Any, n_nodes: int, *, ids: Any = None, drop_diagonal: bool = False
    ) -> "Graph":
        """The graph in the edge arrays of Stan's ICAR models.

        Parameters
        ----------
        node1, node2 : sequence of int
            The ends of each edge, numbered from 1.
        n_nodes : int
            The number of sites, isolates included: Stan's ``N``.
        ids : sequence, optional
            Names for the sites, in order.
        drop_diagonal : bool, default False
            As for `Graph`.
        """
        return cls(exchange.stan_matrix(node1, node2, n_nodes), ids, drop_diagonal=drop_diagonal)

    @classmethod
    def read(
        cls,
        path: str | PathLike[str],
        *,
        ids: Any = None,
        format: str | None = None,
        encoding: str | None = None,
        header: bool | None = None,
        columns: Sequence[str | int] | None = None,
        weights: bool | str | None = None,
        layer: str | int | None = None,
        tolerance: float | None = None,
        allow_nested: bool = False,
        allow_empty: bool = False,
        symmetrize: bool = False,
        drop_diagonal: bool = False,
        directed: bool = False,
    ) -> "Graph":
        """The graph in a neighbour file, or the queen contiguity of a polygon file.

        Parameters
        ----------
        path : str or path
            A ``.gal``, ``.gwt``, ``.graph`` (INLA), ``.mtx`` or ``.swm`` (ArcGIS) file; a table
            in a ``.csv`` or ``.dbf`` file; a ``.txt`` or ``.dat`` file, whose contents show its
            format; or polygons in a ``.shp``, ``.gpkg``, ``.geojson``, ``.fgb``, ``.parquet``
            or ``.zip`` file.
        ids : sequence or str, optional
            All the sites, in the order wanted. They are matched to the ids in the file, or name
            its rows if it only numbers them. For polygons, the name of a column. By default,
            the file's ids, as text.
        format : str, optional
            The usual extension of the file's format, if it has another; or ``"geobugs"`` or
            ``"stata"``.
        encoding : str, optional
            The code page of a file that is not Unicode.
        header : bool, optional
            Whether a CSV file has a header. Needed only where that is ambiguous.
        columns : sequence of str or int, optional
            A table's column of sites, then its column or columns of neighbours, by name or by
            position from 0. By default, the columns that draw on the same ids.
        weights : bool or str, optional
            False to read 0/1 neighbours, True to use the file's values, or the name of a table's
            column. By default, values are used if the file has any, but not a table's row
            numbers or lengths of borders; those that could be distances are refused.
        layer : str or int, optional
            The name or position of the polygons, needed if a file has several layers of them.
        tolerance : float, optional
            For polygons, as in `from_geodataframe`.
        allow_nested, allow_empty : bool, default False
            For polygons, as in `from_geodataframe`.
        symmetrize, drop_diagonal, directed : bool, default False
            As for `Graph`. Polygons need none of them.

        Raises
        ------
        GraphError
            If the file is malformed or ambiguous. The message gives the line and the cause.
        """
        path = Path(path).expanduser()
        format = formats.format_of(path, format, reading=True)
        cleaning = {"symmetrize": symmetrize, "drop_diagonal": drop_diagonal, "directed": directed}
        options = Options(None, weights, header, formats.as_columns(columns), drop_diagonal)
        allowed: dict[str, Any] = {"allow_nested": allow_nested, "allow_empty": allow_empty}
        if format in formats.POLYGON_FORMATS:
            formats.check_polygon_options(path, format, ids, options, **cleaning)
            areas = read_polygons(path, format, encoding, layer)
            return cls.from_geodataframe(areas, ids=ids, tolerance=tolerance, **allowed)
        given = {name: True for name, is_on in allowed.items() if is_on}
        warn_of_idle(f"{path.name} has no polygons", layer=layer, tolerance=tolerance, **given)
        if isinstance(ids, str):
            raise GraphError(f"ids={ids!r} names a column. Pass its values: ids=table[{ids!r}].")
        options = replace(options, ids=None if ids is None else as_ids(ids))
        graph = cls.__new__(cls)
        graph._matrix, graph._ids = formats.read_weights(
            path, format, encoding, options, **cleaning
        )
        return graph

    def write(self, path: str | PathLike[str], *, format: str | None = None) -> None:
        """Save the graph. If that fails, an existing file is left as it was.

        ``.csv`` and ``.gwt`` keep ids, order, isolates and weights. ``.gal`` and ``.graph``
        refuse weights; ``.graph`` and ``.mtx`` warn that they drop ids. In a ``.csv`` file, an
        id that a spreadsheet would run as a formula gets an apostrophe, which `read` removes.

        Parameters
        ----------
        path : str or path
            Where to write.
        format : {"gal", "gwt", "graph", "mtx", "csv"}, optional
            By default, the extension of `path`.
        """
        formats.write_graph(self, Path(path).expanduser(), format)

    def to_libpysal(self) -> Any:
        """A ``libpysal.graph.Graph`` with the same ids, order and weights."""
        return exchange.to_libpysal(self)

    def to_networkx(self) -> Any:
        """A ``networkx.Graph``, or ``DiGraph`` if directed, with a ``weight`` on each edge."""
        return exchange.to_networkx(self)

    def to_winbugs(self) -> dict[str, Any]:
        """The arrays ``adj``, ``num`` and ``weights``, with sites numbered from 1 in order."""
        return exchange.to_winbugs(self)

    def to_stan(self) -> dict[str, Any]:
        """``N``, ``N_edges``, ``node1`` and ``node2``, with sites numbered from 1 in order."""
        return exchange.to_stan(self)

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

    def with_edges(self, a: Any, b: Any, *, weights: Any = None, directed: bool = False) -> "Graph":
        """The graph with an edge added between each ``a[k]`` and ``b[k]``, such as a ferry link.

        Parameters
        ----------
        a, b : id or sequence of ids
            Sites that the graph already has.
        weights : float or sequence of float, optional
            By default a new edge has weight 1, and one that is already there keeps its own.
        directed : bool, default False
            Add one-way links from `a` to `b`.
        """
        links = added_links(a, b, self.ids, weights, directed=directed)
        if weights is None:
            W = self._matrix + (links - links.multiply(self._matrix > 0))
        else:
            W = self._matrix - self._matrix.multiply(links > 0) + links
        return self._with_weights(W, directed or self.is_directed)

    def link_islands(
        self, locations: Any, *, ids: Any = None, weight: float = 1.0, degrees: bool | None = None
    ) -> "Graph":
        """A connected graph, with each island linked to its nearest neighbour.

        Every component but the largest gets an edge to the nearest site outside it, and
        this repeats until one component is left.

        Parameters
        ----------
        locations : GeoDataFrame, GeoSeries, DataFrame or array of shape (n, 2)
            Geometries or coordinates. Tables are matched by id; an array is in the
            graph's order.
        ids : str or sequence, optional
            The column of `locations` that holds the ids. By default, its index.
        weight : float, default 1
            The weight of each new edge.
        degrees : bool, optional
            As for `from_knn`.
        """
        if not 0 < weight < np.inf:
            raise GraphError(f"The weight of a link must be positive, not {weight}.")
        links = points.island_links(self, locations, ids, degrees)
        return self._with_weights(self._matrix + weight * links, self.is_directed)

    def _with_weights(self, W: Any, directed: bool) -> "Graph":
        graph = Graph(W, self._ids, directed=directed)
        graph._table_index = self._table_index
        return graph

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
    """A lattice from anything that a model's `W` may be."""
    if not isinstance(W, Lattice):
        return Graph(W, directed=directed)
    if W.is_directed and not directed:
        require_symmetric(W.adjacency, W.ids)
    return W
