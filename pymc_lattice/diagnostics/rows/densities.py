"""A model's log-densities and distribution functions, as one expression for each observation."""

from collections.abc import Callable
from functools import cache, reduce

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import _logcdf_helper
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import Variable

from pymc_lattice.diagnostics.rows.imputation import distribution_of
from pymc_lattice.diagnostics.rows.observed import CannotCheck, ObservedModel
from pymc_lattice.distributions.responses.residual_field import residual_field_of
from pymc_lattice.model_reader.density import log_density
from pymc_lattice.model_reader.graph import ModelGraph, op_kind


def pointwise_logp(observed: ObservedModel, value: Variable | None = None) -> Variable:
    """Each observation's log-density, at its datum or at this value, without its weight."""
    graph, rv = observed.graph, distribution_of(observed.rv)
    if residual_field_of(rv):
        raise CannotCheck(
            f"{observed.name!r} has no nugget, so its rows have no densities of their own. Compare "
            "such fits by loo or marginal_likelihood."
        )
    data = observed.y if rv is observed.plain else observed.seen
    logp = log_density(graph, rv, _with_gaps(observed, pt.constant(observed.y)))
    if logp.ndim != data.ndim or graph.shape(logp) != data.shape:
        raise CannotCheck(
            f"{observed.name!r} has one density for several values, and is not a Gaussian field "
            "of this package, so its values cannot be left out one at a time."
        )
    if value is None:
        return _of_the_data(observed, lambda rv, y: logp, pt.constant(observed.y))
    return _of_the_data(observed, lambda rv, y: log_density(graph, rv, y), value)


def pointwise_logcdf(observed: ObservedModel, value: Variable) -> Variable:
    """The log of each observation's distribution function. Not every distribution has one."""
    return _of_the_data(observed, _logcdf_helper, value)


def checked_by_row(graph: ModelGraph, logp: Variable) -> Variable:
    """PyMC gives every row a density of zero if one row's parameter is invalid. This does not."""

    @cache
    def rebuilt(var: Variable) -> Variable:
        if var in graph.definitions or var.owner is None or not graph.sources(var):
            return var
        node = var.owner
        if isinstance(node.op, CheckParameterValue):
            shape = graph.shape(var)
            tests = [_by_row(graph, x, shape) for c in node.inputs[1:] for x in _conditions(c)]
            invalid = -np.inf if var.dtype.startswith("float") else 0
            checked = pt.switch(reduce(pt.and_, tests), rebuilt(node.inputs[0]), invalid)
            return checked.astype(var.dtype)
        inputs = list(map(rebuilt, node.inputs))
        if all(new is old for new, old in zip(inputs, node.inputs, strict=True)):
            return var
        return node.clone_with_new_inputs(inputs, strict=False).outputs[var.index]

    return rebuilt(logp)


def _conditions(test: Variable) -> list[Variable]:
    if op_kind(test) in ("All", "MakeVector"):
        return [part for x in test.owner.inputs for part in _conditions(x)]
    return [test.astype("bool")]


def _by_row(graph: ModelGraph, test: Variable, shape: tuple[int, ...]) -> Variable:
    """A parameter may have axes of its own, such as categories, after those of the rows."""
    if test.ndim > len(shape):
        test = test.all(axis=tuple(range(len(shape), test.ndim)))
    sizes = zip(graph.shape(test)[::-1], shape[::-1], strict=False)
    return test if all(own in (1, n) for own, n in sizes) else test.all()


def _with_gaps(observed: ObservedModel, value: Variable) -> Variable:
    if distribution_of(observed.rv) is observed.plain:
        return value
    # A gap takes the value of a neighbour in the table, and its density is thrown away.
    source = (np.cumsum(observed.seen) - 1).clip(0).reshape(observed.seen.shape)
    return value.ravel()[source]


def _of_the_data(
    observed: ObservedModel, function: Callable[[Variable, Variable], Variable], value: Variable
) -> Variable:
    rv = distribution_of(observed.rv)
    result = function(rv, _with_gaps(observed, value))
    return result if rv is observed.plain else result.ravel()[np.flatnonzero(observed.seen)]
