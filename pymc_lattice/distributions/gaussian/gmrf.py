"""A Gaussian field with any sparse precision."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from pytensor.tensor import TensorVariable
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_lattice.distributions.core.arguments import as_parameter
from pymc_lattice.distributions.core.base import GaussianField
from pymc_lattice.distributions.core.precision import SparsePrecision
from pymc_lattice.linalg.null_space import Span
from pymc_lattice.linalg.structure import Structure
from pymc_lattice.ops.constants import fixed_value


class GMRF(GaussianField):
    r"""A Gaussian Markov random field with precision :math:`\tau \sum_k c_k S_k`.

    Two sites are independent, given all others, where the precision has a zero [1]_.

    Parameters
    ----------
    terms : list of (coefficient, matrix)
        Scalars, which may be random, and fixed symmetric matrices. The sum must be positive
        definite apart from the null space.
    null_space : array or sparse matrix of shape (n, k), optional
        Columns that span what every term maps to zero, for an intrinsic field.
    constrained : bool, optional
        By default ``x - mu`` is kept orthogonal to the null space, exactly. If False, the prior is
        flat along it, so it is improper and has no draws. True is refused without `null_space`.
    mu : tensor_like, default 0
        The mean: one value, or one for each site.
    sigma, tau : tensor_like, default 1
        The scale, or the precision ``tau = sigma**-2``.
    centered : bool, default True
        If False, NUTS moves the independent normals from which the field is drawn. Its
        distribution is the same; this helps when the data say little.

    References
    ----------
    .. [1] Rue, H. and Held, L. (2005). Gaussian Markov Random Fields: Theory and Applications.
       Chapman & Hall/CRC.

    Examples
    --------
    >>> from scipy import sparse
    >>> R = sparse.csgraph.laplacian(pml.Grid((10, 10)).adjacency)
    >>> with pm.Model():
    ...     kappa = pm.Gamma("kappa", 2, 2)
    ...     x = pml.GMRF("x", [(kappa**2, sparse.eye_array(100)), (2 * kappa, R), (1, R @ R)])
    """

    @classmethod
    def dist(
        cls, terms: Sequence[tuple[Any, Any]], null_space: Any = None, **kwargs: Any
    ) -> TensorVariable:
        if not isinstance(terms, list | tuple) or not terms or any(len(t) != 2 for t in terms):
            raise ValueError("terms must be a list of (coefficient, matrix) pairs: [(1.0, Q)].")
        matrices = [_checked_term(k, S, terms[0][1]) for k, (_, S) in enumerate(terms)]
        c = as_parameter([as_parameter(coefficient) for coefficient, _ in terms])
        structure = Structure(matrices, _checked_null_space(null_space, matrices))
        _refuse_hidden_null_space(structure, [fixed_value(c_k) for c_k, _ in terms])
        return cls._from_precision(GMRFPrecision(structure, (structure.n,)), c, **kwargs)


class GMRFPrecision(SparsePrecision):
    name = "GMRF"
    parameters: ClassVar = {"coefficients": 1}

    def coefficients(self, c: Any) -> Sequence[Any]:
        return [c[..., k] for k in range(len(self.structure.terms))]


def _checked_term(k: int, matrix: Any, first: Any) -> sparse.csr_array:
    S = sparse.csr_array(matrix, dtype=float, copy=True)
    if S.shape != (np.shape(first)[0],) * 2:
        raise ValueError(f"Term {k} has shape {S.shape}. All terms must be square and of one size.")
    if not np.isfinite(S.data).all():
        raise ValueError(f"Term {k} holds NaN or infinite values. Replace them.")
    error = abs(S - S.T)
    if error.max() > 1e-10 * abs(S).max():
        i, j = np.unravel_index(error.argmax(), S.shape)
        raise ValueError(
            f"Term {k} is not symmetric: entry ({i}, {j}) is {S[i, j]:g} and its mirror image is "
            f"{S[j, i]:g}. Give the whole of a symmetric matrix."
        )
    return (S + S.T) / 2


def _checked_null_space(columns: Any, matrices: list[sparse.csr_array]) -> Span | None:
    if columns is None:
        return None
    if not sparse.issparse(columns):
        columns = np.reshape(columns, (len(columns), -1))
    if columns.shape[0] != matrices[0].shape[0]:
        raise ValueError(
            f"null_space has shape {columns.shape}. It needs {matrices[0].shape[0]} rows, and one "
            "column for each null vector."
        )
    try:
        null = Span(columns)
    except np.linalg.LinAlgError as error:
        raise ValueError(f"In null_space, {error}. Give independent columns.") from None
    for k, S in enumerate(matrices):
        if null.dimension and abs(S @ null.basis).max() > 1e-8 * abs(S).max():
            raise ValueError(f"Term {k} does not map null_space to zero. Correct one of them.")
    return null


def _refuse_hidden_null_space(structure: Structure, values: list[np.ndarray | None]) -> None:
    """Rounding can carry a singular matrix through Cholesky, with a wrong power of tau."""
    generic = np.random.default_rng(0).uniform(0.5, 1, len(values))
    c = np.array([g if v is None else v.flat[0] for g, v in zip(generic, values, strict=True)])
    free = structure.null_space.free
    Q = structure.matrix(c)[free][:, free]
    unit = sparse.diags_array(np.maximum(abs(Q).sum(axis=1), 1e-300) ** -0.5)
    try:
        solver = splu(sparse.csc_array(unit @ Q @ unit), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
        x = solver.solve(np.random.default_rng(0).normal(size=len(free)))
        is_singular = not np.linalg.norm(solver.solve(x)) < 1e14 * np.linalg.norm(x)
    except RuntimeError:
        is_singular = True
    if is_singular:
        raise ValueError(
            "The precision is singular. Pass all of its null vectors as the columns of "
            "null_space (for a graph Laplacian, use pml.ICAR)."
        )
