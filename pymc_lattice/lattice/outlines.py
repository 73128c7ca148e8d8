"""Polygons in another reference system, where their sides bend and the far ones may not fit."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_lattice._extras import require
from pymc_lattice.lattice.reference_systems import are_same, is_geographic, transformed
from pymc_lattice.lattice.triangles import Floats

#: An array of shapely's geometries.
Shapes = NDArray[Any]

# The longest side that is taken to stay straight: as a share of the width, and in degrees.
_STRAIGHT_SHARE, _STRAIGHT_DEGREES = 1 / 200, 0.1
_TILES_ACROSS = 36


def outlines_in(shapes: Shapes, source: str | None, target: str | None) -> Shapes:
    """Less any part that the target cannot map, such as the antipode of its centre."""
    shapely = require("shapely", "geo")
    bounds = shapely.total_bounds(shapes)
    if are_same(source, target) or not np.isfinite(bounds).all():
        return shapes
    longest = _STRAIGHT_SHARE * (bounds[2:] - bounds[:2]).max()
    longest = min(longest, _STRAIGHT_DEGREES) if is_geographic(source) else longest
    if not longest > 0:
        return shapes
    move = partial(transformed, source=source, target=target)
    tiles = _tiles(bounds, is_geographic(source))
    is_mapped = _are_mapped(tiles, move)
    # With none, the coordinates are not of that system, which the caller reports.
    if is_mapped.any() and not is_mapped.all():
        shapes = shapely.difference(
            shapely.make_valid(shapes), shapely.union_all(tiles[~is_mapped])
        )
    return shapely.transform(shapely.segmentize(shapes, longest), move)


def _tiles(bounds: Floats, are_degrees: bool) -> Shapes:
    """Nearly square ones over a box, since a thin one may bend away from its own centre."""
    low, high = bounds.reshape(2, 2)
    side = (high - low).max() / _TILES_ACROSS
    low, high = low - side / 2, high + side / 2
    if are_degrees:
        low[1], high[1] = max(low[1], -90), min(high[1], 90)
    x, y = map(np.linspace, low, high, np.ceil((high - low) / side).clip(1).astype(int) + 1)
    return require("shapely", "geo").box(x[:-1], y[:-1, None], x[1:], y[1:, None]).ravel()


def _are_mapped(tiles: Shapes, move: Any) -> NDArray[np.bool_]:
    """Whether each has a finite image, which is neither torn nor inside out."""
    shapely = require("shapely", "geo")
    corners = shapely.get_coordinates(tiles).reshape(-1, 5, 1, 2)
    shares = np.arange(4)[:, None] / 4
    rims = (corners[:, :4] + shares * np.diff(corners, axis=1)).reshape(-1, 2)
    rims, centres = move(rims).reshape(-1, 16, 2), move(corners[:, :4, 0].mean(axis=1))
    is_mapped = np.isfinite(rims).all(axis=(1, 2)) & np.isfinite(centres).all(axis=1)
    images = shapely.polygons(rims[is_mapped])
    is_mapped[is_mapped] = shapely.contains_xy(images, centres[is_mapped])
    return is_mapped
