"""A model's default priors, and the user's replacements."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import MeasurableOp
from pytensor.tensor import TensorVariable

from pymc_lattice._messages import listing
from pymc_lattice.ops.constants import known_shape

_INTERCEPT_SD = 5.0


class Priors:
    """Adds the parameters `names` to the current model, with the `chosen` priors if given."""

    def __init__(self, chosen: Mapping[str, Any] | None, names: Sequence[str]) -> None:
        self._chosen = dict(chosen or {})
        if unknown := [name for name in self._chosen if name not in names]:
            raise ValueError(
                f"This model has no parameter {listing(unknown)}. Its priors are {listing(names)}."
            )

    def __contains__(self, name: str) -> bool:
        return name in self._chosen

    def bounded(self, name: str, default: TensorVariable) -> TensorVariable:
        """A scalar parameter that cannot take every real value."""
        parameter = _register(name, self._chosen.get(name, default))
        if pm.modelcontext(None).rvs_to_transforms.get(parameter, "fixed") is None:
            raise ValueError(
                f"The prior for {name!r} must be continuous and keep to its range. Use one such "
                "as pm.HalfNormal.dist for a scale, or pm.Beta.dist for a share."
            )
        return parameter

    def coefficients(self, X: NDArray[np.float64]) -> tuple[TensorVariable, TensorVariable | None]:
        """The intercept, and the slopes of the columns of X if it has any.

        The defaults are set on standardised covariates, so that neither the posterior nor the
        sampler's starting point depends on their units or origins.
        """
        beta = None
        if "beta" in self:
            beta = _register("beta", self._chosen["beta"], X.shape[1])
        elif X.shape[1]:
            per_sd = pm.Normal("beta_per_sd", dims="covariate")
            beta = pm.Deterministic("beta", per_sd / X.std(axis=0), dims="covariate")
        if "intercept" in self:
            return _register("intercept", self._chosen["intercept"]), beta
        if beta is None:
            return pm.Normal("intercept", 0, _INTERCEPT_SD), None
        at_mean = pm.Normal("intercept_at_mean", 0, _INTERCEPT_SD)
        return pm.Deterministic("intercept", at_mean - (X.mean(axis=0) * beta).sum()), beta


def _register(name: str, prior: Any, n_covariates: int | None = None) -> TensorVariable:
    shape = () if n_covariates is None else (n_covariates,)
    if isinstance(prior, Real) and np.isfinite(float(prior)):
        return pt.as_tensor(np.full(shape, float(prior)))
    op = getattr(getattr(prior, "owner", None), "op", None)
    if not isinstance(op, MeasurableOp) or prior.name is not None:
        raise TypeError(
            f"The prior for {name!r} must be an unnamed distribution, such as "
            "pm.HalfNormal.dist(1), or a number to fix it at."
        )
    if known_shape(prior) not in ((), shape):
        raise ValueError(f"The prior for {name!r} has shape {known_shape(prior)}, not {shape}.")
    # Resizing makes a new variable, so one prior can serve several parameters and models.
    variable = change_dist_size(prior, shape[: len(shape) - op.ndim_supp])
    return pm.modelcontext(None).register_rv(variable, name, dims="covariate" if shape else None)
