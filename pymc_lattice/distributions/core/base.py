"""The base class of the Gaussian distributions: their shared arguments, checked at once."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims
from pytensor.tensor import TensorVariable

from pymc_lattice._compat import isfinite
from pymc_lattice._messages import warn
from pymc_lattice.distributions.core.arguments import (
    MODEL_KEYWORDS,
    as_flag,
    as_floats,
    as_parameter,
    as_tuple,
    fits,
    warn_of_idle_keywords,
)
from pymc_lattice.distributions.core.labels import check_labels, raster_dims, register_dims
from pymc_lattice.distributions.core.precision import Precision
from pymc_lattice.distributions.core.random_variable import GaussianFieldRV, NonCentered
from pymc_lattice.ops.constants import fixed_value, known_shape


class GaussianField(pm.Continuous):
    """A Gaussian field. A subclass's `dist` builds a `Precision` and calls `_from_precision`."""

    def __new__(
        cls,
        name: str,
        *args: Any,
        dims: Any = None,
        observed: Any = None,
        centered: bool = True,
        **kwargs: Any,
    ) -> TensorVariable:
        if not isinstance(name, str):
            raise TypeError(f"The first argument is the variable's name. Use {cls.__name__}.dist.")
        model = pm.modelcontext(None)
        options = {key: kwargs.pop(key) for key in MODEL_KEYWORDS if key in kwargs}
        rv = cls.dist(*args, **kwargs)
        op, dims, centered = rv.owner.op, convert_dims(dims), as_flag("centered", centered, True)
        warn_of_idle_keywords(options, observed)
        if observed is None:
            _check_transforms(op, options, centered)
        if not centered:
            if not op.constrained:
                raise ValueError(
                    "centered=False needs constrained=True: a free level has no scale."
                )
            if observed is None:
                options["default_transform"] = NonCentered(op.precision)
            else:
                warn("centered=False has no effect on an observed field. Leave it out.")
        if observed is not None:
            observed = _checked_observations(op.precision, observed)
            rv = _with_shape(rv, observed.shape, _shape_of(observed), "observed")
        if dims is not None:
            shape = register_dims(model, dims, op.precision.axes, known_shape(rv))
            if observed is None:
                rv = _with_shape(
                    rv, [model.dim_lengths[dim] for dim in dims], shape, f"dims {dims}"
                )
            elif shape != _shape_of(observed):
                raise ValueError(f"observed has shape {_shape_of(observed)}; dims give {shape}.")
        else:
            dims = raster_dims(model, name, op.precision.axes, rv)
        return _Built(name, rv, dims=dims, observed=observed, **options)

    @classmethod
    def _from_precision(
        cls,
        precision: Precision,
        *theta: Any,
        mu: Any = 0.0,
        sigma: Any = None,
        tau: Any = None,
        constrained: bool | None = None,
        shape: Any = None,
        size: Any = None,
        rng: Any = None,
    ) -> TensorVariable:
        """The field with precision ``tau · precision(θ)`` and mean mu.

        With ``constrained=None``, it has whatever constraints its null space gives.
        """
        is_proper = precision.null_space.dimension == 0
        if as_flag("constrained", constrained, False) and is_proper:
            raise ValueError(
                f"This {precision.name} field is proper and has no constraint, so it cannot take "
                "constrained=True. Leave that out. For a zero sum, use pml.ICAR or "
                "pml.Leroux(..., constrained=True), alone or as a factor of pml.Kronecker."
            )
        if sigma is not None and tau is not None:
            raise ValueError("Give sigma or tau, not both: tau is sigma**-2.")
        if shape is not None and size is not None:
            raise ValueError("Give shape or size, not both.")
        scale = as_parameter(tau if tau is not None else 1.0 if sigma is None else sigma)
        _require(scale > 0, f"{'sigma' if tau is None else 'tau'} must be positive", scale)
        if tau is None:
            scale = pt.switch(scale > 0, scale**-2, -1.0)
        value = fixed_value(scale)
        check_labels("mu", mu, precision.axes)
        params = [
            _checked_mean(precision, mu),
            scale if value is None else pt.as_tensor(value),
            *map(as_parameter, theta),
        ]
        _check_theta(precision, params[2:])
        is_constrained = as_flag("constrained", constrained, True) or is_proper
        rv = GaussianFieldRV.build(precision, is_constrained, *params, rng=rng)
        if size is not None:
            shape = (*as_tuple(size), *precision.shape)
        if shape is None:
            return rv
        shape = as_tuple(shape)
        lengths = tuple(None if (n := fixed_value(s)) is None else int(n) for s in shape)
        return _with_shape(rv, shape, lengths, "shape")


class _Built(pm.Distribution):
    """Lets PyMC register a random variable that already has its shape."""

    @classmethod
    def dist(cls, rv: TensorVariable, **kwargs: Any) -> TensorVariable:
        return rv


def _check_transforms(op: GaussianFieldRV, options: dict, centered: bool) -> None:
    """The default transform is what keeps a field constrained, or non-centred."""
    has_default, is_off = "default_transform" in options, options.get("transform", ...) is None
    is_replaced = is_off or (centered and has_default)
    if is_replaced and op.constrained and op.precision.null_space.dimension:
        raise ValueError(
            f"Without its default transform, this {op.precision.name} would be sampled without its "
            f"constraint. Leave out {'transform' if is_off else 'default_transform'}, or pass "
            "constrained=False."
        )
    if not centered and has_default:
        warn("default_transform has no effect with centered=False. Give only one of them.")
    if not centered and is_off:
        warn("centered=False has no effect with transform=None. Give only one of them.")


def _with_shape(rv: TensorVariable, shape: Any, lengths: Any, source: str) -> TensorVariable:
    """rv with this shape, whose entries are `lengths` as far as they are known."""
    precision, own = rv.owner.op.precision, known_shape(rv)
    n_batch = len(lengths) - len(precision.shape)
    if n_batch < 0 or not fits(precision.shape, lengths[n_batch:], stretch=False):
        raise ValueError(
            f"{source} gives shape {tuple(lengths)}, but a {precision.name} field on this lattice "
            f"has shape {precision.shape}. The sites must be the last axes, with one value each."
        )
    if own is not None and not fits(own, lengths):
        raise ValueError(
            f"The parameters make a batch of fields with shape {own}, but {source} gives "
            f"{tuple(lengths)}. Apart from mu, each parameter has one value per field, not per "
            "site."
        )
    if not n_batch:
        return rv
    # Not by PyMC's change_dist_size, which would replace a generator that the user gave.
    rng, _, *params = rv.owner.inputs
    return rv.owner.op.rebuild_rv(*params, size=tuple(shape)[:n_batch], rng=rng)


def _checked_mean(precision: Precision, mu: Any) -> TensorVariable:
    mu, ndim = pt.atleast_Nd(as_parameter(mu), n=len(precision.shape)), len(precision.shape)
    shape = known_shape(mu)
    if shape is not None and not fits(shape[-ndim:], precision.shape):
        raise ValueError(
            f"mu has shape {shape}, but a field has shape {precision.shape}. "
            "Give one mean, or one for each site."
        )
    _require(isfinite(mu), "mu must be finite", mu)
    return mu


def _check_theta(precision: Precision, theta: list[TensorVariable]) -> None:
    for (name, ndim), value in zip(precision.parameters.items(), theta, strict=True):
        if value.ndim < ndim:
            raise ValueError(f"{name} needs {ndim} or more axes, but has {value.ndim}.")
    message = f"{precision.name} needs {precision.requirement}"
    _require(precision.is_valid(*theta), message, *theta)
    if theta and all(fixed_value(value) is not None for value in theta):
        _require(isfinite(precision.log_determinant(*theta)), message, *theta)


def _require(condition: TensorVariable, message: str, *values: TensorVariable) -> None:
    """Refuse fixed parameters that fail. Random ones get a log-density of -inf instead."""
    holds = fixed_value(condition)
    if holds is not None and not holds.all():
        shown = [np.array2string(v, threshold=8) for v in map(fixed_value, values) if v is not None]
        raise ValueError(f"{message}, but got {', '.join(shown)}.")


def _checked_observations(precision: Precision, observed: Any) -> Any:
    check_labels("observed", observed, precision.axes)
    if isinstance(observed, TensorVariable):
        return observed
    observed = as_floats(observed)
    if precision.null_space.dimension and np.isnan(observed).any():
        raise ValueError(
            f"An observed {precision.name} cannot have missing values, since they may leave it "
            "improper. Make the field latent, and observe it through pm.Normal."
        )
    return observed


def _shape_of(observed: Any) -> tuple[int | None, ...]:
    if isinstance(observed, TensorVariable):
        return known_shape(observed) or observed.type.shape
    return observed.shape
