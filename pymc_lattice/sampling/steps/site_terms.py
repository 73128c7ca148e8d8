"""Which site of a field each term of a log-density depends on, read from its graph."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph import Apply
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

#: In place of a site number, for an element that depends on several sites.
SEVERAL = -1

_INDEXING = (Subtensor, AdvancedSubtensor)
_REARRANGING = (Alloc, DimShuffle, Reshape, SpecifyShape)


def site_terms(
    logps: Sequence[TensorVariable], z: TensorVariable, variables: Sequence[TensorVariable]
) -> list[tuple[TensorVariable, TensorVariable]]:
    """Each log-density that depends on z, with the flat site number behind each of its elements.

    `variables` are those that change while sampling. Where the graph does not prove that an
    element depends on one fixed site, its number is `SEVERAL`.
    """
    terms = [_summands(logp) for logp in logps]
    sites = {z: pt.arange(z.size, dtype="int64").reshape(z.shape)}
    for node in toposort(terms):
        if isinstance(node.op, Shape | Shape_i) or not any(x in sites for x in node.inputs):
            continue
        if isinstance(node.op, CheckAndRaise) and node.inputs[0] not in sites:
            continue
        found = _sites_of_output(node, sites, variables)
        for output in node.outputs:
            sites[output] = pt.constant(np.int64(SEVERAL)) if found is None else found
    return [(term, pt.broadcast_to(sites[term], term.shape)) for term in terms if term in sites]


def _summands(logp: TensorVariable) -> TensorVariable:
    """Undo a final sum, as in a Potential."""
    while logp.owner and isinstance(logp.owner.op, Sum | ViewOp):
        logp = logp.owner.inputs[0]
    return logp


def _sites_of_output(
    node: Apply, sites: dict[TensorVariable, TensorVariable], variables: Sequence[TensorVariable]
) -> TensorVariable | None:
    op, (first, *rest), output = node.op, node.inputs, node.outputs[0]
    if isinstance(op, Elemwise):
        found, *others = (sites[x] for x in node.inputs if x in sites)
        for other in others:
            found = pt.switch(pt.eq(found, other), found, SEVERAL)
        return found
    if isinstance(op, CheckAndRaise | ViewOp):
        return sites[first]
    if isinstance(op, _INDEXING + _REARRANGING) and not any(x in sites for x in rest):
        if isinstance(op, _INDEXING) and set(variables) & set(ancestors(rest)):
            return None
        full = pt.specify_shape(pt.broadcast_to(sites[first], first.shape), first.type.shape)
        return op.make_node(full, *rest).outputs[0]
    is_lookup = isinstance(op, _INDEXING) and first not in sites and len(rest) == 1
    if is_lookup and first.ndim == 1 and output.ndim == rest[0].ndim > 0:  # as in means[z]
        return sites[rest[0]]
    return None
