"""The base class of the discrete fields: their shared arguments, checked at once."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims
from pymc.logprob.transforms import LogOddsTransform, LogTransform
from pytensor.tensor import TensorVariable

from pymc_lattice._messages import quote
from pymc_lattice.distributions.core.arguments import (
    MODEL_KEYWORDS,
    as_flag,
    as_floats,
    as_parameter,
    as_tuple,
    fits,
    warn_of_idle_keywords,
)
from pymc_lattice.distributions.core.axes import per_axis
from pymc_lattice.distributions.core.labels import check_labels, raster_dims, register_dims
from pymc_lattice.distributions.discrete.auto_model import LIKELIHOODS, AutoModel, AutoModelRV
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.ops.constants import current_value, fixed_value, known_shape


class DiscreteField(pm.Discrete):
    """A discrete auto-model. A subclass's `dist` finds the trials and calls `_from_trials`."""

    def __new__(
        cls, name: str, *args: Any, dims: Any = None, observed: Any = None, **kwargs: Any
    ) -> TensorVariable:
        if not isinstance(name, str):
            raise TypeError(f"The first argument is the variable's name. Use {cls.__name__}.dist.")
        rv = cls.dist(*args, **{k: v for k, v in kwargs.items() if k not in MODEL_KEYWORDS})
        warn_of_idle_keywords(kwargs, observed)
        field, dims, largest = rv.owner.op.field, convert_dims(dims), 1.0
        if observed is not None:
            values = _checked_observations(field, observed)
            observed = observed if isinstance(observed, TensorVariable) else values
            largest = max(largest, values.max())
        elif field.likelihood == "pseudo":
            raise ValueError(
                "The pseudo-likelihood is not a distribution, so it needs observed data. For a "
                "latent field use likelihood='exact' or 'exchange'."
            )
        transform = pm.modelcontext(None).rvs_to_transforms.get(rv.owner.inputs[3])
        if field.is_poisson and isinstance(transform, LogTransform | LogOddsTransform):
            raise ValueError(
                "AutoPoisson needs beta <= 0, but its prior is positive: with a positive "
                "interaction the probabilities have an infinite sum. For inhibition, pass -beta."
            )
        if field.likelihood == "exact":
            alpha = fixed_value(rv.owner.inputs[2])
            field.require_recursion(np.log(largest) if alpha is None else float(alpha.max()))
        if dims is not None:
            shape = register_dims(pm.modelcontext(None), dims, field.axes, known_shape(rv))
            if observed is not None and shape != values.shape:
                raise ValueError(f"observed has shape {values.shape}; dims give {shape}.")
        else:
            data = observed.data if np.ma.isMaskedArray(observed) else observed
            whole = rv if observed is None else pt.as_tensor(data)
            dims = raster_dims(pm.modelcontext(None), name, field.axes, whole)
        return super().__new__(cls, name, *args, dims=dims, observed=observed, **kwargs)

    @classmethod
    def _from_trials(
        cls,
        lattice: Lattice,
        trials: np.ndarray,
        alpha: Any,
        beta: Any,
        likelihood: str,
        *,
        by_axis: bool = False,
        sweeps: int | None = None,
        shape: Any = None,
        size: Any = None,
        rng: Any = None,
    ) -> TensorVariable:
        """The field whose sites run from 0 to `trials`, which are infinite for Poisson counts."""
        if likelihood not in LIKELIHOODS:
            raise ValueError(f"likelihood must be one of {LIKELIHOODS}, not {likelihood!r}.")
        if sweeps is not None and not (isinstance(sweeps, int | np.integer) and sweeps > 0):
            raise ValueError(f"sweeps must be a positive integer or None, not {sweeps!r}.")
        if shape is not None and size is not None:
            raise ValueError("Give shape or size, not both.")
        if by_axis := as_flag("by_axis", by_axis, False):
            lattice, beta = per_axis("beta", beta, lattice)
        field = AutoModel(lattice, trials, likelihood, sweeps, by_axis)
        check_labels("alpha", alpha, field.axes)
        alpha, beta = pt.atleast_Nd(as_parameter(alpha), n=len(field.shape)), as_parameter(beta)
        _check_parameters(field, alpha, beta)
        if size is not None:
            shape = (*as_tuple(size), *field.shape)
        if shape is not None:
            shape = as_tuple(shape)
            _check_shape(field, shape, alpha, beta)
            size = shape[: -len(field.shape)] or None
        return AutoModelRV.build(field, alpha, beta, size=size, rng=rng)


def _check_parameters(field: AutoModel, alpha: TensorVariable, beta: TensorVariable) -> None:
    shape = known_shape(alpha)
    if shape is not None and not fits(shape[-len(field.shape) :], field.shape):
        raise ValueError(
            f"alpha has shape {shape}, but a field has shape {field.shape}. "
            "Give one value, or one for each site."
        )
    for name, parameter in ("alpha", alpha), ("beta", beta):
        if (value := fixed_value(parameter)) is not None and not np.isfinite(value).all():
            raise ValueError(f"{name} must be finite, but holds NaN or infinite values.")
    if field.is_poisson and (value := fixed_value(beta)) is not None and (value > 0).any():
        raise ValueError(
            f"AutoPoisson needs beta <= 0, but got {value.max():g}: with a positive interaction "
            "the probabilities have an infinite sum. For counts that cluster, use pm.Poisson "
            "with a latent pml.BYM2 effect, or pml.Autologistic with n trials."
        )


def _check_shape(
    field: AutoModel, shape: tuple[Any, ...], alpha: TensorVariable, beta: TensorVariable
) -> None:
    ndim = len(field.shape)
    lengths = tuple(int(current_value(pt.as_tensor(length))) for length in shape)
    if lengths[-ndim:] != field.shape:
        raise ValueError(
            f"The shape, dims or data give shape {lengths}, but a field on this lattice has "
            f"shape {field.shape}. The sites must be the last axes, with one value each."
        )
    for batch in (
        (known_shape(alpha) or ())[:-ndim],
        (known_shape(field.couplings(beta)) or ())[:-1],
    ):
        if not fits(batch, lengths[:-ndim]):
            raise ValueError(
                f"The parameters make a batch of {batch} fields, which does not fit shape "
                f"{lengths}. beta has one value per field, not per site. For one for each axis of "
                "a grid, pass by_axis=True."
            )


def _checked_observations(field: AutoModel, observed: Any) -> np.ndarray:
    check_labels("observed", observed, field.axes)
    values = as_floats(observed)
    if values.shape[-len(field.shape) :] != field.shape:
        raise ValueError(
            f"observed has shape {values.shape}, but a field on this lattice has shape "
            f"{field.shape}. The sites must be the last axes, with one value each."
        )
    if (is_missing := np.isnan(values)).any():
        _require_imputable(field, observed, is_missing)
    values = np.where(is_missing, 0, values)
    flat = values.reshape(-1, field.n)
    is_count = np.isfinite(flat) & (flat >= 0) & (flat == np.floor(flat))
    if len(bad := np.argwhere(~is_count | (flat > field.trials))):
        row, site = bad[0]
        support = "0 upwards" if field.is_poisson else f"0 to n = {field.trials[site]:.0f}"
        where = field.lattice.ids[site]
        if len(field.shape) > 1:
            where = tuple(map(int, np.unravel_index(site, field.shape)))
        raise ValueError(
            f"observed is outside the support: site {quote(where)} holds {flat[row, site]:g} "
            f"({len(bad)} such values). Recode the data as whole numbers from {support}."
        )
    counts = values.astype(np.int64)
    return np.ma.masked_array(counts, is_missing) if is_missing.any() else counts


def _require_imputable(field: AutoModel, observed: Any, is_missing: np.ndarray) -> None:
    if field.is_poisson:
        raise ValueError(
            "An observed AutoPoisson cannot have missing values. Leave those sites out of the "
            "lattice, or make the field latent and observe it at the others."
        )
    if field.likelihood == "pseudo":
        raise ValueError(
            "The pseudo-likelihood is not a distribution, so it cannot fill in missing values. "
            "Use likelihood='exchange' or 'exact'."
        )
    if isinstance(observed, TensorVariable):
        raise ValueError("A tensor cannot have missing values. Give observed as an array.")
    if is_missing.all():
        raise ValueError("observed has only missing values. For a latent field, leave it out.")
