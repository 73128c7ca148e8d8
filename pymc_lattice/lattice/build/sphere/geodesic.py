"""Geodesic meshes: an icosahedron whose faces are divided evenly, and then halved near the data.

A mesh of frequency n has n sides along each edge of the icosahedron. Until the end, a triangle is
its face's number and the whole barycentric coordinates of its corners, which add up to the finest
frequency. The vertices are then joined by their convex hull, which on a sphere is their Delaunay
triangulation.
"""

import math
from functools import cache
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull, KDTree

from pymc_lattice.lattice import globe
from pymc_lattice.lattice.build.mesh_size import LEAST_FOR_A_CLUSTER, require_room
from pymc_lattice.lattice.build.sphere.hulls import SphericalHull
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.triangles import Floats, Positions

# The angle that an edge of the icosahedron spans, and a bound on the longest side in km times the
# frequency, which is reached near the icosahedron's corners.
_EDGE = math.atan(2)
_LONGEST = 1.305 * globe.RADIUS
# In km. Qhull cannot tell finer triangles from a plane, and coarser ones hardly form a sphere.
_FINEST, _COARSEST = 0.1, 5000
_LEAST_FREQUENCY = 4
# How fast the sides grow with distance, and how far a triangle reaches from its centre, in sides.
_GROWTH, _REACH = 0.6, 0.6


def geodesic_mesh(
    places: Floats | None, max_edge: float, gap_edge: float | None
) -> tuple[Floats, Positions]:
    """Vertices in space and triangles, with sides as `Mesh.sphere` describes them."""
    if not _FINEST <= max_edge <= _COARSEST:
        raise GraphError(
            f"On the sphere max_edge is in km, from {_FINEST} to {_COARSEST:,}, but is "
            f"{max_edge:g}." + " For a finer mesh, use Mesh.from_points." * (max_edge < _FINEST)
        )
    frequency = math.ceil(_LONGEST / max_edge)
    if places is None:
        _require_room(10 * frequency**2 + 2, max_edge, "give the points")
        corners = _corners(frequency, 0, None)
    else:
        sizes = _Sizes(places, max_edge, gap_edge or max_edge)
        # Fewer halvings waste vertices far away, and more must round the frequency further up.
        most = max((frequency // _LEAST_FREQUENCY).bit_length() - 1, 0)
        choices = range(most, max(most - 3, -1), -1)
        corners = min((_corners(math.ceil(frequency / 2**k), k, sizes) for k in choices), key=len)
    vertices = np.unique(corners.reshape(-1, 3), axis=0)
    return vertices, ConvexHull(vertices / globe.RADIUS).simplices.astype(np.intp)


class _Sizes:
    """The longest side that each place may have."""

    def __init__(self, places: Floats, max_edge: float, gap_edge: float) -> None:
        self._points, self._hull = KDTree(np.unique(places, axis=0)), SphericalHull(places)
        self._max_edge, self._gap_edge = max_edge, gap_edge
        # A point by itself has several rings of the finest triangles, and so has the hull's border.
        n_clusters = len(np.unique(places // (8 * max_edge), axis=0))
        n_sides = np.linalg.norm(np.diff(self._hull.border(500), axis=1), axis=-1).sum() / gap_edge
        _require_room(max(LEAST_FOR_A_CLUSTER * n_clusters, 4 * n_sides), max_edge, "gap_edge")

    def are_exceeded(self, centres: Floats, side: float) -> NDArray[np.bool_]:
        """Whether triangles with these centres and this side are too large."""
        inside = self._hull.contains(centres) & (side > self._gap_edge)
        least = inside.sum() * (side / self._gap_edge) ** 2 / 2
        _require_room(max(least, len(centres) / 2), self._max_edge, "gap_edge")
        near = _are_near(self._points, centres, side, self._max_edge)
        if side > self._gap_edge and len(border := self._hull.border(side / 4)):
            near |= _are_near(KDTree(border[:, 0]), centres, side, self._gap_edge)
        return inside | near


def _are_near(tree: KDTree, centres: Floats, side: float, edge: float) -> NDArray[np.bool_]:
    reach = _REACH * side + (side - edge) / _GROWTH
    return np.isfinite(tree.query(centres, distance_upper_bound=reach)[0])


def _corners(frequency: int, halvings: int, sizes: _Sizes | None) -> Floats:
    """Those of the triangles of every size, in space."""
    one = _divided(frequency) << halvings
    faces, corners = np.repeat(np.arange(20), len(one)), np.tile(one, (20, 1, 1))
    found = [_placed(faces, corners)]
    for level in range(halvings):
        assert sizes is not None
        centres = globe.on_surface(found[-1].mean(axis=1))
        chosen = sizes.are_exceeded(centres, _LONGEST / (frequency << level))
        faces = np.repeat(faces[chosen], 4)
        corners = (_divided(2) @ corners[chosen, None] // 2).reshape(-1, 3, 3)
        found.append(_placed(faces, corners))
    return np.concatenate(found)


def _divided(n: int) -> Positions:
    """The n² triangles of one face."""
    i, j = np.indices((n, n)).reshape(2, -1)
    first, steps = np.c_[i, j, n - 1 - i - j][:, None], np.eye(3, dtype=np.intp)
    return np.vstack([first[i + j < n] + steps, first[i + j < n - 1] + [1, 1, 0] - steps])


def _placed(faces: Positions, corners: Positions) -> Floats:
    """The sines space the vertices evenly. One that two faces share rounds alike in both."""
    weights = np.sin(corners / corners.sum(axis=-1, keepdims=True) * _EDGE)
    a, b, c = (weights[..., [k]] * _faces()[faces, None, k] for k in range(3))
    return globe.on_surface(a + b + c + 0.0)


@cache
def _faces() -> Floats:
    golden = (1 + math.sqrt(5)) / 2
    corners = [np.roll([0, a, b * golden], k) for a, b, k in product((1, -1), (1, -1), range(3))]
    return np.array(corners)[ConvexHull(corners).simplices]


def _require_room(count: float, max_edge: float, otherwise: str) -> None:
    remedy = f"Raise max_edge, which is in km, or {otherwise}."
    require_room(count, f"max_edge={max_edge:g}", remedy, at_least=True)
