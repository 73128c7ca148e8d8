"""Plane geometry on rings: arrays of corners in order, with the interior on the left."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from pymc_lattice.lattice.triangles import cross

Points = NDArray[np.float64]
Indices = NDArray[np.intp]


def length(vectors: Points) -> NDArray[np.float64]:
    return np.hypot(vectors[..., 0], vectors[..., 1])


def sides(rings: list[Points]) -> tuple[Points, Points]:
    """The start and the end of every side."""
    return np.vstack(rings), np.vstack([np.roll(ring, -1, axis=0) for ring in rings])


def area(rings: list[Points]) -> float:
    return float(cross(*sides(rings)).sum() / 2)


def perimeter(rings: list[Points]) -> float:
    start, end = sides(rings)
    return float(length(end - start).sum())


def end_angles(rings: list[Points]) -> NDArray[np.float64]:
    """The interior angle at the end of every side."""
    start, end = sides(rings)
    back, on = start - end, np.vstack([np.roll(ring, -2, axis=0) for ring in rings]) - end
    return np.arctan2(cross(on, back), (on * back).sum(axis=1)) % (2 * np.pi)


def runs(counts: Indices) -> tuple[Indices, Indices]:
    """The run and the place within it of each item, for consecutive runs of these lengths."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]


def subdivide(rings: list[Points], step: float) -> tuple[Points, Indices]:
    """The corners with points at most `step` apart between them, and the side of each."""
    start, end = sides(rings)
    pieces = np.maximum(np.ceil(length(end - start) / step), 1).astype(np.intp)
    side, place = runs(pieces)
    return start[side] + (place / pieces[side])[:, None] * (end - start)[side], side


def within_circles(start: Points, end: Points, points: Points) -> tuple[Indices, Indices]:
    """Each pair of a segment and a point in the circle of which it is a diameter."""
    near = KDTree(points).query_ball_point((start + end) / 2, length(end - start) / 2)
    segment = np.repeat(np.arange(len(near)), [len(found) for found in near])
    return segment, np.concatenate([[], *near]).astype(np.intp)


def simplify(ring: Points, tolerance: float) -> Points:
    """Drop corners of a convex ring, moving it by at most `tolerance` (Douglas and Peucker)."""
    if len(ring) < 4:
        return ring
    ring = np.roll(ring, -length(ring - ring[0]).argmax(), axis=0)
    opposite = int(length(ring - ring[0]).argmax())
    path = np.vstack([ring, ring[:1]])
    kept, spans = [0, opposite], [(0, opposite), (opposite, len(ring))]
    while spans:
        first, last = spans.pop()
        chord = path[last] - path[first]
        heights = abs(cross(chord, path[first:last] - path[first]))
        if heights.max() > tolerance * length(chord):
            kept.append(highest := first + int(heights.argmax()))
            spans += [(first, highest), (highest, last)]
    return ring[sorted(kept)]


def diameter(corners: Points) -> float:
    """The greatest width in 90 directions, which is within 0.02% of the diameter."""
    angles = np.radians(np.arange(0, 180, 2))
    return max(float(np.ptp(corners @ [np.cos(angle), np.sin(angle)])) for angle in angles)
