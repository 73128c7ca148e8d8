"""Multivariate conditional autoregressions."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_lattice._memory import require_memory
from pymc_lattice._messages import quote
from pymc_lattice.distributions.core.arguments import as_flag, as_parameter
from pymc_lattice.distributions.core.base import GaussianField
from pymc_lattice.distributions.core.precision import SparsePrecision
from pymc_lattice.distributions.core.random_variable import reshape_end
from pymc_lattice.distributions.gaussian.car import CAR
from pymc_lattice.distributions.gaussian.icar import ICAR
from pymc_lattice.distributions.gaussian.kronecker import KroneckerPrecision
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.graph import as_lattice
from pymc_lattice.lattice.grid import field_axes
from pymc_lattice.linalg.structure import Structure
from pymc_lattice.ops.constants import fixed_value, known_shape
from pymc_lattice.ops.sparse import SparseProduct
from pymc_lattice.theory import block_car_to_precision


class MCAR(GaussianField):
    r"""The multivariate conditional autoregression, of p variables at each of n sites.

    It has shape (n, p) and precision :math:`(D - \alpha W) \otimes \Phi`. ``alpha=1`` is intrinsic:
    each variable sums to zero on each component. An isolate is an independent normal vector with
    precision Φ.

    This form is that of Gelfand and Vounatsou [1]_.

    Parameters
    ----------
    W : Graph, Grid or anything that Graph takes
    precision : tensor_like of shape (p, p)
        Φ, symmetric and positive definite. It may be random.
    alpha : tensor_like, default 1
        The fixed number 1, or a value between -1 and 1, which may be random.
    chol : tensor_like of shape (p, p), optional
        In place of `precision`, the lower Cholesky factor of the covariance :math:`\Phi^{-1}`,
        as from ``pm.LKJCholeskyCov``.
    blocks : array or sparse matrix of shape (n p, n p), optional
        B in the general form :math:`\mathrm{blockdiag}(\Phi_i) (I - B)`, in place of `alpha`. Its
        block (i, j) multiplies neighbour j in site i's conditional mean. It is fixed, as is
        `precision`, which may then have shape (n, p, p); `sigma` or `tau` scales the whole.
    scaled, constrained : bool
        For the intrinsic field, as in `ICAR`.
    mu : tensor_like, default 0
        The mean, which broadcasts to shape (n, p).
    centered : bool, default True
        If False, NUTS moves the independent normals from which the field is drawn. Its
        distribution is the same; this helps when the data say little.

    References
    ----------
    .. [1] Gelfand, A. E. and Vounatsou, P. (2003). Proper multivariate conditional autoregressive
       models for spatial data analysis. Biostatistics 4, 11-25.

    Examples
    --------
    >>> with pm.Model():
    ...     chol, _, _ = pm.LKJCholeskyCov("cov", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
    ...     x = pml.MCAR("x", pml.datasets.columbus().graph, chol=chol, dims=("area", "outcome"))
    """

    @classmethod
    def dist(
        cls,
        W: Any,
        precision: Any = None,
        alpha: Any = 1.0,
        *,
        chol: Any = None,
        blocks: Any = None,
        scaled: bool = False,
        **kwargs: Any,
    ) -> TensorVariable:
        if (precision is None) == (chol is None):
            raise ValueError("Give one of precision and chol, a p by p matrix.")
        lattice, matrix = as_lattice(W), _square(precision if chol is None else chol)
        if chol is not None:
            matrix = precision_from_factor(matrix)
        scaled = as_flag("scaled", scaled, False)
        fixed_alpha = fixed_value(as_parameter(alpha))
        is_intrinsic = fixed_alpha is not None and fixed_alpha.shape == () and fixed_alpha == 1
        if blocks is not None:
            if scaled or not is_intrinsic:
                raise ValueError("blocks sets all the dependence. Leave out alpha and scaled.")
            return cls._from_precision(_general_form(lattice, blocks, matrix), **kwargs)
        if "sigma" in kwargs or "tau" in kwargs:
            raise ValueError("An MCAR's scale is in precision or chol. Leave out sigma and tau.")
        if scaled and not is_intrinsic:
            raise ValueError("Only the intrinsic MCAR, with alpha=1, can be scaled.")
        spatial = (ICAR.dist(lattice, scaled) if is_intrinsic else CAR.dist(lattice, alpha)).owner
        product = MCARPrecision(spatial.op.precision, DensePrecision(matrix.type.shape[-1]))
        return cls._from_precision(product, *spatial.inputs[4:], matrix, **kwargs)


class DensePrecision(SparsePrecision):
    """Any small precision Φ, with one term for each entry of its upper triangle."""

    name = "Dense"
    parameters: ClassVar = {"precision": 2}
    requirement = "a symmetric positive definite precision, or a lower triangular chol"

    def __init__(self, p: int) -> None:
        require_memory(
            2 * p**3,
            f"An MCAR of {p:,} variables, with a term for each pair,",
            "Use fewer variables.",
        )
        self._entries = list(zip(*np.triu_indices(p), strict=True))
        units = [sparse.csr_array(([1.0], ([i], [j])), (p, p)) for i, j in self._entries]
        super().__init__(Structure([unit.maximum(unit.T) for unit in units]), (p,))

    def coefficients(self, phi: Any) -> Sequence[Any]:
        return [(phi[..., i, j] + phi[..., j, i]) / 2 for i, j in self._entries]

    def coefficient_vector(self, phi: Any) -> TensorVariable:
        i, j = np.transpose(self._entries)
        return reshape_end((phi + phi.mT) / 2, 2, (self.n**2,))[..., i * self.n + j].astype(
            "float64"
        )

    def is_valid(self, phi: Any) -> TensorVariable:
        scale = abs(phi).max(axis=(-2, -1))
        return abs(phi - phi.mT).max(axis=(-2, -1)) <= 1e-8 * scale

    def log_determinant(self, phi: Any) -> TensorVariable:
        return 2 * pt.log(pt.diagonal(_root(phi), axis1=-2, axis2=-1)).sum(axis=-1)

    def colour(self, z: TensorVariable, phi: Any) -> TensorVariable:
        inverse = pt.linalg.solve_triangular(_root(phi), pt.eye(self.n), lower=True)
        return (z[..., None] * inverse).sum(axis=-2)

    def whiten(self, x: TensorVariable, phi: Any) -> TensorVariable:
        return (x[..., None] * _root(phi)).sum(axis=-2)


class MCARPrecision(KroneckerPrecision):
    name = "MCAR"

    def quadratic_form(self, x: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        # One product for each spatial term, not one for each entry of Φ as well.
        *spatial, phi = theta
        X = reshape_end(x, 1, (self.a.n, self.b.n))
        terms = zip(self.a.coefficients(*spatial), self.a.structure.terms, strict=True)
        return sum(c * ((SparseProduct(S)(X.mT) @ X) * phi).sum(axis=(-2, -1)) for c, S in terms)


class BlockPrecision(SparsePrecision):
    name = "MCAR"


def precision_from_factor(chol: TensorVariable) -> TensorVariable:
    """From the Cholesky factor of a covariance. It is NaN unless that is lower triangular."""
    inverse = pt.linalg.solve_triangular(chol, pt.eye(chol.type.shape[-1]), lower=True)
    is_factor = pt.eq(chol, pt.tril(chol)).all(axis=(-2, -1), keepdims=True)
    return _square(pt.switch(is_factor, inverse.mT @ inverse, np.nan), chol.type.shape)


def _root(phi: TensorVariable) -> TensorVariable:
    return pt.linalg.cholesky((phi + phi.mT) / 2)


def _square(matrix: Any, shape: tuple[int | None, ...] | None = None) -> TensorVariable:
    """A tensor whose type knows p."""
    matrix = as_parameter(matrix)
    shape = shape or known_shape(matrix) or matrix.type.shape
    if len(shape) < 2 or shape[-1] is None or shape[-1] != shape[-2]:
        raise ValueError(
            f"precision or chol must be a p by p matrix, but has shape {shape}. From "
            "pm.LKJCholeskyCov, pass the first of its three results as chol."
        )
    return pt.specify_shape(matrix, (None,) * (matrix.ndim - 2) + shape[-2:])


def _general_form(lattice: Lattice, blocks: Any, precision: TensorVariable) -> BlockPrecision:
    phi, n, p = fixed_value(precision), lattice.n_nodes, precision.type.shape[-1]
    if phi is None or phi.shape[:-2] not in ((), (n,)):
        raise ValueError(
            f"With blocks, precision must be fixed, with shape (p, p) or ({n}, p, p). For random "
            "blocks, write the precision as terms of pml.GMRF."
        )
    B = sparse.csr_array(blocks, dtype=float)
    Q = block_car_to_precision(B, np.broadcast_to(phi, (n, p, p)))
    rows, columns = (index // p for index in B.nonzero())
    if len(rows) and (strangers := np.flatnonzero(lattice.adjacency[rows, columns] == 0)).size:
        i, j = (quote(lattice.ids[index[strangers[0]]]) for index in (rows, columns))
        raise ValueError(
            f"blocks links {i} to {j}, which are not neighbours in W. Order its rows and columns "
            "by site, and by variable within a site."
        )
    axes = [*field_axes(lattice), None]
    return BlockPrecision(Structure([Q]), (*lattice.field_shape, p), axes)
