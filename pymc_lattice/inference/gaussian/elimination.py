"""An order for the unknowns, levels, multipliers and copies, with sound pivots and little fill."""

from collections import Counter

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pymc_lattice.linalg.ordering import fill_reducing_order
from pymc_lattice.linalg.tree import parents_and_counts

_MOST_GROWTH = 1.05  # from one column of a separator to the next


def elimination_order(
    pattern: sparse.csr_array,
    C: sparse.csr_array,
    pins: np.ndarray,
    levels: sparse.csc_array,
    coefficients: np.ndarray,
) -> np.ndarray:
    """Each group of constraints follows its last site; then come its copies, and any levels.

    Constraints that share sites form a group, unless some of them can stand alone. Coefficients
    come last: before the constraints, an intercept's pivot would be all but lost.
    """
    (k, n), links = C.shape, C.tocoo()
    among_unknowns = sparse.csr_array(pattern[:n, :n])
    order = fill_reducing_order(among_unknowns)
    order = order[np.argsort(np.isin(order, coefficients), kind="stable")]
    place = np.argsort(order)
    bipartite = sparse.csr_array((np.ones(links.nnz), (n + links.row, links.col)), (n + k, n + k))
    group = csgraph.connected_components(bipartite, directed=False)[1]
    last = np.zeros(n + k, int)
    np.maximum.at(last, group[:n], place)
    of_levels = last[group[levels.indices[levels.indptr[:-1]]]]
    of_multipliers, of_copies = last[group[n:]], last[group[pins]]

    rows, own_pins, own_last = *_standing_alone(C, pins), np.zeros(k, int)
    np.maximum.at(own_last, links.row, place[links.col])
    if (own_last < of_multipliers)[rows].any():
        firsts, shared = own_pins.indices[own_pins.indptr[:-1]], np.zeros(k, int)
        np.maximum.at(shared, firsts, own_last[rows])
        ends = _ends_of_separators(among_unknowns, order)[shared[firsts]]
        of_multipliers[rows] = ends = np.minimum(ends, of_multipliers[rows])
        of_copies[own_pins.indices] = np.repeat(ends, np.diff(own_pins.indptr))
    keys = place, of_levels + 0.75, of_multipliers + 0.25, of_copies + 0.5
    return np.argsort(np.concatenate(keys), kind="stable")


def _standing_alone(C: sparse.csr_array, pins: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
    """The constraints that are one of m that touch the same m pins and no other, and those pins.

    Such constraints span all flat directions that vanish at the other pins. So once they hold,
    their copies can go. One area's sum over time is one. Kept to the end, it fills a row of L.
    """
    touched = sparse.csr_array(C[:, pins] != 0)
    touched.sort_indices()
    sets = [own.tobytes() for own in np.split(touched.indices, touched.indptr[1:-1])]
    counts = Counter(sets)
    rows = np.flatnonzero(np.diff(touched.indptr) == [counts[own] for own in sets])
    return rows, touched[rows]


def _ends_of_separators(pattern: sparse.csr_array, order: np.ndarray) -> np.ndarray:
    """For each place, the last on its way up the elimination tree before the columns grow.

    A pivot of the other sign splits a supernode, so multipliers are best taken together there.
    """
    parent, counts = parents_and_counts(pattern, order)
    goes_on = (parent >= 0) & (counts[parent] <= _MOST_GROWTH * counts)
    ends = np.where(goes_on, parent, np.arange(len(order)))
    while (ends != ends[ends]).any():
        ends = ends[ends]
    return ends
