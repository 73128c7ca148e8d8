"""Symbolic Cholesky analysis: where the factor's entries will be, found once for a pattern."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pymc_lattice._memory import require_memory
from pymc_lattice.linalg.jit import Indices, Vector, fixed, fixed_indices, inlined, kernel

# With fewer multiplications than this for each entry of L, BLAS calls cost more than they save.
_SMALL_WORK_PER_ENTRY = 48
_MOST_SMALL_UPDATES = 2_000_000


class Plan(NamedTuple):
    """The layout of L in ``A[order][:, order] = L diag(sign) Lᵀ``.

    A supernode is a run of columns with the same rows. Supernode s has the columns from
    ``first[s]`` and the rows from ``rows[row_start[s]]``, its own columns first. Its values are
    one dense column-major panel from ``panel_start[s]``, with zeros above the diagonal.
    """

    order: Indices
    first: Indices
    row_start: Indices
    rows: Indices
    panel_start: Indices
    supernode: Indices  # of each column
    sign: Vector  # of each supernode's pivots
    diagonal: Indices  # where each column's diagonal is stored
    slots: Indices  # where the lower triangle of A is stored, ascending
    targets: Indices  # where each update lands, for a small factor; otherwise empty


def analyse(pattern: sparse.csr_array, order: np.ndarray, signs: np.ndarray | None = None) -> Plan:
    """The plan for a symmetric pattern that includes its diagonal."""
    starts, columns = permuted_pattern(pattern, order)
    parent = elimination_tree(starts, columns)
    counts = column_counts(starts, columns, parent)
    require_memory(
        8 * int(counts.sum()),
        f"The Cholesky factor for {len(order):,} unknowns, with {counts.sum():,} entries,",
        "Use fewer sites, or a graph whose edges join only near neighbours.",
    )
    post = _postorder(parent, np.argsort(-counts, kind="stable"))
    renumbered = np.r_[np.argsort(post), -1]
    order, parent, counts = order[post], renumbered[parent[post]], counts[post]
    signs = np.ones(len(order)) if signs is None else signs[order].astype(float)

    is_small = np.square(counts, dtype=float).sum() < _SMALL_WORK_PER_ENTRY * counts.sum()
    first = _supernodes(parent, counts, signs, 0.0 if is_small else 1.0)
    width = np.diff(first)
    below = counts[first[1:] - 1] - 1
    n_updates = int((below * (below + 1) // 2).sum())
    is_small = is_small and n_updates <= _MOST_SMALL_UPDATES
    if is_small:
        # Runs of independent supernodes of one shape suit the processor's branch predictor.
        runs = np.lexsort((below, width, _levels(parent)[first[1:] - 1]))
        moved = np.argsort(np.repeat(np.argsort(runs), width), kind="stable")
        order, signs, width, below = order[moved], signs[moved], width[runs], below[runs]
        first = _starts(width)
    starts, columns = permuted_pattern(pattern, order)
    height = width + below
    supernode = np.repeat(np.arange(len(width)), width)
    row_start, panel_start = _starts(height), _starts(height * width)
    within = np.arange(len(order)) - first[supernode]
    plan = Plan(
        order=fixed_indices(order),
        first=fixed_indices(first),
        row_start=fixed_indices(row_start),
        rows=fixed_indices(_supernode_rows(starts, columns, first, supernode, row_start)),
        panel_start=fixed_indices(panel_start),
        supernode=fixed_indices(supernode),
        sign=fixed(signs[first[:-1]]),
        diagonal=fixed_indices(panel_start[supernode] + within * (height[supernode] + 1)),
        slots=fixed_indices([]),
        targets=fixed_indices([]),
    )
    slots = _lower_slots(plan, starts, columns)
    slots.sort()
    if is_small:
        plan = plan._replace(targets=fixed_indices(_update_targets(plan, n_updates)))
    return plan._replace(slots=fixed_indices(slots))


def permuted_pattern(pattern: sparse.csr_array, order: np.ndarray) -> tuple[Indices, Indices]:
    """The row starts and the unsorted columns of ``pattern[order][:, order]``."""
    rows = pattern[order]
    rank = np.argsort(order).astype(np.int32)
    return fixed_indices(rows.indptr), fixed_indices(rank[rows.indices])


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.r_[0, np.cumsum(sizes)]


@kernel
def elimination_tree(starts: Indices, columns: Indices) -> np.ndarray:
    """Each column's parent: the first row below its diagonal in L, or -1."""
    n = len(starts) - 1
    parent = np.full(n, -1)
    ancestor = np.full(n, -1)
    for i in range(n):
        for p in range(starts[i], starts[i + 1]):
            j = np.int64(columns[p])
            while 0 <= j < i:
                following = ancestor[j]
                ancestor[j] = i
                if following == -1:
                    parent[j] = i
                j = following
    return parent


@kernel
def column_counts(starts: Indices, columns: Indices, parent: np.ndarray) -> np.ndarray:
    """The number of entries in each column of L, from a walk up the tree for each row."""
    n = len(parent)
    counts = np.full(n, 1)
    last_row = np.full(n, -1)
    for i in range(n):
        for p in range(starts[i], starts[i + 1]):
            j = np.int64(columns[p])
            while j < i and last_row[j] != i:
                last_row[j] = i
                counts[j] += 1
                j = parent[j]
    return counts


@kernel
def _postorder(parent: np.ndarray, longest_first: np.ndarray) -> np.ndarray:
    """Children before parents, with the longest column last so that it can join its parent."""
    n = len(parent)
    child = np.full(n + 1, -1)  # the last entry is a root above all trees
    sibling = np.full(n, -1)
    for j in longest_first:
        sibling[j] = child[parent[j]]
        child[parent[j]] = j
    post = np.full(n, -1)
    j, done = -1, 0
    while done < n:
        if child[j] >= 0:
            below = child[j]
            child[j] = sibling[below]
            j = below
        else:
            post[done] = j
            done += 1
            j = parent[j]
    return post


@kernel
def _levels(parent: np.ndarray) -> np.ndarray:
    """Each column's height above the leaves of the tree."""
    levels = np.full(len(parent) + 1, 0)
    for j in range(len(parent)):
        levels[parent[j]] = max(levels[parent[j]], levels[j] + 1)
    return levels


@kernel
def _supernodes(parent: np.ndarray, counts: np.ndarray, signs: Vector, slack: float) -> np.ndarray:
    """Each supernode's first column. With `slack`, narrow ones merge at the cost of some zeros."""
    n = len(parent)
    first = np.full(n + 1, 0)
    s, zeros = 0, 0
    for j in range(1, n):
        width = j - first[s]
        added = width * (counts[j] + 1 - counts[j - 1])
        share = 0.35 if width < 6 else 0.15 if width < 32 else 0.04
        affordable = added == 0 or zeros + added <= slack * share * (width + 1) * counts[j]
        if parent[j - 1] == j and signs[j - 1] == signs[j] and affordable:
            zeros += added
        else:
            s, zeros = s + 1, 0
            first[s] = j
    first[s + 1] = n
    return first[: s + 2]


@kernel
def _supernode_rows(
    starts: Indices,
    columns: Indices,
    first: np.ndarray,
    supernode: np.ndarray,
    row_start: np.ndarray,
) -> np.ndarray:
    """Each supernode's rows, which come out sorted because rows are visited in order."""
    rows = np.full(row_start[-1], -1)
    end = row_start[:-1].copy()
    for i in range(len(supernode)):
        own = supernode[i]
        rows[end[own]] = i
        end[own] += 1
        for p in range(starts[i], starts[i + 1]):
            s = supernode[columns[p]]
            while s < own and rows[end[s] - 1] != i:
                rows[end[s]] = i
                end[s] += 1
                s = supernode[rows[row_start[s] + first[s + 1] - first[s]]]
    return rows


@inlined
def panel_shape(plan: Plan, s: int) -> tuple[Any, Any]:
    """The numbers of rows and of columns in supernode s, as signed integers."""
    height = np.int64(plan.row_start[s + 1]) - np.int64(plan.row_start[s])
    return height, np.int64(plan.first[s + 1]) - np.int64(plan.first[s])


@kernel
def slot_of(plan: Plan, i: int, j: int) -> int:
    """Where ``L[i, j]`` is stored, for a position on or below the diagonal that is in the plan."""
    s = plan.supernode[j]
    low = on_diagonal = np.int64(plan.row_start[s]) + j - np.int64(plan.first[s])
    high = np.int64(plan.row_start[s + 1]) - 1
    while low < high:
        middle = (low + high) // 2
        if plan.rows[middle] < i:
            low = middle + 1
        else:
            high = middle
    return plan.diagonal[j] + low - on_diagonal


@kernel
def _lower_slots(plan: Plan, starts: Indices, columns: Indices) -> np.ndarray:
    slots = np.empty((len(columns) + len(starts) - 1) // 2, np.uint32)
    done = 0
    for j in range(len(starts) - 1):
        for p in range(starts[j], starts[j + 1]):
            if columns[p] >= j:
                slots[done] = slot_of(plan, np.int64(columns[p]), j)
                done += 1
    return slots


@kernel
def _update_targets(plan: Plan, n_updates: int) -> np.ndarray:
    targets = np.empty(n_updates, np.uint32)
    done = 0
    for s in range(len(plan.sign)):
        end = np.int64(plan.row_start[s + 1])
        for a in range(plan.row_start[s] + panel_shape(plan, s)[1], end):
            for b in range(a, end):
                targets[done] = slot_of(plan, np.int64(plan.rows[b]), np.int64(plan.rows[a]))
                done += 1
    return targets
