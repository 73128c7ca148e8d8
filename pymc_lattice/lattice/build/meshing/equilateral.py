"""Vertices of the equilateral lattice with edges of length 1.

The vertex with whole coordinates (i, j) is at (i + j / 2, j √3 / 2).
"""

from collections.abc import Iterator

import numpy as np

from pymc_lattice.lattice.build.meshing.rings import Indices, Points, runs, sides, subdivide

ROW_HEIGHT = np.sqrt(3) / 2
#: No point of a triangle is further from its nearest corner.
RADIUS = 1 / np.sqrt(3)
_STEP = 0.1


def inside(rings: list[Points]) -> Points:
    """The vertices inside the rings."""
    return _positions(_between_crossings(rings))


def covering(rings: list[Points]) -> Points:
    """The vertices of all triangles that meet the rings or their interior."""
    return _positions(np.vstack([_between_crossings(rings), *_near(subdivide(rings, _STEP)[0])]))


def around(points: Points) -> Points:
    """The vertices of all triangles that hold a point, or nearly do."""
    return _positions(np.vstack([*_near(points)]))


def _near(points: Points) -> Iterator[Indices]:
    oblique = _oblique(points)
    cell = np.floor(oblique).astype(np.intp)
    for shift in np.ndindex(4, 4):
        vertex = cell + shift - 1
        i, j = (vertex - oblique).T
        # The six triangles at a vertex form a hexagon, widened here for the gaps between samples.
        yield vertex[np.max(np.abs([i, j, i + j]), axis=0) <= 1 + _STEP / 2 / ROW_HEIGHT]


def _between_crossings(rings: list[Points]) -> Indices:
    """Fill row by row, since the bounding box of a thin slanting region may be vast."""
    start, end = (_oblique(ends) for ends in sides(rings))
    low, high = np.sort(np.ceil([start[:, 1], end[:, 1]]).astype(np.intp), axis=0)
    side, place = runs(high - low)
    row, start, step = low[side] + place, start[side], (end - start)[side]
    crossing = start[:, 0] + (row - start[:, 1]) / step[:, 1] * step[:, 0]
    order = np.lexsort([crossing, row])
    enter, leave = np.ceil(crossing[order]).astype(np.intp).reshape(-1, 2).T
    span, place = runs(leave - enter)
    return np.column_stack([enter[span] + place, row[order][::2][span]])


def _oblique(points: Points) -> Points:
    j = points[:, 1] / ROW_HEIGHT
    return np.column_stack([points[:, 0] - j / 2, j])


def _positions(vertices: Indices) -> Points:
    # Complex numbers sort several times faster than the rows of an array.
    distinct = np.unique(vertices[:, 1] + 1j * vertices[:, 0])
    return np.column_stack([distinct.imag + distinct.real / 2, distinct.real * ROW_HEIGHT])
