"""The Earth as a sphere. Places are longitude and latitude, or vectors from its centre in km."""

import numpy as np
from scipy import optimize, special

from pymc_lattice.lattice.triangles import Floats

#: The Earth's mean radius in km.
RADIUS = 6371.0088
_N_DIRECTIONS = 200


def in_space(degrees: Floats) -> Floats:
    """The vectors of some longitudes and latitudes. All the names of a pole give one vector."""
    longitude, latitude = np.moveaxis(degrees, -1, 0)
    ring = special.cosdg(latitude)
    parts = ring * special.cosdg(longitude), ring * special.sindg(longitude)
    return RADIUS * np.stack([*parts, special.sindg(latitude)], axis=-1) + 0.0


def in_degrees(vectors: Floats) -> Floats:
    """The longitudes, from -180 to 180, and the latitudes of some vectors of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def on_surface(vectors: Floats) -> Floats:
    """The places that lie in these directions."""
    return RADIUS * vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def arc_of(chord: Floats | float) -> Floats:
    """The distance along a great circle, from that in a straight line."""
    return 2 * RADIUS * np.arcsin(np.minimum(chord / (2 * RADIUS), 1))


def chord_of(arc: float) -> float:
    """The inverse of `arc_of`."""
    return float(2 * RADIUS * np.sin(arc / (2 * RADIUS)))


def east_and_north(up: Floats) -> Floats:
    """Unit vectors across each direction, as (..., 2, 3). At a pole they are one meridian's."""
    longitude, latitude = np.moveaxis(np.radians(in_degrees(up)), -1, 0)
    east = np.stack([-np.sin(longitude), np.cos(longitude), np.zeros_like(latitude)], axis=-1)
    return np.stack([east, np.cross(on_surface(up) / RADIUS, east)], axis=-2)


def smallest_cap(places: Floats) -> tuple[Floats, float]:
    """The centre and the radius of the smallest circle round places that lie in one hemisphere.

    For any others the radius is at least a quarter of a great circle.
    """
    places = np.unique(places, axis=0)
    # The centre lies above the point of their convex hull that is nearest to the Earth's centre.
    weights = optimize.nnls(np.vstack([places.T / RADIUS, np.ones(len(places))]), [0, 0, 0, 1])[0]
    nearest = weights @ places
    centre = on_surface(nearest) if nearest.any() else places[0]
    return centre, float(arc_of(np.linalg.norm(places - centre, axis=1).max()))


def greatest_distance(places: Floats) -> float:
    """Among the places that lie furthest in each of 400 directions, which is right to 1%."""
    k = np.arange(_N_DIRECTIONS) + 0.5
    spiral = np.c_[k * 180 * (3 - np.sqrt(5)) % 360, np.degrees(np.arcsin(k / _N_DIRECTIONS))]
    heights = (places @ direction for direction in in_space(spiral))
    ends = places[np.unique([(x.argmin(), x.argmax()) for x in heights])]
    return float(arc_of(np.linalg.norm(ends - ends[:, None], axis=-1).max()))


def along_arcs(start: Floats, end: Floats, step: float) -> Floats:
    """Pieces of the great circles between places, as (piece, 2, 3), each at most `step` long."""
    angles = arc_of(np.linalg.norm(end - start, axis=1)) / RADIUS
    counts = np.ceil(angles * RADIUS / step).astype(np.intp)
    arc = np.repeat(np.arange(len(counts)), counts)
    first = np.arange(len(arc)) - (np.cumsum(counts) - counts)[arc]
    shares = (np.c_[first, first + 1] / counts[arc, None])[..., None]
    before, after = (np.sin(x * angles[arc, None, None]) for x in (1 - shares, shares))
    return on_surface(before * start[arc, None] + after * end[arc, None])
