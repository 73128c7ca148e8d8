"""Tells models apart by the terms of their log-density at one point."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.basic import conditional_logp
from pytensor.graph.traversal import ancestors

from pymc_lattice._compat import group_of, substituted
from pymc_lattice._messages import listing
from pymc_lattice.diagnostics.draws import draws_of, variable_names
from pymc_lattice.model_reader.graph import ModelGraph
from pymc_lattice.model_reader.initial_point import initial_point
from pymc_lattice.ops.constants import PYTHON_MODE
from pymc_lattice.ops.unknown_constant import UnknownConstant

Point = Mapping[str, np.ndarray]

# PyTensor holds many constants in single precision, and its versions differ in which.
_TOLERANCE = 1e-6


def probe_point(idata: Any, model: pm.Model) -> Point:
    """The first draw. A variable without draws is near its initial value.

    Refuses a result whose variables or data are not the model's.
    """
    graph, known = ModelGraph(model, initial_point(model, None)), variable_names(idata)
    point = {rv.name: np.asarray(graph.value(rv)) for rv in model.free_RVs}
    drawn = {name: draws_of(idata, name).to_numpy()[0, 0] for name in point if name in known}
    others = [name for name, x in drawn.items() if x.shape != point[name].shape]
    if not known:
        raise ValueError("The result has no posterior draws. Pass what a sampler returned.")
    data = {**group_of(idata, "observed_data").data_vars}
    data |= {k: x for k, x in group_of(idata, "constant_data").items() if k in model.named_vars}
    for name, stored in data.items():
        own = graph.value(model[name]) if name in model.named_vars else np.zeros(0)
        is_same = own.shape == stored.shape and np.allclose(
            np.sort(own, None), np.sort(stored, None), equal_nan=True
        )
        others += [] if is_same else [name]
    if others or set(known).isdisjoint(model.named_vars):
        raise ValueError(
            f"The result is not from this model: they differ in {listing(others or known)}. Pass "
            "the model that was sampled, with the data that it had then."
        )
    return point | {name: np.asarray(x) for name, x in drawn.items()}


def log_densities(model: pm.Model, point: Point) -> dict[str, float]:
    """Each variable's and each Potential's. No transform enters, so none can change them.

    An unknown normalising constant counts as 0.
    """
    inputs = {rv: rv.type() for rv in model.free_RVs}
    values = inputs | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    terms = conditional_logp(values)
    named = {rv.name: terms[value] for rv, value in values.items()}
    named |= {term.name: substituted(term, values) for term in model.potentials}
    options = {"mode": PYTHON_MODE, "on_unused_input": "ignore", "accept_inplace": True}
    totals = pt.stack([term.sum() for term in named.values()])
    unknown = [
        x for x in ancestors([totals]) if isinstance(x.owner and x.owner.op, UnknownConstant)
    ]
    totals = substituted(totals, {x: pt.zeros((), x.dtype) for x in unknown}) if unknown else totals
    function = pytensor.function([*inputs.values()], totals, **options)
    with np.errstate(all="ignore"):
        totals = function(*(point[rv.name].astype(rv.dtype) for rv in inputs))
    return dict(zip(named, map(float, totals), strict=True))


def differences(model: pm.Model, point: Point, stored: Mapping[str, float]) -> list[str]:
    """The variables and Potentials in which the model is not the one that gave these."""
    names = {x.name for x in (*model.basic_RVs, *model.potentials)}
    if names != stored.keys() or {rv.name for rv in model.free_RVs} != point.keys():
        return sorted(names ^ stored.keys() or names)
    graph = ModelGraph(model, initial_point(model, None))
    if shapes := [x.name for x in model.free_RVs if graph.shape(x) != point[x.name].shape]:
        return shapes
    return [
        name
        for name, x in log_densities(model, point).items()
        if not np.isclose(x, stored[name], _TOLERANCE, 100 * _TOLERANCE, equal_nan=True)
    ]
