"""Reads points and outlines. Longitude and latitude are refused where lengths are needed."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lattice._extras import require
from pymc_lattice._messages import listing
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.outlines import outlines_in
from pymc_lattice.lattice.reference_systems import DEGREES, local_name, text_of

# The start or end of a word, as in lat_dd, LONGNUM, INTPTLAT or decimalLongitude.
_LATITUDE = re.compile(r"\blat(?!er|ent|tice)|lat(itude?)?\b|\bbreite(ngrad)?\b")
_LONGITUDE = re.compile(r"\b(lon(?!gitudinal)|lng)|(lon|long|lng|longitude?)\b|l(ä|ae)ngengrad")
_ANGLE = re.compile(r"\b(deg|degrees?|dd|wgs)\b")
HOW_TO_PROJECT = "Project them first, as in gdf.to_crs(gdf.estimate_utm_crs())"
_OR_AS_THEY_ARE = "Or keep the degrees, with pml.Mesh.sphere or a formula's matern(geometry)."


class Points(NamedTuple):
    """One row of `xy` and one label for each point, and any reference system as text."""

    xy: NDArray[np.float64]
    labels: pd.Index
    crs: str | None = None


def read_points(points: Any, crs: str | None = None, name: str = "points") -> Points:
    """From an array, a table of two columns, or geometries, which are converted to `crs`.

    If that is `DEGREES`, bare numbers are longitude and latitude.
    """
    is_spherical = crs == DEGREES
    labels = points.index if isinstance(points, pd.DataFrame | pd.Series) else None
    if hasattr(points, "geom_type") and labels is not None:
        table, points = points, points.geometry
        if (is_other := (points.geom_type.fillna("Point") != "Point").to_numpy()).any():
            raise GraphError(
                f"The rows {listing(labels[is_other])} of {name} are not points. Use their "
                ".centroid or .representative_point(), or give polygons as the boundary."
            )
        table = table if isinstance(table, pd.DataFrame) else None
        if is_spherical if points.crs is None else points.crs.is_geographic:
            check_degrees((), points.bounds.to_numpy()[:, :2], labels, table)
        points = shapes_in(points, crs, name)
        xy, crs = points.bounds.to_numpy()[:, :2], points.crs and points.crs.to_wkt()
        if crs is None and not is_spherical:
            check_bare_geometry(name, xy, table)
    else:
        xy, crs = _as_pairs(points, name), None
        labels = pd.RangeIndex(len(xy)) if labels is None else labels
        if is_spherical:
            check_degrees(getattr(points, "columns", ()), xy, labels)
        elif isinstance(points, pd.DataFrame):
            check_columns(points.columns, xy)
    if (is_unknown := ~np.isfinite(xy).all(axis=1)).any():
        raise GraphError(
            f"The rows {listing(labels[is_unknown])} of {name} have no location: it is empty, NaN "
            "or infinite. Give them one, or drop them."
        )
    return Points(xy, labels, DEGREES if is_spherical else crs)


def shapes_in(shapes: Any, crs: str | None, name: str) -> Any:
    """A GeoSeries in a mesh's own system, `crs`. If either has none, they are taken to agree."""
    if crs is not None and shapes.crs is not None:
        if (shapes.geom_type.dropna() == "Point").all() or crs == DEGREES:
            return shapes.to_crs(crs)
        moved = outlines_in(np.asarray(shapes), text_of(shapes), crs)
        return type(shapes)(moved, shapes.index, crs)
    if shapes.crs is not None and shapes.crs.is_geographic:
        raise GraphError(
            f"The coordinates of {name} are longitude and latitude, which are not distances. "
            f"{HOW_TO_PROJECT}, and give lengths in metres. {_OR_AS_THEY_ARE}"
        )
    return shapes


def as_user_gave(shapes: Any, crs: str | None) -> Any:
    """Points or polygons, marked as degrees if they are bare and `crs` is a local map of ours.

    The user never saw that map's coordinates, so cannot have meant those.
    """
    if shapes is None or isinstance(shapes, str) or not local_name(crs):
        return shapes
    GeoSeries = require("geopandas", "geo").GeoSeries
    if hasattr(shapes, "set_crs"):
        return shapes.set_crs(shapes.crs or DEGREES)
    if hasattr(shapes, "geom_type") or hasattr(next(iter(shapes), None), "geom_type"):
        return GeoSeries(shapes, crs=DEGREES)
    xy, labels, _ = read_points(shapes, DEGREES)
    return GeoSeries.from_xy(*xy.T, crs=DEGREES).set_axis(labels)


def read_outline(boundary: Any, crs: str | None, name: str = "boundary") -> tuple[Any, str | None]:
    """One shapely geometry from polygons or a ring of corners, and the reference system."""
    shapely = require("shapely", "geo")
    if isinstance(boundary, shapely.Geometry):
        shapes = np.array([boundary])
    elif isinstance(boundary, list | tuple) and all(hasattr(x, "geom_type") for x in boundary):
        shapes = np.array([*boundary, None])
    elif hasattr(boundary, "geom_type"):
        boundary = shapes_in(boundary.geometry, crs, name)
        shapes, crs = np.asarray(boundary), crs or (boundary.crs and boundary.crs.to_wkt())
    elif len(corners := read_points(boundary, name=name).xy) >= 3:
        shapes = np.array([shapely.Polygon(corners)])
    else:
        shapes = np.array([None])
    require_finite_boundary(shapes)
    outline = shapely.union_all(shapely.make_valid(shapely.force_2d(shapes)))
    if not outline.area > 0:
        raise GraphError(
            f"The {name} encloses nothing. Give a polygon, a GeoDataFrame of polygons, or an "
            "array of three or more corners in order."
        )
    return outline, crs


def require_finite_boundary(shapes: Any) -> None:
    """Refuse coordinates on which shapely's repair of a polygon would fail."""
    if not np.isfinite(require("shapely", "geo").get_coordinates(shapes)).all():
        raise GraphError(
            "boundary has missing or infinite coordinates, as after a projection that does not "
            "suit the region. Check its coordinate reference system."
        )


def check_columns(names: Sequence[Any], xy: NDArray[np.float64], table: Any = None) -> None:
    """Refuse coordinates whose names, or whose table's geometry, show degrees or y before x."""
    if [str(name).lower() for name in names] == ["y", "x"]:
        raise GraphError(
            f"The coordinates are in the order {listing(names)}, which would mirror the map. Give "
            "x first."
        )
    if seem_degrees(names, xy, table):
        raise GraphError(
            f"The columns {listing(names)} seem to be degrees, which are not distances. "
            f"{HOW_TO_PROJECT}, where gdf = geopandas.GeoSeries.from_xy(longitude, latitude, "
            "crs=4326). If they are projected already, rename them and any copies of them. "
            + _OR_AS_THEY_ARE
        )


def check_bare_geometry(name: str, xy: NDArray[np.float64], table: Any) -> None:
    """Refuse points without a reference system, if their table shows them to be degrees."""
    if table is not None and seem_degrees((), xy, table):
        raise GraphError(
            f"The geometry of {name} repeats its columns of longitude and latitude, which are "
            f"not distances. Say so with gdf = gdf.set_crs(4326). {HOW_TO_PROJECT}. "
            f"{_OR_AS_THEY_ARE} If they are projected already, set that reference system."
        )


def check_degrees(
    names: Sequence[Any], xy: NDArray[np.float64], labels: pd.Index, table: Any = None
) -> None:
    """Refuse what cannot be longitude and then latitude, by its names, its table or its values."""
    names = list(names) or _named_copies(xy, table)
    is_swapped = [str(name).lower() for name in names] == ["y", "x"]
    if is_swapped or (names and (_kind(names[0]) == "latitude" or _kind(names[1]) == "longitude")):
        raise GraphError(
            f"The coordinates are in the order {listing(names)}. Give the longitude first."
        )
    if (is_beyond := (abs(xy) > [360.001, 90.001]).any(axis=1)).any():
        x, y = xy[is_beyond][0]
        raise GraphError(
            f"The rows {listing(labels[is_beyond])} are not a longitude and then a latitude, which "
            f"lies from -90 to 90: the first is ({x:.8g}, {y:.8g}). Check their order, and give "
            "projected points as a GeoDataFrame with their reference system."
        )


def degree_columns(names: Sequence[Any]) -> list[Any]:
    """The longitude and the latitude, if just one name is plainly each. Otherwise nothing."""
    plain = ("lon", "long", "lng", "longitude"), ("lat", "latitude")
    found = [[name for name in names if str(name).lower() in own] for own in plain]
    return [own[0] for own in found] if all(len(own) == 1 for own in found) else []


def seem_degrees(names: Sequence[Any], xy: NDArray[np.float64], table: Any = None) -> bool:
    """Whether numbers that could be degrees are named so, or are shown to be by their table."""
    if xy.shape[1] != 2 or not len(xy):
        return False
    # A few rows may hold a code such as -999.
    latitude, longitude = np.sort(np.quantile(abs(xy), 0.9, axis=0, method="lower"))
    if latitude > 90 or longitude > 360:
        return False
    return _name_degrees(names) or _copy_degrees(xy, table) or _lie_within_degrees(xy, table)


def is_latitude(name: Any) -> bool:
    """Whether a column's name suggests a latitude."""
    return _LATITUDE.search(_words(name)) is not None


def unmasked(values: Any) -> NDArray[np.float64]:
    """Floats, with NaN in place of any that are masked."""
    if np.ma.isMA(values):
        return np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values, float)


def _words(name: Any) -> str:
    return re.sub(r"[\W\d_]+|(?<=[a-z])(?=[A-Z])", " ", str(name)).lower().strip()


def _kind(name: Any) -> str | None:
    is_north, is_east = is_latitude(name), _LONGITUDE.search(_words(name)) is not None
    return None if is_north == is_east else "latitude" if is_north else "longitude"


def _named_copies(xy: NDArray[np.float64], table: Any) -> list[Any]:
    """The table's columns that are named as degrees and equal x and y, unless those are equal."""
    named = [] if table is None else [(k, x) for k, x in table.items() if _kind(k)]
    numbers = [(k, x.to_numpy(float, na_value=np.nan)) for k, x in named if x.dtype.kind in "iuf"]
    found = [[k for k, x in numbers if np.array_equal(x, own, equal_nan=True)] for own in xy.T]
    return [own[0] for own in found] if all(found) and found[0] != found[1] else []


def _name_degrees(names: Sequence[Any]) -> bool:
    words = [_words(name) for name in names]
    is_pair = any(map(_LATITUDE.search, words)) and any(map(_LONGITUDE.search, words))
    is_plain = not {"lat", "latitude", "lon", "longitude"}.isdisjoint(words)
    return is_pair or is_plain or (bool(words) and all(map(_ANGLE.search, words)))


def _copy_degrees(xy: NDArray[np.float64], table: Any) -> bool:
    """Whether the coordinates repeat columns that are named as degrees."""
    copied = [
        name
        for name, column in (() if table is None else table.items())
        if is_latitude(name) or _LONGITUDE.search(_words(name))
        if any(pd.Series(axis).isin(column).all() for axis in xy.T)
    ]
    return len(copied) > 1 and _name_degrees(copied)


def _lie_within_degrees(xy: NDArray[np.float64], table: Any) -> bool:
    for _, column in () if table is None else table.items():
        if getattr(getattr(column.array, "crs", None), "is_geographic", False):
            low, high = column.array.total_bounds.reshape(2, 2) + np.c_[[-0.01, 0.01]]
            return any(((low <= own) & (own <= high)).all() for own in (xy, xy[:, ::-1]))
    return False


def _as_pairs(points: Any, name: str) -> NDArray[np.float64]:
    if hasattr(points, "owner"):
        raise GraphError(
            f"{name} must be fixed numbers, not a tensor or pm.Data. To predict at new points, "
            "project the field's draws after sampling."
        )
    try:
        is_table = isinstance(points, pd.DataFrame)
        xy = points.to_numpy(float, na_value=np.nan) if is_table else unmasked(points)
    except (TypeError, ValueError):
        raise GraphError(
            f"{name} must be an array of shape (n, 2), a DataFrame of only the two coordinates, or "
            "a GeoDataFrame. Put shapely's geometries in a geopandas.GeoSeries."
        ) from None
    xy = xy[None] if xy.shape == (2,) else xy
    if xy.ndim != 2 or xy.shape[1] != 2 or not len(xy):
        raise GraphError(
            f"{name} must have one row per point and two columns, x and y, but has shape "
            f"{xy.shape}. Drop any further columns, or join two arrays with "
            "np.column_stack([x, y])."
        )
    return xy
