"""What a raster's coordinates say: how far apart its cells are, and which way is north."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lattice._messages import quote
from pymc_lattice.lattice.errors import GraphError

LONGITUDES = ("lon", "long", "longitude")
LATITUDES = ("lat", "latitude")
_EASTWARD = ("x", "easting", "rlon", "projection_x_coordinate", *LONGITUDES)
_NORTHWARD = ("y", "northing", "rlat", "projection_y_coordinate", *LATITUDES)
# As shares of a cell: what rounding to a few decimals explains, and less than a lost row causes.
_ROUNDING, _MOST_SLACK = 0.02, 0.24


def names_of(raster: xr.DataArray, dim: Hashable) -> set[str]:
    """The name of a dimension and those that the CF conventions give it, in lower case."""
    attrs = raster[dim].attrs
    return {str(name).lower() for name in (dim, attrs.get("axis"), attrs.get("standard_name"))}


def compass_dims(raster: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    """The dimensions that run north and east, if their names or attributes tell."""
    north, east = (
        [dim for dim in raster.dims if not names_of(raster, dim).isdisjoint(names)]
        for names in (_NORTHWARD, _EASTWARD)
    )
    return (north[0], east[0]) if len(north) == len(east) == 1 and north != east else None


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


def require_even(dim: Hashable, index: pd.Index) -> None:
    """Refuse numbers or times that are not evenly spaced. Other labels have no spacing."""
    if len(index) < 2:
        return
    numbers = index
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        if index.inferred_freq:  # Months differ in length.
            return
        numbers = (index - index[0]).total_seconds()
    if not is_numeric(numbers):
        return
    centres = numbers.to_numpy(float)
    line, steps = np.linspace(centres[0], centres[-1], len(centres)), np.diff(centres)
    if steps.all() and (abs(centres - line) <= slack_of(numbers)).all():
        return
    k = int(np.argmax(abs(steps - np.median(steps))))
    raise GraphError(
        f"The coordinate {dim!r} is not evenly spaced: {quote(index[k + 1])} follows "
        f"{quote(index[k])}. Put it in order with .sortby, restore lost rows as NaN with .reindex, "
        "or resample it with .interp."
    )
