"""Whether two polygons meet, at a point (queen) or along a line (rook), despite small flaws."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lattice._extras import require

Shapes = NDArray[np.object_]
Mask = NDArray[np.bool_]
Lengths = float | NDArray[np.float64]


def meet(a: Shapes, b: Shapes, tolerance: Lengths, *, is_rook: bool) -> Mask:
    """Whether each pair meets, if points within `tolerance` are the same."""
    shapely = require("shapely", "geo")
    if not is_rook:
        return shapely.dwithin(a, b, tolerance)
    tolerance = np.broadcast_to(tolerance, len(a))
    outline_a, outline_b = (shapely.boundary(shapely.buffer(x, 0)) for x in (a, b))
    outline_a = shapely.snap(outline_a, outline_b, tolerance)
    outline_b = shapely.snap(outline_b, outline_a, tolerance)
    shared = shapely.length(shapely.intersection(outline_a, outline_b)) > 2 * tolerance
    cores = (shapely.buffer(x[~shared], -tolerance[~shared] / 2) for x in (a, b))
    shared[~shared] = shapely.intersects(*cores)
    return shared


def meet_as_drawn(a: Shapes, b: Shapes, rounding: float, *, is_rook: bool) -> Mask:
    """Whether each pair meets but for rounding."""
    shapely = require("shapely", "geo")
    # A corner that overlaps by rounding has four sides of that length.
    linked = _contact_length(a, b) > 4 * rounding if is_rook else shapely.intersects(a, b)
    linked[~linked] = meet(a[~linked], b[~linked], rounding, is_rook=is_rook)
    return linked


def meet_despite_hairlines(
    shapes: Shapes, a: Shapes, b: Shapes, rounding: float, hairline: Lengths, *, is_rook: bool
) -> Mask:
    """As drawn where the map's sides coincide, and to within `hairline` where they do not.

    So two areas that a very short border keeps apart stay apart on a sound map.
    """
    shapely = require("shapely", "geo")
    hairline = np.broadcast_to(hairline, len(a))
    linked = _contact_length(a, b) > 4 * hairline if is_rook else shapely.intersects(a, b)
    k = np.flatnonzero(~linked)
    a, b, hairline = a[k], b[k], hairline[k]
    as_drawn, loosely = meet_as_drawn(a, b, rounding, is_rook=is_rook), np.zeros(len(k), bool)
    is_open = _is_beside_loose_side(shapes, shapely.shortest_line(a, b), hairline)
    if is_rook:
        common = shapely.intersection(*map(shapely.extract_unique_points, (a, b)))
        is_open &= ~(as_drawn & (shapely.get_num_coordinates(common) > 1))
    loosely[is_open] = meet(a[is_open], b[is_open], hairline[is_open], is_rook=is_rook)
    linked[k] = np.where(is_open, loosely, as_drawn)
    return linked


def _contact_length(a: Shapes, b: Shapes) -> NDArray[np.float64]:
    shapely = require("shapely", "geo")
    return shapely.length(shapely.intersection(a, b))


def _is_beside_loose_side(shapes: Shapes, places: Shapes, reach: NDArray[np.float64]) -> Mask:
    """Whether each place is within reach of a side that only one polygon has."""
    shapely = require("shapely", "geo")
    west, south, east, north = shapely.bounds(places).T
    spots = shapely.box(west - reach, south - reach, east + reach, north + reach)
    near = shapes[np.unique(shapely.STRtree(shapes).query(spots)[1])]
    xy, ring = shapely.get_coordinates(
        shapely.get_rings(shapely.get_parts(near)), return_index=True
    )
    corners = xy[:, 0] + 1j * xy[:, 1]
    is_side = (ring[:-1] == ring[1:]) & (corners[:-1] != corners[1:])
    sides = np.sort(np.column_stack([corners[:-1], corners[1:]])[is_side]).view(float)
    loose = sides[~pd.DataFrame(sides).duplicated(keep=False).to_numpy()]
    found = shapely.STRtree(spots).query(shapely.linestrings(loose.reshape(-1, 2, 2)), "intersects")
    return np.isin(np.arange(len(places)), found[1])
