"""How much the posterior depends on the priors and on the data, by power scaling."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from scipy import special

from pymc_lattice._messages import listing, warn
from pymc_lattice.diagnostics.draws import joint_draws, site_index, variable_names
from pymc_lattice.diagnostics.rows.observed import ObservedModel, observed_variables
from pymc_lattice.distributions.core.random_variable import is_field
from pymc_lattice.distributions.responses.residual_field import GapsRV
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.density import log_density
from pymc_lattice.model_reader.graph import ModelGraph, moved_inputs, op_name

# The step in the power and the threshold are those of Kallioinen and co-authors.
_POWER, _THRESHOLD = 1.01, 0.05
_MOST_VALUES, _N_SHIFTS = 100, 9
_LINEAR_OPS = ("Add", "Sub", "Neg", "Mul", "TrueDiv", "Sum", "CumOp", "Dot", "Cast", "Shape")


def sensitivity(
    idata: Any,
    model: pm.Model | None = None,
    *,
    var_names: Sequence[str] | None = None,
    priors: Sequence[str] | None = None,
) -> pd.DataFrame:
    """How far each parameter moves when the priors, or the likelihood, are raised to a power [1]_.

    Only the top-level priors are scaled. The density of a field or a random effect is part of the
    model, and scaling it would change the meaning of its standard deviation.

    Parameters
    ----------
    idata : DataTree or InferenceData
    model : pymc.Model, optional
        The model that was sampled.
    var_names : sequence of str, optional
        The variables to report. By default, the top-level ones, and those computed from them alone.
    priors : sequence of str, optional
        The free variables whose priors are scaled together. By default all but fields and vectors
        that have a random scale or mean, or over 100 values. Name one to see what it alone does.

    Returns
    -------
    DataFrame
        For each value: ``prior`` and ``likelihood``, the change in its distribution for each
        doubling of the power, as a cumulative Jensen–Shannon distance; ``noise``, the most that the
        second reaches by chance with these draws; and a ``diagnosis``, which is empty unless
        ``prior`` is 0.05 or more. The attribute ``priors`` lists those that were scaled.

    References
    ----------
    .. [1] Kallioinen, N., Paananen, T., Bürkner, P.-C. and Vehtari, A. (2024). Detecting and
       diagnosing prior and likelihood sensitivity with power-scaling. Statistics and Computing 34.

    Examples
    --------
    >>> data, graph = pml.datasets.germany_oral()
    >>> with pml.models.disease_map(data, graph, cases="cases", expected="expected"):
    ...     table = pml.diagnostics.sensitivity(pml.sample(random_seed=1))
    """
    first = observed_variables(model, None)[0]
    graph, top = first.graph, _top_level(first)
    if gaps := [rv.name for rv in first.unknowns if isinstance(rv.owner.op, GapsRV)]:
        raise ValueError(
            f"Without a nugget, the likelihood cannot be scaled apart from the prior of "
            f"{listing(gaps)}, the cells without data. Refit with other priors, and compare."
        )
    scaled = top if priors is None else _named(first, priors)
    if not scaled:
        raise ValueError("No top-level prior was found. Name the free variables in priors=.")
    if potentials := [potential.name for potential in first.model.potentials]:
        warn(
            f"{listing(potentials)} is not scaled, since a Potential may be a prior or data. To "
            "scale it, write it as a pm.CustomDist."
        )
    totals = [
        sum(log_density(graph, rv, rv).sum() for rv in scaled),
        sum(log_density(graph, rv).sum() for rv in first.model.observed_RVs),
    ]
    function = first.compile(totals)
    log_prior, log_likelihood = np.transpose(list(map(function, first.points(first.draws(idata)))))
    if var_names is None:
        stored, candidates = variable_names(idata), [*top, *first.model.deterministics]
        var_names = [
            var.name
            for var in candidates
            if var.name in stored
            and graph.sources(var) <= set(top)
            and graph.size(var) <= _MOST_VALUES
        ]
    names = [var_names] if isinstance(var_names, str) else list(var_names)
    draws, rows = joint_draws(idata, list({*names, *(rv.name for rv in first.unknowns)})), {}
    shifts = np.arange(1, _N_SHIFTS + 1) * len(log_likelihood) // (_N_SHIFTS + 1)
    logs = np.array([log_prior, log_likelihood, *(np.roll(log_likelihood, k) for k in shifts)])
    for name in names:
        columns = draws[name].values.reshape(len(log_prior), -1).T
        for place, x in zip(site_index(draws[name]), columns, strict=True):
            place = ", ".join(map(str, place if isinstance(place, tuple) else [place]))
            prior, likelihood, *by_chance = _sensitivities(x.astype(float), logs)
            own = prior, likelihood, max(by_chance)
            rows[name if draws[name].ndim == 2 else f"{name}[{place}]"] = *own, _diagnosis(*own)
    table = pd.DataFrame(
        list(rows.values()), list(rows), ["prior", "likelihood", "noise", "diagnosis"]
    )
    table.attrs["priors"] = [rv.name for rv in scaled]
    return table


def _diagnosis(prior: float, likelihood: float, noise: float) -> str:
    if prior < _THRESHOLD:
        return ""
    if likelihood >= max(_THRESHOLD, noise):
        return "possible conflict between prior and data"
    if likelihood < _THRESHOLD and noise < 2 * _THRESHOLD:
        return "strong prior, weak data"
    return "sensitive to the prior; more draws would tell why"


def _sensitivities(x: Vector, log_densities: np.ndarray) -> Vector:
    """One for each row of log-densities."""
    order, total = np.argsort(x), np.zeros(len(log_densities))
    if not np.ptp(x):
        return total
    gaps, even = np.diff(x[order]), np.arange(1, len(x)) / len(x)
    for power in 1 / _POWER, _POWER:
        weighted = special.softmax((power - 1) * log_densities[:, order], axis=1).cumsum(axis=1)
        weighted = weighted[:, :-1].clip(0, 1)
        total += np.maximum(
            _distance(even, weighted, gaps), _distance(1 - even, 1 - weighted, gaps)
        )
    return total / (2 * np.log2(_POWER))


def _distance(P: Vector, Q: np.ndarray, gaps: Vector) -> Vector:
    """Between distribution functions (Nguyen and Vreeken, 2015), on a scale from 0 to 1."""
    middle = (P + Q) / 2
    divergence = (special.rel_entr(P, middle) + special.rel_entr(Q, middle)) @ gaps / np.log(2)
    return np.sqrt(divergence.clip(0) / (2 * middle @ gaps))


def _named(observed: ObservedModel, names: Sequence[str]) -> list[Variable]:
    free, names = {rv.name: rv for rv in observed.unknowns}, np.atleast_1d(names).tolist()
    if unknown := [name for name in names if name not in free]:
        raise ValueError(
            f"priors names {listing(unknown)}, but the free variables are {listing(free, 30)}."
        )
    return [free[name] for name in names]


def _top_level(observed: ObservedModel) -> list[Variable]:
    graph, effects = observed.graph, _with_a_random_scale(observed.graph)

    def is_effect(rv: Variable) -> bool:
        if (size := graph.size(rv)) == 1:
            return False
        return is_field(rv) or size > _MOST_VALUES or bool(graph.parents(rv)) or rv in effects

    return [rv for rv in observed.unknowns if not is_effect(rv)]


def _with_a_random_scale(graph: ModelGraph) -> set[Variable]:
    """The standard vectors that are multiplied by another unknown, as non-centred effects are."""
    model, found = graph.model, set()
    for var in ancestors([*model.basic_RVs, *model.potentials]):
        if op_name(var) not in ("Mul", "TrueDiv", "Dot"):
            continue
        for x in var.owner.inputs:
            others = graph.sources(*(other for other in var.owner.inputs if other is not x))
            x = _behind_a_linear_map(graph, x)
            is_standard = x.owner and isinstance(x.owner.op, pm.Normal | pm.StudentT | pm.Laplace)
            if (is_standard or op_name(x) == "ZeroSumNormalRV") and others - {x}:
                found.add(x)
    return found


def _behind_a_linear_map(graph: ModelGraph, x: Variable) -> Variable:
    """The one unknown of which x is a linear function, as a cumulative sum is; or else x."""
    if len(sources := graph.sources(x)) != 1:
        return x
    between = (v for v in ancestors([x], blockers=sources) if v not in sources and graph.sources(v))
    is_linear = all(moved_inputs(v) or op_name(v) in _LINEAR_OPS for v in between)
    return next(iter(sources)) if is_linear else x
