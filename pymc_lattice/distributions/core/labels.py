"""Checks that a model's labels and a lattice's ids are in the same order."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_lattice._messages import listing, quote
from pymc_lattice.lattice.alignment import are_row_numbers, holds_ids, refuse_sorted, site_labels
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.grid import Grid
from pymc_lattice.lattice.ids import as_labels, is_default_index, match_ids
from pymc_lattice.ops.constants import QUICK_MODE


def register_dims(
    model: pm.Model,
    dims: Sequence[str],
    axes: Sequence[Lattice | None],
    shape: tuple[int, ...] | None,
) -> tuple[int, ...]:
    """Check the coordinates of `dims` against the lattices of the last `axes`.

    A site dimension that the model lacks is added, labelled by the ids. Returns the lengths.
    """
    if len(dims) < len(axes):
        raise ValueError(f"This field has {len(axes)} axes, so it needs as many dims, not {dims}.")
    for k in range(-len(axes), 0):
        dim, lattice = dims[k], axes[k]
        if dim not in model.dim_lengths:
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


def check_labels(name: str, values: Any, axes: Sequence[Lattice | None]) -> None:
    """Refuse a pandas or xarray object whose index shows another order than the sites'.

    It is not reordered, since the tensors beside it came from the same table and have no labels.
    """
    if isinstance(values, pd.Series | pd.DataFrame):
        indexes = values.axes
    elif hasattr(values, "indexes"):
        indexes = [values.indexes.get(dim) for dim in values.dims]
    else:
        return
    for index, lattice in zip(reversed(indexes), reversed(axes), strict=False):
        if index is not None and not is_default_index(index):
            _check_index(f"The index of {name}", index, lattice)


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
