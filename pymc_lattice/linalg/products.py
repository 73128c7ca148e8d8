"""Products with a fixed sparse matrix."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_lattice.linalg.jit import ONE, Indices, Vector, fixed, fixed_indices, kernel


class CSR(NamedTuple):
    """A CSR matrix as kernels take it."""

    starts: Indices
    columns: Indices
    values: Vector


def as_csr(matrix: sparse.sparray) -> CSR:
    """The arrays of a sparse matrix, shared with it where their types allow."""
    matrix = sparse.csr_array(matrix)
    return CSR(fixed_indices(matrix.indptr), fixed_indices(matrix.indices), fixed(matrix.data))


@kernel
def multiply(matrix: CSR, x: Vector) -> Vector:
    """``M x``."""
    starts, columns, values = matrix
    product = np.empty(len(starts) - 1)
    for i in range(len(product)):
        # Rows are too short to vectorise. Two sums at least overlap in time.
        p, end, even, odd = np.uint64(starts[i]), np.uint64(starts[i + 1]), 0.0, 0.0
        while p + ONE < end:
            even += values[p] * x[columns[p]]
            odd += values[p + ONE] * x[columns[p + ONE]]
            p += ONE + ONE
        if p < end:
            even += values[p] * x[columns[p]]
        product[i] = even + odd
    return product


@kernel
def dot(x: Vector, y: Vector) -> float:
    """``xᵀ y``, without waking BLAS threads."""
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total
