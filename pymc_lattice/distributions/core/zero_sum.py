"""A proper field, conditioned on a zero sum over all its sites."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_lattice.distributions.core.precision import SparsePrecision
from pymc_lattice.linalg.null_space import Span
from pymc_lattice.linalg.structure import SpectralStructure, Structure
from pymc_lattice.ops.constants import current_value


def with_zero_sum(whole: SparsePrecision) -> "ZeroSumPrecision":
    """The precision given a zero sum. Each term of `whole` must have equal row sums."""
    structure, level = whole.structure, Span(np.ones((whole.n, 1)))
    if not isinstance(structure, SpectralStructure):
        return EvenZeroSumPrecision(whole)
    eigenvalues = structure.eigenvalues.copy()
    eigenvalues[:, 0] = 0  # the constant mode
    spectra = [e.reshape(structure.basis.shape) for e in eigenvalues]
    return ZeroSumPrecision(
        whole, SpectralStructure(structure.terms, structure.basis, spectra, level)
    )


class ZeroSumPrecision(SparsePrecision):
    """``P Q P``, where P subtracts the mean.

    That matrix is dense. The terms stay those of Q, which equals it on fields with a zero sum.
    """

    is_conditioned = True

    def __init__(self, whole: SparsePrecision, structure: Structure) -> None:
        super().__init__(structure, whole.shape, whole.axes)
        self.whole = whole
        self.name, self.requirement = whole.name, whole.requirement  # type: ignore[misc]
        self.parameters = whole.parameters  # type: ignore[misc]

    def coefficients(self, *theta: Any) -> Sequence[Any]:
        return self.whole.coefficients(*theta)

    def is_valid(self, *theta: TensorVariable) -> TensorVariable:
        return self.whole.is_valid(*theta)

    def project(self, x: TensorVariable) -> TensorVariable:
        return x - x.mean(axis=-1, keepdims=True)

    def diagonals(self) -> np.ndarray:
        row_means = np.array([term.mean(axis=1) for term in self.structure.terms])
        return self.whole.diagonals() - 2 * row_means + row_means.mean(axis=1, keepdims=True)


class FactoredZeroSumPrecision(ZeroSumPrecision):
    """With ``Q = L Lᵀ``, the field ``L⁻ᵀ w`` sums to zero if w is orthogonal to ``L⁻¹ 1``.

    Q is any proper precision that is factored, or a Kronecker product of two.
    """

    def __init__(self, whole: SparsePrecision) -> None:
        super().__init__(whole, Structure(whole.structure.terms, Span(np.ones((whole.n, 1)))))

    def log_determinant(self, *theta: TensorVariable) -> TensorVariable:
        return self.whole.log_determinant(*theta) + pt.log(self._sum_variance(*theta) / self.n)

    def colour(self, z: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        w = self._reflect(pt.concatenate([z, pt.zeros_like(z[..., :1])], axis=-1), *theta)
        return self.project(self.whole.colour(w, *theta))

    def whiten(self, x: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        return self._reflect(self.whole.whiten(x, *theta), *theta)[..., :-1]

    def variances(self, *theta: TensorVariable) -> np.ndarray:
        with_sum = self.whole.colour(self.whole.sum_weights(*theta), *theta)
        of_level = current_value(with_sum**2 / self._sum_variance(*theta))
        return np.maximum(self.whole.variances(*theta) - of_level, 0)

    def _sum_variance(self, *theta: TensorVariable) -> TensorVariable:
        return pt.square(self.whole.sum_weights(*theta)).sum(axis=-1)

    def _reflect(self, w: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        """Swap the last axis with the direction of ``L⁻¹ 1``."""
        u = self.whole.sum_weights(*theta)
        # u is positive where no entry of Q off its diagonal is, so nothing cancels in v.
        v = u / pt.sqrt(pt.square(u).sum(axis=-1, keepdims=True)) + np.eye(1, self.n, self.n - 1)[0]
        return w - v * (v * w).sum(axis=-1, keepdims=True) / v[..., -1:]


class EvenZeroSumPrecision(FactoredZeroSumPrecision):
    """Where ``Q 1 = λ 1``, the density needs no solve."""

    def __init__(self, whole: SparsePrecision) -> None:
        super().__init__(whole)
        row_sums = np.array([term.sum() / self.n for term in whole.structure.terms])
        # A Laplacian's are zero but for rounding, which would swamp a small λ.
        scales = np.array([abs(term).max() for term in whole.structure.terms])
        self._row_sums = np.where(abs(row_sums) > 1e-12 * scales, row_sums, 0)

    def _sum_variance(self, *theta: TensorVariable) -> TensorVariable:
        return self.n / (self.coefficient_vector(*theta) * self._row_sums).sum(axis=-1)
