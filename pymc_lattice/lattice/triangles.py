"""The geometry of a set of triangles: checks, sides, and the triangle that holds a point.

Vertices with three coordinates lie on a sphere about the origin, which is seen from outside.
"""

from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from pymc_lattice._messages import listing
from pymc_lattice.lattice.errors import GraphError

Floats = NDArray[np.float64]
Positions = NDArray[np.intp]

# As a share of a triangle's size. A point on the border is inside, despite rounding.
_SLACK = 1e-7
_LEAST_SHAPE = 1e-10
_POINTS_AT_ONCE = 100_000


def checked_triangles(vertices: Floats, triangles: Any) -> Positions:
    """The triangles, each turned anticlockwise, if they form a mesh of these vertices."""
    given, n = np.asarray(triangles), len(vertices)
    is_table = given.ndim == 2 and given.shape[1] == 3 and len(given) and given.dtype.kind in "iuf"
    if not is_table or not np.array_equal(given, np.round(given)):
        raise GraphError(
            "triangles must have one row per triangle, with the row numbers of its three "
            f"vertices, but has shape {given.shape} and type {given.dtype}."
        )
    if given.min() < 0 or given.max() >= n:
        raise GraphError(
            f"The {n} vertices are numbered from 0, but triangles holds {given.min():g} to "
            f"{given.max():g}. If it comes from R, subtract 1."
        )
    corners, first = given.astype(np.intp), np.unique(vertices, axis=0, return_index=True)[1]
    if len(first) < n:
        raise GraphError(
            f"The vertices {listing(np.delete(np.arange(n), first))} repeat earlier ones, which "
            "would cut the field apart there. Join them: vertices, new = np.unique(vertices, "
            "axis=0, return_inverse=True), and pass new[triangles]."
        )
    if (unused := np.flatnonzero(np.bincount(corners.ravel(), minlength=n) == 0)).size:
        raise GraphError(
            f"The vertices {listing(unused)} are in no triangle. Drop them, and number the rest "
            "anew."
        )
    areas = signed_areas(vertices, corners)
    longest = side_lengths(vertices, corners).max(axis=1)
    if (flat := np.flatnonzero(abs(areas) <= _LEAST_SHAPE * longest**2)).size:
        raise GraphError(
            f"The triangles {listing(flat)} have no area. Drop them, or use Mesh.from_points."
        )
    corners = np.where(areas[:, None] > 0, corners, corners[:, ::-1])
    # Neighbours run along their common side in opposite directions, unless they overlap.
    _, side, counts = np.unique(sides(corners) @ [n, 1], return_inverse=True, return_counts=True)
    if (overlapping := np.unique(np.flatnonzero(counts[side] > 1) // 3)).size:
        raise GraphError(
            f"The triangles {listing(overlapping)} overlap or are repeated. Check that their "
            "numbers refer to these vertices, in this order."
        )
    return corners


def sides(triangles: Positions) -> Positions:
    """The two ends of each side, triangle after triangle."""
    return np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=-1).reshape(-1, 2)


def border_sides(triangles: Positions) -> Positions:
    """The two ends of each side that only one triangle has."""
    ends, n = sides(triangles), triangles.max() + 1
    return ends[~np.isin(ends @ [n, 1], ends @ [1, n])]


def opposite_sides(vertices: Floats, triangles: Positions) -> Floats:
    """The side that faces each corner, as a vector. The shape is (triangle, corner, axis)."""
    return vertices[np.roll(triangles, 1, axis=1)] - vertices[np.roll(triangles, -1, axis=1)]


def side_lengths(vertices: Floats, triangles: Positions) -> Floats:
    """The length of the side that faces each corner."""
    return np.linalg.norm(opposite_sides(vertices, triangles), axis=-1)


def cross(a: Floats, b: Floats) -> Floats:
    """Twice the signed area of the triangle that two vectors span."""
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def signed_areas(vertices: Floats, triangles: Positions) -> Floats:
    """Positive for a triangle that runs anticlockwise."""
    facing = opposite_sides(vertices, triangles)
    return _turn(facing[:, 0], facing[:, 1], vertices[triangles[:, 0]]) / 2


def locate(vertices: Floats, triangles: Positions, points: Floats) -> tuple[Positions, Floats]:
    """The corners round each point, and its barycentric weights, which are NaN if it is outside."""
    corners = vertices[triangles]
    centres = corners.mean(axis=1)
    if vertices.shape[1] == 3:
        centres *= np.linalg.norm(vertices[0]) / np.linalg.norm(centres, axis=1, keepdims=True)
    radii = np.linalg.norm(corners - centres[:, None], axis=-1).max(axis=1) * (1 + 10 * _SLACK)
    found, weights = np.zeros(len(points), np.intp), np.full((len(points), 3), np.nan)
    for start in range(0, len(points), _POINTS_AT_ONCE):
        own = points[start : start + _POINTS_AT_ONCE]
        near = KDTree(own).query_ball_point(centres, radii, return_sorted=False)
        point = np.fromiter(chain.from_iterable(near), np.intp)
        triangle = np.repeat(np.arange(len(near)), list(map(len, near)))
        spokes = corners[triangle] - own[point, None]
        shares = _turn(np.roll(spokes, -1, axis=1), np.roll(spokes, 1, axis=1), own[point, None])
        shares /= shares.sum(axis=1, keepdims=True)
        inside = np.flatnonzero(shares.min(axis=1) >= -_SLACK)
        first = inside[np.unique(point[inside], return_index=True)[1]]
        found[start + point[first]], weights[start + point[first]] = triangle[first], shares[first]
    return triangles[found], weights


def _turn(a: Floats, b: Floats, at: Floats) -> Floats:
    """As `cross`. On a sphere, for the two vectors as they look from above the place `at`."""
    if a.shape[-1] == 2:
        return cross(a, b)
    return np.vecdot(np.cross(a, b), at) / np.linalg.norm(at, axis=-1)
