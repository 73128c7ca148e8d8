"""Lines labelled values up with a lattice's sites."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lattice._messages import listing
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.ids import as_labels, is_default_index, match_ids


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
    if isinstance(values, xr.DataArray) and values.ndim == 1:
        values = values.to_series()
    is_series = isinstance(values, pd.Series)
    flat = values.to_numpy(float, na_value=np.nan) if is_series else np.asarray(values, float)
    if flat.shape not in (lattice.field_shape, (lattice.n_nodes,)):
        raise GraphError(
            f"The values have shape {flat.shape}, but a field on this lattice has shape "
            f"{lattice.field_shape}. Give one value per site, or take graph.subgraph(ids)."
        )
    if not is_series or values.index.nlevels > 1 or is_default_index(values.index):
        return flat.ravel()
    rows = rows_in(lattice, values.index)
    if len(np.unique(rows)) < len(rows):
        repeated = values.index[pd.Index(rows).duplicated()]
        raise GraphError(f"The ids {listing(repeated)} are repeated. Give one value per site.")
    return flat[np.argsort(rows)]
