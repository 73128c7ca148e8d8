"""The Gamma conditional of a precision, read from the model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform
from pytensor.graph import Variable

from pymc_lattice.distributions.core.random_variable import is_field, squares_of
from pymc_lattice.model_reader.comparison import Agreement, Comparison, Density
from pymc_lattice.model_reader.errors import NotUnderstood
from pymc_lattice.model_reader.graph import ModelGraph, moved_inputs, op_name
from pymc_lattice.model_reader.latent_model import LatentModel
from pymc_lattice.model_reader.probes import Probe


class GammaConditional(NamedTuple):
    """The distribution of a precision kappa given all else."""

    shape: Variable
    rate: Variable
    #: The rate is the prior's, plus the quadratic form of each of these terms over 2 kappa.
    prior_rate: Variable
    terms: list[Variable]


def gamma_conditional(
    latent: LatentModel, kappa: Variable, precisions: Sequence[Variable]
) -> GammaConditional:
    """`precisions` are drawn at the same time as kappa."""
    graph, op, model = latent.graph, kappa.owner.op, latent.graph.model
    is_plain = isinstance(model.rvs_to_transforms[kappa], LogTransform) and kappa.ndim == 0
    if not isinstance(op, pm.Gamma | pm.Exponential) or not is_plain:
        raise NotUnderstood(
            f"{kappa.name!r} is not a scalar with a Gamma or Exponential prior; leave it out of "
            "the list, and NUTS will sample it"
        )
    *alpha, scale = op.dist_params(kappa.owner)
    shape, rate = alpha[0] if alpha else pt.constant(1.0), 1 / scale.astype("float64")
    prior_rate, terms = rate, []
    for term in [*model.basic_RVs, *model.potentials]:
        if term in latent.predictions or kappa not in graph.parents(term):
            continue
        is_gaussian = (term in latent.unknowns or term in latent.observed) and (
            is_field(term) or isinstance(term.owner.op, pm.Normal)
        )
        if not is_gaussian or graph.parents(term) & set(precisions) != {kappa}:
            raise NotUnderstood(f"{kappa.name!r} is not conjugate, since it enters {term.name!r}")
        count, squares = _sum_of_squares(graph, term, kappa)
        shape, rate = shape + count / np.float64(2), rate + squares / (2 * kappa)
        terms.append(term)
    return GammaConditional(shape, rate, prior_rate, terms)


def check_conditional(comparison: Comparison, kappa: Variable, gamma: GammaConditional) -> None:
    """Along log kappa, the model's own log-density must be ``shape log kappa − rate kappa``."""
    own, probe = comparison.own, next(comparison.near())
    graph, agreement = own.graph_at(probe), Agreement(f"the conditional of {kappa.name!r}")
    name = graph.model.rvs_to_values[kappa].name
    with np.errstate(all="ignore"):
        shape, rate = (float(graph.value(x)) for x in (gamma.shape, gamma.rate))
        for step in 0, -2, 2:
            point = probe.point | {name: np.asarray(probe.point[name] + step, kappa.dtype)}
            theirs, size = own.total([kappa, *gamma.terms], own.graph_at(Probe(point, probe.x)))
            ours = shape * point[name] - rate * np.exp(point[name])
            agreement.require(Density(ours, size + abs(ours)), theirs)


def _sum_of_squares(graph: ModelGraph, rv: Variable, kappa: Variable) -> tuple[int, Variable]:
    """The rank and the quadratic form of a Gaussian whose precision is proportional to kappa."""
    mean, scale, *theta = rv.owner.inputs[2:]
    if kappa in graph.sources(mean, *theta) or _power(graph, scale, kappa) != (
        1 if is_field(rv) else -0.5
    ):
        raise NotUnderstood(
            f"{kappa.name!r} is not conjugate, since it is not just a factor in the precision of "
            f"{rv.name!r}"
        )
    if not is_field(rv):
        return graph.size(rv), pt.square((rv - mean) / scale).sum()
    precision = rv.owner.op.precision
    squares = scale * squares_of(rv.owner.op, rv - mean, *theta)
    return graph.size(rv) // precision.n * precision.rank, squares.sum()


def _power(graph: ModelGraph, var: Variable, kappa: Variable) -> float:
    """p if var is proportional to ``kappa**p``, and otherwise NaN."""
    if var is kappa or kappa not in graph.sources(var):
        return float(var is kappa)
    inputs = var.owner.inputs
    powers = [_power(graph, x, kappa) for x in inputs]
    match op_name(var):
        case "Mul":
            return sum(powers)
        case "TrueDiv":
            return powers[0] - powers[1]
        case "Pow" if not graph.sources(inputs[1]) and graph.size(inputs[1]) == 1:
            return powers[0] * np.asarray(graph.value(inputs[1])).item()
        case "GT" if not graph.sources(inputs[1]) and not np.any(graph.value(inputs[1])):
            return 0 * powers[0]
        case "Switch" if graph.sources(inputs[0]) == {kappa} and np.all(graph.value(inputs[0])):
            return powers[1] if powers[0] == 0 else np.nan
    factors = {"Abs": 1, "Cast": 1, "Reciprocal": -1, "Sign": 0, "Sqr": 2, "Sqrt": 0.5}
    is_moved = len(moved_inputs(var)) == 1 and kappa not in graph.sources(*inputs[1:])
    return powers[0] * factors.get(op_name(var), 1 if is_moved else np.nan)
