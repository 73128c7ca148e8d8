"""Walks over the elimination tree, which give the shape of a Cholesky factor.

Each walk fills arrays that it is given, so that Python can run it as well as numba.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from pymc_lattice.linalg.jit import Indices, Vector, fixed_indices, kernel

# Up to here Python does all the walks in a fraction of the time that compiling them takes.
_MOST_ENTRIES_FOR_PYTHON = 50_000


def walk(function: Any, pattern: sparse.csr_array) -> Callable[..., Any]:
    """One of the walks below, which is compiled only if the pattern is large."""
    if pattern.nnz > _MOST_ENTRIES_FOR_PYTHON:
        return function
    # The items of a memoryview are plain numbers, which are several times quicker than NumPy's.
    return lambda *values: function.py_func(
        *(x.data if isinstance(x, np.ndarray) else x for x in values)
    )


def permuted_pattern(pattern: sparse.csr_array, order: np.ndarray) -> tuple[Indices, Indices]:
    """The row starts and the unsorted columns of ``pattern[order][:, order]``."""
    rows = pattern[order]
    rank = np.argsort(order).astype(np.int32)
    return fixed_indices(rows.indptr), fixed_indices(rank[rows.indices])


def parents_and_counts(
    pattern: sparse.csr_array, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each column of L, its first row below the diagonal or -1, and its number of entries."""
    n = len(order)
    parent, counts = np.full(n, -1), np.full(n, 1)
    walk(_count, pattern)(*permuted_pattern(pattern, order), np.full(n, -1), parent, counts)
    return parent, counts


@kernel
def _count(
    starts: Indices, columns: Indices, last_row: np.ndarray, parent: np.ndarray, counts: np.ndarray
) -> None:
    """Row i of L holds every column on the way up the tree from those in row i of A."""
    for i in range(len(parent)):
        for p in range(starts[i], starts[i + 1]):
            j = columns[p]
            while j < i and last_row[j] != i:
                last_row[j] = i
                counts[j] += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]


@kernel
def fill_postorder(
    parent: np.ndarray,
    longest_first: np.ndarray,
    child: np.ndarray,
    sibling: np.ndarray,
    post: np.ndarray,
) -> None:
    """Children before parents, with the longest column last so that it can join its parent.

    `child` starts at -1, and has a last entry for a root above all trees.
    """
    for j in longest_first:
        sibling[j] = child[parent[j]]
        child[parent[j]] = j
    j, done = -1, 0
    while done < len(parent):
        if child[j] >= 0:
            below = child[j]
            child[j] = sibling[below]
            j = below
        else:
            post[done] = j
            done += 1
            j = parent[j]


@kernel
def fill_levels(parent: np.ndarray, levels: np.ndarray) -> None:
    """Each column's height above the leaves of the tree. `levels` starts at zero."""
    for j in range(len(parent)):
        if parent[j] >= 0 and levels[parent[j]] <= levels[j]:
            levels[parent[j]] = levels[j] + 1


@kernel
def mark_supernodes(
    parent: np.ndarray, counts: np.ndarray, signs: Vector, slack: float, is_first: np.ndarray
) -> None:
    """Unmark the columns that join the one before. With `slack`, they may bring some zeros."""
    width, zeros = 1, 0
    for j in range(1, len(parent)):
        added = width * (counts[j] + 1 - counts[j - 1])
        share = 0.35 if width < 6 else 0.15 if width < 32 else 0.04
        affordable = added == 0 or zeros + added <= slack * share * (width + 1) * counts[j]
        if parent[j - 1] == j and signs[j - 1] == signs[j] and affordable:
            is_first[j] = False
            width, zeros = width + 1, zeros + added
        else:
            width, zeros = 1, 0


@kernel
def fill_rows(
    starts: Indices,
    columns: Indices,
    supernode: np.ndarray,
    first_below: np.ndarray,
    end: np.ndarray,
    rows: Indices,
) -> None:
    """Each supernode's rows, which come out sorted because rows are visited in order.

    `end` starts where a supernode's rows start, and `first_below` is past its own columns.
    """
    for i in range(len(supernode)):
        own = supernode[i]
        rows[end[own]] = i
        end[own] += 1
        for p in range(starts[i], starts[i + 1]):
            s = supernode[columns[p]]
            while s < own and rows[end[s] - 1] != i:
                rows[end[s]] = i
                end[s] += 1
                s = supernode[rows[first_below[s]]]
