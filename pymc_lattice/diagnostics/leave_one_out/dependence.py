"""Finds which entries of a variable each value of a function depends on, by moving them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_lattice.diagnostics.evaluation import Point

# A value that depends on more of a variable's entries than this share belongs to no one area.
_LARGEST_SHARE = 0.25


class Areas(NamedTuple):
    """The area of each value and of each entry, or -1. They are numbered by their first values."""

    of_values: np.ndarray
    of_entries: np.ndarray


def find_areas(
    function: Callable[[Point], np.ndarray], rv: Variable, probes: Sequence[Point]
) -> Areas | None:
    """The finest division in which each value depends on the entries of one area alone."""
    rng, size = np.random.default_rng(0), probes[0][rv].size
    # Far in both directions, since a likelihood may be flat on one side.
    reach = 3 * (np.std([point[rv] for point in probes]) or 1.0)
    trials = [
        (point, function(point), sign * reach * rng.uniform(0.5, 1, size))
        for point, sign in ((probes[0], 1), (probes[-1], -1))
    ]

    def changed(entries: np.ndarray) -> np.ndarray:
        found = []
        for point, before, move in trials:
            moved = point[rv] + (move * entries).reshape(point[rv].shape)
            after = function(point | {rv: moved.astype(rv.dtype)})
            found.append((after != before) & ~(np.isnan(after) & np.isnan(before)))
        return np.any(found, axis=0)

    pairs = _one_entry_each(changed, size) or _entry_by_entry(changed, size)
    return None if pairs is None else _connected(*pairs, len(trials[0][1]), size)


def _one_entry_each(
    changed: Callable[[np.ndarray], np.ndarray], size: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """If no value holds two entries, the binary digits of their positions give them away."""
    digits = 1 << np.arange((size - 1).bit_length())
    ones = np.array([changed((np.arange(size) & digit) > 0) for digit in digits])
    zeros = np.array([changed((np.arange(size) & digit) == 0) for digit in digits])
    if (ones & zeros).any():
        return None
    values = np.flatnonzero((ones | zeros).any(axis=0))
    return values, (digits @ ones)[values]


def _entry_by_entry(
    changed: Callable[[np.ndarray], np.ndarray], size: int
) -> tuple[np.ndarray, np.ndarray] | None:
    values, counts = [], 0
    for entry in range(size):
        found = changed(np.arange(size) == entry)
        values.append(np.flatnonzero(found))
        counts = counts + found
        if np.max(counts) > _LARGEST_SHARE * size:
            return None
    return np.concatenate(values), np.repeat(np.arange(size), list(map(len, values)))


def _connected(values: np.ndarray, entries: np.ndarray, n_values: int, size: int) -> Areas | None:
    n = n_values + size
    links = sparse.csr_array((np.ones(len(values)), (values, n_values + entries)), (n, n))
    parts = connected_components(links, directed=False)[1]
    used, first = np.unique(parts[np.unique(values)], return_index=True)
    numbers = np.full(n, -1)
    numbers[used] = np.argsort(np.argsort(first))
    return Areas(*np.split(numbers[parts], [n_values])) if len(used) > 1 else None
