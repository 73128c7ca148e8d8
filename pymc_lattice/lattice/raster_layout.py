"""Where a grid's cells lie, and how labelled values find them."""

import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_lattice._extras import require
from pymc_lattice._messages import listing
from pymc_lattice.lattice import raster_axes
from pymc_lattice.lattice.errors import GraphError

_KM_PER_DEGREE = 111.195
_HOW_TO_MATCH = "Put it on the grid's cells first, with .rio.reproject_match or .interp_like."


class RasterLayout:
    """A raster's dimensions, coordinates and reference system, without its values."""

    def __init__(self, raster: xr.DataArray) -> None:
        self._mapping = raster_axes.grid_mapping(raster)
        kept = {k: x.variable for k, x in raster.coords.items() if x.ndim or k == self._mapping}
        self._coords = xr.Dataset(coords=kept).compute().copy(deep=True).coords
        # Older rasters name their reference system in an attribute.
        self._attrs = {k: x for k, x in raster.attrs.items() if k == "crs"}
        self.dims, self.shape = raster.dims, raster.shape

    @classmethod
    def numbered(cls, shape: tuple[int, ...]) -> "RasterLayout":
        """That of a grid that came from no raster."""
        dims = [f"axis_{k}" for k in range(len(shape))]
        return cls(xr.DataArray(np.broadcast_to(False, shape), dims=dims))

    @property
    def blank(self) -> xr.DataArray:
        """A raster with this layout, which takes no memory."""
        return self.label(np.broadcast_to(np.nan, self.shape))

    @property
    def cell_size(self) -> tuple[float, ...]:
        """As `Grid.cell_size`."""
        blank = self.blank
        sizes = {dim: abs(raster_axes.step_of(self.index(dim))) for dim in self.dims}
        if (dims := raster_axes.compass_dims(blank)) and raster_axes.latitudes(blank) is not None:
            sizes[dims[0]] *= _KM_PER_DEGREE
            sizes[dims[1]] *= _KM_PER_DEGREE * raster_axes.narrowing(blank)
        return tuple(1.0 if np.isnan(size) else size for size in sizes.values())

    def index(self, dim: Hashable) -> pd.Index | None:
        """The coordinates along a dimension, if it has any."""
        return self._coords.indexes.get(dim)

    def label(self, images: NDArray, leading: tuple[Hashable, ...] = ()) -> xr.DataArray:
        """Arrays of this shape, as a raster in which NaN is nodata."""
        attrs = self._attrs | {"_FillValue": np.nan}
        raster = xr.DataArray(images, self._coords, (*leading, *self.dims), attrs=attrs)
        if self._mapping is not None:
            raster.encoding["grid_mapping"] = self._mapping
        return raster

    def named_dims(self, values: xr.DataArray) -> dict[Hashable, Hashable]:
        """For each of our dimensions, the one of `values` with its name or else its bearing."""
        blank, found = self.blank, {dim: dim for dim in self.dims if dim in values.dims}
        for own in self.dims:
            if own not in found and (way := raster_axes.bearing(blank, own)):
                for dim in values.dims:
                    if dim not in found.values() and raster_axes.bearing(values, dim) == way:
                        found[own] = dim
        return found

    def aligned(self, values: xr.DataArray, what: str) -> xr.DataArray:
        """`values` with our dimensions last, and their cells in our order."""
        self.require_same_system(values, what)
        found = self.named_dims(values)
        spare = [dim for dim in values.dims if dim not in found.values()]
        for own in reversed(self.dims):
            if own not in found and spare:
                found[own] = spare.pop()
        if [values.sizes.get(found.get(own)) for own in self.dims] != list(self.shape):
            raise GraphError(
                f"{what} has sizes {dict(values.sizes)}, but the grid has "
                f"{dict(zip(self.dims, self.shape, strict=True))}. {_HOW_TO_MATCH}"
            )
        for own, dim in found.items():
            if (order := self.order(own, dim, values.indexes.get(dim), what)) is not None:
                values = values.isel({dim: order})
        return values.transpose(*spare, *(found[own] for own in self.dims))

    def order(
        self, own: Hashable, dim: Hashable, labels: pd.Index | None, what: str
    ) -> NDArray[np.intp] | None:
        """What puts the `labels` of `dim` in the order of our dimension; None if they are in it."""
        index, count = self.index(own), self.shape[self.dims.index(own)]
        if labels is None or index is None:
            return None
        # Samplers and xarray make up a name such as "mean_dim_0", and only count along it.
        if re.search(r"dim_\d+$", str(dim)) and labels.equals(pd.RangeIndex(count)):
            return None
        positions = raster_axes.positions_in(index, labels)
        if not np.array_equal(np.sort(positions), np.arange(count)):
            raise GraphError(
                f"{what} has other cells than the grid: its {dim!r} is {listing(labels, 3)}, and "
                f"the grid's {own!r} is {listing(index, 3)}. {_HOW_TO_MATCH}"
            )
        return None if (np.diff(positions) > 0).all() else np.argsort(positions)

    def cells(self, index: pd.MultiIndex, what: str) -> NDArray[np.intp] | None:
        """The flat positions of stacked cells, or None if the levels are not our dimensions."""
        if set(index.names) != set(self.dims):
            return None
        blank = self.blank
        places = [
            raster_axes.positions_in(blank.get_index(dim), index.get_level_values(dim))
            for dim in self.dims
        ]
        if np.min(places) < 0:
            raise GraphError(f"{what} has other cells than the grid. {_HOW_TO_MATCH}")
        return np.ravel_multi_index(places, self.shape)

    def require_same_system(self, values: xr.DataArray, what: str) -> None:
        """Tiles in neighbouring zones of a projection can have equal coordinates."""
        texts = {raster_axes.reference_system(x) for x in (self.blank, values)} - {None}
        if len(texts) == 2:
            first, second = map(require("pyproj", "geo").CRS, sorted(texts, key=str))
            if not first.equals(second, ignore_axis_order=True):
                raise GraphError(
                    f"{what} and the grid have different reference systems, {first.name!r} and "
                    f"{second.name!r}. {_HOW_TO_MATCH}"
                )


class RasterAxis(NamedTuple):
    """One axis of a field that has a raster's shape."""

    layout: RasterLayout
    dim: Hashable
