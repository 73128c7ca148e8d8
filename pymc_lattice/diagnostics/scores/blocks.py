"""Compact regions to hold out."""

import operator
from typing import Any

import numpy as np
import pandas as pd

from pymc_lattice.lattice.graph import as_lattice
from pymc_lattice.linalg.partition import partition


def spatial_blocks(W: Any, n_blocks: int = 5) -> pd.Series:
    """Cut a lattice into compact regions with about equal numbers of sites.

    The weights of the edges play no part. The regions come from METIS where pymetis is installed,
    and otherwise from repeated halving, so they can differ between platforms.

    Parameters
    ----------
    W : Graph, Grid or anything that Graph takes
    n_blocks : int, default 5

    Returns
    -------
    Series
        Each site's block, from 0, by id.
    """
    lattice = as_lattice(W, directed=True)
    _require_count(n_blocks, lattice.n_nodes)
    parts = partition(lattice.adjacency + lattice.adjacency.T, n_blocks)
    blocks = pd.Series(pd.factorize(parts)[0], lattice.ids, name="block")
    blocks.attrs["by_site"] = True  # which an index of row numbers would leave in doubt
    return blocks


def blocks_of_points(points: np.ndarray, n_blocks: int) -> np.ndarray:
    """Each point's block, by cuts across the longest axis. Equal points stay together."""
    distinct, inverse = np.unique(points, axis=0, return_inverse=True)
    _require_count(n_blocks, len(distinct))
    blocks, waiting = np.empty(len(distinct), int), [(np.arange(len(distinct)), range(n_blocks))]
    while waiting:
        rows, numbers = waiting.pop()
        blocks[rows], half = numbers[0], len(numbers) // 2
        if half:
            centred = distinct[rows] - distinct[rows].mean(axis=0)
            along = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
            rows, cut = rows[np.argsort(along, kind="stable")], len(rows) * half // len(numbers)
            waiting += [(rows[:cut], numbers[:half]), (rows[cut:], numbers[half:])]
    return blocks[inverse.ravel()]


def _require_count(n_blocks: int, n_sites: int) -> None:
    if not 2 <= operator.index(n_blocks) <= n_sites:
        raise ValueError(f"n_blocks must be from 2 to {n_sites}, but is {n_blocks}.")
