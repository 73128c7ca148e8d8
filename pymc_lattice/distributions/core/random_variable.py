"""The one random variable behind every Gaussian field: its draws, density and transforms."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_lattice._compat import isfinite, standard_normal
from pymc_lattice.distributions.core.precision import Precision
from pymc_lattice.ops.structure import from_complement, to_complement, without_level


class GaussianFieldRV(SymbolicRandomVariable):
    """``N(mu, (tau Q(θ))⁺)``. The node's inputs are rng, size, mu, tau and θ."""

    precision: Precision
    constrained: bool

    @classmethod
    def build(
        cls,
        precision: Precision,
        constrained: bool,
        *params: Any,
        size: Any = None,
        rng: Any = None,
    ) -> TensorVariable:
        """A new random variable with parameters mu, tau and θ."""
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        # Fresh inputs, since one tensor may serve as two parameters.
        inputs = [rng.type(), size.type(), *(param.type() for param in params)]
        mu, tau, *theta = inputs[2:]
        batch = _batch_shape(precision, inputs[1], inputs[2:])
        next_rng, z = standard_normal((*batch, precision.rank), inputs[0])
        if constrained:
            x = precision.colour(z, *theta) / pt.sqrt(tau)[..., None]
            is_valid = (tau > 0).all() & precision.is_valid(*theta).all() & isfinite(x).all()
            x = CheckAndRaise(ValueError, _requirements(precision))(x, is_valid)
        else:
            message = (
                f"{precision.name} with constrained=False is improper, so it has no draws. "
                "Use constrained=True, and an intercept for the level."
            )
            x = CheckAndRaise(ValueError, message)(
                pt.zeros((*batch, precision.n)), pt.isnan(z).any()
            )
        draws = mu + to_field(precision, x)
        draws = pt.specify_shape(draws, (None,) * len(batch) + precision.shape)

        field = ",".join(f"n{axis}" for axis in range(len(precision.shape)))
        cores = [
            ",".join(f"{name}{axis}" for axis in range(ndim))
            for name, ndim in precision.parameters.items()
        ]
        signature = ",".join(f"({core})" for core in [field, "", *cores])
        op = cls(
            inputs=inputs,
            outputs=[next_rng, draws],
            extended_signature=f"[rng],[size],{signature}->[rng],({field})",
            name=precision.name,
        )
        op.precision, op.constrained = precision, constrained
        op._print_name = (precision.name, f"\\operatorname{{{precision.name}}}")
        return op(rng, size, *params)

    def rebuild_rv(self, *params: Any, **kwargs: Any) -> TensorVariable:
        return self.build(self.precision, self.constrained, *params, **kwargs)

    def __eq__(self, other: Any) -> bool:
        # The graph of the draws does not always tell two densities apart.
        mine, theirs = vars(self).get("precision"), getattr(other, "precision", None)
        return mine is theirs and super().__eq__(other) is True

    def __hash__(self) -> int:
        return super().__hash__()


def is_field(rv: TensorVariable) -> bool:
    """Whether rv is one of this package's Gaussian fields."""
    return isinstance(rv.owner.op, GaussianFieldRV)


def _batch_shape(precision: Precision, size: Any, params: Any) -> tuple[TensorVariable, ...]:
    """`size` if it is given, and otherwise the broadcast batch axes of mu, tau and θ."""
    if not rv_size_is_none(size):
        return tuple(size)
    cores = [len(precision.shape), 0, *precision.parameters.values()]
    shapes = [
        tuple(1 if p.type.shape[axis] == 1 else p.shape[axis] for axis in range(p.ndim - core))
        for p, core in zip(params, cores, strict=True)
    ]
    return pt.broadcast_shape(*shapes, arrays_are_shapes=True)


def to_field(precision: Precision, x: TensorVariable) -> TensorVariable:
    """Flat fields in their own shape."""
    return x if len(precision.shape) == 1 else reshape_end(x, 1, precision.shape)


def to_flat(precision: Precision, x: TensorVariable) -> TensorVariable:
    """Fields along one last axis."""
    ndim = len(precision.shape)
    return x if ndim == 1 else reshape_end(x, ndim, (precision.n,))


def log_normaliser(precision: Precision, tau: TensorVariable, *theta: Any) -> TensorVariable:
    """The log-density at the mean, which is -inf for invalid parameters."""
    log_determinant = precision.log_determinant(*theta)
    value = (precision.rank * (pt.log(tau) - np.log(2 * np.pi)) + log_determinant) / 2
    is_valid = (tau > 0) & precision.is_valid(*theta) & isfinite(value)
    return pt.switch(is_valid, value, -np.inf)


def squares_of(op: GaussianFieldRV, deviation: TensorVariable, *theta: Any) -> TensorVariable:
    """``xᵀ Q(θ) x``, for a field less its mean."""
    x = to_flat(op.precision, deviation)
    x = x if op.constrained else without_level(op.precision.null_space, x)
    return op.precision.quadratic_form(x, *theta)


@_logprob.register(GaussianFieldRV)
def _field_logp(op: GaussianFieldRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    (value,), (_, _, mu, tau, *theta), precision = values, inputs, op.precision
    normaliser = log_normaliser(precision, tau, *theta)
    logp = normaliser - tau * squares_of(op, value - mu, *theta) / 2
    is_valid = normaliser > -np.inf
    # The switch keeps -inf where the model's check_bounds is off, and where the value is NaN.
    logp = pt.switch(is_valid, logp, -np.inf)
    return check_parameters(logp, is_valid, msg=_requirements(precision))


@_support_point.register(GaussianFieldRV)
def _field_mean(op: GaussianFieldRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    # Not from rv's own shape, which may take a draw to find.
    batch = _batch_shape(op.precision, inputs[1], inputs[2:])
    return pt.full((*batch, *op.precision.shape), inputs[2])


class _FieldTransform(Transform):
    def __init__(self, precision: Precision) -> None:
        self.precision = precision


class Constrained(_FieldTransform):
    """Orthonormal coordinates of ``x − mu`` in the complement of the null space."""

    name = "constrained"

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return to_complement(self.precision.null_space, to_flat(self.precision, value - inputs[2]))

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return inputs[2] + to_field(
            self.precision, from_complement(self.precision.null_space, value)
        )

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return pt.zeros_like(value.sum(axis=-1))


class NonCentered(_FieldTransform):
    """The independent standard normals from which the field is drawn."""

    name = "noncentered"

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        _, _, mu, tau, *theta = inputs
        x = to_flat(self.precision, value - mu)
        return self.precision.whiten(x, *theta) * pt.sqrt(tau)[..., None]

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        _, _, mu, tau, *theta = inputs
        x = self.precision.colour(value, *theta) / pt.sqrt(tau)[..., None]
        return mu + to_field(self.precision, x)

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        _, _, _, tau, *theta = inputs
        normaliser = log_normaliser(self.precision, tau, *theta)
        jacobian = -normaliser - self.precision.rank * np.log(2 * np.pi) / 2
        return pt.switch(normaliser > -np.inf, jacobian, 0) + pt.zeros_like(value.sum(axis=-1))


@_default_transform.register(GaussianFieldRV)
def _field_transform(op: GaussianFieldRV, rv: TensorVariable) -> Transform | None:
    is_intrinsic = op.precision.null_space.dimension > 0
    return Constrained(op.precision) if is_intrinsic and op.constrained else None


def _requirements(precision: Precision) -> str:
    return f"{precision.name} needs a positive sigma or tau, and {precision.requirement}"


def reshape_end(x: TensorVariable, n_axes: int, shape: tuple[int, ...]) -> TensorVariable:
    """x with its last `n_axes` axes replaced by `shape`."""
    n_batch = x.ndim - n_axes
    reshaped = x.reshape((*tuple(x.shape)[:n_batch], *shape))
    return pt.specify_shape(reshaped, x.type.shape[:n_batch] + shape)
