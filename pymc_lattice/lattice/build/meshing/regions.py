"""The region of fine triangles: the points' convex hull, or a polygon."""

from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from pymc_lattice._extras import require
from pymc_lattice.lattice.build.meshing import rings as geometry
from pymc_lattice.lattice.build.meshing.rings import Points, length
from pymc_lattice.lattice.coordinates import require_finite_boundary
from pymc_lattice.lattice.errors import GraphError


def convex_ring(points: Points) -> Points:
    """The convex hull, which has only two corners if it has no area."""
    try:
        return points[ConvexHull(points).vertices]
    except QhullError:
        along = points[:, np.ptp(points, axis=0).argmax()]
        return points[[along.argmin(), along.argmax()]]


class Hull:
    """The convex hull of some points. It needs no shapely."""

    def __init__(self, points: Points) -> None:
        self.rings = [convex_ring(points)]

    def clearance(self) -> float:
        """The size of the finest detail: the shortest side, or about the width."""
        start, end = geometry.sides(self.rings)
        if len(start) < 3:
            return 0.0
        width = 4 * geometry.area(self.rings) / geometry.perimeter(self.rings)
        return min(float(length(end - start).min()), width)

    def grown(self, distance: float, slack: float) -> list[Points]:
        """An outline with few corners, between `distance` and `distance + slack` away."""
        corners = geometry.simplify(self.rings[0], 0.05 * slack)
        angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
        circle = (distance + slack) * np.column_stack([np.cos(angles), np.sin(angles)])
        outline = convex_ring((corners[:, None] + circle).reshape(-1, 2))
        return [geometry.simplify(outline, 0.85 * slack)]


class Shape:
    """A valid polygon or several, with the points that lie just outside."""

    def __init__(self, polygon: Any, outside: Points) -> None:
        self._polygon, self._outside = polygon, outside
        self.rings = [*polygon_rings(polygon), *outside[:, None]]

    def clearance(self) -> float:
        """The size of the finest detail: the least distance from a corner to another side."""
        corners = np.vstack(self.rings)
        touching = len(np.unique(corners, axis=0)) < len(corners)
        if touching or len(self._outside):
            return 0.0
        return float(require("shapely", "geo").minimum_clearance(self._polygon))

    def grown(self, distance: float, slack: float) -> list[Points]:
        """An outline with few corners, between `distance` and about `distance + slack` away."""
        return polygon_rings(self.smoothed(distance, slack))

    def widened(self, distance: float, tolerance: float) -> Any:
        """The polygon and its points, with all that lies within `distance` of them."""
        shapely = require("shapely", "geo")
        # Without a line to the polygon, a point outside could become an island of the mesh.
        piers = shapely.shortest_line(self._polygon, shapely.points(self._outside))
        parts = [*shapely.get_parts(self._polygon.simplify(tolerance)), *piers]
        return shapely.union_all(shapely.buffer(parts, distance, quad_segs=12))

    def smoothed(self, distance: float, slack: float) -> Any:
        """The polygon that `grown` outlines."""
        shapely = require("shapely", "geo")
        # Growing too far and shrinking back closes the gaps that only tiny triangles could follow.
        outline = self.widened(distance + 2 * slack, 0.05 * slack).buffer(-slack)
        outline = shapely.union_all([_without_specks(p, slack) for p in shapely.get_parts(outline)])
        needed = outline.buffer(-0.9 * slack)
        # Where a ring starts, shapely may move it by twice the tolerance.
        trials = (outline.simplify(share * slack) for share in (0.8, 0.6, 0.4))
        return next((t for t in trials if t.is_valid and t.covers(needed)), outline)


def _without_specks(polygon: Any, size: float) -> Any:
    """Fill the holes that are hardly wider than `size`."""
    shapely = require("shapely", "geo")
    holes = [ring for ring in polygon.interiors if shapely.Polygon(ring).area > 8 * size**2]
    return shapely.Polygon(polygon.exterior, holes)


def valid_polygon(boundary: Any) -> Any:
    """Mend self-intersections, merge overlapping parts and drop those without area."""
    shapely = require("shapely", "geo")
    require_finite_boundary(boundary)
    pieces = shapely.get_parts(shapely.get_parts(shapely.make_valid(shapely.get_parts(boundary))))
    pieces = pieces[shapely.area(pieces) > 0]
    if not len(pieces):
        raise GraphError("boundary has no area. Pass a polygon, or leave boundary out.")
    return shapely.union_all(pieces)


def polygon_rings(polygon: Any) -> list[Points]:
    """The outer rings anticlockwise, and the holes clockwise."""
    shapely = require("shapely", "geo")
    rings = []
    for part in shapely.get_parts(polygon):
        for k, ring in enumerate(shapely.get_rings(part)):
            path = shapely.get_coordinates(ring)
            corners = path[1:][(path[1:] != path[:-1]).any(axis=1)]
            anticlockwise = geometry.area([corners - corners[0]]) > 0
            rings.append(corners if anticlockwise == (k == 0) else corners[::-1])
    return rings
