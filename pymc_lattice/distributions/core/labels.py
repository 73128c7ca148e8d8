"""Checks that a model's labels are in the order of a lattice's ids, or of a raster's cells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_lattice._messages import listing, quote
from pymc_lattice.lattice.alignment import are_row_numbers, holds_ids, refuse_sorted, site_labels
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.grid import FieldAxis, Grid, is_raster, layout_of
from pymc_lattice.lattice.ids import as_labels, is_default_index, match_ids
from pymc_lattice.lattice.raster_axes import positions_in
from pymc_lattice.lattice.raster_layout import RasterAxis
from pymc_lattice.lattice.rasters import is_encoded
from pymc_lattice.ops.constants import QUICK_MODE, known_shape

_USE_VALUES_OF = "Pass grid.values_of(raster), which decodes it and matches its cells."


def raster_dims(
    model: pm.Model, name: str, axes: Sequence[FieldAxis], field: TensorVariable
) -> tuple[str, ...] | None:
    """The dims of a field that was given none, if it has a raster's. They join the model."""
    if not any(isinstance(axis, RasterAxis) for axis in axes):
        return None
    name, dims = model.name_for(name), []
    for k, axis in enumerate([None] * (field.ndim - len(axes)) + list(axes)):
        dims.append(dim := str(axis.dim) if isinstance(axis, RasterAxis) else f"{name}_dim_{k}")
        if dim == name or dim in model.named_vars:
            raise ValueError(
                f"{dim!r} names both a variable and a dimension of the raster. Rename the "
                "variable, or give the dimensions other names with dims=."
            )
        if isinstance(axis, RasterAxis):
            _register_axis(model, dim, axis)
        elif dim not in model.dim_lengths:
            model.add_coord(dim, length=(known_shape(field) or field.shape)[k])
    return tuple(dims)


def register_dims(
    model: pm.Model,
    dims: Sequence[str],
    axes: Sequence[FieldAxis],
    shape: tuple[int, ...] | None,
) -> tuple[int, ...]:
    """Check the coordinates of `dims` against the lattices of the last `axes`.

    A site dimension that the model lacks is added, labelled by the ids. Returns the lengths.
    """
    if len(dims) < len(axes):
        raise ValueError(f"This field has {len(axes)} axes, so it needs as many dims, not {dims}.")
    for k in range(-len(axes), 0):
        dim, lattice = dims[k], axes[k]
        if isinstance(lattice, RasterAxis):
            _register_axis(model, dim, lattice)
        elif dim not in model.dim_lengths:
            if lattice is not None:
                # PyMC cannot label a result with tuples. Their text still matches the ids.
                is_nested = isinstance(lattice.ids[0], tuple)
                model.add_coord(dim, list(map(str, lattice.ids)) if is_nested else lattice.ids)
            elif shape is not None:
                model.add_coord(dim, range(shape[k]))
        elif lattice is not None and model.coords.get(dim) is not None:
            labels, remedy = as_labels(model.coords[dim]), "Use graph.ids as the coordinate."
            _check_order(f"The coordinate {dim!r}", labels, lattice, remedy)
    if unknown := [dim for dim in dims if dim not in model.dim_lengths]:
        raise ValueError(f"The model has no coordinate {unknown[0]!r}. Add it to its coords.")
    return tuple(int(model.dim_lengths[dim].eval(mode=QUICK_MODE)) for dim in dims)


def _register_axis(model: pm.Model, dim: str, axis: RasterAxis) -> None:
    """Add the raster's coordinate under this name, or check the one that the model has."""
    layout, own = axis
    named = layout.named_dims(xr.DataArray([0], dims=[dim]))
    if named and own not in named:
        raise GraphError(f"dims has {dim!r} for the grid's {own!r}. Order them as {layout.dims}.")
    labels = layout.blank.get_index(own)
    if dim not in model.dim_lengths:
        return model.add_coord(dim, labels.to_numpy())
    known, length = model.coords[dim], model.dim_lengths[dim].eval(mode=QUICK_MODE)
    is_same = length == len(labels)
    if is_same and known is not None and layout.index(own) is not None:
        is_same = np.array_equal(positions_in(labels, as_labels(known)), np.arange(length))
    if not is_same:
        raise GraphError(
            f"The model's coordinate {dim!r} is not the grid's {own!r}, which is "
            f"{listing(labels, 3)}. Leave it out of coords or, for a second raster, give this "
            "field's dimensions other names with dims=."
        )


def check_labels(name: str, values: Any, axes: Sequence[FieldAxis]) -> None:
    """Refuse a pandas or xarray object whose index shows another order than the sites'.

    It is not reordered, since the tensors beside it came from the same table and have no labels.
    """
    if isinstance(values, pd.Series | pd.DataFrame):
        indexes = values.axes
    elif hasattr(values, "indexes"):
        indexes = [values.indexes.get(dim) for dim in values.dims]
    else:
        return
    _check_raster(name, values, axes)
    for index, axis in zip(reversed(indexes), reversed(axes), strict=False):
        if index is not None and not is_default_index(index):
            lattice = axis if isinstance(axis, Lattice) else None
            _check_index(f"The index of {name}", index, lattice)


def _check_raster(name: str, values: Any, axes: Sequence[FieldAxis]) -> None:
    """Refuse a raster whose numbers, taken as they stand, would be wrong or misplaced."""
    if isinstance(values, xr.DataArray) and is_encoded(values):
        raise GraphError(
            f"{name} holds the numbers of a file, to which its nodata, scale or offset has yet to "
            f"be applied. {_USE_VALUES_OF}"
        )
    if not any(isinstance(axis, RasterAxis) or is_raster(axis) for axis in axes):
        return
    values = xr.DataArray(values)
    for dim, axis in zip(reversed(values.dims), reversed(axes), strict=False):
        if is_raster(axis) and layout_of(axis).named_dims(values):
            raise GraphError(
                f"{name} is a raster, but a field on a masked grid is a vector. {_USE_VALUES_OF}"
            )
        if not isinstance(axis, RasterAxis) or values.sizes[dim] == 1:
            continue
        layout, own = axis
        layout.require_same_system(values, name)
        named = layout.named_dims(values)
        if (dim in named.values() or own in named) and named.get(own) != dim:
            raise GraphError(
                f"{name} has the dimensions {values.dims}, but the grid has {layout.dims}. "
                f"{_USE_VALUES_OF}"
            )
        if layout.order(own, dim, values.indexes.get(dim), name) is not None:
            raise GraphError(f"{name} has {dim!r} in another order than the grid. {_USE_VALUES_OF}")


def _check_index(what: str, index: pd.Index, lattice: Lattice | None) -> None:
    if len(index) == 1:  # It broadcasts.
        return
    is_time = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)
    is_place = isinstance(lattice, Grid) and index.dtype.kind in "iuf" and index.name is not None
    is_monotonic = index.is_monotonic_increasing or index.is_monotonic_decreasing
    has_ids = lattice is not None and lattice.has_ids
    if (is_time or is_place) and not (is_monotonic or has_ids):
        raise GraphError(
            f"{what} holds times or places out of order: {listing(index)}. Use .sort_index() or, "
            "if the sites are in this order too, pass .to_numpy()."
        )
    if lattice is None:
        return refuse_sorted(index, what)
    labels = site_labels(lattice, index, what)
    if is_default_index(labels):
        return
    if not holds_ids(lattice, labels):
        refuse_sorted(labels, what)
    remedy = "Index the data by those ids or, if the rows are in their order, pass .to_numpy()."
    _check_order(what, labels, lattice, None if are_row_numbers(labels) else remedy)


def _check_order(what: str, labels: pd.Index, lattice: Lattice, remedy: str | None) -> None:
    """With a `remedy`, labels that are not the graph's ids are refused too."""
    if len(labels) != lattice.n_nodes:
        raise GraphError(
            f"{what} has {len(labels)} labels, but the lattice has {lattice.n_nodes} sites. "
            "Give one for each site, in the order of graph.ids."
        )
    try:
        rows = match_ids(lattice.ids, labels)
    except GraphError as error:
        if remedy and lattice.has_ids:
            raise GraphError(
                f"{what} does not hold the graph's ids, so its order cannot be checked. "
                f"{remedy} {error}"
            ) from None
        return
    misplaced = np.flatnonzero(rows != np.arange(len(rows)))
    if misplaced.size:
        k = misplaced[0]
        raise GraphError(
            f"{what} is in another order than the graph's ids: position {k} holds "
            f"{quote(labels[k])}, where the graph has {quote(lattice.ids[k])}. Order the data by "
            "graph.ids, or reorder the graph with pml.Graph(graph, ids=...)."
        )
