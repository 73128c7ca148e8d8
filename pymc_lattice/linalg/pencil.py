"""One-parameter families of precisions, whose log-determinant is prepared once."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike
from scipy import sparse, special

from pymc_lattice.linalg.chebyshev import ChebyshevTable
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.linalg.structure import Structure

MOST_SITES_FOR_EIGENVALUES = 1000

# Nearer than exp(-20) to a singular matrix, rounding in the factorisation takes over.
LOGIT_RANGE = 20.0


class Pencil(Structure):
    """A proper structure of two terms, used between two ends: ``Q = a E_0 + b E_1``, a, b > 0.

    Row k of `ends` holds the coefficients of E_k, which is positive semi-definite. By default
    the ends are found as the points where ``S_0 + t S_1`` turns singular, which needs S_0
    positive definite and S_1 indefinite.
    """

    def __init__(self, terms: Sequence[sparse.sparray], ends: ArrayLike | None = None) -> None:
        super().__init__(terms)
        self._ends = ends

    @cached_property
    def ends(self) -> Vector:
        """The coefficients of E_0 and of E_1."""
        if self._ends is None:
            return np.array([[1.0, self._last_regular(-1.0)], [1.0, self._last_regular(1.0)]])
        return np.asarray(self._ends, dtype=float)

    @cached_property
    def spectrum(self) -> tuple[float, Vector]:
        """k and μ in ``log det Q = k + Σ log(a μ_i + b (1 − μ_i))``. Dense: for small n."""
        middle = self.matrix(self.ends.sum(axis=0)).toarray()
        shares = scipy.linalg.eigvalsh(self.matrix(self.ends[0]).toarray(), middle)
        return float(np.linalg.slogdet(middle)[1]), np.clip(shares, 0, 1)

    @cached_property
    def table(self) -> ChebyshevTable:
        """``log det Q`` for a + b = 1, as a function of ``log(a / b)``."""
        return ChebyshevTable.fit(
            lambda s: self.log_determinant(special.expit([s, -s]) @ self.ends),
            -LOGIT_RANGE,
            LOGIT_RANGE,
        )

    def _last_regular(self, direction: float) -> float:
        # Bisection, because Lanczos stalls on a lattice's clustered extreme eigenvalues.
        def is_regular(t: float) -> bool:
            return bool(np.isfinite(self.log_determinant(np.array([1.0, t]))))

        inside, outside = 0.0, direction * abs(self.terms[0]).max() / abs(self.terms[1]).max()
        while is_regular(outside):
            inside, outside = outside, 2 * outside
        while abs(outside - inside) > 1e-15 * abs(outside):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if is_regular(middle) else (inside, middle)
        return inside
