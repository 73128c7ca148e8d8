"""Neighbours from polygons."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from pymc_lattice._extras import require
from pymc_lattice._memory import memory_limit, require_memory
from pymc_lattice._messages import listing, quote
from pymc_lattice.lattice.build import contact
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.ids import as_ids, column_or_index
from pymc_lattice.lattice.weights import BYTES_PER_LINK, undirected_matrix

# A gap is a flaw, not a channel, below these shares of the width of a typical area and of the
# smaller of the two.
_HAIRLINE, _HAIRLINE_OF_SMALLER = 1 / 500, 1 / 50
# Points that agree to this fraction of the largest coordinate differ only by rounding.
_ROUNDING = 1e-12
# An area that has this share of itself in another is inside it, but for how they were drawn.
_INSIDE = 0.9


def contiguity_matrix(
    gdf: Any,
    ids: Any,
    contiguity: str,
    tolerance: float | None,
    *,
    allow_nested: bool,
    allow_empty: bool,
) -> tuple[sparse.csr_array, pd.Index]:
    """The 0/1 matrix of polygons that share a point (queen) or a line (rook), and their ids."""
    if contiguity not in ("queen", "rook"):
        raise GraphError(f"contiguity must be 'queen' or 'rook', not {contiguity!r}.")
    shapely = require("shapely", "geo")
    ids = _area_ids(gdf, ids)
    shapes = _valid_polygons(gdf, ids, allow_empty)
    areas = shapely.area(shapes)
    width = float(np.sqrt(np.median(areas[areas > 0])))
    if tolerance is not None and not 0 <= tolerance < width / 2:
        raise GraphError(
            f"tolerance must be 0 or more, and well below the width of a typical area, which is "
            f"{width:.3g} in the units of the coordinates. It is {tolerance}."
        )
    rounding = min(_ROUNDING * np.abs(shapely.total_bounds(shapes)).max(), 1e-4 * width)
    reach = _HAIRLINE * width if tolerance is None else max(tolerance, rounding)
    a, b = _near_pairs(shapes, reach)
    if not allow_nested:
        _refuse_nesting(shapes, a, b, ids)
    pairs, is_rook = (shapes[a], shapes[b]), contiguity == "rook"
    if tolerance is None:
        smaller = np.sqrt(np.minimum(areas[a], areas[b]))
        hairline = np.clip(_HAIRLINE_OF_SMALLER * smaller, rounding, reach)
        linked = contact.meet_despite_hairlines(shapes, *pairs, rounding, hairline, is_rook=is_rook)
    elif tolerance == 0:
        linked = contact.meet_as_drawn(*pairs, rounding, is_rook=is_rook)
    else:
        linked = contact.meet(*pairs, reach, is_rook=is_rook)
    if not linked.any():
        raise GraphError(
            "No two polygons touch. Pass a tolerance= that spans the gaps between them, or use "
            "Graph.from_knn."
        )
    return undirected_matrix(a[linked], b[linked], len(shapes)), ids


def _near_pairs(
    shapes: NDArray[np.object_], reach: float
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Each pair of shapes within `reach` of each other, once."""
    tree, n = require("shapely", "geo").STRtree(shapes), len(shapes)
    if BYTES_PER_LINK * n**2 > memory_limit():
        # The median of a sample, since one sea or outline may touch every area.
        sample = shapes[:: 1 + n // 15]
        typical = int(np.median([len(tree.query(x, "dwithin", reach)) for x in sample]))
        require_memory(
            BYTES_PER_LINK * n * typical,
            f"A graph of {n:,} polygons, which typically touch {typical:,} each,",
            "Drop repeated or overlapping polygons, or use Graph.from_knn.",
        )
    a, b = tree.query(shapes, predicate="dwithin", distance=reach)
    return a[a < b], b[a < b]


def _refuse_nesting(
    shapes: NDArray[np.object_], a: NDArray[np.intp], b: NDArray[np.intp], ids: pd.Index
) -> None:
    """Refuse polygons that repeat or contain others, which would count as their neighbours."""
    shapely = require("shapely", "geo")
    areas, bounds = shapely.area(shapes), shapely.bounds(shapes)
    small, large = np.where(areas[a] <= areas[b], (a, b), (b, a))
    sides = np.minimum(bounds[a, 2:], bounds[b, 2:]) - np.maximum(bounds[a, :2], bounds[b, :2])
    is_inside = sides.clip(0).prod(axis=1) >= _INSIDE * areas[small]
    inner = shapely.point_on_surface(shapes[small[is_inside]])
    is_inside[is_inside] = shapely.intersects(shapes[large[is_inside]], inner)
    small, large = small[is_inside], large[is_inside]
    common = shapely.area(shapely.intersection(shapes[small], shapes[large]))
    is_repeat = common >= _INSIDE * areas[large]
    remedy = "If they are separate areas that overlap, pass allow_nested=True."
    if is_repeat.any():
        k = is_repeat.argmax()
        raise GraphError(
            f"{is_repeat.sum()} pairs of rows, such as {quote(ids[small[k]])} and "
            f"{quote(ids[large[k]])}, have the same polygon, and would be neighbours. If it is "
            f"repeated for each period, as in a panel, keep one row per area. {remedy}"
        )
    if (is_nested := common >= _INSIDE * areas[small]).any():
        k = is_nested.argmax()
        raise GraphError(
            f"The polygons {listing(ids[np.unique(large[is_nested])])} contain others, as "
            f"{quote(ids[large[k]])} does {quote(ids[small[k]])}, and would be their neighbours. "
            f"If the map has several administrative levels, keep the rows of one. {remedy}"
        )


def _area_ids(gdf: Any, ids: Any) -> pd.Index:
    if not hasattr(gdf, "geom_type"):
        raise GraphError(
            f"Expected a GeoDataFrame with a geometry column, not a {type(gdf).__name__}. "
            "For a file, use pml.Graph.read."
        )
    labels = column_or_index(gdf, ids)
    if labels.has_duplicates and not labels.hasnans:
        raise GraphError(
            f"Duplicate ids: {listing(labels[labels.duplicated()].unique())}. If these rows are "
            f"parts of one area, merge them with gdf.dissolve({labels.name or 'id column'!r}); "
            "if they repeat it for each period, keep one row per area; otherwise give each its "
            "own id."
        )
    return as_ids(labels)


def _valid_polygons(gdf: Any, ids: pd.Index, allow_empty: bool) -> NDArray[np.object_]:
    shapely = require("shapely", "geo")
    shapes = np.array(gdf.geometry, dtype=object)
    absent = shapely.is_missing(shapes) | shapely.is_empty(shapes)
    shapes[absent] = shapely.Polygon()
    if (flat := shapely.get_dimensions(shapes) < 2).any():
        raise GraphError(
            f"The geometries of {listing(ids[flat])} are points or lines, not polygons. "
            "Use Graph.from_knn or Graph.from_distance_band."
        )
    coordinates, owners = shapely.get_coordinates(shapes, return_index=True)
    if (broken := owners[~np.isfinite(coordinates).all(axis=1)]).size:
        raise GraphError(
            f"The polygons of {listing(ids[np.unique(broken)])} have NaN or infinite coordinates. "
            "Check their projection."
        )
    invalid = ~shapely.is_valid(shapes)
    # The buffer drops the spikes that repair leaves as lines.
    shapes[invalid] = shapely.buffer(shapely.make_valid(shapes[invalid]), 0)
    absent = shapely.is_empty(shapes)
    if absent.all():
        raise GraphError("There are no polygons: every geometry is empty.")
    if absent.any() and not allow_empty:
        raise GraphError(
            f"The areas {listing(ids[absent])} have an empty geometry, so their neighbours are "
            "unknown. Restore or drop them, or pass allow_empty=True to keep them as isolates."
        )
    return shapes
