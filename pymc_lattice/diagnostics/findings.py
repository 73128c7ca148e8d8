"""Puts the checks of residuals and of leave-one-out into words."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_lattice._messages import listing
from pymc_lattice.diagnostics.evaluation import (
    CannotCheck,
    ObservedModel,
    observed_variables,
    where_possible,
)
from pymc_lattice.diagnostics.leave_one_out.log_likelihood import pointwise, scored
from pymc_lattice.diagnostics.residuals.moran import residuals_of_each, side_by_side

_LEAST_P_VALUE, _PARETO_LIMIT = 0.025, 0.7
# A k on the limit is estimated this many standard errors above it in 5% of fits.
_CHANCE_ERRORS = 1.645
# The highest of many estimates pass the limit by chance, but only a few of them.
_CHANCE_COUNT, _CHANCE_SHARE = 2, 0.01
_LEAVE_ONE_OUT = "leave-one-out"


class Finding(NamedTuple):
    """One check. `passed` is None if it could not be made."""

    check: str
    passed: bool | None
    found: str
    advice: str = ""


def fit_findings(
    idata: Any, W: Any, model: pm.Model | None, var_name: str | None, areas: Any, random_seed: Any
) -> tuple[list[Finding], xr.Dataset | None]:
    """The findings that need the model, and the result of `residual_moran` if there is one."""
    findings, residuals = [Finding("residuals", None, "They need W and model.")], None
    if model is None:
        return [*findings, Finding(_LEAVE_ONE_OUT, None, "It needs model.")], None
    try:
        variables = observed_variables(model, var_name)
    except CannotCheck as error:
        return [Finding(check, None, str(error)) for check in ("residuals", _LEAVE_ONE_OUT)], None
    if W is not None:
        try:
            found, skipped = residuals_of_each(variables, idata, W, areas, random_seed)
        except CannotCheck as error:
            findings = [Finding("residuals", None, str(error))]
        else:
            # Each variable gets an equal share of the rate of false alarms.
            least, residuals = _LEAST_P_VALUE / len(found), side_by_side(found, len(variables))
            findings = [
                _joined({x: check(part, least) for x, part in found.items()}, len(variables))
                for check in (_pattern, _spread)
            ]
            findings += [Finding("other residuals", None, skipped)] * bool(skipped)
    return [*findings, *_influences(variables, idata), *_potentials(model)], residuals


def _joined(parts: Mapping[ObservedModel, Finding], n_variables: int) -> Finding:
    """One finding for all the variables. It fails if any of them does."""
    first = next(iter(parts.values()))
    if n_variables == 1:
        return first
    outcomes = {part.passed for part in parts.values()}
    passed = False if False in outcomes else None if None in outcomes else True
    found = " ".join(f"{observed.name!r}: {part.found}" for observed, part in parts.items())
    advice = (f"{x.name!r}: {part.advice}" for x, part in parts.items() if not part.passed)
    return Finding(first.check, passed, found, " ".join(advice))


def _pattern(residuals: xr.Dataset, least: float) -> Finding:
    names = "calibrated_p_value", "observed", "replicated"
    p, own, new = (float(residuals[name].mean()) for name in names)
    found = f"Moran's I is {own:z.2f}, against {new:z.2f} in replicated data (p = {p:.3f})."
    advice = (
        "Neighbours are still alike. Add a spatial effect or a covariate, or check the graph's ids."
        if p < 0.5
        else "Neighbours differ more than the model allows. Add an independent effect, as BYM2 has."
    )
    return Finding("residual pattern", min(p, 1 - p) >= least, found, advice)


def _spread(residuals: xr.Dataset, least: float) -> Finding:
    share, p = (float(residuals[f"{kind}dispersion_p_value"]) for kind in ("", "calibrated_"))
    found = (
        f"Replicated data stray further than the real data in {share:.1%} of draws (p = {p:.3f})."
    )
    advice = (
        "The data vary more than the model allows. Add area effects, or use a likelihood with more "
        "spread, such as a negative binomial for counts."
        if p < 0.5
        else "The data vary less than the likelihood says. Check for smoothed or repeated values."
    )
    return Finding("residual spread", min(p, 1 - p) >= least, found, advice)


def _influences(variables: list[ObservedModel], idata: Any) -> list[Finding]:
    try:
        found, skipped = where_possible(lambda observed: _influence(observed, idata), variables)
    except CannotCheck as error:
        return [Finding(_LEAVE_ONE_OUT, None, str(error))]
    others = [Finding(f"other {_LEAVE_ONE_OUT}", None, skipped)] * bool(skipped)
    return [_joined(found, len(variables)), *others]


def _influence(observed: ObservedModel, idata: Any) -> Finding:
    values, draws, caveat = pointwise(observed, idata)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Estimated shape parameter")
        k = pd.Series(scored(draws, values).pareto_k.values.ravel(), observed.labels())
    # An observation that is all but certain has nearly equal weights, whatever their tail's shape.
    flat = values.values.reshape(-1, len(k))
    mean_share = np.exp(flat.min(axis=0) - flat).mean(axis=0)
    high = k[(k > _PARETO_LIMIT) & ~(mean_share > 0.5)].sort_values(ascending=False)
    found = f"Pareto k exceeds {_PARETO_LIMIT} for {len(high)} of {len(k)} observations"
    found += f": {k.index.name or 'position'} {listing(high.index)}." if len(high) else "."
    # Without its own effect integrated out, a high k says nothing against an observation.
    if caveat and len(high):
        return Finding(_LEAVE_ONE_OUT, None, found, caveat)
    passed = _could_be_chance(high.to_numpy(), *flat.shape)
    if passed and len(high):
        found += f" The highest, {high.max():.2f}, could be chance: more draws would tell."
    advice = (
        "Each is an outlier, or says much about its surroundings, as sparse points do. Check their "
        "data, and compare models by refitting with block_cv."
    )
    return Finding(_LEAVE_ONE_OUT, passed, found, advice)


def _could_be_chance(high: np.ndarray, n_draws: int, n_observations: int) -> bool:
    """Whether these k over the limit are few, and within the error of a fit to so short a tail."""
    tail_length = min(n_draws / 5, 3 * np.sqrt(n_draws))
    error = (1 + _PARETO_LIMIT) / np.sqrt(tail_length)
    are_few = len(high) <= max(_CHANCE_COUNT, _CHANCE_SHARE * n_observations)
    return are_few and bool((high <= _PARETO_LIMIT + _CHANCE_ERRORS * error).all())


def _potentials(model: pm.Model) -> list[Finding]:
    found = (
        f"{listing([potential.name for potential in model.potentials])} is taken as part of the "
        "prior. If it holds data or weights them, the checks of residuals do not apply: use "
        "pm.Censored or pm.CustomDist instead."
    )
    return [Finding("potentials", None, found)] * bool(model.potentials)
