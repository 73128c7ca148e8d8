"""How moving one value of a constrained field moves the others."""

import math

import numpy as np
from pytensor.graph import Variable
from scipy import sparse

from pymc_lattice.linalg.jit import Vector

_MOST_TO_ORTHOGONALISE = 16


class Recentring:
    """``H = N Nᵀ``, for an orthonormal null basis N. A move of site i is along ``(I - H) e_i``."""

    def __init__(self, N: sparse.csr_array) -> None:
        self._N, self._Nt = N, N.T.tocsr()
        #: The diagonal of H.
        self.own = N.power(2).sum(axis=1)
        # Row i of K holds the products of row i of N, so that H ∘ H = K Kᵀ.
        entries, (n, k) = N.tocoo(), N.shape
        partners = N[entries.row].tocoo()
        pairs = entries.col[partners.row].astype(np.int64) * k + partners.col
        columns = np.unique(pairs, return_inverse=True)[1]
        self._K = sparse.csr_array(
            (entries.data[partners.row] * partners.data, (entries.row[partners.row], columns)),
            shape=(n, columns.max() + 1),
        )
        self._Kt = self._K.T.tocsr()

    def from_others(self, slope: Vector, weight: Vector) -> tuple[Vector, Vector]:
        """The slope and minus the curvature of all other sites' terms, along each site's move."""
        return (
            self.own * slope - self._N @ (self._Nt @ slope),
            np.maximum(self._K @ (self._Kt @ weight) - self.own**2 * weight, 0),
        )


def is_constrained(rv: Variable) -> bool:
    """Whether rv is a field that is kept off a null space."""
    op = rv.owner.op
    return getattr(op, "constrained", False) and op.precision.null_space.dimension > 0


def recentring_of(rv: Variable, shape: tuple[int, ...]) -> Recentring | None:
    """That of a batch of constrained fields, or None if its basis would be large and dense."""
    precision = rv.owner.op.precision
    N = precision.null_space.basis
    if N is None:
        return None
    gram = N.T @ N
    if abs(gram - sparse.diags_array(gram.diagonal())).max() < 1e-12 * gram.diagonal().min():
        N = N @ sparse.diags_array(gram.diagonal() ** -0.5)
    elif N.shape[1] <= _MOST_TO_ORTHOGONALISE:
        N = sparse.csr_array(np.linalg.qr(N.toarray())[0])
    else:
        return None
    batch = sparse.eye_array(math.prod(shape) // precision.n)
    return Recentring(sparse.kron(batch, N, format="csr"))
