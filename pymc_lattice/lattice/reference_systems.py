"""Reference systems, as text: the sphere's, and the local maps on which degrees become km."""

from functools import lru_cache
from typing import Any

import numpy as np

from pymc_lattice._extras import require
from pymc_lattice.lattice import globe
from pymc_lattice.lattice.triangles import Floats

#: That of a mesh on the sphere, and of no other. The longitude comes first.
DEGREES = "EPSG:4326"
#: In km. Within this distance of its centre, a local map stretches no length by as much as 1%.
LOCAL_REACH = 1500
_LOCAL = 'PROJCRS["km from '


def system_for(degrees: Floats) -> str:
    """An azimuthal equidistant map centred on these places if they are close, or else `DEGREES`."""
    centre, radius = globe.smallest_cap(globe.in_space(degrees))
    if radius > LOCAL_REACH:
        return DEGREES
    longitude, latitude = globe.in_degrees(centre).round(2) + 0.0
    recipe = f"+proj=aeqd +lon_0={longitude} +lat_0={latitude} +datum=WGS84 +units=km"
    text = require("pyproj", "geo").CRS(recipe).to_wkt()
    name = f"{compass(longitude, 'EW')}, {compass(latitude, 'NS')}"
    return _LOCAL + name + text[text.index('",') :]


def local_name(crs: str | None) -> str | None:
    """Such as "km from 178°E, 17°S", if the system is a map that `system_for` made."""
    return crs.split('"')[1] if crs is not None and crs.startswith(_LOCAL) else None


def compass(angle: float, sides: str) -> str:
    """Such as 170°W for the angle 190, if the `sides` are "EW"."""
    angle = round((angle + 180) % 360 - 180, 8)
    return f"{abs(angle):.8g}°" + sides[int(angle < 0)] * (abs(angle) not in (0, 180))


def text_of(shapes: Any) -> str | None:
    """The reference system of a column of shapes."""
    return None if shapes.array.crs is None else shapes.array.crs.to_wkt()


@lru_cache(16)
def is_geographic(crs: str | None) -> bool:
    """Whether its coordinates are longitude and latitude."""
    return crs == DEGREES or (crs is not None and require("pyproj", "geo").CRS(crs).is_geographic)


@lru_cache(16)
def are_same(a: str | None, b: str | None) -> bool:
    """An unknown system is taken for any."""
    return a is None or b is None or a == b or require("pyproj", "geo").CRS(a).equals(b)


def transformed(xy: Floats, source: str | None, target: str | None) -> Floats:
    """Points in another system, if both are known."""
    if are_same(source, target):
        return xy
    # pyproj takes an array of one value for a number, with a warning.
    return np.column_stack(
        transformer(source, target).transform(*(xy[0] if len(xy) == 1 else xy.T))
    )


@lru_cache(16)
def transformer(source: str | None, target: str | None) -> Any:
    """pyproj's, with the longitude first."""
    return require("pyproj", "geo").Transformer.from_crs(source, target, always_xy=True)
