"""A model's default priors, and the user's replacements."""

import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.abstract import MeasurableOp
from pytensor.tensor import TensorVariable

from pymc_lattice._messages import listing
from pymc_lattice.models.tables.spelling import did_you_mean
from pymc_lattice.ops.constants import known_shape

INTERCEPT_SD = 5.0


class Default(NamedTuple):
    """A PyMC distribution, and its arguments by position."""

    distribution: Any
    arguments: tuple[float, ...]

    def __str__(self) -> str:
        return f"{self.distribution.__name__}({', '.join(f'{x:.3g}' for x in self.arguments)})"


class Priors:
    """Adds parameters to the current model, with the `chosen` priors where there are any."""

    def __init__(self, chosen: Mapping[str, Any] | None) -> None:
        if not isinstance(chosen, Mapping | list | tuple | None):
            raise TypeError("priors must be a dict, as in {'intercept': pm.Normal.dist(0, 1)}.")
        self._chosen, self._keys = dict(chosen or {}), list[str]()
        #: Each prior in words.
        self.described: dict[str, str] = {}

    def bounded(self, name: str, default: Default) -> TensorVariable:
        """A scalar that cannot take every real value. A sigma may be given as a tau."""
        tau = re.sub("sigma$", "tau", name)
        self._refuse_both(name, tau)
        key = tau if tau in self._chosen else name
        parameter = self.real(key, default)
        self._keys += [name, tau]
        if pm.modelcontext(None).rvs_to_transforms.get(parameter, "fixed") is None:
            raise ValueError(
                f"The prior for {key!r} must be continuous and keep to its range. Use one such "
                "as pm.HalfNormal.dist for a scale, or pm.Beta.dist for a share."
            )
        value = self._chosen.get(key)
        if name != tau and isinstance(value, Real) and value <= 0:
            raise ValueError(f"{key} must be positive, but got {value}.")
        if key == name:
            return parameter
        if isinstance(value, Real):
            return pt.as_tensor(np.float64(value) ** -0.5)
        return pm.Deterministic(name, parameter**-0.5)

    def real(self, name: str, default: Default) -> TensorVariable:
        """A scalar."""
        self._keys.append(name)
        if name in self._chosen:
            return self._given(name)
        self.described[name] = str(default)
        return default.distribution(name, *default.arguments)

    def slopes(
        self, labels: Sequence[Any], units: NDArray[np.float64], sd: NDArray[np.float64]
    ) -> TensorVariable:
        """The coefficients. By default each has this `sd` for a change of its unit.

        So neither the posterior nor the sampler's starting point depends on a covariate's scale.
        """
        keys = [f"beta[{label}]" for label in labels]
        self._keys += ["beta", *keys]
        for key in keys:
            self._refuse_both("beta", key)
        if "beta" in self._chosen:
            return self._given("beta", len(labels))
        is_default = np.array([key not in self._chosen for key in keys])
        for key, spread in zip(keys, sd / units, strict=True):
            self.described[key] = str(Default(pm.Normal, (0, spread)))
        if is_default.all():
            per_sd = pm.Normal("beta_per_sd", 0, sd, dims="covariate")
            return pm.Deterministic("beta", per_sd / units, dims="covariate")
        beta = pt.zeros(len(keys))
        if is_default.any():
            per_sd = pm.Normal("beta_per_sd", 0, sd[is_default], shape=int(is_default.sum()))
            beta = beta[np.flatnonzero(is_default)].inc(per_sd / units[is_default])
        for k in np.flatnonzero(~is_default):
            beta = beta + np.eye(1, len(keys), k)[0] * self._given(keys[k])
        return pm.Deterministic("beta", beta, dims="covariate")

    def intercept(self, centre: Any, sd: float, shift: TensorVariable | None) -> TensorVariable:
        """By default it is Normal after adding `shift`, the covariates' mean effect."""
        self._keys.append("intercept")
        if "intercept" in self._chosen:
            return self._given("intercept")
        words = f"{centre:.3g}" if isinstance(centre, Real) else centre.name
        self.described["intercept"] = f"Normal({words}, {sd:.3g})"
        if shift is None:
            return pm.Normal("intercept", centre, sd)
        self.described["intercept"] += " at the mean of the covariates"
        return pm.Deterministic("intercept", pm.Normal("intercept_at_mean", centre, sd) - shift)

    def refuse_unused(self) -> None:
        """Call this when the model is complete."""
        if unknown := [name for name in self._chosen if name not in self._keys]:
            raise ValueError(
                f"This model has no parameter {listing(unknown)}. "
                f"{did_you_mean(unknown[0], self._keys)}"
                f"Its priors are {listing(dict.fromkeys(self._keys), 30)}."
            )

    def _refuse_both(self, first: str, second: str) -> None:
        if first != second and first in self._chosen and second in self._chosen:
            raise ValueError(f"Give a prior for {first!r} or for {second!r}, not both.")

    def _given(self, key: str, n_covariates: int | None = None) -> TensorVariable:
        prior, shape = self._chosen[key], () if n_covariates is None else (n_covariates,)
        if isinstance(prior, Real) and np.isfinite(float(prior)):
            self.described[key] = f"fixed at {float(prior):g}"
            return pt.as_tensor(np.full(shape, float(prior)))
        op = getattr(getattr(prior, "owner", None), "op", None)
        if not isinstance(op, MeasurableOp) or prior.name is not None:
            raise TypeError(
                f"The prior for {key!r} must be an unnamed distribution, such as "
                "pm.HalfNormal.dist(1), or a number to fix it at."
            )
        if known_shape(prior) not in ((), shape):
            raise ValueError(f"The prior for {key!r} has shape {known_shape(prior)}, not {shape}.")
        self.described[key] = f"{getattr(op, '_print_name', ['a prior'])[0]}, as given"
        # Resizing makes a new variable, so one prior can serve several parameters and models.
        variable = change_dist_size(prior, shape[: len(shape) - op.ndim_supp])
        name = re.sub("[/:]", "_", key)
        return pm.modelcontext(None).register_rv(
            variable, name, dims=("covariate",) if shape else None
        )
