"""Kronecker products of Gaussian fields."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.util import check_dist_not_registered
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_lattice._memory import require_memory
from pymc_lattice.distributions.core.arguments import as_flag, as_parameter
from pymc_lattice.distributions.core.base import GaussianField
from pymc_lattice.distributions.core.precision import SparsePrecision
from pymc_lattice.distributions.core.random_variable import GaussianFieldRV, reshape_end
from pymc_lattice.linalg.null_space import KroneckerNullSpace
from pymc_lattice.linalg.structure import Structure
from pymc_lattice.ops.constants import fixed_value

# More coefficients than this compile sooner as one vector.
_MOST_SCALARS = 9


class Kronecker(GaussianField):
    r"""The separable field with precision :math:`\tau\, Q_1 \otimes Q_2`.

    It has the axes of the first factor, then those of the second. Its rank is the product of
    theirs, and each factor's constraints hold at every site of the other.

    Knorr-Held [1]_ builds space-time interactions in this way.

    Parameters
    ----------
    first, second : tensor
        Single fields with mean 0, from the ``.dist`` of this package's sparse Gaussian
        distributions. Their parameters may be random.
    constrained : bool, optional
        By default the factors' constraints hold, exactly. If False, the prior is flat along the
        null space, so it is improper and has no draws. True is refused if neither factor has one.
    mu : tensor_like, default 0
        The mean, which broadcasts to the field's shape.
    sigma, tau : tensor_like, default 1
        The scale, or the precision ``tau = sigma**-2``. It multiplies those of the factors.
    centered : bool, default True
        If False, NUTS moves the independent normals from which the field is drawn. Its
        distribution is the same; this helps when the data say little.

    References
    ----------
    .. [1] Knorr-Held, L. (2000). Bayesian modelling of inseparable space-time variation in disease
       risk. Statistics in Medicine 19, 2555-2567.

    Examples
    --------
    >>> with pm.Model():
    ...     years = pml.AutoNormal.dist(pml.Grid(12), pm.Uniform("phi", 0, 0.5))
    ...     areas = pml.ICAR.dist(pml.datasets.columbus().graph)
    ...     x = pml.Kronecker("x", years, areas, sigma=0.3, dims=("year", "area"))
    """

    @classmethod
    def dist(cls, first: Any, second: Any, **kwargs: Any) -> TensorVariable:
        (a, tau_a, theta_a), (b, tau_b, theta_b) = _factor(first), _factor(second)
        # An invalid scale stays invalid, even if the other factor's is negative too.
        unit = pt.switch((tau_a > 0) & (tau_b > 0), tau_a * tau_b, np.nan)
        if (value := fixed_value(unit)) is None or value != 1:
            if kwargs.get("tau") is not None:
                kwargs["tau"] = as_parameter(kwargs["tau"]) * unit
            else:
                sigma = kwargs.get("sigma")
                kwargs["sigma"] = as_parameter(1 if sigma is None else sigma) / pt.sqrt(unit)
        product = KroneckerPrecision(a, b)
        if product.is_conditioned and not as_flag("constrained", kwargs.get("constrained"), True):
            raise ValueError(
                "A factor is conditioned on a zero sum, which constrained=False cannot undo. Leave "
                "constrained out of that factor, or out of pml.Kronecker."
            )
        return cls._from_precision(product, *theta_a, *theta_b, **kwargs)


class KroneckerPrecision(SparsePrecision):
    """``A(θ_a) ⊗ B(θ_b)``. Determinants and draws come from the factors."""

    name = "Kronecker"

    def __init__(self, a: SparsePrecision, b: SparsePrecision) -> None:
        counts = [S.nnz * T.nnz for S in a.structure.terms for T in b.structure.terms]
        require_product_memory(a.shape + b.shape, counts)
        try:
            null = KroneckerNullSpace(a.null_space, b.null_space)
        except NotImplementedError:
            raise ValueError(
                "This stencil's null space is too large for a Kronecker product. Use "
                "stencil='thin_plate' or 'squared'."
            ) from None
        terms = [sparse.kron(S, T, "csr") for S in a.structure.terms for T in b.structure.terms]
        super().__init__(Structure(terms, null), a.shape + b.shape, a.axes + b.axes)
        self.a, self.b = a, b
        self.is_conditioned = a.is_conditioned or b.is_conditioned
        # What other families fix by class depends here on the factors.
        names_clash = bool(a.parameters.keys() & b.parameters.keys())
        self.parameters = {  # type: ignore[misc]
            (f"{name}_{k}" if names_clash else name): ndim
            for k, factor in enumerate([a, b], start=1)
            for name, ndim in factor.parameters.items()
        }
        needs = dict.fromkeys(factor.requirement for factor in (a, b) if factor.parameters)
        self.requirement = ", and ".join(needs) or self.requirement  # type: ignore[misc]

    def coefficients(self, *theta: Any) -> Sequence[Any]:
        of_a, of_b = self._split(theta)
        return [c * d for c in self.a.coefficients(*of_a) for d in self.b.coefficients(*of_b)]

    def coefficient_vector(self, *theta: TensorVariable) -> TensorVariable:
        of_a, of_b = self._split(theta)
        i, j = np.indices((len(self.a.structure.terms), len(self.b.structure.terms))).reshape(2, -1)
        if len(i) <= _MOST_SCALARS:
            return super().coefficient_vector(*theta)
        return self.a.coefficient_vector(*of_a)[..., i] * self.b.coefficient_vector(*of_b)[..., j]

    def diagonals(self) -> np.ndarray:
        return np.kron(self.a.diagonals(), self.b.diagonals())

    def is_valid(self, *theta: TensorVariable) -> TensorVariable:
        of_a, of_b = self._split(theta)
        return self.a.is_valid(*of_a) & self.b.is_valid(*of_b)

    def log_determinant(self, *theta: TensorVariable) -> TensorVariable:
        a, b, (of_a, of_b) = self.a, self.b, self._split(theta)
        return b.rank * a.log_determinant(*of_a) + a.rank * b.log_determinant(*of_b)

    def colour(self, z: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        return self._along_both("colour", z, (self.a.rank, self.b.rank), self.n, theta)

    def whiten(self, x: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        return self._along_both("whiten", x, (self.a.n, self.b.n), self.rank, theta)

    def sum_weights(self, *theta: TensorVariable) -> TensorVariable:
        of_a, of_b = self._split(theta)
        u = self.a.sum_weights(*of_a)[..., :, None] * self.b.sum_weights(*of_b)[..., None, :]
        return reshape_end(u, 2, (self.n,))

    def variances(self, *theta: TensorVariable) -> np.ndarray:
        of_a, of_b = self._split(theta)
        return np.kron(self.a.variances(*of_a), self.b.variances(*of_b))

    def _along_both(
        self, method: str, x: TensorVariable, shape: tuple[int, int], size: int, theta: Any
    ) -> TensorVariable:
        """Apply each factor's linear map along its own axis of x, seen as a matrix."""
        x = reshape_end(x, 1, shape)
        for factor, own in reversed(list(zip((self.a, self.b), self._split(theta), strict=True))):
            cores = factor.parameters.values()
            own = [pt.expand_dims(t, t.ndim - core) for t, core in zip(own, cores, strict=True)]
            x = getattr(factor, method)(x, *own).mT
        return reshape_end(x, 2, (size,))

    def _split(self, theta: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any]]:
        return theta[: len(self.a.parameters)], theta[len(self.a.parameters) :]


def require_product_memory(shape: tuple[int, ...], counts: Sequence[int] = (0,)) -> None:
    """Refuse a product too large to build. `counts` has the number of entries of each term."""
    n = math.prod(shape)
    require_memory(
        12 * sum(counts) + 16 * max(counts) + (40 + 4 * len(counts)) * n,
        f"The precision of a field with shape {shape}, or {n:,} values,",
        "Use fewer sites, periods or variables, or add main effects in place of their product.",
    )


def _factor(field: Any) -> tuple[SparsePrecision, TensorVariable, list[TensorVariable]]:
    """A factor's precision, tau and θ."""
    op = getattr(getattr(field, "owner", None), "op", None)
    if not isinstance(op, GaussianFieldRV) or not isinstance(op.precision, SparsePrecision):
        raise TypeError(
            "A Kronecker factor must be a sparse Gaussian field such as pml.ICAR.dist(W). For "
            "independent sites, use pml.GMRF.dist([(1, scipy.sparse.eye_array(n))])."
        )
    check_dist_not_registered(field)
    mu, tau, *theta = field.owner.inputs[2:]
    mean = fixed_value(mu)
    if mean is None or mean.any() or field.ndim > len(op.precision.shape) or not op.constrained:
        raise ValueError(
            "A Kronecker factor must be one constrained field with mean 0. Give mu, shape and "
            "constrained to pml.Kronecker itself."
        )
    return op.precision, tau, theta
