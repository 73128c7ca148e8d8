"""Log-likelihoods on which leave-one-out works for spatial models."""

from collections.abc import Callable
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr
from pymc.logprob.basic import transformed_conditional_logp
from pymc.pytensorf import compile as compile_pymc
from pytensor.graph import Variable

from pymc_lattice._compat import inference_result
from pymc_lattice._messages import listing, warn
from pymc_lattice.diagnostics.conditionals import Conditionals, conditional_logp
from pymc_lattice.diagnostics.evaluation import ObservedModel, Point
from pymc_lattice.diagnostics.leave_one_out.own_effects import OwnEffects
from pymc_lattice.distributions.core.random_variable import is_field
from pymc_lattice.reading.likelihood import read_likelihood

_N_PROBES = 5
_SPREAD = 1e-10


def with_log_likelihood(
    idata: Any, model: pm.Model | None = None, *, var_name: str | None = None
) -> Any:
    """A new result whose ``log_likelihood`` suits ``az.loo`` and ``az.compare``.

    For an observed Gaussian field, it holds the density of each site given the others. For latent
    effects, it holds that of each observation with its own area's effects integrated out.

    Parameters
    ----------
    idata : DataTree or InferenceData
        With draws of every free variable. It is not changed.
    model : pymc.Model, optional
        The model that was sampled.
    var_name : str, optional
        The observed variable, if there are several.

    Returns
    -------
    DataTree or InferenceData
        ``posterior``, with the free variables; ``observed_data``; and ``log_likelihood``, whose
        variable has the attribute ``method``, which says what was done.

    Notes
    -----
    The integral is by quadrature. It covers fields and Normal vectors in the linear predictor of a
    Poisson, binomial, Bernoulli, negative binomial or Normal likelihood. A constraint shifts
    other areas slightly, and their log-likelihood is approximated to second order in that shift.
    If a model's latent field cannot be integrated, there is a warning.
    """
    observed = ObservedModel(model, var_name)
    draws = observed.draws(idata)
    if is_field(observed.rv):
        values, method = _at_each(_conditional(observed), observed, draws), "conditional"
    else:
        values, integrated = _integrated(observed, draws)
        method = f"integrated over {', '.join(integrated)}" if integrated else "plain"
        _warn_if_plain(observed, integrated)
    # A value that no draw changes, as of an isolate with a fixed sigma, needs no weights. But
    # ArviZ cannot fit a tail to it, so it gets a negligible even spread.
    values[:, np.ptp(values, axis=0) < _SPREAD] += np.linspace(-_SPREAD, _SPREAD, len(values))[
        :, None
    ]
    groups = {
        "posterior": draws,
        "log_likelihood": observed.labelled(values, draws).assign_attrs(method=method).to_dataset(),
        "observed_data": observed.data().to_dataset(),
    }
    return inference_result(groups)


def loo(idata: Any, model: pm.Model | None = None, *, var_name: str | None = None) -> Any:
    """Pointwise ``az.loo`` of `with_log_likelihood`. ``az.compare`` takes a dict of these.

    Parameters
    ----------
    idata, model, var_name
        As in `with_log_likelihood`.

    Returns
    -------
    arviz.ELPDData

    Examples
    --------
    >>> data, graph = pml.datasets.germany_oral()
    >>> with pml.models.disease_map(data, graph, cases="cases", expected="expected"):
    ...     score = pml.diagnostics.loo(pml.sample(random_seed=1))
    """
    return az.loo(with_log_likelihood(idata, model, var_name=var_name), pointwise=True)


def symbolic_logp(model: pm.Model, rv: Variable, inputs: dict[Variable, Variable]) -> Variable:
    """rv's log-density, with these inputs for random variables on their own scales."""
    values = model.rvs_to_values | inputs
    return transformed_conditional_logp([rv], rvs_to_values=values, rvs_to_transforms={})[0]


def plain_logp(observed: ObservedModel) -> Callable[[Point], np.ndarray]:
    """Each observation's log-density, given all the unknowns."""
    model, rv = observed.model, observed.rv
    inputs = {unknown: unknown.type() for unknown in observed.unknowns}
    logp = symbolic_logp(model, rv, inputs)
    if logp.ndim != observed.y.ndim:
        raise ValueError(
            f"{rv.name!r} has one density for several values, and is not a Gaussian field of this "
            "package, so its sites cannot be left out one at a time."
        )
    function = compile_pymc(list(inputs.values()), logp.ravel(), on_unused_input="ignore")
    return lambda point: function(*(point[unknown] for unknown in inputs))


def _conditional(observed: ObservedModel) -> Callable[[Point], np.ndarray]:
    conditionals = Conditionals(observed.rv)
    parameters = observed.compile(conditionals.expressions)

    def logp(point: Point) -> np.ndarray:
        pull, precision = conditionals.at(observed.y, parameters(point))
        return conditional_logp(pull / np.where(precision > 0, precision, 1), precision)

    return logp


def _integrated(observed: ObservedModel, draws: xr.Dataset) -> tuple[np.ndarray, list[str]]:
    likelihood = read_likelihood(observed.rv, observed.y.shape)
    if likelihood is None:
        return _at_each(plain_logp(observed), observed, draws), []
    some = draws.isel(draw=slice(None, None, 1 + draws.sizes["draw"] // _N_PROBES))
    own = OwnEffects(observed, likelihood, list(observed.points(some)))
    return _at_each(own.log_likelihood, observed, draws), [e.rv.name for e in own.effects]


def _at_each(function: Callable[[Point], Any], observed: ObservedModel, draws: Any) -> np.ndarray:
    row, count = np.dtype((float, (observed.y.size,))), observed.require_memory_for(draws)
    return np.fromiter(map(function, observed.points(draws)), row, count)


def _warn_if_plain(observed: ObservedModel, integrated: list[str]) -> None:
    fields = [rv.name for rv in observed.graph.parents(observed.rv) if is_field(rv)]
    if fields and not integrated:
        warn(
            f"{listing(sorted(fields))} could not be integrated out of {observed.rv.name!r}, so "
            "this is the plain log-likelihood, on which leave-one-out often fails. Check the "
            "Pareto k values, or refit with block_cv."
        )
