"""Which triangles of a mesh are land, and which points the mesh holds in the water."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lattice._extras import require
from pymc_lattice.lattice.build.meshing.regions import valid_polygon
from pymc_lattice.lattice.coordinates import read_outline
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.mesh import Mesh, located
from pymc_lattice.linalg.jit import Vector

Mask = NDArray[np.bool_]

#: The range on land, over that on water.
FRACTION = 0.1
# Below this, the precision's entries differ by more than rounding can bear.
_LEAST_FRACTION = 1e-3
# Shares of a triangle: what is only rounding, and the least that counts as a body of water.
_ROUNDING, _POOL = 1e-6, 0.1
# The shares of a point's value that may come from inland, and from across a strip of land.
_MOST_INLAND, _MOST_ACROSS = 0.5, 0.1
_FEW_SHAPES, _FEW_CORNERS = 8, 200
# Places that fill the unit disc from its centre outwards, as a sunflower's seeds do.
_SEEDS = np.arange(1, 101)
_SPIRAL = (_SEEDS / 100)[:, None] * np.c_[np.cos(2.4 * _SEEDS), np.sin(2.4 * _SEEDS)]


class Land(NamedTuple):
    """For each triangle, `shapes` has its polygon, and `squares` its (range / range on water)²."""

    outline: Any
    shapes: NDArray[Any]
    squares: Vector
    is_water: Mask
    #: The triangles that are mostly water, but that a strip of land runs through.
    is_cut: Mask


class OnLand(ValueError):
    """Some rows lie on a barrier, or in water that the mesh lacks. `rows` has their positions."""

    rows: NDArray[np.intp]
    is_ashore: bool


def land_on(mesh: Mesh, barrier: Any, fraction: float | None = None) -> Land:
    """A triangle is land or water as most of it is, unless that would open a gap in the land."""
    if mesh.is_spherical:
        raise ValueError(
            "A barrier needs a plane mesh. Project the points and the land with .to_crs."
        )
    fraction = FRACTION if fraction is None else fraction
    is_number = isinstance(fraction, Real) and not isinstance(fraction, bool)
    if not (is_number and _LEAST_FRACTION <= fraction <= 1):
        raise ValueError(
            "barrier_fraction is the range on land over that on water, and must be one fixed "
            f"number from {_LEAST_FRACTION} to 1, not {fraction!r}."
        )
    outline = read_outline(barrier, mesh._crs, "barrier")[0]
    require("shapely", "geo").prepare(outline)
    shapes, shares = land_shares(mesh, outline)
    is_land = shares > 0.5
    strips = _strips(mesh.triangles, shapes, outline, shares, is_land)
    is_cut = strips > 0
    is_water = ~(is_land | is_cut)
    _require_land_and_water(mesh, outline, is_water)
    # Across a strip, land and water are resistances in series.
    shares = strips + is_land
    return Land(outline, shapes, 1 / (1 + shares * (fraction**-2 - 1)), is_water, is_cut)


def land_shares(mesh: Mesh, outline: Any) -> tuple[NDArray[Any], Vector]:
    """Each triangle as a polygon in the outline's coordinates, and the share that is land."""
    shapely = require("shapely", "geo")
    shapes = shapely.polygons(mesh.vertices[mesh.triangles])
    shares = shapely.covers(outline, shapes).astype(float)
    mixed = shapely.intersects(outline, shapes) & (shares == 0)
    on_land = shapely.intersection(shapes[mixed], _land_near(shapes[mixed], outline))
    shares[mixed] = shapely.area(on_land) / shapely.area(shapes[mixed])
    return shapes, shares


def are_ashore(land: Land, xy: Vector) -> Mask:
    """Whether each point is on land. One on the shore is not, despite rounding."""
    shapely = require("shapely", "geo")
    is_ashore = shapely.contains_xy(land.outline, *xy.T)
    step = 1e-10 * np.abs(land.outline.bounds).max()
    for shift in step * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]):
        is_ashore[is_ashore] = shapely.contains_xy(land.outline, *(xy[is_ashore] + shift).T)
    return is_ashore


def are_unresolved(
    mesh: Mesh, land: Land, xy: Vector, corners: NDArray[np.intp], weights: Vector
) -> Mask:
    """Whether each point takes too much of its value from vertices inland, or in other water."""
    shapely, triangles, first_side = require("shapely", "geo"), mesh.triangles, [mesh.n_nodes, 1, 0]
    is_inland = ~np.isin(corners, triangles[land.is_water | land.is_cut])
    is_unresolved = (weights * is_inland).sum(axis=1) > _MOST_INLAND
    is_in_doubt = np.isin(corners @ first_side, triangles[~land.is_water] @ first_side)
    rows = np.flatnonzero(is_in_doubt & ~is_unresolved & ~np.isnan(weights[:, 0]))
    near, points, across = corners[rows], shapely.points(xy[rows]), np.zeros(len(rows))
    stars, uses = _places_of_vertices(triangles), _places_of_vertices(near)
    found = _waters([land.shapes[stars[vertex] // 3] for vertex in uses], land.outline)
    for places, waters in zip(uses.values(), found, strict=True):
        if len(waters) > 1:
            (k, corner), areas = np.divmod(places, 3), shapely.area(waters)
            own = shapely.distance(points[k, None], waters).argmin(axis=1)
            across[k] += weights[rows[k], corner] * (1 - areas[own] / areas.sum())
    is_unresolved[rows] = across > _MOST_ACROSS
    return is_unresolved


def into_own_water(mesh: Mesh, land: Land, xy: Vector) -> Vector:
    """Each of these unresolved points, moved a little into its own water where the mesh has some.

    That is by at most the side of a triangle at the shore. A point in a longer creek stays.
    """
    shapely, moved = require("shapely", "geo"), xy.copy()
    corners = mesh.vertices[located(mesh, xy)[0]]
    reaches = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=-1).max(axis=1)
    points = shapely.points(xy)
    discs = shapely.buffer(points, reaches, quad_segs=4)
    discs = shapely.difference(discs, _land_near(discs, land.outline))
    waters, owner = shapely.get_parts(discs, return_index=True)
    is_own = shapely.dwithin(waters, points[owner], _ROUNDING * reaches[owner])
    waters, owner = waters[is_own], owner[is_own]
    trials = xy[owner, None] + reaches[owner, None, None] * _SPIRAL
    is_wet = shapely.contains_xy(waters[:, None], trials[..., 0], trials[..., 1])
    trials, owner = trials[is_wet], owner[np.nonzero(is_wet)[0]]
    at, weights = located(mesh, trials)
    is_good = ~(np.isnan(weights[:, 0]) | are_unresolved(mesh, land, trials, at, weights))
    rows, nearest = np.unique(owner[is_good], return_index=True)
    moved[rows] = trials[is_good][nearest]
    return moved


def vertices_off_land(mesh: Mesh, land: Land) -> Vector:
    """The vertices, with those that stand for the shore moved onto it if they lie just inland."""
    shapely, xy = require("shapely", "geo"), mesh.vertices
    wet = np.unique(mesh.triangles[land.is_water])
    wet = wet[are_ashore(land, xy[wet])]
    paths = shapely.shortest_line(
        shapely.points(xy[wet]), shapely.boundary(valid_polygon(land.outline))
    )
    xy[wet] = shapely.get_coordinates(paths)[1::2]
    return xy


def _strips(
    triangles: NDArray[np.intp], shapes: NDArray[Any], outline: Any, shares: Vector, is_land: Mask
) -> Vector:
    """The share of land in the triangles round each vertex that would join two bodies of water.

    Those with any land all get the largest share, or the one with the least would be a gap.
    """
    area = require("shapely", "geo").area
    is_mixed, strips = ~is_land & (shares > _ROUNDING), np.zeros(len(triangles))
    wet = np.flatnonzero(~is_land & np.isin(triangles, triangles[is_mixed]).any(axis=1))
    places = _places_of_vertices(triangles[wet])
    stars = [wet[places[vertex] // 3] for vertex in np.unique(triangles[is_mixed])]
    for star, waters in zip(stars, _waters([shapes[x] for x in stars], outline), strict=True):
        if (area(waters) > _POOL * area(shapes[star]).min()).sum() > 1:
            strips[star] = np.maximum(strips[star], is_mixed[star] * shares[star].max())
    return strips


def _places_of_vertices(corners: NDArray[np.intp]) -> dict[Any, Any]:
    """Where each vertex stands among the flattened corners."""
    return pd.Series(corners.ravel()).groupby(corners.ravel()).indices


def _waters(stars: list[NDArray[Any]], outline: Any) -> list[NDArray[Any]]:
    """The separate bodies of water in each group of triangles."""
    shapely = require("shapely", "geo")
    shapes = np.array([shapely.union_all(star) for star in stars], object)
    return [shapely.get_parts(x) for x in shapely.difference(shapes, _land_near(shapes, outline))]


def _land_near(shapes: NDArray[Any], outline: Any) -> NDArray[Any]:
    """For each shape, a part of the land that has all that it meets.

    Cutting a shape costs as much as the land has corners, so we halve both until they are few.
    """
    shapely = require("shapely", "geo")
    if len(shapes) < _FEW_SHAPES or shapely.get_num_coordinates(outline) < _FEW_CORNERS:
        return np.full(len(shapes), outline, object)
    bounds, found = shapely.bounds(shapes), np.empty(len(shapes), object)
    order = bounds[:, np.ptp(bounds[:, :2], axis=0).argmax()].argsort()
    for half in np.array_split(order, 2):
        low, high = bounds[half, :2].min(axis=0), bounds[half, 2:].max(axis=0)
        room = (high - low) / 100
        parts = shapely.get_parts(outline & shapely.box(*(low - room), *(high + room)))
        land = shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))
        found[half] = _land_near(shapes[half], land)
    return found


def _require_land_and_water(mesh: Mesh, outline: Any, is_water: Mask) -> None:
    if is_water.any() and not is_water.all():
        return
    box = "x from {0:.8g} to {2:.8g} and y from {1:.8g} to {3:.8g}".format
    found, otherwise = (
        ("none", "If its islands are all smaller than a triangle, refine the mesh or leave it out.")
        if is_water.all()
        else ("all", "The barrier is the land, not the water.")
    )
    raise GraphError(
        f"The barrier covers {found} of the mesh's triangles. It lies within "
        f"{box(*outline.bounds)}, and the mesh within "
        f"{box(*mesh.vertices.min(axis=0), *mesh.vertices.max(axis=0))}. Check their units and "
        f"reference systems. {otherwise}"
    )
