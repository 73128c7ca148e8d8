"""Finds draws in any sampler's result, and lines labelled values up with a lattice."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.errors import GraphError, listing
from pymc_lattice.lattice.ids import as_labels, match_ids

SAMPLE_DIMS = ("chain", "draw")
_DRAW_GROUPS = ("posterior", "posterior_thinned")
_BLOCK_VALUES = 2**20


def group_of(idata: Any, name: str) -> xr.Dataset:
    """One group of a result, which is empty if the result lacks it."""
    if isinstance(idata, xr.Dataset):
        return idata if name == "posterior" else xr.Dataset()
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else xr.Dataset()
    if not hasattr(idata, "groups"):
        raise TypeError(f"Pass what a sampler returned, not a {type(idata).__name__}.")
    return idata[name] if name in idata.groups() else xr.Dataset()


def variable_names(idata: Any) -> list[str]:
    """Every variable that has draws."""
    names = (str(name) for group in _DRAW_GROUPS for name in group_of(idata, group).data_vars)
    return list(dict.fromkeys(names))


def joint_draws(idata: Any, names: list[str]) -> xr.Dataset:
    """Draws of several variables from the same iterations, with chain and draw first."""
    for group in _DRAW_GROUPS:
        draws = group_of(idata, group)
        if draws.data_vars and all(name in draws for name in names):
            return (draws[names] if names else draws).transpose(*SAMPLE_DIMS, ...)
    known = variable_names(idata)
    lacking = [name for name in names if name not in known]
    if any(name in group_of(idata, "posterior_moments") for name in lacking):
        raise ValueError(
            f"Only the moments of {listing(lacking)} were kept. Sample with thin_fields= to keep "
            "some draws."
        )
    raise ValueError(f"The result has no draws of {listing(lacking)}. It has {listing(known, 30)}.")


def draws_of(idata: Any, var_name: str) -> xr.DataArray:
    """One variable's draws, with chain and draw first. A DataArray stands for itself."""
    if not isinstance(idata, xr.DataArray):
        return joint_draws(idata, [var_name])[var_name]
    if not set(SAMPLE_DIMS) <= set(idata.dims):
        raise ValueError(f"Draws need the dimensions chain and draw, but these have {idata.dims}.")
    return idata.transpose(*SAMPLE_DIMS, ...)


def mean_over_draws(values: xr.DataArray) -> xr.DataArray:
    """The posterior mean, or the values themselves if they are not draws."""
    return values.mean([dim for dim in SAMPLE_DIMS if dim in values.dims], skipna=False)


def site_index(draws: xr.DataArray) -> pd.Index:
    """The labels of a variable's values, in flattened order."""
    indexes = [draws.get_index(dim).rename(dim) for dim in draws.dims if dim not in SAMPLE_DIMS]
    if not indexes:
        return pd.Index([draws.name])
    return indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_product(indexes)


def site_blocks(draws: xr.DataArray) -> Iterator[np.ndarray]:
    """Copies of a few sites at a time, of shape (site, chain, draw), in flattened order."""
    values = draws.values.reshape(*draws.shape[:2], -1)
    width = max(1, _BLOCK_VALUES // (draws.shape[0] * draws.shape[1]))
    for start in range(0, values.shape[2], width):
        yield np.moveaxis(values[:, :, start : start + width], 2, 0).astype(float, order="C")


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
    """One value a site, flat and in the lattice's order. Labelled values are joined by id."""
    if isinstance(values, xr.DataArray) and values.ndim == 1:
        values = values.to_series()
    is_series = isinstance(values, pd.Series)
    flat = values.to_numpy(float, na_value=np.nan) if is_series else np.asarray(values, float)
    if flat.shape not in (lattice.field_shape, (lattice.n_nodes,)):
        raise GraphError(
            f"The values have shape {flat.shape}, but a field on this lattice has shape "
            f"{lattice.field_shape}. Give one value a site, or take graph.subgraph(ids)."
        )
    if not is_series or values.index.nlevels > 1 or _is_default(values.index):
        return flat.ravel()
    rows = rows_in(lattice, values.index)
    if len(np.unique(rows)) < len(rows):
        repeated = values.index[pd.Index(rows).duplicated()]
        raise GraphError(f"The ids {listing(repeated)} are repeated. Give one value a site.")
    return flat[np.argsort(rows)]


def _is_default(index: pd.Index) -> bool:
    """pandas numbers the rows of any table, which says nothing about their ids."""
    return isinstance(index, pd.RangeIndex) and index.identical(pd.RangeIndex(len(index)))
