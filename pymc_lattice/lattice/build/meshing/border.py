"""The outline of a mesh, as segments that must be edges of its triangles."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import Delaunay

from pymc_lattice.lattice.build.meshing.rings import (
    Indices,
    Points,
    end_angles,
    length,
    subdivide,
    within_circles,
)
from pymc_lattice.lattice.triangles import cross

Mask = NDArray[np.bool_]


class Border:
    """Segment k runs from `vertices[k]` to `vertices[following[k]]`, with the mesh on its left."""

    def __init__(self, rings: list[Points], step: float) -> None:
        self.vertices, self._side = subdivide(rings, step)
        self._is_corner = np.diff(self._side, prepend=-1) > 0
        ring_of_side = np.repeat(np.arange(len(rings)), [len(ring) for ring in rings])
        self.following = _next_in_ring(ring_of_side[self._side])
        self._next_side = _next_in_ring(ring_of_side)
        self._end_angle = end_angles(rings)

    def split(self, segments: Indices) -> None:
        """Put a vertex near the middle of each of these segments."""
        ends = self.following[segments]
        start, step = self.vertices[segments], self.vertices[ends] - self.vertices[segments]
        # Cuts at powers of two from a corner match on its two sides, which would otherwise
        # encroach on each other for ever.
        share = 2 ** np.round(np.log2(length(step) / 2)) / length(step)
        share = np.select(
            [self._is_corner[segments], self._is_corner[ends]], [share, 1 - share], 0.5
        )
        self.following[segments] = len(self.vertices) + np.arange(len(segments))
        self.following = np.concatenate([self.following, ends])
        self.vertices = np.vstack([self.vertices, start + share[:, None] * step])
        self._side = np.concatenate([self._side, self._side[segments]])
        self._is_corner = np.concatenate([self._is_corner, np.zeros(len(segments), bool)])

    def enclosed(self, delaunay: Delaunay) -> tuple[Indices, Indices]:
        """The triangles inside, and the segments that must be split before those can be trusted.

        The triangulation's first points are the border's vertices. A segment must be split if it
        is no edge, or if it faces an obtuse angle, whose circumcentre would lie outside.
        """
        triangles, n = delaunay.simplices.astype(np.intp), len(self.vertices)
        tail, head = triangles[:, [1, 2, 0]], triangles[:, [2, 0, 1]]
        following = np.concatenate([self.following, np.full(delaunay.npoints - n, -1)])
        on_border = following[tail] == head
        segments, apex = tail[on_border], delaunay.points[triangles[on_border]]
        if len(segments) < n:
            return triangles[:0], np.setdiff1d(np.arange(n), segments)
        passable = ~on_border & (following[head] != tail) & (delaunay.neighbors >= 0)
        links = (np.nonzero(passable)[0], delaunay.neighbors[passable])
        graph = sparse.coo_array((np.ones(len(links[0])), links), shape=(len(triangles),) * 2)
        part = csgraph.connected_components(graph, directed=False)[1]
        inside = np.isin(part, part[on_border.any(axis=1)])
        return triangles[inside], np.sort(segments[self._faces(apex, segments)])

    def encroached(self, points: Points) -> tuple[Indices, Indices]:
        """The segments that would face an obtuse angle at one of the points, and those points."""
        start, end = self.vertices, self.vertices[self.following]
        segment, point = within_circles(start, end, points)
        step = (end - start)[segment]
        # A point across a narrow bay does no harm. One on the segment itself does.
        left = cross(step, points[point] - start[segment]) > -1e-3 * length(step) ** 2
        return np.unique(segment[left]), point[left]

    def spans_corner(self, a: Indices, b: Indices, angle: float) -> Mask:
        """Whether each pair of vertices lies on the two sides of a corner sharper than `angle`."""
        spans = np.zeros(len(a), bool)
        both = np.maximum(a, b) < len(self.vertices)
        for first, second in [(a[both], b[both]), (b[both], a[both])]:
            side = self._side[first]
            adjoining = self._next_side[side] == self._side[second]
            spans[both] |= adjoining & (self._end_angle[side] < angle)
        return spans

    def _faces(self, apex: Points, segments: Indices) -> Mask:
        """Whether each segment makes an obtuse angle at its apex."""
        start, end = self.vertices[segments], self.vertices[self.following[segments]]
        return ((start - apex) * (end - apex)).sum(axis=1) < -1e-6 * length(end - start) ** 2


def _next_in_ring(ring: Indices) -> Indices:
    """The successor of each item, given the sorted numbers of their rings."""
    last = np.diff(ring, append=-1) != 0
    return np.where(last, np.searchsorted(ring, ring), np.arange(len(ring)) + 1)
