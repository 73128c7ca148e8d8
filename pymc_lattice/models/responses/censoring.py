"""A censored response, whose limits take their probability from the family's own tails."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.distribution import _support_point, support_point
from pymc.distributions.shape_utils import _change_dist_size
from pymc.logprob.abstract import _logcdf, _logprob
from pytensor.tensor import TensorVariable

from pymc_lattice.models.responses.family import Family


class CensoredResponseRV(CensoredRV):
    """A `pm.Censored` that also has the predictor, the size and the family's own parameters.

    PyMC takes the log of a distribution function, which underflows. The inputs start as its do,
    with the uncensored variable and the two limits.
    """

    inline_logprob = False

    def __init__(self, *args: Any, family: Family, names: Sequence[str], **kwargs: Any) -> None:
        self.family, self.names = family, tuple(names)
        super().__init__(*args, **kwargs)


def censored(
    family: Family, lower: Any, upper: Any, eta: Any, size: Any, own: Mapping[str, Any], shape: Any
) -> TensorVariable:
    """A new random variable. A limit is infinite where it censors nothing.

    η is that of the family's first link.
    """
    plain = family.distribution.dist(**family.arguments(eta, size, **own), size=shape)
    parameters = (pt.cast(x, "float64") for x in own.values())
    inputs = [plain, *map(pt.as_tensor, (lower, upper, eta, size)), *parameters]
    inner = [x.type() for x in inputs]
    op = CensoredResponseRV(
        inputs=inner,
        outputs=[pt.clip(*inner[:3])],
        extended_signature=",".join(["()"] * len(inner)) + "->()",
        family=family,
        names=list(own),
    )
    return op(*inputs)


@_logprob.register(CensoredResponseRV)
def _censored_logp(op: CensoredResponseRV, values: Any, *inputs: Any, **kwargs: Any) -> Any:
    (value,), (_, lower, upper, eta, size, *parameters) = values, inputs
    family, own = op.family, dict(zip(op.names, parameters, strict=True))
    assert family.tail is not None
    side = pt.eq(value, upper).astype("float64") - pt.eq(value, lower)
    is_exact = pt.eq(side, 0)
    # An overflow of the density in a censored row would make the gradient NaN.
    harmless = 0 if family.support is None else 0.5
    arguments = family.arguments(pt.switch(is_exact, eta, 0), size, **own)
    plain = family.distribution.dist(**arguments, size=is_exact.shape)
    exact = pm.logp(plain, pt.switch(is_exact, value, harmless))
    logp = pt.switch(is_exact, exact, family.tail(side, value, eta, size, **own))
    return pt.switch((value < lower) | (value > upper), -np.inf, logp)


@_logcdf.register(CensoredResponseRV)
def _censored_logcdf(op: CensoredResponseRV, value: Any, *inputs: Any, **kwargs: Any) -> Any:
    plain, lower, upper = inputs[:3]
    return pt.switch(value < lower, -np.inf, pt.switch(value >= upper, 0, pm.logcdf(plain, value)))


@_support_point.register(CensoredResponseRV)
def _censored_support_point(op: CensoredResponseRV, rv: Any, *inputs: Any) -> Any:
    plain, lower, upper = inputs[:3]
    return pt.clip(support_point(plain), lower, upper)


@_change_dist_size.register(CensoredResponseRV)
def _resized(op: CensoredResponseRV, rv: Any, new_size: Any, expand: bool = False) -> Any:
    plain, lower, upper, eta, size, *parameters = rv.owner.inputs
    shape = (*new_size, *plain.shape) if expand else new_size
    own = dict(zip(op.names, parameters, strict=True))
    return censored(op.family, lower, upper, eta, size, own, shape)
