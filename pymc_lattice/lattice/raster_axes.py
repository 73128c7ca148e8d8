"""What a raster's coordinates say: how far apart its cells are, and which way is north."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lattice._messages import quote
from pymc_lattice.lattice.errors import GraphError

_LATITUDES = {"lat", "latitude", "degrees_north", "degree_north"}
_LONGITUDES = {"lon", "long", "longitude", "degrees_east", "degree_east"}
_BEARINGS = {
    "north": {"y", "north", "northing", "rlat", "projection_y_coordinate", *_LATITUDES},
    "east": {"x", "east", "easting", "rlon", "projection_x_coordinate", *_LONGITUDES},
}
# As shares of a cell: what rounding to a few decimals explains, and less than a lost row causes.
_ROUNDING, _MOST_SLACK = 0.02, 0.24
_MOST_DISTORTION = 0.1


def bearing(raster: xr.DataArray, dim: Hashable) -> str | None:
    """Either "north" or "east", if the dimension's name or attributes tell."""
    names = _names_of(raster, dim)
    return next((way for way, known in _BEARINGS.items() if names & known), None)


def compass_dims(raster: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    """The dimensions that run north and east, if there is one of each."""
    north, east = ([x for x in raster.dims if bearing(raster, x) == way] for way in _BEARINGS)
    return (north[0], east[0]) if len(north) == len(east) == 1 else None


def _names_of(raster: xr.DataArray, dim: Hashable) -> set[str]:
    """A dimension's name and those that the CF conventions give it, in lower case."""
    attrs = raster[dim].attrs
    return {str(x).lower() for x in (dim, *map(attrs.get, ("axis", "standard_name", "units")))}


def grid_mapping(raster: xr.DataArray) -> Hashable | None:
    """The name of the coordinate whose attributes hold the reference system."""
    marks = {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform"}
    found = [name for name, x in raster.coords.items() if marks & x.attrs.keys()]
    named = raster.encoding.get("grid_mapping", raster.attrs.get("grid_mapping"))
    return named if named in found else next(iter(found), None)


def reference_system(raster: xr.DataArray) -> str | None:
    """As well-known text."""
    attrs = {} if (name := grid_mapping(raster)) is None else raster[name].attrs
    return attrs.get("crs_wkt", attrs.get("spatial_ref"))


def latitudes(raster: xr.DataArray) -> np.ndarray | None:
    """Those of the cells, if the raster is in degrees of longitude and latitude."""
    if (dims := compass_dims(raster)) is None or not is_numeric(raster.indexes.get(dims[0])):
        return None
    system, north = reference_system(raster), raster[dims[0]].to_numpy().astype(float)
    is_named = bool(_names_of(raster, dims[0]) & _LATITUDES)
    is_in_degrees = is_named if system is None else system.startswith("GEOG")
    return north if is_in_degrees and abs(north).max() < 90.001 else None


def narrowing(raster: xr.DataArray) -> float:
    """The length of a unit eastwards over that of one northwards, in the middle of the raster."""
    north = latitudes(raster)
    return 1.0 if north is None else float(np.cos(np.radians(north.min() + north.max()) / 2))


def require_flat(raster: xr.DataArray) -> None:
    """Refuse a raster in degrees if one size of cell cannot stand for all."""
    if (north := latitudes(raster)) is None:
        return
    error = abs(np.cos(np.radians(north)) / narrowing(raster) - 1).max()
    if error > _MOST_DISTORTION:
        raise GraphError(
            f"From latitude {north.min():.3g} to {north.max():.3g}, cells differ in width from the "
            f"middle ones by up to {error:.0%}, so distances would be wrong. Project the raster "
            "first, as in raster.rio.reproject(raster.rio.estimate_utm_crs())."
        )


def is_numeric(index: pd.Index | None) -> bool:
    """Whether there are coordinates, and they are numbers."""
    return index is not None and index.dtype.kind in "iuf"


def step_of(index: pd.Index | None) -> float:
    """The mean step between coordinates, with its sign. NaN unless there are two numbers."""
    if index is None or not is_numeric(index) or len(index) < 2:
        return np.nan
    return (float(index[-1]) - float(index[0])) / (len(index) - 1)


def slack_of(index: pd.Index) -> float:
    """How far rounding may have moved these coordinates from the centres of their cells."""
    centres, step = index.to_numpy(float), abs(step_of(index))
    single = centres.astype(np.float32)
    precision = float(np.spacing(abs(single).max()))
    if len(index) < 2:
        return precision
    # Single precision may since have been widened, so the values tell and not their type.
    slack = max(_ROUNDING * step, precision if (single == centres).all() else 0.0)
    return min(slack, _MOST_SLACK * step)


def is_even(index: pd.Index) -> bool:
    """Whether numbers or times are evenly spaced. Other labels have no spacing to fault."""
    if len(index) < 2 or not is_numeric(numbers := _as_numbers(index)):
        return True
    # Months and years differ in length, by up to three days.
    if isinstance(index, pd.DatetimeIndex) and is_even(12 * index.year + index.month):
        days = np.diff(numbers) / 86_400
        if abs(days).min() >= 28 and np.ptp(days) < 3.1:
            return True
    centres = numbers.to_numpy(float)
    line = np.linspace(centres[0], centres[-1], len(centres))
    return bool(np.diff(centres).all() and (abs(centres - line) <= slack_of(numbers)).all())


def require_even(raster: xr.DataArray) -> None:
    """Refuse coordinates that are not evenly spaced, apart from the numbers of bands."""
    for dim in raster.dims:
        if dim != "band" and not is_even(index := raster.get_index(dim)):
            steps = np.diff(_as_numbers(index).to_numpy(float))
            k = int(np.argmax(abs(steps - np.median(steps))))
            raise GraphError(
                f"The coordinate {dim!r} is not evenly spaced: {quote(index[k + 1])} follows "
                f"{quote(index[k])}. Put it in order with .sortby, restore lost rows as NaN with "
                ".reindex, or resample it with .interp."
            )


def _as_numbers(index: pd.Index) -> pd.Index:
    is_time = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    return (index - index[0]).total_seconds() if is_time else index


def positions_in(own: pd.Index, labels: pd.Index) -> np.ndarray:
    """Where each label lies among even coordinates, to within rounding, or else -1."""
    if not (is_numeric(own) and is_numeric(labels)):
        return own.get_indexer(labels)
    slack = max(slack_of(own), slack_of(own.astype(np.float32)) * (labels.dtype == np.float32))
    return own.astype(float).get_indexer(labels.astype(float), "nearest", tolerance=slack)
