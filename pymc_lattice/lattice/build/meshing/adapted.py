"""A mesh that is coarse between clusters of points and far inland, and follows a shore.

Lengths are in units of the longest fine edge.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from pymc_lattice._extras import require
from pymc_lattice.lattice.build.meshing import equilateral
from pymc_lattice.lattice.build.meshing.border import Border
from pymc_lattice.lattice.build.meshing.refinement import longest_edge, refine
from pymc_lattice.lattice.build.meshing.regions import valid_polygon
from pymc_lattice.lattice.build.meshing.rings import Indices, Points, subdivide
from pymc_lattice.lattice.build.meshing.shore import HAIRLINE, SLACK, EdgeLimit, Shore
from pymc_lattice.lattice.errors import GraphError

#: A vertex that breaks into a lattice makes edges of up to 2 / √3 times its spacing. At this share
#: of the limit those are allowed, so the damage does not spread.
GAP_SPACING = 0.86
# In spacings: the room that a lattice leaves to a line, and how far its own limit holds.
_CLEARANCE, _REACH = 0.3, 0.6


def adapted(
    region: list[Points], outline: list[Points], step: float, points: Points, land: Any, gap: Any
) -> tuple[Points, Indices]:
    """Within `outline`, with edges of at most 1 at the points and `gap` elsewhere in `region`.

    Without a `gap` that is 1 too. The shapely polygon `land` is exempt, and may be None.
    The border starts with segments of length `step`.
    """
    land = None if land is None else _tidy(land, outline)
    spacing = 1.0 if gap is None else GAP_SPACING * gap
    fine = equilateral.around(points)
    whole = spacing * equilateral.covering([ring / spacing for ring in region])
    whole = whole[~_is_inland(land, spacing / 2)(whole)]
    near, far = _grading(fine, 1.0, None), _grading(whole, gap or 1.0, land)

    def limit(centroids: Points) -> NDArray[np.float64]:
        return np.minimum(near(centroids), far(centroids))

    shore = Shore.none()
    if land is not None:  # It stops short of the border, which it might graze.
        shore = Shore.of(land, _polygon(outline).buffer(-step / 3), limit)
    lines = KDTree(np.vstack([subdivide(outline, 0.2 * step)[0], shore.samples()]))
    if gap is None:
        fine, coarse = np.unique(np.vstack([fine, whole]), axis=0), None
    else:
        coarse = whole[(near(whole) > gap) & (lines.query(whole)[0] > _CLEARANCE * spacing)]
    fine = fine[lines.query(fine, distance_upper_bound=1)[0] > _CLEARANCE]
    return refine(Border(outline, step), fine, _depth(fine), limit, shore, coarse)


def _grading(lattice: Points, edge: float, land: Any) -> EdgeLimit:
    """Allows `edge` over the lattice, unless on land, and more further away."""
    tree, is_inland = KDTree(lattice), _is_inland(land, SLACK * edge)

    def limit(centroids: Points) -> NDArray[np.float64]:
        distance = tree.query(centroids)[0] / edge
        is_over = (distance < _REACH) & ~is_inland(centroids)
        return edge * np.where(is_over, 1, longest_edge(distance))

    return limit


def _is_inland(land: Any, depth: float) -> Callable[[Points], NDArray[np.bool_]]:
    if land is None:
        return lambda points: np.zeros(len(points), bool)
    inland = land.simplify(depth / 10).buffer(-depth)
    return lambda points: require("shapely", "geo").contains_xy(inland, *points.T)


def _depth(lattice: Points) -> NDArray[np.float64]:
    """The distance from the nearest vertex that lacks a neighbour."""
    is_rim = KDTree(lattice).query_ball_point(lattice, 1.1, return_length=True) < 7
    return KDTree(lattice[is_rim]).query(lattice, distance_upper_bound=5)[0]


def _tidy(land: Any, outline: list[Points]) -> Any:
    """The land near the mesh, without cracks."""
    ground = _polygon(outline)
    if not (land := valid_polygon(land)).intersects(ground.buffer(1)) or land.covers(ground):
        raise GraphError(
            "The barrier has no shore within the mesh: it misses the points and their margin, or "
            "covers them. Give the polygons of the land, in the coordinates of the points."
        )
    near = (land & ground.envelope.buffer(1)).simplify(HAIRLINE / 4)
    return near.buffer(HAIRLINE / 2, join_style="mitre").buffer(-HAIRLINE / 2, join_style="mitre")


def _polygon(rings: list[Points]) -> Any:
    shapely = require("shapely", "geo")
    return shapely.build_area(shapely.multilinestrings([*map(shapely.LinearRing, rings)]))
