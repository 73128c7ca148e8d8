"""An order for the unknowns, levels, multipliers and copies, with sound pivots and little fill."""

from collections import Counter

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pymc_lattice.linalg.ordering import fill_reducing_order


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
    place = np.argsort(fill_reducing_order(sparse.csr_array(pattern[:n, :n]))).astype(float)
    bipartite = sparse.csr_array((np.ones(links.nnz), (n + links.row, links.col)), (n + k, n + k))
    group = csgraph.connected_components(bipartite, directed=False)[1]
    place[coefficients] += n
    last = np.zeros(n + k)
    np.maximum.at(last, group[:n], place)
    of_levels = last[group[levels.indices[levels.indptr[:-1]]]]
    of_multipliers, of_copies = last[group[n:]], last[group[pins]]

    rows, own_pins, own_last = *_standing_alone(C, pins), np.zeros(k)
    np.maximum.at(own_last, links.row, place[links.col])
    firsts, shared = own_pins.indices[own_pins.indptr[:-1]], np.zeros(k)
    np.maximum.at(shared, firsts, own_last[rows])
    of_multipliers[rows] = shared[firsts]
    of_copies[own_pins.indices] = np.repeat(shared[firsts], np.diff(own_pins.indptr))
    keys = place, of_levels + 0.75, of_multipliers + 0.25, of_copies + 0.5
    return np.argsort(np.concatenate(keys), kind="stable")


def _standing_alone(C: sparse.csr_array, pins: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
    """The constraints that are one of m that touch the same m pins and no other, and those pins.

    Such constraints span all flat directions that vanish at the other pins. So once they hold,
    their copies can go. One area's sum over time is one: kept to the end, it would fill a row of L.
    """
    touched = sparse.csr_array(C[:, pins] != 0)
    touched.sort_indices()
    sets = [own.tobytes() for own in np.split(touched.indices, touched.indptr[1:-1])]
    counts = Counter(sets)
    rows = np.flatnonzero(np.diff(touched.indptr) == [counts[own] for own in sets])
    return rows, touched[rows]
