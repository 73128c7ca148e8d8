"""Maps in longitude and latitude, which the date line neither cuts nor smears."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_lattice._extras import require
from pymc_lattice.lattice import globe
from pymc_lattice.lattice.build.sphere.hulls import SphericalHull
from pymc_lattice.lattice.coordinates import read_outline, read_points
from pymc_lattice.lattice.mesh import Mesh, cartesian, located
from pymc_lattice.lattice.reference_systems import DEGREES, compass, is_geographic, transformed
from pymc_lattice.lattice.triangles import Floats
from pymc_lattice.plots.rasters import Raster, is_area

# In km, a piece of a great circle that is drawn as straight.
_PIECE = 100
# In degrees of longitude: what recentring a map must save, and a step that no piece takes.
_SAVING, _LEAP = 10, 30
_POLES = np.array([[0.0, -90], [0, 90]])

Contains = Callable[[Floats], NDArray[np.bool_]]


def western_edge(longitudes: Floats) -> float:
    """-180, unless these lie closer together when counted from 0."""
    return 0 if np.ptp(longitudes % 360) < np.ptp((longitudes + 180) % 360) - _SAVING else -180


def counted_from(west: float, degrees: Floats) -> Floats:
    """The same places, with longitudes from `west` to 360 degrees east of it."""
    return np.stack([(degrees[..., 0] - west) % 360 + west, degrees[..., 1]], axis=-1)


def in_one_piece(degrees: Floats) -> Floats:
    """The places as they are, unless other longitudes would bring them together."""
    known = np.isfinite(degrees).all(axis=1)
    moved = counted_from(western_edge(degrees[known, 0]), degrees)
    return moved if np.ptp(moved[known, 0]) < np.ptp(degrees[known, 0]) - _SAVING else degrees


def on_map(west: float, pieces: Floats) -> Floats:
    """Short lines in degrees, without those that would leap across the map."""
    pieces = counted_from(west, pieces)
    return pieces[np.ptp(pieces[..., 0], axis=1) < _LEAP]


def great_circles(mesh: Mesh, ends: NDArray[np.intp], west: float) -> Floats:
    """The lines between these pairs of vertices, as `on_map` gives them."""
    start, end = cartesian(mesh)[ends.T]
    return on_map(west, globe.in_degrees(globe.along_arcs(start, end, _PIECE)))


def aspect_between(latitudes: Floats) -> float:
    """That which keeps shapes true half way between the lowest and the highest."""
    return float(1 / np.cos(np.radians(np.nanmin(latitudes) + np.nanmax(latitudes)) / 2))


def label_degrees(ax: Any) -> None:
    """Ticks such as 170°W."""
    ticker = require("matplotlib.ticker", "plots")
    ax.set_axis_on()
    ax.xaxis.set_major_formatter(lambda x, _: compass(x, "EW"))
    ax.yaxis.set_major_formatter(lambda y, _: compass(y, "NS") * int(abs(y) <= 90))
    for axis in ax.xaxis, ax.yaxis:
        axis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 3, 5, 6, 9, 10]))
    ax.tick_params(labelsize="small")


class GlobeRaster(Raster):
    """For a mesh on the sphere."""

    def _cover(self, mesh: Mesh, region: Any) -> None:
        region = mesh.vertices if region is None else region
        border, contains = _of_polygons(region) if is_area(region) else _of_points(region)
        poles = _POLES[contains(_POLES)]
        west = -180 if len(poles) else western_edge(border[..., 0])
        whole_width = [(x, y) for x in (-180, 180) for y in poles[:, 1]]
        corners = np.vstack([*counted_from(west, border), *whole_width])
        self._outline, self._aspect = on_map(west, border), aspect_between(corners[:, 1])
        pixels = self._lay_pixels(corners, self._aspect)
        self._wanted = contains(pixels.reshape(-1, 2)).reshape(pixels.shape[:2])
        self._corners, self._weights = located(mesh, pixels[self._wanted])

    def draw(self, ax: Any, image: Floats, norm: Any, cmap: Any) -> Any:
        picture = super().draw(ax, image, norm, cmap)
        ax.set_aspect(self._aspect)
        label_degrees(ax)
        return picture


def _of_points(points: Any) -> tuple[Floats, Contains]:
    """The pieces of their hull's border, and a test of being inside, both in degrees."""
    places = globe.in_space(read_points(points, DEGREES, "region").xy)
    hull = SphericalHull(places)
    if not hull.has_area:
        raise ValueError("The points of region lie on one line. Give a polygon, or leave it out.")
    return globe.in_degrees(hull.border(_PIECE / 4)), lambda x: hull.contains(globe.in_space(x))


def _of_polygons(polygons: Any) -> tuple[Floats, Contains]:
    """The test is made in their own reference system, since only there are their sides straight."""
    shapely, system = require("shapely", "geo"), getattr(polygons, "crs", None)
    crs = DEGREES if system is None else system.to_wkt()
    outline = read_outline(list(np.ravel(getattr(polygons, "geometry", polygons))), None)[0]
    shapely.prepare(outline)
    rings = shapely.get_rings(shapely.get_parts(outline.segmentize(outline.length / 2000)))
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    xy = read_points(transformed(xy, crs, DEGREES), DEGREES, "region").xy

    def contains(degrees: Floats) -> NDArray[np.bool_]:
        x, y = transformed(degrees, DEGREES, crs).T
        turns = (-360, 0, 360) if is_geographic(crs) else (0,)
        return np.any([shapely.intersects_xy(outline, x + turn, y) for turn in turns], axis=0)

    return np.stack([xy[:-1], xy[1:]], axis=1)[ring[:-1] == ring[1:]], contains
