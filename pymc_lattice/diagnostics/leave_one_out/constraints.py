"""How moving one value of a constrained field moves the others."""

import math

import numpy as np
from pytensor.graph import Variable
from scipy import sparse

from pymc_lattice.linalg.jit import Vector

_MOST_TO_ORTHOGONALISE = 16


class Recentring:
    """Area a moves along ``(I - B Bᵀ) D[:, a]``, for an orthonormal null basis B.

    D marks each area's entries. With ``N = Dᵀ B`` and ``H = N Nᵀ``, that takes
    ``H[b, a] / size[b]`` from each entry of area b.
    """

    def __init__(self, basis: sparse.csr_array, D: sparse.csr_array) -> None:
        N = sparse.csr_array(D.T @ basis)
        self._N, self._Nt = N, N.T.tocsr()
        self._sizes, self._diagonal = D.sum(axis=0).clip(1), N.power(2).sum(axis=1)
        #: The share of an area's move that the constraint takes back.
        self.own = self._diagonal / self._sizes
        trial = N.T @ np.random.default_rng(0).normal(size=N.shape[0])
        #: Whether all the entries of an area do lose the same.
        self.is_even = np.allclose(D.sum(axis=1) * (basis @ trial), D @ (N @ trial / self._sizes))
        # Row i of K holds the products of row i of N, so that H ∘ H = K Kᵀ.
        entries, (n, k) = N.tocoo(), N.shape
        partners = N[entries.row].tocoo()
        pairs = entries.col[partners.row].astype(np.int64) * k + partners.col
        columns = np.unique(pairs, return_inverse=True)[1]
        self._K = sparse.csr_array(
            (entries.data[partners.row] * partners.data, (entries.row[partners.row], columns)),
            shape=(n, columns.max(initial=0) + 1),
        )
        self._Kt = self._K.T.tocsr()

    def from_others(self, slope: Vector, weight: Vector) -> tuple[Vector, Vector]:
        """The slope and minus the curvature of all other areas' terms, along each area's move."""
        slope, weight = slope / self._sizes, weight / self._sizes**2
        return (
            self._diagonal * slope - self._N @ (self._Nt @ slope),
            np.maximum(self._K @ (self._Kt @ weight) - self._diagonal**2 * weight, 0),
        )


def is_constrained(rv: Variable) -> bool:
    """Whether rv is a field that is kept off a null space."""
    op = rv.owner.op
    return getattr(op, "constrained", False) and op.precision.null_space.dimension > 0


def null_basis(rv: Variable, shape: tuple[int, ...]) -> sparse.csr_array | None:
    """An orthonormal one for a batch of constrained fields, or None if it is large and dense."""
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
    return sparse.kron(batch, N, format="csr")
