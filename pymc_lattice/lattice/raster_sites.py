"""Reads values that list a grid's sites along one dimension, as a masked grid's fields do."""

import math
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.raster_layout import RasterLayout

_NEVER_SITES = ("chain", "draw", "quantile", "band")


def site_dim(layout: RasterLayout, n_sites: int, values: xr.DataArray) -> Hashable | None:
    """The dimension along which the sites are listed, or None if the values are images."""
    shape, is_masked = layout.shape, n_sites < math.prod(layout.shape)
    if len(layout.named_dims(values)) == len(shape):
        return None
    sizes = {dim: n for dim, n in values.sizes.items() if dim not in _NEVER_SITES}
    if tuple(sizes.values())[-len(shape) :] == shape:
        if is_masked and n_sites == shape[-1]:
            raise GraphError(
                f"Values of shape {values.shape} may be images, or fields of {n_sites} sites. Put "
                "fields through grid.to_image, and name the dimensions of images by grid.dims."
            )
        return None
    if fitting := [dim for dim, n in sizes.items() if n == n_sites]:
        return fitting[-1]
    raise GraphError(
        f"A field on this grid has shape {(n_sites,) if is_masked else shape}, not {values.shape}. "
        "Pass the grid that the field was built on."
    )


def site_order(layout: RasterLayout, ids: pd.Index, labels: pd.Index) -> NDArray[np.intp] | slice:
    """What sorts a list of the sites, labelled by their ids or coordinates, or only counted."""
    if isinstance(labels, pd.MultiIndex):
        if (cells := layout.cells(labels, "The field")) is None:
            raise GraphError(f"The levels of the index must be named {layout.dims}. Rename them.")
        labels = pd.Index(cells)
    elif labels.equals(pd.RangeIndex(len(ids))):
        return slice(None)
    if not labels.is_unique or (order := labels.get_indexer(ids)).min() < 0:
        raise GraphError(
            "The field's labels are not this grid's ids. Pass the grid that it was built on or, "
            "if it is in the order of grid.ids, pass .to_numpy()."
        )
    return order
