"""A prior over the valid coefficients of an auto-normal field whose axes differ."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_lattice._compat import standard_normal
from pymc_lattice.distributions.core.arguments import as_tuple, warn_of_idle_keywords
from pymc_lattice.lattice.grid import Grid
from pymc_lattice.ops.constants import fixed_value

_NEWTON_STEPS = 8


class AutoNormalCoefficients(pm.Continuous):
    r"""A uniform prior over the valid `phi` of an `AutoNormal`, with one for each axis of a grid.

    Its support is :math:`\sum_a \lambda_a |\phi_a| < 1`, where :math:`\lambda_a` is
    :math:`2 \cos(\pi / (n_a + 1))` for an axis of :math:`n_a` sites, and 2 on a torus. That is the
    whole valid region, except on a masked grid or a torus with an odd side, whose region is a
    little larger. Samplers move coordinates in which its bound is infinitely far away.

    Parameters
    ----------
    grid : Grid
        That of the field. It is of order 1.

    Examples
    --------
    >>> grid = pml.Grid((20, 25))
    >>> with pm.Model():
    ...     field = pml.AutoNormal("field", grid, pml.AutoNormalCoefficients("phi", grid))
    """

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> TensorVariable:
        warn_of_idle_keywords(kwargs, kwargs.get("observed"))
        return super().__new__(cls, name, *args, **kwargs)

    @classmethod
    def dist(cls, grid: Grid, **kwargs: Any) -> TensorVariable:
        if not isinstance(grid, Grid) or grid.order != 1 or min(grid.shape) < 2:
            raise ValueError(
                "AutoNormalCoefficients needs a pml.Grid of order 1, with at least two sites along "
                "each axis. For a single phi, use pm.Uniform within AutoNormal's limits."
            )
        if (shape := kwargs.get("shape")) is not None:
            length = fixed_value(as_tuple(shape)[-1])
            if length is not None and length != grid.ndim:
                raise ValueError(f"shape must end in the grid's {grid.ndim} axes, not {shape}.")
        angles = np.pi / (np.array(grid.shape) + 1) * (grid.boundary == "free")
        return super().dist([2 * np.cos(angles)], **kwargs)

    @classmethod
    def rv_op(cls, radii: Any, *, size: Any = None, rng: Any = None) -> TensorVariable:
        rng, size, radii = normalize_rng_param(rng), normalize_size_param(size), pt.as_tensor(radii)
        inputs, d = [rng.type(), size.type(), radii.type()], radii.type.shape[-1]
        batch = () if rv_size_is_none(size) else tuple(inputs[1])
        next_rng, z = standard_normal((*batch, d + 1, 2), inputs[0])
        # The squared lengths of normal pairs are exponential, so their shares are uniform.
        squares = (z**2).sum(axis=-1)
        shares = squares[..., :d] / squares.sum(axis=-1, keepdims=True)
        phi = pt.specify_shape(
            shares * pt.sign(z[..., :d, 0]) / inputs[2], (*[None] * len(batch), d)
        )
        return AutoNormalCoefficientsRV(inputs, [next_rng, phi])(rng, size, radii)


class AutoNormalCoefficientsRV(SymbolicRandomVariable):
    """The node's inputs are rng, size and the radii λ."""

    name = "AutoNormalCoefficients"
    extended_signature = "[rng],[size],(d)->[rng],(d)"
    _print_name = ("AutoNormalCoefficients", "\\operatorname{AutoNormalCoefficients}")

    def rebuild_rv(self, radii: Any, **kwargs: Any) -> TensorVariable:
        return AutoNormalCoefficients.rv_op(radii, **kwargs)


class VertexWeights(Transform):
    """``λ_a φ_a = sinh x_a / Σ_b cosh x_b``: the region's vertices, weighted by ``exp(±x_a)``.

    Unlike a map along rays, it is smooth where a coefficient changes its sign.
    """

    name = "free"
    ndim_supp = 1

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        # t = 1 / Σ cosh x solves Σ sqrt(t² + u²) = 1. Newton's method falls to it from a bound.
        u, d = value * inputs[2], inputs[2].type.shape[-1]
        t = pt.sqrt(1 - abs(u).sum(axis=-1, keepdims=True) ** 2) / d
        for _ in range(_NEWTON_STEPS):
            roots = pt.sqrt(t**2 + u**2)
            t -= (roots.sum(axis=-1, keepdims=True) - 1) / (t / roots).sum(axis=-1, keepdims=True)
        return pt.arcsinh(u / t)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return pt.tanh(value) * pt.special.softmax(_log_cosh(value), axis=-1) / inputs[2]

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        logs, d = _log_cosh(value), inputs[2].type.shape[-1]
        own = (logs - pt.log(inputs[2])).sum(axis=-1)
        return own + pt.logsumexp(-logs, axis=-1) - (d + 1) * pt.logsumexp(logs, axis=-1)


def _log_cosh(x: TensorVariable) -> TensorVariable:
    return pt.softplus(2 * x) - x - np.log(2)


@_logprob.register(AutoNormalCoefficientsRV)
def _logp(op: AutoNormalCoefficientsRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    radii = inputs[2]
    log_volume = pt.log(2 / radii).sum() - np.log(math.factorial(radii.type.shape[-1]))
    return pt.switch((radii * abs(values[0])).sum(axis=-1) < 1, -log_volume, -np.inf)


@_support_point.register(AutoNormalCoefficientsRV)
def _centre(op: AutoNormalCoefficientsRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    _, size, radii = inputs
    return pt.zeros((*(() if rv_size_is_none(size) else size), radii.type.shape[-1]))


@_default_transform.register(AutoNormalCoefficientsRV)
def _transform(op: AutoNormalCoefficientsRV, rv: TensorVariable) -> Transform:
    return VertexWeights()
