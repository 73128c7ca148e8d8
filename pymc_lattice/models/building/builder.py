"""Builds the PyMC model of some outcomes, for `regression` and for `disease_map`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_lattice.diagnostics.draws import AREA_MEAN, risk_name
from pymc_lattice.models.adjustment import adjustments_of
from pymc_lattice.models.building.area_means import AreaMeans, Means
from pymc_lattice.models.building.no_nugget import (
    observe_without_noise,
    residual_term,
    unnamed_field,
)
from pymc_lattice.models.building.placing import placement_of
from pymc_lattice.models.building.response import observe
from pymc_lattice.models.design import Design, Inputs
from pymc_lattice.models.effects.copies import Copy
from pymc_lattice.models.effects.term import Term
from pymc_lattice.models.fingerprint import add_fingerprint
from pymc_lattice.models.origin import Origin, Outcome, Part, Recipe, own_copy
from pymc_lattice.models.priors import INTERCEPT_SD, Priors
from pymc_lattice.models.within_areas import WithinAreas


class _Unknowns(NamedTuple):
    """One part's: the family's own parameters, the intercept and beta, and all that is reported."""

    own: dict[str, Any]
    fixed: dict[str, Any]
    parameters: dict[str, TensorVariable]
    #: The term that follows from the data, if they have no noise.
    residual: Term | None


def build(
    outcomes: Sequence[Outcome], chosen: Mapping[str, Any] | None, recipe: Recipe
) -> pm.Model:
    """The model, which knows its `Origin`. `chosen` are the user's priors."""
    parts = [part for outcome in outcomes for part in outcome.parts]
    rows, priors = [part.inputs() for part in parts], Priors(chosen)
    coords = {dim: x for part in parts for dim, x in _coords(part).items()}
    if priors.has_ties:
        with pm.Model(coords=coords, model=None):
            _add_unknowns(parts, rows, priors)
        priors = Priors(chosen, rehearsal=priors)
    with pm.Model(coords=coords, model=None) as model:
        unknowns, terms = _add_unknowns(parts, rows, priors)
        for part, all_rows, own in zip(parts, rows, unknowns, strict=True):
            part.design.parameters.update(own.parameters)
            _add_data(part, all_rows, own, [terms[term.name] for term in part.design.terms])
        add_fingerprint(parts, rows)
    used = [list(names) for names in recipe.columns]
    for outcome in outcomes:
        for part in outcome.parts:
            placement = placement_of(part.design, part.columns, part.area, part.counted)
            if part is outcome.parts[0] and outcome.is_hurdle:
                hurdle = outcome.name, outcome.parts[1].settings.response
                placement = placement._replace(hurdle=hurdle)
            placement.attach_to(model, model[part.settings.response])
            layers = (x.name for x in (*placement.periods, *placement.outcomes))
            used[outcome.table] += [*part.design.sources, *layers]
    tables = {x.table: own_copy(x.parts[0].columns, used[x.table]) for x in outcomes}
    outcomes = [outcome.on_table(tables[outcome.table].table) for outcome in outcomes]
    Origin(outcomes, recipe._replace(columns=used), priors.described).attach_to(model)
    return model


def _coords(part: Part) -> dict[str, Any]:
    design = part.design
    coords = {} if design.areas is None else {design.areas.dim: design.areas.graph.ids}
    coords[design.prefix + "row"] = np.flatnonzero(part.counted)
    if design.covariates.labels:
        coords[design.prefix + "covariate"] = design.covariates.labels
    for term in design.terms:
        coords |= {dim: x.labels for dim, x in term.axes.items()}
    return coords


def _add_unknowns(
    parts: Sequence[Part], rows: Sequence[Inputs], priors: Priors
) -> tuple[list[_Unknowns], dict[str, TensorVariable]]:
    """Each part's, and the values of every term."""
    unknowns, terms = [], dict[str, TensorVariable]()
    scoped = [priors.within(part.design.scope) for part in parts]
    every_term = [term for part in parts for term in part.design.terms]
    for part, all_rows, own in zip(parts, rows, scoped, strict=True):
        residual = residual_term(part, all_rows, own, every_term)
        unknowns.append(found := _add_coefficients(part, all_rows.X[part.counted], own, residual))
        for term in (term for term in part.design.terms if not isinstance(term, Copy)):
            add = partial(unnamed_field, term) if term is residual else term.add
            terms[term.name] = add(own, found.parameters)
    every = {name: x for found in unknowns for name, x in found.parameters.items()}
    for part, (_, _, parameters, _), own in zip(parts, unknowns, scoped, strict=True):
        for term in (term for term in part.design.terms if isinstance(term, Copy)):
            terms[term.name] = term.add_from(own, parameters, terms)
            parameters |= {k: x for k, x in every.items() if k.startswith(term.source.prefix)}
    priors.refuse_unused()
    return unknowns, terms


def _add_coefficients(
    part: Part, X: np.ndarray, priors: Priors, residual: Term | None
) -> _Unknowns:
    (design, sample, settings), fixed = (part.design, part.sample, part.settings), {}
    known = {"noise_sigma": None} if design.standard_errors or residual else {}
    reported = own = design.family.add_parameters(priors, sample, known)
    if residual:
        own["noise_sigma"] = priors.zero(priors.prefix + "noise_sigma")
    has_intercept, labels = design.covariates.has_intercept, design.covariates.labels
    sd = settings.spread * np.broadcast_to(settings.beta_sd, X.shape[1])
    if labels and has_intercept:
        fixed["beta"] = priors.slopes(labels, sample.sd(X), sd)
    elif labels:
        # The coefficients must then reach the response's level too.
        reach = INTERCEPT_SD + abs(settings.centre) / settings.spread
        fixed["beta"] = priors.slopes(labels, np.sqrt(sample.mean(X**2)), reach * sd)
    slopes = dict(fixed)

    def new_level(name: str, centre: Any, *, is_subtracted: bool = False) -> TensorVariable:
        means = -sample.mean(X) if is_subtracted else sample.mean(X)
        shift = (means * fixed["beta"]).sum() if labels else None
        return priors.level(priors.prefix + name, centre, INTERCEPT_SD * settings.spread, shift)

    if has_intercept:
        fixed["intercept"], reported = design.family.add_intercept(
            priors, new_level, settings.centre, own
        )
    parameters = {design.prefix + k: x for k, x in (reported | slopes).items()}
    return _Unknowns(own, fixed, parameters, residual)


def _add_data(part: Part, all_rows: Inputs, unknowns: _Unknowns, fields: Sequence[Any]) -> None:
    design, rows, areas = part.design, all_rows.take(part.counted), part.design.areas
    if areas is not None and areas.dim == "area":
        rows = _through_data(design, rows)
    if unknowns.residual is None:
        _observe(part, rows, rows.predictor(unknowns.fixed, fields), unknowns.own)
    else:
        fields = observe_without_noise(part, unknowns.residual, rows, unknowns.fixed, fields)
    if areas is not None and design.family.has_rates and not design.scope.part:
        means = _area_means(part, all_rows).of(unknowns.fixed, fields, unknowns.own)
        _summarise_areas(part, means, areas.dim)


def _area_means(part: Part, all_rows: Inputs) -> AreaMeans:
    design, settings, counted = part.design, part.settings, part.counted
    within = WithinAreas(part.area, all_rows.mass, part.columns, counted)
    adjustments = (
        adjustments_of(design, all_rows, within, settings.factors, settings.adjust_for)
        if design.family.has_risks
        else []
    )
    return AreaMeans(design, all_rows, counted, adjustments, settings.is_disease_map)


def _observe(part: Part, rows: Inputs, eta: TensorVariable, own: dict[str, Any]) -> None:
    design, settings, counted = part.design, part.settings, part.counted
    prefix, family = design.prefix, design.family
    size: Any = 1.0
    dim, weights = prefix + "row", None
    if design.size is not None:
        dtype = np.int64 if family.has_trials else float
        size = pm.Data(prefix + settings.size, rows.size.astype(dtype), dims=dim)
    if design.standard_errors is not None:
        errors = design.standard_errors(part.columns, counted)[counted]
        own = own | {"noise_sigma": pm.Data(prefix + "standard_errors", errors, dims=dim)}
    if (rows.weight != 1).any():
        weights = pm.Data(prefix + "row_weight", rows.weight, dims=dim)
    observe(settings.response, family, part.sample.response, eta, size, own, weights, dim)


def _summarise_areas(part: Part, means: Means, dim: str) -> None:
    settings, prefix = part.settings, part.design.prefix
    if not (part.design.family.is_of_times or settings.is_disease_map):
        pm.Deterministic(prefix + AREA_MEAN, means.crude, dims=dim)
    references: dict[Any, Any] = {None: settings.reference or means.overall}
    if settings.has_two_references:
        references = {"expected": 1.0, "mean": means.overall}
    kinds = ["adjusted", "unadjusted"] if len(means.adjusted) == 2 else [None] * len(means.adjusted)
    for kind, by_area in zip(kinds, means.adjusted, strict=True):
        for versus, reference in references.items():
            pm.Deterministic(prefix + risk_name(kind, versus), by_area / reference, dims=dim)


def _through_data(design: Design, rows: Inputs) -> Inputs:
    """The rows, with their areas in the result's data, where the diagnostics look for them."""
    row_area = pm.Data(design.prefix + "row_area", rows.area, dims=design.prefix + "row")
    places = [
        own._replace(at=row_area) if list(term.dims) == ["area"] else own
        for term, own in zip(design.terms, rows.places, strict=True)
    ]
    return rows._replace(places=places)
