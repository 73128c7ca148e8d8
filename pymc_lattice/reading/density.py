"""An observed variable's log-density, in terms of the model's own variables."""

from functools import cache

import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.graph import Variable, graph_replace
from pytensor.tensor import TensorType

from pymc_lattice.reading.graph import ModelGraph, op_kind


def log_density(graph: ModelGraph, rv: Variable, value: Variable | None = None) -> Variable:
    """One value for each observation, at `value` or else at the data.

    `pm.logp` may copy and rewrite what it is given, so the parameters are hidden from it.
    """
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

    if value is None:
        given = pt.constant(graph.value(rv))
    else:
        stand_ins[given := value.type()] = value
    return graph_replace(pm.logp(hide(rv), given, warn_rvs=False), stand_ins, strict=False)
