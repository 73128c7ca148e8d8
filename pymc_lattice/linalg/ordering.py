"""Fill-reducing orderings, taken from libraries."""

import numpy as np
import qdldl
from scipy import sparse

from pymc_lattice.linalg.metis import has_metis, nested_dissection
from pymc_lattice.linalg.tree import parents_and_counts

# qdldl gives its ordering only after factoring, which is slow beyond this size.
_MOST_ROWS_FOR_AMD = 20_000


def fill_reducing_order(pattern: sparse.csr_array) -> np.ndarray:
    """The rows of a symmetric pattern in a good order for elimination."""
    n = pattern.shape[0]
    # An intercept touches every site, and would hide the separators.
    is_dense = np.diff(pattern.indptr) > max(10 * np.sqrt(n), 40)
    rows = np.flatnonzero(~is_dense)
    links = _off_diagonal(pattern[rows][:, rows] if is_dense.any() else pattern)
    if links.nnz == 0:
        order = np.arange(len(rows))
    elif not has_metis():
        order = _minimum_degree(links)
    elif len(rows) > _MOST_ROWS_FOR_AMD:
        order = nested_dissection(links)
    else:
        candidates = _minimum_degree(links), nested_dissection(links)
        order = min(candidates, key=lambda order: _multiplications(links, order))
    return np.r_[rows[order], np.flatnonzero(is_dense)]


def _multiplications(links: sparse.csr_array, order: np.ndarray) -> float:
    counts = parents_and_counts(links, order)[1]
    return float(np.square(counts, dtype=float).sum())


def _off_diagonal(pattern: sparse.csr_array) -> sparse.csr_array:
    rows = np.repeat(np.arange(pattern.shape[0], dtype=np.int32), np.diff(pattern.indptr))
    links = sparse.csr_array(
        (pattern.indices != rows, pattern.indices.copy(), pattern.indptr.copy()), pattern.shape
    )
    links.eliminate_zeros()
    return links


def _minimum_degree(links: sparse.csr_array) -> np.ndarray:
    dominant = links.astype(float) + sparse.diags_array(np.diff(links.indptr) + 1.0)
    return np.asarray(qdldl.Solver(sparse.csc_matrix(dominant)).factors()[2])
