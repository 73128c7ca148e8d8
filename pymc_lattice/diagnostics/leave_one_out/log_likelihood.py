"""Log-likelihoods on which leave-one-out works for spatial models."""

from collections.abc import Callable
from typing import Any, NamedTuple

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

from pymc_lattice._compat import groups_of, inference_result
from pymc_lattice._messages import listing, warn
from pymc_lattice.diagnostics.conditionals import Conditionals, conditional_logp
from pymc_lattice.diagnostics.densities import pointwise_logp
from pymc_lattice.diagnostics.draws import SAMPLE_DIMS, site_index
from pymc_lattice.diagnostics.evaluation import (
    CannotCheck,
    ObservedModel,
    Point,
    observed_variables,
    where_possible,
)
from pymc_lattice.diagnostics.leave_one_out.general import (
    GeneralIntegral,
    general_integrals,
    movable,
)
from pymc_lattice.diagnostics.leave_one_out.tuned import TunedIntegral
from pymc_lattice.distributions.core.random_variable import is_field
from pymc_lattice.model_reader.likelihood import read_likelihood

_N_PROBES, _N_TRIALS = 10, 40
_SPREAD = 1e-10
_TOLERABLE_SHARE_UNSETTLED = 0.01


class Pointwise(NamedTuple):
    """One variable's log-likelihood, the draws that it is for, and any warning that it needs."""

    values: xr.DataArray
    draws: xr.Dataset
    caveat: str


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
        One observed variable. By default, all, and each must have a density for each value.

    Returns
    -------
    DataTree or InferenceData
        ``posterior``, with the free variables; ``observed_data``; and ``log_likelihood``, whose
        variables have the attribute ``method``, which says what was done.

    Notes
    -----
    The integral is by quadrature. It covers fields and Normal vectors, under any likelihood that
    has a density for each observation. A constraint shifts other areas slightly, and their
    log-likelihood is approximated to second order in that shift. If a model's latent field cannot
    be integrated, the values are the plain log-likelihood, and a warning says so. Integrals that do
    not converge are refused.
    """
    variables = observed_variables(model, var_name)
    found, skipped = where_possible(lambda observed: pointwise(observed, idata), variables)
    if skipped:
        raise CannotCheck(
            f"{skipped} To score only a part of the data, name it in var_name=: "
            f"{listing(observed.name for observed in found)}."
        )
    for caveat in filter(None, (part.caveat for part in found.values())):
        warn(caveat)
    groups = {
        "posterior": next(iter(found.values())).draws,
        "log_likelihood": xr.Dataset({x.rv.name: part.values for x, part in found.items()}),
        "observed_data": xr.Dataset({x.rv.name: x.data() for x in found}),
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
        Several observed variables are scored together, one after another, along ``observation``.

    Examples
    --------
    >>> data, graph = pml.datasets.germany_oral()
    >>> with pml.models.disease_map(data, graph, cases="cases", expected="expected"):
    ...     score = pml.diagnostics.loo(pml.sample(random_seed=1))
    """
    groups = groups_of(with_log_likelihood(idata, model, var_name=var_name))
    if len(groups["log_likelihood"].data_vars) == 1:
        return az.loo(inference_result(groups), pointwise=True)
    return scored(groups["posterior"], _joined(groups["log_likelihood"]))


def scored(draws: xr.Dataset, values: xr.DataArray) -> Any:
    """Pointwise ``az.loo`` of one log-likelihood."""
    groups = {"posterior": draws, "log_likelihood": values.to_dataset()}
    return az.loo(inference_result(groups), pointwise=True)


def pointwise(observed: ObservedModel, idata: Any) -> Pointwise:
    """The log-likelihood of one variable, with as much integrated out as can be."""
    draws, caveat = observed.draws(idata), ""
    if is_field(observed.rv):
        values, method = _at_each(_conditional(observed), observed, draws), "conditional"
    else:
        integral = _best_integral(observed, draws)
        logp = plain_logp(observed) if integral is None else integral.log_likelihood
        values = _at_each(logp, observed, draws)
        names = [effect.rv.name for effect in integral.shift.effects] if integral else []
        method = f"integrated over {', '.join(names)}" if names else "plain"
        if names and isinstance(integral, GeneralIntegral):
            _require_convergence(observed, integral)
        caveat = "" if names else _about_plain(observed)
    # A value that no draw changes, as of an isolate with a fixed sigma, needs no weights. But
    # ArviZ cannot fit a tail to it, so it gets a negligible even spread.
    is_constant = np.ptp(values, axis=0) < _SPREAD
    values[:, is_constant] += np.linspace(-_SPREAD, _SPREAD, len(values))[:, None]
    return Pointwise(observed.labelled(values, draws).assign_attrs(method=method), draws, caveat)


def plain_logp(observed: ObservedModel) -> Callable[[Point], np.ndarray]:
    """Each observation's log-density, given all the unknowns."""
    function = observed.compile([pointwise_logp(observed).ravel()])
    return lambda point: function(point)[0]


def _joined(parts: xr.Dataset) -> xr.DataArray:
    """All variables along one dimension, with labels such as ``cases[37001]``."""
    columns, labels = [], []
    for name, part in parts.data_vars.items():
        columns.append(part.values.reshape(*part.shape[:2], -1))
        places = (x if isinstance(x, tuple) else (x,) for x in site_index(part))
        labels += [f"{name}[{', '.join(map(str, place))}]" for place in places]
    coords = {dim: parts.get_index(dim) for dim in SAMPLE_DIMS} | {"observation": labels}
    return xr.DataArray(np.concatenate(columns, axis=2), coords, list(coords), "observations")


def _conditional(observed: ObservedModel) -> Callable[[Point], np.ndarray]:
    conditionals = Conditionals(observed.rv)
    parameters = observed.compile(conditionals.expressions)

    def logp(point: Point) -> np.ndarray:
        pull, precision = conditionals.at(observed.y, parameters(point))
        return conditional_logp(pull / np.where(precision > 0, precision, 1), precision)

    return logp


def _best_integral(
    observed: ObservedModel, draws: xr.Dataset
) -> TunedIntegral | GeneralIntegral | None:
    probes, options = observed.probes(draws, _N_PROBES), list[TunedIntegral | GeneralIntegral]()
    if likelihood := read_likelihood(observed.rv, observed.y.shape):
        tuned = TunedIntegral(observed, likelihood, probes)
        taken = [effect.rv for effect in tuned.shift.effects]
        sizes = [observed.graph.size(rv) for rv in movable(observed) if rv not in taken]
        if tuned.n_areas >= min(max(sizes, default=0), observed.y.size):
            return tuned
        options += [tuned] * bool(taken)
    options += general_integrals(observed, probes)
    if len(options) < 2:
        return options[0] if options else None
    # All are valid. The one that varies least between draws has the steadiest weights.
    trials = observed.probes(draws, _N_TRIALS)
    return min(options, key=lambda x: np.var(list(map(x.log_likelihood, trials)), axis=0).sum())


def _at_each(function: Callable[[Point], Any], observed: ObservedModel, draws: Any) -> np.ndarray:
    row, count = np.dtype((float, (observed.y.size,))), observed.require_memory_for(draws)
    return np.fromiter(map(function, observed.points(draws)), row, count)


def _about_plain(observed: ObservedModel) -> str:
    if not (fields := [rv.name for rv in observed.graph.parents(observed.rv) if is_field(rv)]):
        return ""
    return (
        f"{listing(sorted(fields))} could not be integrated out of {observed.name!r}, so this is "
        "the plain log-likelihood, on which leave-one-out often fails. Check the Pareto k values, "
        "or refit with block_cv."
    )


def _require_convergence(observed: ObservedModel, integral: GeneralIntegral) -> None:
    share = integral.rule.n_unsettled / integral.rule.n_integrals
    if share > _TOLERABLE_SHARE_UNSETTLED:
        raise CannotCheck(
            f"{share:.0%} of the integrals for {observed.name!r} did not converge, since its "
            "likelihood has jumps or very narrow peaks. Score it by refitting, with block_cv."
        )
