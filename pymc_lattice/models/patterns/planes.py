"""The plane in which a pattern's areas are measured, and the way into it from other systems."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lattice._extras import require
from pymc_lattice._messages import listing
from pymc_lattice.lattice.coordinates import read_outline, read_points
from pymc_lattice.lattice.outlines import Shapes, outlines_in
from pymc_lattice.lattice.reference_systems import (
    are_same,
    is_geographic,
    text_of,
    transformed,
    transformer,
)

Floats = NDArray[np.float64]

# In km: where a quarter of a great circle ends, on the map of equal areas.
_HEMISPHERE = 9020


class Plane(NamedTuple):
    """`crs` is the plane's own system, and `given` that of any input which names none."""

    crs: str | None
    given: str | None
    #: Whether all came in degrees, so that the plane is a map of equal areas in km.
    is_globe: bool = False

    @classmethod
    def of(cls, points: Any, systems: list[str | None]) -> "Plane":
        """The first of these systems that is projected, or else one round the points."""
        known = [x for x in systems if x is not None]
        given = system_of(points) or next(iter(known), None)
        if not known or (flat := [x for x in known if not is_geographic(x)]):
            return cls(flat[0] if known else None, given)
        east, north = np.radians(Plane(given, given).points(points, "points").T)
        if abs(north).max() > np.pi / 2:
            raise ValueError(
                "The only reference system that is given is in degrees, and the points are not. "
                "Pass them as a GeoDataFrame with its own."
            )
        across = (np.cos(north) * np.exp(1j * east)).mean()
        lon, lat = np.degrees([np.angle(across), np.arctan2(np.sin(north).mean(), abs(across))])
        text = f"+proj=laea +lon_0={lon:.1f} +lat_0={lat:.1f} +datum=WGS84 +units=km"
        return cls(require("pyproj", "geo").CRS(text).to_wkt(), given, True)

    @property
    def shown(self) -> str | None:
        """The system in which the user is told of a place."""
        return self.given if self.is_globe else self.crs

    def words(self, xy: Floats) -> str:
        """A place, for a message."""
        return "({:.8g}, {:.8g})".format(*transformed(xy[None], self.crs, self.shown)[0])

    def points(self, points: Any, name: str) -> Floats:
        """From an array, a table of two columns, or geometries."""
        own = system_of(points)
        xy = read_points(points, own, name).xy
        return transformed(xy, own or self.given, self.crs)

    def shapes(self, polygons: Any, name: str) -> Shapes:
        """One for each row of a GeoDataFrame. Any other polygons, or a ring of corners, are one."""
        shapely, own = require("shapely", "geo"), system_of(polygons) or self.given
        if is_map(polygons):
            shapes = shapely.force_2d(np.asarray(polygons.geometry))
            if (is_flat := ~(shapely.area(shapes) > 0)).any():
                raise ValueError(
                    f"The rows {listing(polygons.index[is_flat])} of {name} are not polygons. "
                    "Drop them, or give lines and points a width with .buffer."
                )
        else:
            shapes = np.array([read_outline(polygons, None, name)[0]])
        shapes = outlines_in(shapes, own, self.crs)
        if not np.isfinite(shapely.get_coordinates(shapes)).all():
            raise ValueError(f"Some coordinates of {name} are lost. Check its reference system.")
        return shapely.make_valid(shapes)

    def bounds_in(self, system: str | None, shape: Any) -> tuple[float, ...]:
        """West, south, east and north. Across the date line, the west is the greater."""
        if are_same(system, self.crs):
            return shape.bounds
        return transformer(self.crs, system).transform_bounds(*shape.bounds)

    def window(self, polygons: Any) -> Any:
        """One geometry."""
        shapely = require("shapely", "geo")
        window = joined(self.shapes(polygons, "window"))
        if self.is_globe and np.hypot(*shapely.get_coordinates(window).T).max() > _HEMISPHERE:
            raise ValueError(
                "A window in degrees must lie within a quarter of a great circle of the points' "
                "centre. Fit its parts one by one."
            )
        return window


def is_map(value: Any) -> bool:
    """Whether it is a GeoDataFrame or a GeoSeries."""
    return isinstance(value, pd.DataFrame | pd.Series) and hasattr(value, "geom_type")


def system_of(value: Any) -> str | None:
    """That of a GeoDataFrame or a GeoSeries."""
    return text_of(value.geometry) if is_map(value) else None


def width_of(shapes: Any) -> float:
    """The longer side of their bounding box."""
    west, south, east, north = require("shapely", "geo").total_bounds(shapes)
    return float(max(east - west, north - south))


def polygons_in(shapes: Any) -> tuple[Shapes, NDArray[np.intp]]:
    """Their simple polygons, without stray lines and points, and the shape that each is from."""
    shapely = require("shapely", "geo")
    members, first = shapely.get_parts(shapes, return_index=True)
    parts, second = shapely.get_parts(members, return_index=True)
    is_polygon = shapely.area(parts) > 0
    return parts[is_polygon], first[second][is_polygon]


def joined(shapes: Any) -> Any:
    """The union of their polygons."""
    return require("shapely", "geo").union_all(polygons_in(shapes)[0])
