"""A normalising constant that cannot be computed, and so must cancel."""

from typing import Any

import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.gradient import grad_undefined
from pytensor.graph import Apply, Constant, FunctionGraph, node_rewriter
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable
from pytensor.tensor.rewriting.basic import register_useless

from pymc_lattice.ops.base import KernelOp

_REFUSAL = (
    "A field with likelihood='exchange' has an unknown normalising constant, so its density "
    "cannot be compared across parameters. Sample them with pml.sample or pml.ExchangeStep, or "
    "use likelihood='exact' or 'pseudo'."
)


class UnknownConstant(KernelOp):
    """An unknown function of its input, so that no sampler can leave it out unnoticed.

    It becomes zero in a compiled function whose arguments cannot change it, as in a step method
    for other variables. Any other use is an error.
    """

    __props__ = ()
    input_ndims = (0,)
    output_shape = ()

    def kernel(self) -> Any:
        raise ValueError(_REFUSAL)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        return [grad_undefined(self, 0, inputs[0], _REFUSAL)]

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False


@register_useless
@node_rewriter([UnknownConstant])
def drop_cancelling_constant(fgraph: FunctionGraph, node: Apply) -> list[TensorVariable] | None:
    if all(isinstance(v, Constant | SharedVariable) for v in graph_inputs(node.inputs)):
        return [pt.constant(0.0, dtype="float64")]
    return None
