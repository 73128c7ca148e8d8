"""Lines labelled values up with a lattice's sites."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lattice._messages import listing, quote
from pymc_lattice.lattice.base import Lattice, is_table_index
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.grid import is_raster, layout_of
from pymc_lattice.lattice.ids import as_labels, find_ids, is_default_index, match_ids
from pymc_lattice.lattice.rasters import decoded, is_encoded

_REORDER = "Undo that with .sort_index() or, if the sites are in this order too, pass .to_numpy()."


def rows_in(lattice: Lattice, labels: Any) -> np.ndarray:
    """Each label's row in the lattice. Labels that only count from zero are positions.

    So are any labels, if the lattice has no ids of its own to compare them with.
    """
    labels = as_labels(labels)
    if len(labels) == lattice.n_nodes:
        counts = labels.equals(pd.RangeIndex(len(labels)))
        if (counts or not lattice.has_ids) and not labels.isin(lattice.ids).all():
            return np.arange(len(labels))
    return match_ids(lattice.ids, labels)


def on_lattice(values: Any, lattice: Lattice) -> np.ndarray:
    """One value per site, flat and in the lattice's order. Labelled values are joined by id."""
    if isinstance(values, xr.DataArray):
        if is_raster(lattice):
            values = lattice.values_of(lattice.to_xarray(values))
        else:
            values = decoded(values) if is_encoded(values) else values
            values = values.to_series() if values.ndim == 1 else values
    is_series = isinstance(values, pd.Series)
    flat = values.to_numpy(float, na_value=np.nan) if is_series else np.asarray(values, float)
    if flat.shape not in (lattice.field_shape, (lattice.n_nodes,)):
        raise GraphError(
            f"The values have shape {flat.shape}, but a field on this lattice has shape "
            f"{lattice.field_shape}. Give one value per site, or take graph.subgraph(ids)."
        )
    if not is_series:
        return flat.ravel()
    return flat[np.argsort(rows_of_index(lattice, values.index, "The index of the values"))]


def rows_of_index(lattice: Lattice, index: pd.Index, what: str) -> np.ndarray:
    """The site of each row, in a table that has one row per site. `what` names the index."""
    labels = site_labels(lattice, index, what)
    if is_default_index(labels):
        return np.arange(len(labels))
    if not holds_ids(lattice, labels):
        refuse_sorted(labels, what)
    rows = rows_in(lattice, labels)
    if (is_repeated := pd.Index(rows).duplicated()).any():
        raise GraphError(
            f"The ids {listing(labels[is_repeated])} are repeated. Give one value per site."
        )
    return rows


def site_labels(lattice: Lattice, index: pd.Index, what: str) -> pd.Index:
    """The index or, of a MultiIndex, the part that names the sites. Or else their positions."""
    if is_table_index(lattice, index):
        return pd.RangeIndex(len(index))
    if index.nlevels == 1:
        return index
    if is_raster(lattice) and (cells := layout_of(lattice).cells(index, what)) is not None:
        if not holds_ids(lattice, labels := pd.Index(cells)):
            raise GraphError(f"{what} has cells outside the grid's mask. Use grid.values_of.")
        return labels
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    if lattice.has_ids and len(lattice.field_shape) == 1:
        parts = [*(level for level in levels if level.is_unique), index.to_flat_index()]
        return next((part for part in parts if holds_ids(lattice, part)), parts[-1])
    if index.nlevels == len(lattice.field_shape):
        cells = np.array([level.factorize()[0] for level in levels])
        if not np.array_equal(cells, np.indices(lattice.field_shape).reshape(index.nlevels, -1)):
            raise GraphError(f"{what} does not go through the grid row by row. {_REORDER}")
    return pd.RangeIndex(len(index))


def holds_ids(lattice: Lattice, labels: pd.Index) -> bool:
    """Whether every label is one of the lattice's ids."""
    with suppress(GraphError):
        return bool((find_ids(lattice.ids, as_labels(labels)) >= 0).all())
    return False


def are_row_numbers(index: pd.Index) -> bool:
    """Whether this may be a numbering of the rows: pandas' own, or any run of whole numbers."""
    if index.dtype.kind not in "iu" or index.hasnans:
        return False
    return index.name is None or bool((np.diff(np.sort(index)) == 1).all())


def refuse_sorted(index: pd.Index, what: str) -> None:
    """Refuse row numbers out of order. The lattice may date from before the sort, or after it."""
    if not are_row_numbers(index):
        return
    numbers = index.to_numpy()
    steps_back = np.flatnonzero(numbers[1:] < numbers[:-1]) + 1
    if not index.is_unique:  # Concatenated tables each count from zero.
        steps_back = steps_back[numbers[steps_back] > 0]
    if steps_back.size:
        k = steps_back[0]
        raise GraphError(
            f"{what} shows that the rows were put in another order: row {quote(index[k])} follows "
            f"row {quote(index[k - 1])}. {_REORDER}"
        )
