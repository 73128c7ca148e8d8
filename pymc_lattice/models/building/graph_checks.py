"""Refuses a graph that does not look like the map of a table's areas."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lattice._messages import listing, quote
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.graph import Graph

# On a smaller map, one area may well touch most of the others.
_FEWEST_SITES = 20


def refuse_wrong_graph(graph: Graph, table: pd.DataFrame, area: NDArray[np.intp]) -> None:
    """Refuse at the first sign that `graph` was misread. `area` is the site of each row."""
    has_row = np.bincount(area, minlength=graph.n_nodes) > 0
    sign = _hub(graph, has_row) or _stray_ids(graph, has_row)
    if sign is None and graph.n_nodes >= _FEWEST_SITES:
        sign = (
            _too_few_neighbours(graph)
            or _too_many_neighbours(graph)
            or _two_sets_of_ids(graph, has_row)
            or _distant_neighbours(graph, table, area)
        )
    if (sign := sign or _other_order(graph, table, area)) is not None:
        raise GraphError(
            f"The graph looks wrong for this table: {sign} The risks depend on it, so check "
            f"{graph!r} against the map, as with pml.plots.plot_graph. If it is right, pass "
            "trust='graph'."
        )


def _degrees(graph: Graph) -> NDArray[np.int_]:
    return np.diff(graph.adjacency.indptr)


def _hub(graph: Graph, has_row: NDArray[np.bool_]) -> str | None:
    degrees, others = _degrees(graph), graph.n_nodes - 1
    stands_out = degrees >= 4 * max(np.median(degrees), 1)
    is_large = np.where(has_row, degrees > max(others / 2, _FEWEST_SITES), degrees > others / 4)
    is_hub = (stands_out & is_large) | (~has_row & (degrees > max(others * 0.75, 10)))
    if not is_hub.any() or np.median(degrees) > others / 2:
        return None
    site = np.argmax(degrees * is_hub)
    return (
        f"the site {quote(graph.ids[site])}{'' if has_row[site] else ', which has no row,'} "
        f"neighbours {degrees[site]} of the {others} others. A constant column, or a filler for "
        "empty cells, may have been read as an id."
    )


def _stray_ids(graph: Graph, has_row: NDArray[np.bool_]) -> str | None:
    if has_row.all() or not graph.has_ids:
        return None
    # Without what a spreadsheet changes: case, spaces, leading zeros and a decimal part.
    bare = pd.Index([re.sub(r"^0+(?=\d)|\.0$", "", str(k).strip().casefold()) for k in graph.ids])
    if (is_twin := ~has_row & bare.isin(bare[has_row])).any():
        return (
            f"the sites {listing(graph.ids[is_twin])} have no row, and are other spellings of ids "
            "that have one. The neighbour file may write one area in two ways."
        )
    is_code = np.asarray(bare.str.match(r"(?!-).*\d"))
    if has_row.sum() >= _FEWEST_SITES and is_code[has_row].all() and not is_code.all():
        return (
            f"the sites {listing(graph.ids[~is_code])} have no row, and are unlike ids such as "
            f"{quote(graph.ids[has_row][0])}. A header, a column of names or a filler for empty "
            "cells may have been read as ids."
        )
    return None


def _too_few_neighbours(graph: Graph) -> str | None:
    n_lonely = (_degrees(graph) <= 1).sum()
    if n_lonely <= graph.n_nodes / 2:
        return None
    return (
        f"{n_lonely} of the {graph.n_nodes} sites have one neighbour or none, where a map's areas "
        "have about six. The wrong columns may have been read, or the borders may not quite meet."
    )


def _too_many_neighbours(graph: Graph) -> str | None:
    W = graph.adjacency
    # Weights that fall with distance may link every pair, but most of them count for little.
    effective = W.sum(axis=1) ** 2 / np.maximum(W.power(2).sum(axis=1), np.finfo(float).tiny)
    if np.median(effective) <= 0.7 * (graph.n_nodes - 1):
        return None
    return (
        "most sites neighbour most others, with much the same weight. A table of distances, or "
        "of all pairs, may have been read as neighbours."
    )


def _two_sets_of_ids(graph: Graph, has_row: NDArray[np.bool_]) -> str | None:
    a, b = graph.adjacency.nonzero()
    by_chance = graph.n_edges * has_row.mean() ** 2
    if by_chance < 15 or (has_row[a] & has_row[b]).any():
        return None
    return (
        "no two areas of the table are neighbours: they touch only sites without a row, such as "
        f"{listing(graph.ids[~has_row][:3])}. An edge's ends may be different kinds of id."
    )


def _boxes(graph: Graph, table: pd.DataFrame, area: NDArray[np.intp]) -> NDArray | None:
    """By the table's geometries, if it has any: two corners for each site, or NaN."""
    bounds = getattr(getattr(table, "geometry", None), "bounds", None)
    if bounds is None:
        return None
    boxes = np.full((graph.n_nodes, 2, 2), np.nan)
    boxes[area] = np.asarray(bounds).reshape(-1, 2, 2)
    return boxes


def _other_order(graph: Graph, table: pd.DataFrame, area: NDArray[np.intp]) -> str | None:
    """The graph is that of the table's own polygons, but joins some that lie apart."""
    boxes = _boxes(graph, table, area)
    # Any two chains of areas have the same numbers of neighbours, so there real ids are believed.
    is_named_chain = _degrees(graph).max() <= 2 and not graph.ids.equals(
        pd.RangeIndex(graph.n_nodes)
    )
    if boxes is None or np.isnan(boxes).any() or is_named_chain:
        return None
    a, b = graph.adjacency.nonzero()
    slack = 1e-3 * np.median(boxes[:, 1] - boxes[:, 0])
    is_apart = (boxes[a, 0] > boxes[b, 1] + slack).any(axis=1)
    if not is_apart.any():
        return None
    import shapely

    shapes = np.asarray(table.geometry)[np.unique(area, return_index=True)[1]]
    if (shapely.get_dimensions(shapes) < 2).any():
        return None
    shapes = shapely.make_valid(shapes)
    first, second = shapely.STRtree(shapes).query(shapes, "intersects")
    first, second = first[first != second], second[first != second]
    shares_side = shapely.length(shapely.intersection(shapes[first], shapes[second])) > 0
    for ends in first, first[shares_side]:
        if np.array_equal(
            np.sort(np.bincount(ends, minlength=len(shapes))), np.sort(_degrees(graph))
        ):
            k = is_apart.argmax()
            return (
                "it is the graph of the table's polygons in another order, so "
                f"{listing(graph.ids[[a[k], b[k]]])} are neighbours though they lie apart. Build "
                "it from this table, or give both the same ids."
            )
    return None


def _distant_neighbours(graph: Graph, table: pd.DataFrame, area: NDArray[np.intp]) -> str | None:
    """Where the table has geometries: neighbours that are no nearer than any two areas."""
    if (boxes := _boxes(graph, table, area)) is None:
        return None
    centres = boxes.mean(axis=1)
    is_placed = np.isfinite(centres).all(axis=1)
    a, b = graph.adjacency[is_placed][:, is_placed].nonzero()
    n, centres = is_placed.sum(), centres[is_placed]
    if n < _FEWEST_SITES or not n <= len(a) <= n**2 / 4:
        return None
    linked, unrelated = (
        np.median(np.linalg.norm(centres[a] - centres[ends], axis=1))
        for ends in (b, np.random.default_rng(0).permutation(b))
    )
    if linked <= 0.65 * unrelated:
        return None
    return (
        "by the table's geometries, neighbours are about as far apart as any two areas. The ids "
        "may have been given to the graph's rows in the wrong order."
    )
