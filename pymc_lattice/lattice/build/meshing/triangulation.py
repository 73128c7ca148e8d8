"""From points and a boundary to a mesh. The work is done in units of the longest fine edge."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from pymc_lattice._extras import require
from pymc_lattice.lattice.build.mesh_size import LEAST_FOR_A_CLUSTER, require_room
from pymc_lattice.lattice.build.meshing import equilateral
from pymc_lattice.lattice.build.meshing.adapted import GAP_SPACING, adapted
from pymc_lattice.lattice.build.meshing.barriers import outline_with_barriers
from pymc_lattice.lattice.build.meshing.border import Border
from pymc_lattice.lattice.build.meshing.refinement import longest_edge, refine
from pymc_lattice.lattice.build.meshing.regions import Hull, Shape, polygon_rings, valid_polygon
from pymc_lattice.lattice.build.meshing.rings import (
    Indices,
    Points,
    area,
    diameter,
    end_angles,
    perimeter,
    subdivide,
)
from pymc_lattice.lattice.errors import GraphError

# Qhull squares the coordinates, and loses the fine triangles in a mesh that is wider than this.
_WIDEST = 2e5
# A narrower margin has no room for coarse triangles.
_LEAST_GRADED_MARGIN = 2.0
# An outline with finer detail than these is smoothed, by moving it outwards by up to the slack.
_FINEST_DETAIL, _SHARPEST_CORNER, _SLACK = 0.05, np.radians(5), 0.15


def triangulate(
    points: Points,
    max_edge: float,
    margin: float | None,
    boundary: Any,
    barrier: Any = None,
    gap_edge: float | None = None,
) -> tuple[Points, Indices]:
    """The vertices and the anticlockwise triangles of a mesh around the points.

    Edges are at most `max_edge` long over the shapely polygon `boundary`, or over the points'
    convex hull if that is None. They grow with distance in a margin, which by default is half the
    region's diameter and at least five edges wide. With a `gap_edge`, that is the limit away from
    the points. The edges follow the outline of the polygon `barrier`, and grow within it.
    """
    polygon = None if boundary is None else valid_polygon(boundary)
    corners = points if polygon is None else np.vstack(polygon_rings(polygon))
    origin = corners.min(axis=0) / 2 + corners.max(axis=0) / 2
    rings = Hull(points - origin).rings if polygon is None else _shifted(polygon, origin, max_edge)
    if margin is None:
        margin = max(diameter(np.vstack(rings)) / 2, 5 * max_edge)
    # One lattice is then coarser than two would be.
    gap_edge = gap_edge if gap_edge and GAP_SPACING * gap_edge > max_edge else None
    _check_size(points, rings, max_edge, margin, gap_edge)
    if polygon is None and margin == 0 and not area(rings) > 1e-9 * perimeter(rings) ** 2:
        raise GraphError(
            "The points lie on one line, so with margin=0 the mesh would have no area. "
            "Give a positive margin, or a boundary."
        )
    unit = _unit(max_edge, float(abs(corners).max()))
    region: Hull | Shape
    if polygon is None:
        region = Hull(rings[0] / unit)
    else:
        outside = _points_outside(points, polygon, max_edge, rounding=(max_edge - unit) / 4)
        region = Shape(valid_polygon(_scaled(polygon, origin, unit)), (outside - origin) / unit)
    is_graded, margin = margin >= _LEAST_GRADED_MARGIN * max_edge, margin / unit
    outline = _outline(region, margin, is_graded)
    if barrier is None and gap_edge is None:
        vertices, triangles = _graded(region, outline, margin) if is_graded else _uniform(outline)
    else:
        land = None if barrier is None else _scaled(barrier, origin, unit)
        gap, sites = gap_edge and gap_edge / max_edge, (points - origin) / unit
        step = max(gap or 1.0, 0.8 * longest_edge(margin) * is_graded)
        vertices, triangles = adapted(region.rings, outline, step, sites, land, gap)
    return origin + unit * vertices, triangles


def _outline(region: Hull | Shape, margin: float, is_graded: bool) -> list[Points]:
    if margin == 0 and _is_plain(region):
        return region.rings
    if isinstance(region, Shape) and margin < _SLACK:
        return outline_with_barriers(region, margin, _SLACK)
    return region.grown(margin, _SLACK + 0.08 * margin * is_graded)


def _graded(region: Hull | Shape, outline: list[Points], margin: float) -> tuple[Points, Indices]:
    """A lattice that covers the region, and ever larger triangles around it."""
    shore = KDTree(subdivide(region.rings, 0.5)[0])

    def limit(centroids: Points) -> NDArray[np.float64]:
        return longest_edge(shore.query(centroids, eps=0.02)[0])

    lattice = equilateral.covering(region.rings)
    border = Border(outline, 0.8 * longest_edge(margin))
    return refine(border, lattice, shore.query(lattice, distance_upper_bound=5)[0], limit)


def _uniform(outline: list[Points]) -> tuple[Points, Indices]:
    """Fine triangles right up to the outline."""
    lattice = equilateral.inside(outline)
    depth = KDTree(subdivide(outline, 0.2)[0]).query(lattice, distance_upper_bound=5)[0]
    clear = depth > 0.45
    return refine(Border(outline, 1), lattice[clear], depth[clear], lambda at: np.ones(len(at)))


def _is_plain(region: Hull | Shape) -> bool:
    """Whether a mesh can follow the outline exactly, without crowds of tiny triangles."""
    return (
        sum(map(len, region.rings)) <= 20 + 2 * perimeter(region.rings)
        and region.clearance() >= _FINEST_DETAIL
        and end_angles(region.rings).min() >= _SHARPEST_CORNER
    )


def _scaled(polygon: Any, origin: Points, unit: float) -> Any:
    return require("shapely", "geo").transform(polygon, lambda xy: (xy - origin) / unit)


def _shifted(polygon: Any, origin: Points, max_edge: float) -> list[Points]:
    """The rings about a new origin, without the detail that adds length but no vertices."""
    return [ring - origin for ring in polygon_rings(polygon.simplify(_FINEST_DETAIL * max_edge))]


def _unit(max_edge: float, largest: float) -> float:
    """An edge length that rounding, at coordinates up to `largest`, cannot take over `max_edge`."""
    rounding = 8 * float(np.spacing(largest))
    if rounding > 0.01 * max_edge:
        raise GraphError(
            f"max_edge={max_edge:g} is lost in the rounding of coordinates as large as "
            f"{largest:g}. Raise max_edge, or subtract a nearby origin from the coordinates."
        )
    return max_edge * (1 - 1e-8) - rounding


def _check_size(
    points: Points, rings: list[Points], max_edge: float, margin: float, gap_edge: float | None
) -> None:
    def lattice(spacing: float) -> float:
        in_rows = area(rings) / spacing / spacing / float(equilateral.ROW_HEIGHT)
        return in_rows + 2 * perimeter(rings) / spacing

    width, n = float(np.ptp(np.vstack(rings), axis=0).max()), lattice(max_edge)
    if gap_edge:
        n_clusters = len(np.unique(points // (3 * max_edge) @ [1, 1j]))
        n = min(n, lattice(GAP_SPACING * gap_edge) + LEAST_FOR_A_CLUSTER * n_clusters)
    gaps = f" and gap_edge={gap_edge:g}" if gap_edge else ""
    units = f"which is in the units of the coordinates: they span {width:.6g}."
    remedy = f"Raise max_edge, {units} {'Or raise' if gap_edge else 'For clusters, give'} gap_edge."
    require_room(n, f"max_edge={max_edge:g}{gaps}", remedy)
    if width + 2 * margin > _WIDEST * max_edge:
        raise GraphError(
            f"With margin={margin:g} the mesh would be over {_WIDEST:,.0f} times as wide as "
            f"max_edge={max_edge:g}, which is too wide to triangulate accurately. Raise max_edge, "
            f"{units} Or lower margin."
        )


def _points_outside(points: Points, polygon: Any, max_edge: float, rounding: float) -> Points:
    """The distinct points just outside the polygon. Those further than `max_edge` are refused."""
    shapely = require("shapely", "geo")
    shapely.prepare(polygon)
    rows = np.flatnonzero(~shapely.intersects_xy(polygon, *points.T))
    sites = shapely.points(points[rows])
    if len(far := rows[~shapely.dwithin(polygon, sites, max_edge)]):
        shown = ", ".join(f"row {k} at ({points[k, 0]:.10g}, {points[k, 1]:.10g})" for k in far[:5])
        more = f" and {len(far) - 5:,} more" if len(far) > 5 else ""
        raise GraphError(
            f"{len(far):,} of {len(points):,} points {'lies' if len(far) == 1 else 'lie'} further "
            f"than max_edge={max_edge:g} outside the boundary: {shown}{more}. Check that points "
            "and boundary are in the same coordinates, and drop these rows or widen the boundary "
            "with boundary.buffer(distance)."
        )
    return np.unique(points[rows[~shapely.dwithin(polygon, sites, rounding)]], axis=0)
