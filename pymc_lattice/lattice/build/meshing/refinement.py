"""Delaunay refinement between a border and an equilateral lattice with edges of length 1.

This is Ruppert's algorithm, with many vertices added in a round.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import Delaunay, KDTree

from pymc_lattice.lattice.build.meshing.border import Border
from pymc_lattice.lattice.build.meshing.equilateral import RADIUS
from pymc_lattice.lattice.build.meshing.rings import Indices, Points, length
from pymc_lattice.lattice.build.meshing.shore import SHORTEST, EdgeLimit, Shore
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.triangles import cross, opposite_sides

# A shore has so much detail that the better angle would cost a fifth more vertices.
_LEAST_ANGLE, _LEAST_ANGLE_BY_A_SHORE = np.radians(22), np.radians(15)
# Triangles with a shorter edge keep their shape, so that refinement ends whatever the border is.
_SHORTEST_EDGE = 2e-3
_MOST_ROUNDS = 500


def longest_edge(distance: Any) -> Any:
    """The limit away from the data. The average edge ends at about two thirds of it."""
    return 1.5 + 0.7 * distance


def refine(
    border: Border,
    lattice: Points,
    depth: NDArray[np.float64],
    limit: EdgeLimit,
    shore: Shore | None = None,
    further: Points | None = None,
) -> tuple[Points, Indices]:
    """The vertices and the anticlockwise triangles of a mesh that contains the lattice.

    `depth` is the distance of each lattice vertex from the border of the region that it fills.
    The mesh also follows the `shore`, and has any `further` vertices.
    """
    shore, added = shore or Shore.none(), np.empty((0, 2)) if further is None else further
    # Refinement reaches only the lattice's border, so the first rounds leave out its interior.
    if not (rim := depth < 4.5).all():
        added = _rounds(border, shore, lattice[rim], depth[rim] > 3, added, limit)[0]
    added, triangles = _rounds(border, shore, lattice, np.zeros(len(lattice), bool), added, limit)
    used, triangles = np.unique(triangles, return_inverse=True)
    vertices = np.vstack([border.vertices, shore.vertices, lattice, added])
    return vertices[used], triangles.reshape(-1, 3)


def _rounds(
    border: Border,
    shore: Shore,
    lattice: Points,
    settled: NDArray[np.bool_],
    added: Points,
    limit: EdgeLimit,
) -> tuple[Points, Indices]:
    """Add vertices until all triangles are good, apart from those among `settled` vertices."""
    # Without a frame, Qhull joins the vertices of a straight border into triangles of no area.
    frame = 2 * abs(border.vertices).max() * np.array([[-1, -1], [1, -1.1], [1.1, 1], [-1, 1.2]])
    for _ in range(_MOST_ROUNDS):
        vertices = np.vstack([border.vertices, shore.vertices, lattice, added, frame])
        triangles, to_split = border.enclosed(delaunay := Delaunay(vertices))
        to_cut = shore.missing(delaunay, len(border.vertices), limit)
        if not len(to_split) and not len(to_cut):
            padding = (len(border.vertices) + len(shore.vertices), len(added))
            active = triangles[~np.pad(settled, padding)[triangles].all(axis=1)]
            regular = np.pad(np.ones(len(lattice), bool), padding)[active].all(axis=1)
            regular &= length(opposite_sides(vertices, active)).max(axis=1) < 1.1
            faulty = _faulty(vertices, active[~regular], border, limit, bool(len(shore.vertices)))
            if not len(faulty):
                return added, triangles
            centres, radii = _circumcircles(vertices[faulty])
            centres = _spaced(_sparing(centres, vertices[active[regular]]), radii)
            to_split, too_close = border.encroached(centres)
            to_cut, ashore = shore.encroached(centres, limit)
            added = np.vstack([added, np.delete(centres, np.r_[too_close, ashore], axis=0)])
        border.split(to_split)
        shore.split(to_cut)
    raise GraphError(
        "No mesh of well-shaped triangles was found for this region. Simplify the boundary, or "
        "use a margin of at least twice max_edge."
    )


def _circumcircles(corners: Points) -> tuple[Points, NDArray[np.float64]]:
    a, b = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    turned = length(a)[:, None] ** 2 * b - length(b)[:, None] ** 2 * a
    offset = turned[:, ::-1] * [1, -1] / (2 * cross(a, b))[:, None]
    return corners[:, 0] + offset, length(offset)


def _faulty(
    vertices: Points, triangles: Indices, border: Border, limit: EdgeLimit, has_shore: bool
) -> Indices:
    """The triangles that are too large, or too thin where that can be mended."""
    corners = vertices[triangles]
    edges = length(opposite_sides(vertices, triangles))
    shortest, tip, rows = edges.min(axis=1), edges.argmin(axis=1), np.arange(len(edges))
    allowed = limit(corners.mean(axis=1))
    angle = _LEAST_ANGLE_BY_A_SHORE if has_shore else _LEAST_ANGLE
    thin = shortest < 2 * _circumcircles(corners)[1] * np.sin(angle)
    thin &= shortest > (SHORTEST / 2 * allowed if has_shore else _SHORTEST_EDGE)
    thin &= ~border.spans_corner(triangles[rows, tip - 1], triangles[rows, tip - 2], angle)
    return triangles[thin | (edges.max(axis=1) > allowed + 1e-9)]


def _sparing(points: Points, equilateral: Points) -> Points:
    """Move each point that would break a lattice triangle to the middle of its nearest edge.

    Anywhere else, it could make an edge longer than 1, whose mending would break the next triangle,
    and so on across the lattice.
    """
    if not len(equilateral):
        return points
    tree = KDTree(equilateral.mean(axis=1))
    distance, nearest = tree.query(points, distance_upper_bound=RADIUS + 1e-6)
    breaking = np.isfinite(distance)
    corners = equilateral[nearest[breaking]]
    furthest = length(corners - points[breaking, None]).argmax(axis=1)
    moved = points.copy()
    moved[breaking] = (corners.sum(axis=1) - corners[np.arange(len(corners)), furthest]) / 2
    return moved


def _spaced(centres: Points, radii: NDArray[np.float64]) -> Points:
    """The centres, from the largest circle down, that lie in no circle already taken."""
    tree, free, taken = KDTree(centres), np.ones(len(centres), bool), []
    for k in np.argsort(-radii, kind="stable"):
        if free[k]:
            taken.append(k)
            free[tree.query_ball_point(centres[k], radii[k])] = False
    return centres[taken]
