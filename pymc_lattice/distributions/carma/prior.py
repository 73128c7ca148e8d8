"""A prior over the valid coefficients of a CARMA field."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import convert_dims, rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param
from scipy import linalg

from pymc_lattice._compat import standard_normal
from pymc_lattice.distributions.core.arguments import as_parameter, warn_of_idle_keywords
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.ops.carma_gauge import Gauge
from pymc_lattice.ops.constants import fixed_value
from pymc_lattice.spectral.rational_form import (
    LARGEST_GAUGE,
    LEAST_MARGIN,
    SMALLEST_GAUGE,
    Polynomial,
    RationalForm,
)
from pymc_lattice.spectral.result import SpectralFit

_DEFAULT_SIGMA = 1.5
# A fit that lies on the bound starts this far inside it.
_STARTING_MARGIN = 1e-6


class CARMACoefficients(pm.Continuous):
    r"""A prior over all valid coefficients of CARMA(p, q). It returns the pair ``ar, ma``.

    A and B are the polynomials of the conditional autoregressive moving average field, `CARMA`.

    The coefficients of A are :math:`z \tanh(g) / g`, where z is normal and g is the largest value
    of :math:`2 \sum_u z_u \cos(u \cdot \lambda)`. So A's minimum is :math:`1 - \tanh g`, and every
    z is valid. B is built in the same way, independently. The density is normalised and the
    draws are exact. NUTS moves z, in which the bound of the valid set is infinitely far away.

    The model gets one vector, `name`, labelled ``ar(1,0)``, ``ar(0,1)``, ... along the dimension
    ``name_lag``, in the order of `pymc_lattice.spectral.free_lags`. `dist` returns that vector.

    Parameters
    ----------
    p, q : int
        The orders of A and B.
    ndim : int, default 2
        The number of axes of the grid.
    symmetry : {"none", "reflection", "complete"}
        Lags share a coefficient with their negatives only, with their reflections in each axis,
        or with all their reflections and permutations.
    sigma : tensor_like, default 1.5
        The root mean square of :math:`2 \sum_u z_u \cos(u \cdot \lambda)`, whatever the order.
        The default spreads the minimum from near 1 to about 1e-5. Small values favour white
        noise. Above about 2.5, some of the prior lies within rounding of the bound.
    start : SpectralFit, optional
        A likelihood fit of the same order and symmetry. Sampling starts there, in coordinates
        scaled by its standard errors and correlations. The prior is unchanged.

    Notes
    -----
    Where the data cannot tell A's or B's minimum from zero, the posterior of its logarithm follows
    the prior at small values and falls off sharply at larger ones. Sample with
    ``target_accept=0.95`` there, and give an unknown mean `CARMA.mean_prior`.

    Examples
    --------
    >>> with pm.Model():
    ...     ar, ma = pml.CARMACoefficients("theta", 1, 1, symmetry="complete")
    ...     x = pml.CARMA("x", pml.Grid((32, 32), boundary="torus"), ar=ar, ma=ma)
    """

    def __new__(  # type: ignore[misc]
        cls, name: str, p: int, q: int = 0, *, dims: Any = None, **kwargs: Any
    ) -> tuple[dict[Any, TensorVariable], dict[Any, TensorVariable]]:
        if not isinstance(name, str):
            raise TypeError(
                "The first argument is the variable's name. Use CARMACoefficients.dist."
            )
        warn_of_idle_keywords(kwargs, kwargs.get("observed"))
        form = _form(p, q, kwargs.get("ndim", 2), kwargs.get("symmetry", "none"))
        model, dims = pm.modelcontext(None), convert_dims(dims)
        is_batch = "shape" in kwargs or "size" in kwargs or np.ndim(kwargs.get("sigma", 1)) > 0
        if dims is None and not is_batch:
            dims = (f"{model.name_for(name)}_lag",)
        if dims is not None:
            # This adds the labels, or refuses a coordinate that has others.
            model.add_coord(dims[-1], form.labels)
        return by_lag(form, super().__new__(cls, name, p, q, dims=dims, **kwargs))

    @classmethod
    def dist(
        cls,
        p: int,
        q: int = 0,
        *,
        ndim: int = 2,
        symmetry: str = "none",
        sigma: Any = _DEFAULT_SIGMA,
        start: SpectralFit | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        form, sigma = _form(p, q, ndim, symmetry), as_parameter(sigma)
        value = fixed_value(sigma)
        if value is not None and not ((value > 0) & np.isfinite(value)).all():
            raise ValueError(f"sigma must be positive and finite, but is {value}.")
        if (shape := kwargs.get("shape")) is not None:
            length = fixed_value(tuple(shape)[-1] if np.iterable(shape) else shape)
            if length is not None and length != form.size:
                raise ValueError(f"shape must end in the {form.size} coefficients, not {shape}.")
        scales = _unit_scales(form) * (_DEFAULT_SIGMA if value is None else value.mean())
        if start is None:
            transform = FreeCoefficients(form, np.zeros(form.size), np.diag(scales))
        elif isinstance(start, SpectralFit) and list(start.information) == form.labels:
            if start.symmetry != symmetry:
                raise ValueError(f"start has symmetry {start.symmetry!r}, not {symmetry!r}.")
            transform = _round_the_fit(form, start, scales)
        else:
            raise ValueError(
                f"start must be the result of pml.spectral.fit(image, {p}, {q}, "
                f"symmetry={symmetry!r}) for an image of {ndim} axes, without a nugget."
            )
        return super().dist([sigma], free=transform, **kwargs)

    @classmethod
    def rv_op(
        cls, sigma: Any, *, free: "FreeCoefficients", size: Any = None, rng: Any = None
    ) -> Any:
        rng, size, form = normalize_rng_param(rng), normalize_size_param(size), free.form
        inputs = [rng.type(), size.type(), sigma.type()]
        batch = tuple(inputs[2].shape if rv_size_is_none(size) else inputs[1])
        next_rng, z = standard_normal((*batch, form.size), inputs[0])
        c = _from_free(form, z * inputs[2][..., None] * _unit_scales(form), LARGEST_GAUGE)
        op = CARMACoefficientsRV(inputs, [next_rng, c])
        op.free = free
        return op(rng, size, sigma)


class FreeCoefficients(Transform):
    """Coordinates w without bounds: ``z = centre + factor · w``."""

    name = "free"
    ndim_supp = 1

    def __init__(self, form: RationalForm, centre: Vector, factor: Vector) -> None:
        self.form, self.centre, self.factor = form, centre, factor

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return _times(np.linalg.inv(self.factor), _to_free(self.form, value)[0] - self.centre)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return _from_free(self.form, self.centre + _times(self.factor, value), np.inf)

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        # The same expression as in the density, so that the two cancel even near the bound.
        _, log_jacobian, is_valid = _to_free(self.form, self.backward(value))
        return pt.switch(is_valid, log_jacobian, 0) + np.linalg.slogdet(self.factor)[1]


class CARMACoefficientsRV(SymbolicRandomVariable):
    """A form's vector of coefficients. The node's inputs are rng, size and sigma."""

    name = "CARMACoefficients"
    extended_signature = "[rng],[size],()->[rng],(k)"
    _print_name = ("CARMACoefficients", "\\operatorname{CARMACoefficients}")
    free: FreeCoefficients

    def rebuild_rv(self, sigma: Any, **kwargs: Any) -> TensorVariable:
        return CARMACoefficients.rv_op(sigma, free=self.free, **kwargs)


@_logprob.register(CARMACoefficientsRV)
def _logp(op: CARMACoefficientsRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    form, sigma = op.free.form, inputs[2]
    z, log_jacobian, is_valid = _to_free(form, values[0])
    scales = sigma[..., None] * _unit_scales(form)
    normal = -((z / scales) ** 2 / 2 + pt.log(scales) + np.log(2 * np.pi) / 2).sum(axis=-1)
    logp = pt.switch(is_valid, normal - log_jacobian, -np.inf)
    return check_parameters(logp, sigma > 0, msg="sigma > 0")


@_support_point.register(CARMACoefficientsRV)
def _start(op: CARMACoefficientsRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    _, size, sigma = inputs
    free, batch = op.free, tuple(sigma.shape if rv_size_is_none(size) else size)
    c = np.concatenate([P.from_free(free.centre[P.part]) for P in free.form.polynomials])
    return pt.full((*batch, len(c)), c)


@_default_transform.register(CARMACoefficientsRV)
def _transform(op: CARMACoefficientsRV, rv: TensorVariable) -> Transform:
    return op.free


def by_lag(form: RationalForm, vector: TensorVariable) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """`ar` and `ma`, whose entries `CARMA` knows as those of one vector."""
    entries = [vector[..., j] for j in range(form.size)]
    for j, entry in enumerate(entries):
        entry.tag.coefficient_position = j
    return form.terms(entries)


def _form(p: int, q: int, ndim: int, symmetry: str) -> RationalForm:
    form = RationalForm.of_order(p, q, ndim, symmetry)
    if not form.size:
        raise ValueError("CARMA(0, 0) is white noise and has no coefficients. Raise p or q.")
    return form


def _unit_scales(form: RationalForm) -> Vector:
    """Standard deviations of z that give each polynomial's waves a mean square of 1 in all."""
    return (
        np.array([2 * len(lags) * P.size for P in form.polynomials for lags in P.classes]) ** -0.5
    )


def _round_the_fit(form: RationalForm, fit: SpectralFit, scales: Vector) -> FreeCoefficients:
    """Coordinates in which the posterior is roughly standard normal."""
    c, centres, blocks = form.vector(fit.spectrum.ar, fit.spectrum.ma), [], []
    for P in form.polynomials:
        inside = c[P.part] / max(P.gauge(c[P.part])[0] / (1 - _STARTING_MARGIN), 1)
        centres.append(P.to_free(inside))
        blocks.append(P.free_jacobian(centres[-1]))
    J = linalg.block_diag(*blocks)
    precision = J.T @ fit.information.to_numpy() @ J + np.diag(scales**-2)
    values, vectors = np.linalg.eigh(precision)
    root = vectors / np.sqrt(np.maximum(values, scales.max() ** -2)) @ vectors.T
    return FreeCoefficients(form, np.concatenate(centres), root)


def _from_free(form: RationalForm, z: TensorVariable, largest_gauge: float) -> TensorVariable:
    parts = []
    for P in form.polynomials:
        g = _positive_gauge(P, z)[..., None]
        parts.append(z[..., P.part] * pt.tanh(pt.minimum(g, largest_gauge)) / g)
    return _joined(parts, form.size)


def _to_free(form: RationalForm, c: TensorVariable) -> tuple[TensorVariable, ...]:
    """z, the log-determinant of the derivative of c by z, and whether c is valid."""
    parts, log_jacobian, is_valid = [], 0.0, pt.as_tensor(np.True_)
    for P in form.polynomials:
        g = _positive_gauge(P, c)
        stretch = pt.arctanh(g) / g
        parts.append(c[..., P.part] * stretch[..., None])
        log_jacobian += pt.log1p(-g) + pt.log1p(g) - (P.size - 1) * pt.log(stretch)
        is_valid &= 1 - g > LEAST_MARGIN
    return _joined(parts, form.size), log_jacobian, is_valid


def _positive_gauge(P: Polynomial, vector: TensorVariable) -> TensorVariable:
    g = Gauge(P)(vector[..., P.part])
    # The gradient of pt.maximum has a boolean factor, on which the C back end's BLAS rewrite fails.
    return pt.switch(g < SMALLEST_GAUGE, SMALLEST_GAUGE, g)


def _joined(parts: list[TensorVariable], length: int) -> TensorVariable:
    joined = pt.concatenate(parts, axis=-1)
    return pt.specify_shape(joined, (*joined.type.shape[:-1], length))


def _times(matrix: Vector, x: TensorVariable) -> TensorVariable:
    return (x[..., None, :] * matrix).sum(axis=-1)
