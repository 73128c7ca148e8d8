"""Builds the PyMC model of a design, for `regression` and for `disease_map`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_lattice.diagnostics.draws import risk_name
from pymc_lattice.models.adjustment import adjustments_of
from pymc_lattice.models.building.area_means import AreaMeans, Means
from pymc_lattice.models.building.placing import placement_of
from pymc_lattice.models.building.response import observe
from pymc_lattice.models.design import Design, Inputs
from pymc_lattice.models.fingerprint import add_fingerprint
from pymc_lattice.models.origin import Origin, Recipe, Settings, own_copy
from pymc_lattice.models.priors import INTERCEPT_SD, Default, Priors
from pymc_lattice.models.responses.values import Response
from pymc_lattice.models.tables.columns import Columns, Mask
from pymc_lattice.models.within_areas import WithinAreas
from pymc_lattice.ops.constants import fixed_value


def build(
    design: Design,
    columns: Columns,
    area: np.ndarray,
    response: Response,
    counted: Mask,
    chosen: Mapping[str, Any] | None,
    settings: Settings,
    recipe: Recipe,
) -> pm.Model:
    """The model of a table. `area` is each row's site, and only `counted` rows are observed."""
    all_rows = design.inputs(columns, area, counted)
    rows, priors = all_rows.take(counted), Priors(chosen)
    with pm.Model(coords=_coords(design, counted), model=None) as model:
        own = _family_parameters(design, priors, settings.spread)
        fixed = _coefficients(design, rows.X, priors, settings, own)
        fields = [term.add(priors, design.parameters) for term in design.terms]
        priors.refuse_unused()
        design.parameters.update(own | fixed)
        design.priors.update(priors.described)
        if design.areas is not None:
            within = WithinAreas(area, all_rows.size, columns, counted)
            adjustments = (
                adjustments_of(design, all_rows, within, settings.factors, settings.adjust_for)
                if design.family.link != "identity"
                else []
            )
            means = AreaMeans(design, all_rows, counted, adjustments, settings.is_disease_map)
            _summarise_areas(design, means.of(fixed, fields, own), settings)
            rows = _through_data(design, rows)
        size: Any = 1.0
        if design.size is not None:
            dtype = np.int64 if design.family.has_trials else float
            size = pm.Data(settings.size, rows.size.astype(dtype), dims="row")
        if design.standard_errors is not None:
            errors = design.standard_errors(columns, counted)[counted]
            own["noise_sigma"] = pm.Data("standard_errors", errors, dims="row")
        observed = Response(response.lower[counted], response.upper[counted])
        observe(
            settings.response, design.family, observed, rows.predictor(fixed, fields), size, own
        )
        add_fingerprint(design, rows, observed, columns, counted)
    design.attach_to(model)
    placement = placement_of(design, columns, area, counted)
    placement.attach_to(model)
    layers = [x.name for x in (*placement.periods, *placement.outcomes)]
    recipe = recipe._replace(columns=[*recipe.columns, *design.sources, *layers])
    Origin(own_copy(columns), area, counted, settings, recipe).attach_to(model)
    return model


def _coords(design: Design, counted: Mask) -> dict[str, Any]:
    coords = {} if design.areas is None else {"area": design.areas.graph.ids}
    coords["row"] = np.flatnonzero(counted)
    if design.covariates.labels:
        coords["covariate"] = design.covariates.labels
    for term in design.terms:
        coords |= {dim: x.labels for dim, x in zip(term.dims, term.effects, strict=True)}
    return coords


def _family_parameters(design: Design, priors: Priors, spread: float) -> dict[str, TensorVariable]:
    own = {}
    for name, default in design.family.defaults.items():
        if name == "noise_sigma":
            if design.standard_errors is not None:
                continue
            default = Default(default.distribution, (spread,))
        own[name] = priors.bounded(name, default)
        value, is_share = fixed_value(own[name]), name == "zero_share"
        if value is not None and not (0 <= value < 1 if is_share else value > 0):
            allowed = "from 0 to below 1" if is_share else "positive"
            raise ValueError(f"{name} must be {allowed}, but got {value}.")
    return own


def _coefficients(
    design: Design, X: np.ndarray, priors: Priors, settings: Settings, own: Mapping[str, Any]
) -> dict[str, TensorVariable]:
    fixed, has_intercept = {}, design.covariates.has_intercept
    centre: Any = settings.centre
    sd = settings.spread * np.broadcast_to(settings.beta_sd, X.shape[1])
    if X.shape[1] and has_intercept:
        fixed["beta"] = priors.slopes(design.covariates.labels, X.std(axis=0), sd)
    elif X.shape[1]:
        # The coefficients must then reach the response's level too.
        reach = INTERCEPT_SD + abs(centre) / settings.spread
        fixed["beta"] = priors.slopes(design.covariates.labels, np.sqrt((X**2).mean(0)), reach * sd)
    if design.family.link == "hazard":
        centre = -settings.centre * own["shape"]
        centre.name = f"{-settings.centre:.3g} × shape"
    if has_intercept:
        shift = (X.mean(axis=0) * fixed["beta"]).sum() if fixed else None
        fixed["intercept"] = priors.intercept(centre, INTERCEPT_SD * settings.spread, shift)
    return fixed


def _summarise_areas(design: Design, means: Means, settings: Settings) -> None:
    if design.family.link != "hazard" and not settings.is_disease_map:
        pm.Deterministic("area_mean", means.crude, dims="area")
    references: dict[Any, Any] = {None: settings.reference or means.overall}
    if settings.has_two_references:
        references = {"expected": 1.0, "mean": means.overall}
    kinds = ["adjusted", "unadjusted"] if len(means.adjusted) == 2 else [None] * len(means.adjusted)
    for kind, by_area in zip(kinds, means.adjusted, strict=True):
        for versus, reference in references.items():
            pm.Deterministic(risk_name(kind, versus), by_area / reference, dims="area")


def _through_data(design: Design, rows: Inputs) -> Inputs:
    """The rows, with their areas in the result's data, where the diagnostics look for them."""
    row_area = pm.Data("row_area", rows.area, dims="row")
    places = [
        own._replace(at=row_area) if list(term.dims) == ["area"] else own
        for term, own in zip(design.terms, rows.places, strict=True)
    ]
    return rows._replace(places=places)
