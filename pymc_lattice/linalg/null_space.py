"""Null spaces of intrinsic precisions, and orthonormal coordinates on their complements."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from pymc_lattice.linalg.cholesky import SparseCholesky
from pymc_lattice.linalg.harmonic import HarmonicComplement, expand, restrict
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.linalg.small_cholesky import quickest_to_start
from pymc_lattice.linalg.triangular import lower_solution, upper_solution

# A sparse matrix, L⁻ᵀ for the factor of a single term, or a whole U.
LinearStep: TypeAlias = sparse.csr_array | SparseCholesky | HarmonicComplement

_MOST_DENSE_BASIS_ENTRIES = 2_000_000


class NullSpace(ABC):
    """A subspace of Rⁿ with basis N, and `pins`: rows P for which ``N[P]`` is invertible."""

    n: int
    pins: np.ndarray

    @property
    def dimension(self) -> int:
        """The number of independent null vectors."""
        return len(self.pins)

    @cached_property
    def free(self) -> np.ndarray:
        """The rows that are not pins."""
        return np.delete(np.arange(self.n), self.pins)

    @property
    @abstractmethod
    def basis(self) -> sparse.csr_array | None:
        """N, or None if it would be too large to store."""

    @property
    @abstractmethod
    def log_volume(self) -> float:
        """``log(det(NᵀN) / det(N[P])²)``, which is ``log|Q|* − log det(Q without P)``."""

    @property
    @abstractmethod
    def complement(self) -> tuple[LinearStep, ...]:
        """Steps that in turn apply U, whose orthonormal columns span the complement."""

    def project(self, x: Vector) -> Vector:
        """``U Uᵀ x``: x without its part in the null space."""
        steps: list[tuple[Any, Any]] = list(zip(self.complement, self._factors, strict=True))
        for step, L in reversed(steps):
            x = step.T @ x if L is None else lower_solution(step.plan, L, x)
        for step, L in steps:
            x = step @ x if L is None else upper_solution(step.plan, L, x)
        return x

    @cached_property
    def _factors(self) -> list[Vector | None]:
        return [
            s.factor(np.ones(1)) if isinstance(s, SparseCholesky) else None for s in self.complement
        ]


class Span(NullSpace):
    """The span of given columns. Groups of columns that share no row are treated apart."""

    def __init__(self, columns: sparse.sparray | np.ndarray) -> None:
        columns = sparse.csc_array(columns, dtype=float, copy=True)
        columns.eliminate_zeros()
        self.n, k = columns.shape
        if (np.diff(columns.indptr) == 0).any():
            raise np.linalg.LinAlgError("a column is zero")
        group = csgraph.connected_components(abs(columns.T) @ abs(columns))[1] if k else []
        group = np.asarray(group, dtype=int)
        alone = np.bincount(group)[group] == 1
        parts = [_lone_columns(columns[:, alone])]
        parts += [_column_group(columns[:, group == g]) for g in np.unique(group[~alone])]
        bases, pins, inverses, volumes = zip(*parts, strict=True)
        self._basis = sparse.hstack(bases, format="csr")
        self.pins = np.concatenate(pins)
        self._inverse = sparse.block_diag(inverses, format="csr")
        self._log_volume = float(sum(volumes))

    @classmethod
    def empty(cls, n: int) -> "Span":
        """The null space of a proper precision."""
        return cls(sparse.csc_array((n, 0)))

    @property
    def basis(self) -> sparse.csr_array:
        return self._basis

    @property
    def log_volume(self) -> float:
        return self._log_volume

    def reflection(self) -> tuple[Vector, Vector]:
        """For one null vector, v and m such that ``U y = y with a zero at the pin − v (mᵀ y)``."""
        lift, reflect = self.complement
        return -reflect[:, [-1]].toarray().ravel(), lift[[-1]].toarray().ravel()

    @cached_property
    def complement(self) -> tuple[sparse.csr_array, ...]:
        # With N orthonormal and N[P] symmetric, the reflection I − V (I + N[P])⁻¹ Vᵀ, where
        # V = N + I[:, P], swaps the pinned axes with the null space. U is its other columns.
        if self.dimension == 0:
            return ()
        V = self._basis + selection(self.n, self.pins)
        identity = sparse.eye_array(len(self.free))
        return (
            sparse.vstack([identity, self._inverse @ self._basis[self.free].T], format="csr"),
            sparse.hstack([selection(self.n, self.free), -V], format="csr"),
        )


class KroneckerNullSpace(NullSpace):
    """The null space of ``A ⊗ B``, from those of A and B, with no dense basis."""

    def __init__(self, a: NullSpace, b: NullSpace) -> None:
        if not all(sparse.issparse(step) for step in a.complement + b.complement):
            raise NotImplementedError("A Kronecker factor needs an explicit null space.")
        self.a, self.b, self.n = a, b, a.n * b.n
        self.pins = np.delete(np.arange(self.n), np.add.outer(a.free * b.n, b.free).ravel())

    @cached_property
    def basis(self) -> sparse.csr_array:
        a, b = self.a, self.b
        parts = [_kron(a.basis, sparse.eye_array(b.n)), _kron(selection(a.n, a.free), b.basis)]
        return sparse.hstack(parts, format="csr")

    @property
    def log_volume(self) -> float:
        return len(self.b.free) * self.a.log_volume + len(self.a.free) * self.b.log_volume

    @cached_property
    def complement(self) -> tuple[LinearStep, ...]:
        before, after = sparse.eye_array(len(self.a.free)), sparse.eye_array(self.b.n)
        along_b = [_kron(before, step) for step in self.b.complement]
        return (*along_b, *(_kron(step, after) for step in self.a.complement))


class Kernel(NullSpace):
    """The solutions of ``Δ x = 0``, where the columns of Δ outside `pins` are invertible."""

    def __init__(self, increments: sparse.csr_array, pins: np.ndarray) -> None:
        self.increments, self.pins, self.n = increments, pins, increments.shape[1]

    @cached_property
    def log_determinant(self) -> float:
        """``log det(Δ Δᵀ)``, which is ``log|ΔᵀΔ|*``."""
        return quickest_to_start(self._gram).log_determinant(np.ones(1))

    @cached_property
    def basis(self) -> sparse.csr_array | None:
        if self.n * self.dimension > _MOST_DENSE_BASIS_ENTRIES:
            return None
        N = selection(self.n, self.pins).toarray()
        solver = splu(self.increments[:, self.free].tocsc())
        N[self.free] = -solver.solve(self.increments[:, self.pins].toarray())
        return sparse.csr_array(N)

    @cached_property
    def log_volume(self) -> float:
        square = self.increments[:, self.free]
        pinned = SparseCholesky([sparse.csr_array(square.T @ square)])
        return self.log_determinant - quickest_to_start(pinned).log_determinant(np.ones(1))

    @cached_property
    def complement(self) -> tuple[LinearStep, ...]:
        return (self._gram, sparse.csr_array(self.increments.T))

    @cached_property
    def _gram(self) -> SparseCholesky:
        return SparseCholesky([sparse.csr_array(self.increments @ self.increments.T)])


class HarmonicKernel(Kernel):
    """The kernel of a Laplacian stencil on a full rectangle, which needs no sparse factor."""

    def __init__(
        self, increments: sparse.csr_array, pins: np.ndarray, U: HarmonicComplement
    ) -> None:
        super().__init__(increments, pins)
        self._U = U

    @cached_property
    def log_determinant(self) -> float:
        return self._U.log_determinant

    @cached_property
    def log_volume(self) -> float:
        return self._U.log_volume

    @cached_property
    def complement(self) -> tuple[LinearStep, ...]:
        return (self._U,)

    def project(self, x: Vector) -> Vector:
        return expand(self._U.parts, restrict(self._U.parts, np.array(x, dtype=float)))


def selection(n: int, rows: np.ndarray) -> sparse.csr_array:
    """The columns `rows` of the n by n identity."""
    columns = np.arange(len(rows), dtype=np.int32)
    return sparse.csr_array((np.ones(len(rows)), (rows.astype(np.int32), columns)), (n, len(rows)))


def _kron(a: sparse.sparray, b: sparse.sparray) -> sparse.csr_array:
    return sparse.csr_array(sparse.kron(a, b, format="csr"))


_Part = tuple[sparse.sparray, np.ndarray, sparse.sparray, float]


def _lone_columns(columns: sparse.csc_array) -> _Part:
    """`_column_group` for many groups of one column at once."""
    owner = np.repeat(np.arange(columns.shape[1]), np.diff(columns.indptr))
    largest = np.lexsort((abs(columns.data), owner))[columns.indptr[1:] - 1]
    scale = np.sign(columns.data[largest]) / np.sqrt(np.bincount(owner, columns.data**2))
    at_pins = columns.data[largest] * scale
    inverse = sparse.diags_array(1 / (1 + at_pins))
    return columns * scale, columns.indices[largest], inverse, -2 * np.log(at_pins).sum()


def _column_group(columns: sparse.csc_array) -> _Part:
    """An orthonormal N with N[P] symmetric, then P, ``(I + N[P])⁻¹`` and the log volume."""
    rows = np.unique(columns.indices)
    k = columns.shape[1]
    block = columns[rows].toarray()
    N, lengths, _ = np.linalg.svd(block / np.linalg.norm(block, axis=0), full_matrices=False)
    if len(rows) < k or lengths[-1] < 1e-10:
        raise np.linalg.LinAlgError("the columns are linearly dependent")
    pins = scipy.linalg.qr(N.T, mode="r", pivoting=True)[1][:k]
    left, cosines, right = np.linalg.svd(N[pins])
    basis = selection(columns.shape[0], rows) @ sparse.csr_array(N @ (left @ right).T)
    inverse = sparse.csr_array(left / (1 + cosines) @ left.T)
    return basis, rows[pins], inverse, -2 * np.log(cosines).sum()
