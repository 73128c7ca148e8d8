"""A variable whose likelihood has a power for each value."""

from typing import Any

import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point, support_point
from pymc.distributions.shape_utils import _change_dist_size, change_dist_size
from pymc.logprob.abstract import _logprob, _logprob_helper
from pytensor.tensor import TensorVariable


class WeightedRV(SymbolicRandomVariable):
    """Its inputs are the plain variable, which gives its draws, and the weights."""

    name = "weighted"
    extended_signature = "(),()->()"
    _print_name = ("Weighted", "\\operatorname{Weighted}")


def weighted(plain: TensorVariable, weights: Any) -> TensorVariable:
    """A new random variable, from one that is in no model."""
    inputs = [plain, pt.as_tensor(weights).astype("float64")]
    inner = [x.type() for x in inputs]
    return WeightedRV(inputs=inner, outputs=[inner[0].copy()])(*inputs)


def unweighted(rv: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """The plain variable and its weights, which are 1 if it has none."""
    if isinstance(rv.owner.op, WeightedRV):
        return rv.owner.inputs[0], rv.owner.inputs[1]
    return rv, pt.constant(1.0, dtype="float64")


@_logprob.register(WeightedRV)
def _weighted_logp(op: WeightedRV, values: Any, plain: Any, weights: Any, **kwargs: Any) -> Any:
    return weights * _logprob_helper(plain, *values)


@_support_point.register(WeightedRV)
def _weighted_support_point(op: WeightedRV, rv: Any, plain: Any, weights: Any) -> Any:
    return support_point(plain)


@_change_dist_size.register(WeightedRV)
def _resized(op: WeightedRV, rv: Any, new_size: Any, expand: bool = False) -> Any:
    plain, weights = rv.owner.inputs
    return weighted(change_dist_size(plain, new_size, expand), weights)
