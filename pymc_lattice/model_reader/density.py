"""An observed variable's log-density, in terms of the model's own variables."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph import Constant, Variable, graph_replace
from pytensor.tensor import TensorType

from pymc_lattice.model_reader.graph import ModelGraph, op_kind


def log_density(graph: ModelGraph, rv: Variable, value: Variable | None = None) -> Variable:
    """One value for each observation, at `value` or else at the data."""
    if is_part_of_data_with_gaps(rv):
        whole, is_given = rv.owner.inputs[0], ~graph.value(rv.owner.inputs[1])
        # Each gap borrows a value from another row.
        nearest = (is_given.cumsum() - 1).clip(0).reshape(is_given.shape)
        filled = pt.constant(graph.value(rv)[nearest]) if value is None else value[nearest]
        return log_density(graph, whole, filled).ravel()[np.flatnonzero(is_given)]
    # `pm.logp` may copy and rewrite what it is given, so the parameters are hidden from it.
    distribution, stand_ins = detached(graph, rv)
    if value is None or isinstance(value, Constant):
        given = pt.constant(graph.value(rv)) if value is None else value
    else:
        stand_ins[given := value.type()] = value
    return graph_replace(pm.logp(distribution, given, warn_rvs=False), stand_ins, strict=False)


def is_part_of_data_with_gaps(rv: Variable) -> bool:
    """Whether rv is the given or the missing part of independent values that PyMC cannot split."""
    op = rv.owner.op if rv.owner else None
    return isinstance(op, PartialObservedRV) and op.ndim_supp == 0


def detached(graph: ModelGraph, rv: Variable) -> tuple[Variable, dict[Variable, Variable]]:
    """A copy of rv with stand-ins for its random parameters, and what each stands for."""
    stand_ins: dict[Variable, Variable] = {}
    hidden: dict[Variable, Variable] = {}

    @cache
    def holds_a_distribution(var: Variable) -> bool:
        if var.owner is None or var in graph.definitions:
            return False
        if op_kind(var) in ("Shape", "Shape_i") and not graph.sources(var):
            return False
        node = var.owner
        return isinstance(node.op, MeasurableOp) or any(map(holds_a_distribution, node.inputs))

    def hide(var: Variable) -> Variable:
        if var not in hidden:
            if var.owner is None:
                hidden[var] = var
            elif var is rv or holds_a_distribution(var) or not isinstance(var.type, TensorType):
                node = var.owner.clone_with_new_inputs(list(map(hide, var.owner.inputs)))
                hidden.update(zip(var.owner.outputs, node.outputs, strict=True))
            elif graph.sources(var):
                hidden[var] = var.type()
                stand_ins[hidden[var]] = var
            else:
                hidden[var] = var.type.filter_variable(pt.constant(graph.value(var)))
        return hidden[var]

    return hide(rv), stand_ins
