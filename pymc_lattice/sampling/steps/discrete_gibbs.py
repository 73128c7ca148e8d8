"""Compiled Gibbs sweeps of a latent autologistic field."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor
from pymc.logprob.utils import ParameterValueError
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.tensor import TensorVariable
from scipy import special

from pymc_lattice.distributions.discrete.auto_model import (
    auto_models,
    parameters_at_values,
    whole_of,
)
from pymc_lattice.ops.constants import PYTHON_MODE, current_value
from pymc_lattice.ops.sweeps import gibbs_sweeps, only_these, weighted_sweeps
from pymc_lattice.sampling.steps.site_terms import SEVERAL, site_terms

Point = dict[str, np.ndarray]


class DiscreteGibbsStep(BlockedStep):
    """Gibbs sweeps of latent `Autologistic` fields, and of the missing sites of observed ones.

    Each observation may depend on one site, through elementwise operations, ``vector[z]`` or
    ``z[index]``. A site may have any number of observations. `pml.sample` chooses this step where
    it is needed.

    Parameters
    ----------
    vars : list of variables, optional
        By default, all of those.
    sweeps : int, default 10
        The number of sweeps between stored draws.
    model, rng, initial_point, compile_kwargs
        As for PyMC's step methods.

    Examples
    --------
    >>> with pm.Model():
    ...     z = pml.Autologistic("z", pml.Grid((8, 8)), alpha=-2.0, beta=1.0)
    ...     y = pm.Normal("y", z, 0.7, observed=np.eye(8))
    ...     step = pml.DiscreteGibbsStep()
    """

    name = "discrete_gibbs"
    stats_dtypes_shapes: ClassVar[dict] = {"share_changed": (np.float64, [])}
    _state_class = StepMethodState

    def __init__(
        self,
        vars: Any = None,
        *,
        sweeps: int = 10,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        if not isinstance(sweeps, int | np.integer) or sweeps < 1:
            raise ValueError(f"sweeps must be a positive integer, not {sweeps!r}.")
        latent = latent_autologistic_variables(model)
        self.vars = latent if vars is None else get_value_vars_from_user_vars(vars, model)
        if not self.vars or not set(self.vars) <= set(latent):
            raise ValueError(
                f"DiscreteGibbsStep samples latent Autologistic fields, and the model's are "
                f"{latent}. Leave other variables to other steps."
            )
        point = model.initial_point() if initial_point is None else initial_point
        self._fields = [_LatentField(model, v, point, compile_kwargs or {}) for v in self.vars]
        self.sweeps, self.rng = sweeps, get_random_generator(rng)

    def step(self, point: Point) -> tuple[Point, list[dict]]:
        """Sweep each field in turn."""
        new = dict(point)
        for field in self._fields:
            new[field.name] = field.sweep(new, self.sweeps, self.rng)
        changed = np.mean([np.mean(new[v.name] != point[v.name]) for v in self.vars])
        return new, [{"share_changed": changed}]


def latent_autologistic_variables(model: pm.Model) -> list[TensorVariable]:
    """The value variables that `DiscreteGibbsStep` can sample."""
    fields = [rv for rv in auto_models(model.free_RVs) if not rv.owner.op.field.is_poisson]
    return [model.rvs_to_values[rv] for rv in model.free_RVs if whole_of(rv) in fields]


class _LatentField:
    """A field or its missing sites, and the rest of the log-density by site and value."""

    def __init__(
        self, model: pm.Model, z: TensorVariable, point: Point, compile_kwargs: dict[str, Any]
    ) -> None:
        rv, inputs = model.values_to_rvs[z], model.value_vars
        self.name, self.field = z.name, whole_of(rv).owner.op.field
        #: With a row for each field of a batch: any data, and the sites that are sampled.
        self._data, self._is_free = (
            x.reshape(-1, self.field.n) for x in _data_and_gaps(model, rv, point[z.name].shape)
        )
        self._free_sites = [only_these(self.field.sites, row) for row in self._is_free]
        self._names = [v.name for v in inputs]
        others = [v for v in model.basic_RVs + model.potentials if v.owner is not rv.owner]
        pairs = site_terms(model.logp(others, sum=False) if others else [], z, inputs)
        terms, sites = [term for term, _ in pairs], [site for _, site in pairs]
        find_sites = pytensor.function(inputs, sites, mode=PYTHON_MODE, on_unused_input="ignore")
        with np.errstate(all="ignore"):
            self._sites = [np.ravel(found) for found in find_sites(*map(point.get, self._names))]
        if any((found == SEVERAL).any() for found in self._sites):
            raise ValueError(
                f"DiscreteGibbsStep needs each term of the likelihood to depend on one site of "
                f"{z.name!r}, through elementwise operations, vector[z] or z[index]. Rewrite the "
                "model in that way, or sample with pm.sample, which uses pm.Metropolis."
            )
        # Compiled by PyTensor, since PyMC would spread one site's invalid parameter to all.
        self._evaluate = pytensor.function(
            inputs,
            [*parameters_at_values(model, whole_of(rv)), *terms],
            on_unused_input="ignore",
            **compile_kwargs,
        )
        n, k = self.field.trials[:, None], np.arange(max(self.field.trials.max(), 1) + 1)
        self._log_choose = -special.gammaln(k + 1) - special.gammaln(np.maximum(n - k + 1, 0))

    def sweep(self, point: Point, sweeps: int, rng: np.random.Generator) -> np.ndarray:
        """The field after `sweeps` sweeps."""
        old, z = point[self.name], self._data.copy()
        z[self._is_free] = old.ravel()
        if ((z < 0) | (z > self.field.trials)).any():
            raise ValueError(f"{self.name!r} starts outside its support. Correct its initval.")
        log_weights, beta = self._log_weights(point)
        for row, sites, weights, b in zip(z, self._free_sites, log_weights, beta, strict=True):
            key, b = rng.integers(2**64, dtype=np.uint64), b.copy()
            if sites.binary_degree:
                gibbs_sweeps(sites, weights[1] - weights[0], b, key, sweeps, row)
            else:
                weighted_sweeps(sites, weights.T.copy(), b, key, sweeps, row)
        return z[self._is_free].reshape(old.shape).astype(old.dtype)

    def _log_weights(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """All terms but the interaction, by field, value and site; and each field's beta."""
        old, trials = point[self.name], np.broadcast_to(self.field.trials, self._data.shape)
        trials, layers = trials[self._is_free].reshape(old.shape), []
        for k, log_choose in enumerate(self._log_choose.T):
            level = np.minimum(k, trials).astype(old.dtype)
            try:
                alpha, beta, *terms = self._evaluate(
                    *(level if name == self.name else point[name] for name in self._names)
                )
            except ParameterValueError as error:
                raise ValueError(
                    f"Where {self.name!r} is {k}, the likelihood has invalid parameters. "
                    "DiscreteGibbsStep needs them to be valid at every value of the field."
                ) from error
            layer = k * alpha + log_choose
            for term, sites in zip(terms, self._sites, strict=True):
                layer[self._is_free] += np.bincount(sites, np.ravel(term), old.size)
            layers.append(layer)
        log_weights = np.stack(layers, axis=1)
        if not np.isfinite(log_weights.max(axis=1)).all():
            raise ValueError(
                f"A site of {self.name!r} has no possible value, or a log-density of NaN. Check "
                "the data and the other variables' initial values."
            )
        return log_weights, beta


def _data_and_gaps(
    model: pm.Model, rv: TensorVariable, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Of a whole field. A latent one, which has this shape, is all gaps."""
    if whole_of(rv) is rv:
        return np.zeros(shape, np.int32), np.ones(shape, bool)
    is_missing = current_value(rv.owner.inputs[1])
    data = np.zeros(is_missing.shape, np.int32)
    data[~is_missing] = current_value(model.rvs_to_values[rv.owner.outputs[0]])
    return data, is_missing
