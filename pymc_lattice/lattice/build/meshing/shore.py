"""The outline of a barrier, as segments inside a mesh that should be edges of its triangles.

Lengths are in units of the longest fine edge.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import Delaunay, KDTree

from pymc_lattice._extras import require
from pymc_lattice.lattice.build.meshing.rings import Indices, Points, length, runs, within_circles
from pymc_lattice.lattice.triangles import sides

#: The longest edge allowed to a triangle, from its centroid.
EdgeLimit = Callable[[Points], NDArray[np.float64]]

#: As shares of the local edge: how far the shore may move, and the shortest segment that is split.
SLACK, SHORTEST = 0.15, 1 / 8
# The shore is simplified in stretches of this many edges. Or a thin spit that lost one corner of
# its tip would taper all along its length.
_STRETCH = 3
#: A narrower gap is a flaw in the drawing, as between polygons that were merged.
HAIRLINE = 1 / 500


class Shore:
    """Unlike the border's, a short segment may stay uncut, so no drawing can stall refinement."""

    def __init__(self, vertices: Points, ends: Indices) -> None:
        self.vertices, self._ends = vertices, ends

    @classmethod
    def none(cls) -> "Shore":
        """That of a mesh without land."""
        return cls(np.empty((0, 2)), np.empty((0, 2), np.intp))

    @classmethod
    def of(cls, land: Any, within: Any, limit: EdgeLimit) -> "Shore":
        """The part of the land's outline in the polygon `within`, as detailed as the triangles."""
        shapely = require("shapely", "geo")
        rings = shapely.get_rings(shapely.get_parts(land))
        centres = shapely.get_coordinates(shapely.centroid(rings))
        # Correlation hardly notices an islet that fits in one triangle.
        rings = rings[2 * shapely.minimum_bounding_radius(rings) > limit(centres) / 2]
        lines = shapely.line_merge(shapely.multilinestrings(rings) & within)
        start, end = _simplified(*_segments(shapely.segmentize(lines, 1)), limit)
        counts = np.ceil(length(end - start) / limit((start + end) / 2)).astype(np.intp)
        side, place = runs(counts)
        step = (end - start)[side] / counts[side, None]
        start, end = (start[side] + (place + k)[:, None] * step for k in (0, 1))
        return cls(*_joined(start, end, SHORTEST * limit(start))) if len(start) else cls.none()

    def samples(self) -> Points:
        """Five points along each segment."""
        start, end = self.vertices[self._ends.T]
        return np.vstack([start + share * (end - start) for share in np.linspace(0, 1, 5)])

    def split(self, segments: Indices) -> None:
        """Put a vertex in the middle of each of these segments."""
        new = len(self.vertices) + np.arange(len(segments))
        self.vertices = np.vstack([self.vertices, self.vertices[self._ends[segments]].mean(axis=1)])
        self._ends = np.vstack([self._ends, np.column_stack([new, self._ends[segments, 1]])])
        self._ends[segments, 1] = new

    def missing(self, delaunay: Delaunay, first: int, limit: EdgeLimit) -> Indices:
        """The segments to split since they are no edge. Our vertices are numbered from `first`."""
        if not len(self._ends):
            return np.empty(0, np.intp)
        key = [delaunay.npoints, 1]
        is_edge = np.isin((first + self._ends) @ key, sides(delaunay.simplices) @ key)
        return np.flatnonzero(~is_edge & self._is_long(limit))

    def encroached(self, points: Points, limit: EdgeLimit) -> tuple[Indices, Indices]:
        """The segments that would face an obtuse angle at one of the points, and those points."""
        long = np.flatnonzero(self._is_long(limit))
        start, end = self.vertices[self._ends[long].T]
        segment, point = within_circles(start, end, points)
        return np.unique(long[segment]), point

    def _is_long(self, limit: EdgeLimit) -> NDArray[np.bool_]:
        start, end = self.vertices[self._ends.T]
        return length(end - start) > SHORTEST * limit((start + end) / 2)


def _simplified(start: Points, end: Points, limit: EdgeLimit) -> tuple[Points, Points]:
    """Segments in the order of their lines, without the detail that the triangles there lack."""
    shapely = require("shapely", "geo")
    scale = 2 ** np.floor(np.log2(limit((start + end) / 2)))
    lap = np.cumsum(length(end - start) / scale) // _STRETCH
    is_first = np.ones(len(start), bool)
    is_first[1:] = (start[1:] != end[:-1]).any(axis=1) | (np.diff(scale) != 0) | (np.diff(lap) > 0)
    firsts = np.flatnonzero(is_first)
    stretch = np.cumsum(is_first) - 1
    path = np.insert(end, firsts, start[firsts], axis=0)
    lines = shapely.linestrings(path, indices=np.insert(stretch, firsts, stretch[firsts]))
    groups = (shapely.multilinestrings(lines[scale[firsts] == x]) for x in np.unique(scale))
    return _segments(shapely.simplify(np.fromiter(groups, object), SLACK * np.unique(scale)))


def _joined(start: Points, end: Points, shortest: NDArray[np.float64]) -> tuple[Points, Indices]:
    """The vertices and the ends of these segments, of which the short ones shrink to a point."""
    corners, ends = np.vstack([start, end]), np.arange(2 * len(start)).reshape(2, -1).T
    touching = KDTree(corners).query_pairs(HAIRLINE / 4, output_type="ndarray")
    same = np.vstack([touching, ends[length(end - start) < shortest]])
    links = sparse.coo_array((np.ones(len(same)), same.T), shape=(len(corners),) * 2)
    number = csgraph.connected_components(links, directed=False)[1].astype(np.intp)
    ends = np.unique(np.sort(number[ends]), axis=0)
    return corners[np.unique(number, return_index=True)[1]], ends[ends[:, 0] != ends[:, 1]]


def _segments(lines: Any) -> tuple[Points, Points]:
    shapely = require("shapely", "geo")
    path, line = shapely.get_coordinates(shapely.get_parts(lines), return_index=True)
    follows = line[1:] == line[:-1]
    return path[:-1][follows], path[1:][follows]
