"""Precisions ``Q(c) = Σ c_k S_k``: fixed sparse terms, any coefficients, a known null space."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pymc_lattice.linalg.cholesky import SparseCholesky, union_pattern
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.linalg.null_space import NullSpace, Span, selection
from pymc_lattice.linalg.small_cholesky import SmallCholesky, quickest_to_start
from pymc_lattice.linalg.transforms import Basis


class Structure:
    """The numeric half of a precision, answered by sparse Cholesky.

    Parameters
    ----------
    terms
        The symmetric matrices S_k.
    null_space
        What every term maps to zero. By default, nothing. The structure of a conditioned
        precision has its constraints here, and is never factored.
    unit_log_determinant
        ``log|S|*`` for a single term, if it is known.
    """

    def __init__(
        self,
        terms: Sequence[sparse.sparray],
        null_space: NullSpace | None = None,
        unit_log_determinant: float | None = None,
    ) -> None:
        self.terms = tuple(sparse.csr_array(term, dtype=float) for term in terms)
        self.n: int = self.terms[0].shape[0]
        self.null_space = Span.empty(self.n) if null_space is None else null_space
        self.rank = self.n - self.null_space.dimension
        self._unit_log_determinant = unit_log_determinant

    @cached_property
    def cholesky(self) -> SparseCholesky:
        """Factors Q without its pinned rows and columns, which leaves it positive definite."""
        if self.rank == self.n:
            return SparseCholesky(self.terms)
        free = self.null_space.free
        return SparseCholesky([term[free][:, free] for term in self.terms])

    @cached_property
    def _solver(self) -> SmallCholesky | SparseCholesky:
        return quickest_to_start(self.cholesky)

    def matrix(self, c: Vector) -> sparse.csr_array:
        """``Q(c)``."""
        return sparse.csr_array(sum(c_k * term for c_k, term in zip(c, self.terms, strict=True)))

    def log_determinant(self, c: Vector) -> float:
        """The sum of the logs of the non-zero eigenvalues, or NaN if one is negative."""
        if len(self.terms) > 1 or not c[0] > 0:
            return self._log_determinant(c)
        if self._unit_log_determinant is None:
            self._unit_log_determinant = self._log_determinant(np.ones(1))
        return self.rank * float(np.log(c[0])) + self._unit_log_determinant

    def solve(self, c: Vector, b: Vector) -> Vector:
        """``Q(c)⁺ b``."""
        project = self.null_space.project
        return project(self._pinned_solve(self._solver.factor(c), project(b)))

    def variances(self, c: Vector) -> Vector:
        """The diagonal of ``Q(c)⁺``, from the selected inverse."""
        L: Any = self._solver.factor(c)
        variances = np.zeros(self.n)
        variances[self.null_space.free] = self._solver.inverse_diagonal(L)
        # Q⁺ = (I − Σ v vᵀ) C (I − Σ v vᵀ), with C the pinned covariance.
        for v in self._orthonormal_null_vectors():
            Cv = self._pinned_solve(L, v)
            variances -= v * (Cv + self.null_space.project(Cv))
        return np.maximum(variances, 0)

    def scaled(self, factors: Vector) -> "Structure":
        """This structure with each row multiplied by a factor that is constant on components."""
        return Structure([sparse.diags_array(factors) @ S for S in self.terms], self.null_space)

    def _log_determinant(self, c: Vector) -> float:
        return self._solver.log_determinant(c) + self.null_space.log_volume

    def _pinned_solve(self, L: Any, b: Vector) -> Vector:
        x = np.zeros(self.n)
        x[self.null_space.free] = self._solver.solve(L, b[self.null_space.free])
        return x

    def _orthonormal_null_vectors(self) -> Iterator[Vector]:
        """One null vector of every component at a time, so islands cost no extra solves."""
        null, pins = self.null_space, self.null_space.pins
        if null.dimension == 0:
            return
        component = csgraph.connected_components(union_pattern(self.terms))[1][pins]
        by_component = np.argsort(component, kind="stable")
        groups = np.split(by_component, np.flatnonzero(np.diff(component[by_component])) + 1)
        embed = selection(self.n, pins)

        def null_part(at_pins: Vector) -> Vector:
            return embed @ at_pins - null.project(embed @ at_pins)

        units = np.zeros((len(pins), max(map(len, groups))))
        for group in groups:
            units[group, np.arange(len(group))] = 1
        gram = np.transpose([null_part(unit)[pins] for unit in units.T])
        for group in groups:
            k = len(group)
            units[group, :k] = np.linalg.inv(np.linalg.cholesky(gram[group, :k])).T
        yield from map(null_part, units.T)


class SpectralStructure(Structure):
    """A structure whose terms one fast transform diagonalises, so nothing is factored.

    `eigenvalues` has one array a term, which broadcasts to the grid's shape. The modes of the
    null space must be exactly zero.
    """

    def __init__(
        self,
        terms: Sequence[sparse.sparray],
        basis: Basis,
        eigenvalues: Sequence[np.ndarray | float],
        null_space: NullSpace | None = None,
    ) -> None:
        super().__init__(terms, null_space)
        self.basis = basis
        self.eigenvalues = np.array([np.broadcast_to(e, basis.shape).ravel() for e in eigenvalues])
        self.modes = np.flatnonzero(self.eigenvalues.any(axis=0))
        assert len(self.modes) == self.rank, "the zero modes must be the null space"

    def variances(self, c: Vector) -> Vector:
        return self.basis.diagonal(self._inverse_spectrum(c))

    def scaled(self, factors: Vector) -> Structure:
        s = factors[0]  # a full grid is one component
        terms = [s * term for term in self.terms]
        eigenvalues = [s * e.reshape(self.basis.shape) for e in self.eigenvalues]
        return SpectralStructure(terms, self.basis, eigenvalues, self.null_space)

    def _spectrum(self, c: Vector) -> Vector:
        spectrum = np.dot(c, self.eigenvalues)[self.modes]
        return spectrum if (spectrum > 0).all() else np.full(self.rank, np.nan)

    def _log_determinant(self, c: Vector) -> float:
        return float(np.log(self._spectrum(c)).sum())

    def _inverse_spectrum(self, c: Vector) -> Vector:
        inverse = np.zeros(self.n)
        inverse[self.modes] = 1 / self._spectrum(c)
        return inverse
