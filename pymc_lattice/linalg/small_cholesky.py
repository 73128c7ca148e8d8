"""Factors for the few determinants and variances that building a model needs, with no compiling."""

from collections.abc import Sequence
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from pymc_lattice.linalg.cholesky import SparseCholesky, union_pattern
from pymc_lattice.linalg.jit import Vector

# Beyond these, a table of determinants or a selected inverse soon repays compiling the kernels.
_MOST_ROWS = 10_000
_MOST_ENTRIES = 300_000
_MOST_MULTIPLICATIONS = 2e7


class Factors(NamedTuple):
    """``A[order][:, order] = (I + below) diag(pivots) (I + below)ᵀ``."""

    below: sparse.csc_matrix
    pivots: Vector
    order: np.ndarray


class SmallCholesky:
    """The NumPy methods of `SparseCholesky`, from qdldl's ready-compiled factorisation."""

    def __init__(self, terms: Sequence[sparse.csr_array]) -> None:
        self.terms, self.n = terms, terms[0].shape[0]
        pattern = union_pattern(terms)
        # Any values that can be factored will do: qdldl keeps the analysis for later ones.
        dominant = pattern + sparse.diags_array(np.diff(pattern.indptr).astype(float))
        self._upper = sparse.csc_matrix(sparse.triu(dominant))
        positions = self._upper.tocoo()
        self._entries = np.array([term[positions.row, positions.col] for term in terms])
        self._solver, self._lock = qdldl.Solver(self._upper, upper=True), Lock()

    @property
    def multiplications(self) -> float:
        """About how many one factorisation takes."""
        return float(np.square(np.diff(self._solver.factors()[0].indptr), dtype=float).sum())

    def factor(self, c: Vector) -> Factors:
        """The pivots are all NaN where ``A(c)`` is not positive definite."""
        with self._lock, np.errstate(all="ignore"):
            self._upper.data[:] = np.dot(c, self._entries)
            self._solver.update(self._upper, upper=True)
            below, pivots, order = self._solver.factors()
        if not ((pivots > 0) & (pivots < np.inf)).all():
            below.data[:], pivots = 0, np.full(self.n, np.nan)
        return Factors(below, pivots, order)

    def log_determinant(self, c: Vector) -> float:
        """``log det A(c)``."""
        return float(np.log(self.factor(c).pivots).sum())

    def solve(self, L: Factors, b: Vector) -> Vector:
        """``A⁻¹ b``, from A's factor."""
        unit, x = L.below + sparse.eye(self.n, format="csc"), np.empty(self.n)
        z = spsolve_triangular(unit, b[L.order], unit_diagonal=True) / L.pivots
        x[L.order] = spsolve_triangular(unit.T, z, lower=False, unit_diagonal=True)
        return x

    def inverse_diagonal(self, L: Factors) -> Vector:
        """The diagonal of ``A⁻¹``, by Takahashi's recursion from the roots of the tree down.

        A column's block is ``A⁻¹`` on its own row and those below, which are among its parent's.
        """
        rows, values = (np.split(x, L.below.indptr[1:-1]) for x in (L.below.indices, L.below.data))
        first_child = {int(rows[j][0]): j for j in reversed(range(self.n)) if len(rows[j])}
        blocks: dict[int, np.ndarray] = {}
        diagonal = np.empty(self.n)
        for j in reversed(range(self.n)):
            block = np.empty((len(rows[j]) + 1,) * 2)
            if len(rows[j]):
                parent = int(rows[j][0])
                places = rows[parent].searchsorted(rows[j], "right")
                above = blocks.pop(parent) if first_child[parent] == j else blocks[parent]
                block[1:, 1:] = known = above.take(places, 0).take(places, 1)
                block[0, 1:] = block[1:, 0] = -known.dot(values[j])
            block[0, 0] = diagonal[L.order[j]] = 1 / L.pivots[j] - block[0, 1:].dot(values[j])
            if j in first_child:
                blocks[j] = block
        return diagonal

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.terms,)


def quickest_to_start(cholesky: SparseCholesky) -> SmallCholesky | SparseCholesky:
    """A `SmallCholesky` of the same terms, if they are small enough."""
    if 0 < cholesky.n <= _MOST_ROWS and max(term.nnz for term in cholesky.terms) <= _MOST_ENTRIES:
        small = SmallCholesky(cholesky.terms)
        if small.multiplications <= _MOST_MULTIPLICATIONS:
            return small
    return cholesky
