"""The values of a raster, from the numbers that its file stores."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_lattice._messages import listing
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.raster_axes import (
    compass_dims,
    grid_mapping,
    is_numeric,
    require_even,
    step_of,
)

_NODATA = ("_FillValue", "missing_value", "fill_value", "nodata", "nodatavals")
_PACKING = ("scale_factor", "add_offset", "scales", "offsets", "_Unsigned")
_STORED_RANGE = ("valid_range", "valid_min", "valid_max", "actual_range", "STATISTICS_")


def raster_values(raster: xr.DataArray) -> xr.DataArray:
    """The raster in float64 and its own units, with NaN for nodata and without a lone band.

    The dimensions keep their order, and must be evenly spaced. The result keeps the coordinates
    and the reference system, and is written to a file as floats with NaN for nodata.
    """
    require_even(values := decoded(raster))
    return values


def decoded(raster: xr.DataArray) -> xr.DataArray:
    """`raster_values`, at any spacing."""
    if not isinstance(raster, xr.DataArray):
        raise TypeError(
            f"A raster must be an xarray.DataArray, not {type(raster).__name__}. Select one "
            "variable of a Dataset, or open a file with rioxarray.open_rasterio."
        )
    if raster.dtype.kind not in "biuf":
        raise GraphError(f"A raster must hold real numbers, not {raster.dtype}. Convert them.")
    raster = without_lone_band(raster)
    stored = raster.to_numpy()
    values = stored.astype(float)
    if stored.dtype.kind == "i" and str(raster.attrs.get("_Unsigned")).lower() == "true":
        values %= 2.0 ** (8 * stored.itemsize)
    # A comparison such as `raster > 0` inherits attributes that do not apply to it.
    if stored.dtype.kind != "b":
        values[_is_nodata(stored, raster.attrs)] = np.nan
        values *= _of_each_band(raster, "scale_factor", "scales", 1.0)
        values += _of_each_band(raster, "add_offset", "offsets", 0.0)
    stale = (*_NODATA, *_PACKING, *_STORED_RANGE, "grid_mapping")
    result = raster.copy(data=values)
    result.attrs = {k: v for k, v in raster.attrs.items() if not str(k).startswith(stale)}
    result.encoding = {"_FillValue": np.nan}
    if (mapping := grid_mapping(raster)) is not None:
        result.encoding["grid_mapping"] = mapping
    _renew_transform(result)
    return result


def with_decoded_variables(data: xr.Dataset) -> xr.Dataset:
    """The Dataset, with `decoded` in place of each variable that needs it."""
    coded = {k: x for k, x in data.items() if x.dtype.kind in "biuf" and is_encoded(x)}
    return data.assign({k: decoded(x).variable.set_dims(x.sizes) for k, x in coded.items()})


def without_lone_band(raster: xr.DataArray) -> xr.DataArray:
    """The raster less the dimension that rioxarray gives even to a file with one band."""
    return raster.squeeze("band") if raster.sizes.get("band") == 1 else raster


def is_encoded(raster: xr.DataArray) -> bool:
    """Whether any stored number stands for another value, or for none."""
    if not any(key in raster.attrs for key in (*_NODATA, *_PACKING)):
        return False
    return not np.array_equal(decoded(raster), without_lone_band(raster), equal_nan=True)


def _is_nodata(stored: NDArray, attrs: dict) -> NDArray[np.bool_]:
    codes = [code for key in _NODATA for code in np.ravel(attrs.get(key, ())) if code is not None]
    # A code such as -3.4e38 equals its cells only once it is rounded as they were.
    with np.errstate(over="ignore"):
        return np.isin(stored, np.array(codes, stored.dtype if stored.dtype.kind == "f" else float))


def _of_each_band(raster: xr.DataArray, shared: str, separate: str, default: float) -> Any:
    """A scale or an offset. If the bands differ in it, rioxarray lists those of the whole file."""
    if separate not in raster.attrs:
        return float(np.squeeze(raster.attrs.get(shared, default)))
    listed = np.ravel(raster.attrs[separate]).astype(float)
    if (listed == listed[0]).all():
        return listed[0]
    band = raster.coords.get("band")
    if band is None or not np.isin(band, 1 + np.arange(len(listed))).all():
        raise GraphError(
            f"The raster lists {separate} for several bands, but has lost their numbers. Keep its "
            "coordinate 'band'."
        )
    return band.copy(data=listed[band.to_numpy() - 1]).broadcast_like(raster).to_numpy()


def _renew_transform(raster: xr.DataArray) -> None:
    """rioxarray's goes stale on striding or sorting, so it is set from the coordinates."""
    dims = compass_dims(raster)
    if dims is None or not all(is_numeric(raster.indexes.get(dim)) for dim in dims):
        return
    raster.attrs.pop("transform", None)
    if (name := grid_mapping(raster)) is None or "GeoTransform" not in raster[name].attrs:
        return
    # West, width, 0, north, 0, height. A single row or column shows no step of its own.
    terms = [float(term) for term in raster[name].attrs["GeoTransform"].split()]
    for dim, (start, step) in zip(dims, [(3, 5), (0, 1)], strict=True):
        if len(index := raster.indexes[dim]) > 1:
            terms[step] = step_of(index)
        terms[start] = float(index[0]) - terms[step] / 2
    raster[name].attrs["GeoTransform"] = " ".join(map(str, terms))


def require_placed(raster: xr.DataArray) -> None:
    """Refuse a raster that only its transform places, since that may be stale."""
    name, dims = grid_mapping(raster), compass_dims(raster) or ()
    has_transform = name is not None and "GeoTransform" in raster[name].attrs
    if has_transform and not all(dim in raster.indexes for dim in dims):
        raise GraphError(
            f"The raster has no coordinates along {listing(dims)}. If it is rotated, resample it "
            "with raster.rio.reproject(raster.rio.crs). Otherwise open it with its coordinates."
        )
