"""The observed variables whose parameter is a link of a linear predictor."""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_lattice.distributions.responses import piecewise_hazard
from pymc_lattice.distributions.responses.weighted import unweighted
from pymc_lattice.likelihoods import hazard, normal
from pymc_lattice.likelihoods.family import Parameters, Summand
from pymc_lattice.likelihoods.table import TUNED_FAMILIES, family_of
from pymc_lattice.model_reader.errors import NotLinear, NotUnderstood
from pymc_lattice.model_reader.graph import ModelGraph
from pymc_lattice.model_reader.likelihood import parameters_of, predictor_of
from pymc_lattice.model_reader.linear_form import OFFSET, LinearForm, Products, Weights
from pymc_lattice.model_reader.predictor import PredictorReader

#: The family, its parameters, each row's y, and its flat position in the variable.
_Rows = tuple[int, Parameters, np.ndarray, np.ndarray]


class Observations(NamedTuple):
    """One row per observation. Its family says what the predictor and the dispersion are."""

    family: np.ndarray
    y: np.ndarray
    #: The power on each row's likelihood.
    weight: np.ndarray
    dispersion: Weights
    power: Weights
    predictor: LinearForm
    #: The predictor at the graph's point, by the model's own arithmetic.
    check: np.ndarray
    #: Each row's flat position in its variable. Those that say nothing have no row.
    positions: np.ndarray

    @classmethod
    def concatenate(cls, parts: Sequence["Observations"]) -> "Observations":
        """All rows of the parts."""
        nothing = Weights.zeros(0)
        floats, integers = nothing
        form = LinearForm.of_weights(nothing)
        empty = cls(integers, floats, floats, nothing, nothing, form, floats, integers)
        return cls._make(map(_joined, zip(*(parts or [empty]), strict=True)))


def _joined(parts: Sequence[Any]) -> Any:
    if isinstance(parts[0], Weights):
        return Weights(*map(np.concatenate, zip(*parts, strict=True)))
    return LinearForm.concatenate(parts) if isinstance(parts[0], LinearForm) else np.hstack(parts)


def is_split(rv: Variable) -> bool:
    """Whether one of its values makes several rows."""
    return isinstance(unweighted(rv)[0].owner.op, piecewise_hazard.PiecewiseHazardRV)


def is_tuned(rv: Variable) -> bool:
    """Whether its distribution has a family, however its parameters depend on the unknowns."""
    return is_split(rv) or family_of(unweighted(rv)[0]) is not None


def read_observations(
    graph: ModelGraph,
    products: Products,
    reader: PredictorReader,
    rv: Variable,
    unknowns: set[Variable],
) -> Observations:
    """The rows of an observed variable that depends on these Gaussian unknowns."""
    if not is_tuned(rv):
        raise NotLinear(unknowns, f"enters {rv.name!r}, whose likelihood it does not support")
    row, own, y, positions = _times_at_risk(graph, rv) if is_split(rv) else _one_each(graph, rv)
    family = TUNED_FAMILIES[row]
    if family.fixed_dispersion and graph.sources(own.dispersion):
        raise NotLinear(unknowns, f"enters {rv.name!r}, whose {family.fixed_dispersion} is random")
    if culprits := unknowns & graph.sources(*own.dispersions):
        raise NotLinear(culprits, f"enters the dispersion of {rv.name!r}")
    forms = [(getattr(reader, link)(x), sign) for link, x, sign in own.predictor]
    form = reduce(operator.add, (f if sign > 0 else -f for f, sign in forms)).broadcast_to(y.shape)
    check = np.broadcast_to(graph.value(predictor_of(own)), y.shape).ravel()
    dispersions = [products.weights(x).flat(y.shape) for x in own.dispersions]
    y, weight = y.ravel(), row_weights(graph, rv)[positions]
    if not family.allows(y, dispersions[0].constants).all():
        raise NotUnderstood(f"{rv.name!r} has data that its likelihood cannot give")
    # No exposure and no cases says nothing.
    rows, values, columns, ids = form.entries()
    is_empty = np.zeros(len(y), bool)
    is_empty[rows[(values == -np.inf) & (columns == OFFSET) & (ids == 0)]] = family.atoms != "none"
    kept = np.flatnonzero((~is_empty | (y != 0)) & (weight > 0))
    d, *powers = (Weights(*(part[kept] for part in x)) for x in dispersions)
    power = powers[0] if powers else Weights.zeros(len(kept))
    families, form = np.full(len(kept), row), form.take(kept)
    return Observations(
        families, y[kept], weight[kept], d, power, form, check[kept], positions[kept]
    )


def row_weights(graph: ModelGraph, rv: Variable) -> np.ndarray:
    """Those of an observed variable's values, flattened."""
    return np.broadcast_to(graph.value(unweighted(rv)[1]), graph.shape(rv)).ravel()


def slow_term(graph: ModelGraph, rv: Variable) -> Variable | None:
    """What the kernels leave out of the log-likelihood of a variable with a family."""
    plain, weights = unweighted(rv)
    if (row := family_of(plain)) is None or (term := TUNED_FAMILIES[row].slow_term) is None:
        return None
    dispersions = parameters_of(plain, row).dispersions
    return (weights * term.of_tensors(graph.value(rv), *dispersions)).sum()


def _one_each(graph: ModelGraph, rv: Variable) -> _Rows:
    plain = unweighted(rv)[0]
    row = family_of(plain)
    assert row is not None
    y = TUNED_FAMILIES[row].datum(graph.value(rv))
    return row, parameters_of(plain, row), y, np.arange(y.size)


def _times_at_risk(graph: ModelGraph, rv: Variable) -> _Rows:
    """A row for each interval in which a subject was at risk."""
    eta, baseline, starts, entry, limit = unweighted(rv)[0].owner.inputs[2:]
    times = pt.constant(graph.value(rv))
    at_risk = graph.value(piecewise_hazard.time_at_risk(starts, entry, times))
    is_event = piecewise_hazard.is_last_interval(starts, times) & (times < limit)[:, None]
    subject, interval = np.nonzero(at_risk)
    own = pt.broadcast_to(eta, graph.shape(rv))[subject]
    summands = [Summand("linear", own), Summand("linear", baseline[interval])]
    parameters = Parameters(summands, pt.constant(at_risk[subject, interval]))
    y = graph.value(is_event)[subject, interval].astype(float)
    return TUNED_FAMILIES.index(hazard.FAMILY), parameters, y, subject


def read_increments(
    graph: ModelGraph,
    products: Products,
    reader: PredictorReader,
    increment: Variable,
    sigma: Variable,
) -> Observations:
    """A series' prior, as Normal observations that its increments are zero."""
    form, n = reader.linear(increment), graph.size(increment)
    weights = products.weights(normal.precision_from(sigma)).flat(form.shape)
    family, check = (
        np.full(n, TUNED_FAMILIES.index(normal.FAMILY)),
        np.ravel(graph.value(increment)),
    )
    rows, y, ones = np.arange(n), np.zeros(n), np.ones(n)
    return Observations(family, y, ones, weights, Weights.zeros(n), form.take(rows), check, rows)
