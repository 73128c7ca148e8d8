"""Ids of sites: validation, and matching labels to rows."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lattice.lattice.errors import GraphError, listing


def as_labels(labels: Any) -> pd.Index:
    """Any sequence of labels as a flat index, with each label as written."""
    if isinstance(labels, str) or not np.iterable(labels):
        labels = [labels]
    if isinstance(labels, pd.MultiIndex):
        return labels.to_flat_index()
    if not isinstance(labels, pd.Index | pd.Series | np.ndarray | range):
        labels = list(labels)
    index = pd.Index(labels, tupleize_cols=False, copy=True)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(index.to_numpy(), name=index.name, tupleize_cols=False)
    return index


def as_ids(labels: Any) -> pd.Index:
    """Labels that can name sites: none missing and none repeated."""
    ids = as_labels(labels)
    if ids.hasnans:
        raise GraphError(
            f"The ids at positions {listing(np.flatnonzero(ids.isna()))} are missing. "
            "Give every site an id."
        )
    if not ids.is_unique:
        raise GraphError(
            f"Duplicate ids: {listing(ids[ids.duplicated()].unique())}. "
            "Merge the repeated sites, or give each its own id."
        )
    return ids


def match_ids(ids: pd.Index, labels: Any) -> NDArray[np.intp]:
    """The position in `ids` of each label."""
    labels = as_labels(labels)
    rows = ids.get_indexer(labels)
    if (rows < 0).any():
        raise GraphError(
            f"Unknown ids: {listing(labels[rows < 0].unique())}. The graph's ids are "
            f"{listing(ids)}. Correct the labels, or add these sites to the graph."
        )
    return rows
