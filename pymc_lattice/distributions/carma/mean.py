"""A normal prior for the mean of an observed CARMA field, in coordinates without a funnel."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param

from pymc_lattice._compat import standard_normal


class GuidedNormal(pm.Continuous):
    """One ``Normal(mu, sigma)``, which the data are known to measure as `estimate` ± `error`.

    Those two set the sampler's coordinates, and have no effect on the density or the draws.
    """

    @classmethod
    def dist(cls, mu: Any, sigma: Any, estimate: Any, error: Any, **kwargs: Any) -> TensorVariable:
        return super().dist([mu, sigma, estimate, error], **kwargs)

    @classmethod
    def rv_op(cls, *params: TensorVariable, size: Any = None, rng: Any = None) -> TensorVariable:
        outer = [normalize_rng_param(rng), normalize_size_param(size), *params]
        inputs = [x.type() for x in outer]
        next_rng, z = standard_normal((), inputs[0])
        draw = inputs[2] + inputs[3] * z
        return GuidedNormalRV(inputs, [next_rng, draw], on_unused_input="ignore")(*outer)


class GuidedNormalRV(SymbolicRandomVariable):
    """The node's inputs are rng, size, mu, sigma, estimate and error."""

    name = "Normal"
    extended_signature = "[rng],[size],(),(),(),()->[rng],()"
    _print_name = ("CARMAMean", "\\operatorname{CARMAMean}")
    rv_op = GuidedNormal.rv_op


class Standardised(Transform):
    """Standard deviations from the centre of the conditional posterior."""

    name = "standardised"

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        centre, spread = _conditional(*inputs[2:])
        return (value - centre) / spread

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        centre, spread = _conditional(*inputs[2:])
        return centre + spread * value

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return pt.log(_conditional(*inputs[2:])[1])


@_logprob.register(GuidedNormalRV)
def _logp(op: GuidedNormalRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    return pm.logp(pm.Normal.dist(*inputs[2:4]), values[0], warn_rvs=False)


@_support_point.register(GuidedNormalRV)
def _start(op: GuidedNormalRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    return _conditional(*inputs[2:])[0]


@_default_transform.register(GuidedNormalRV)
def _transform(op: GuidedNormalRV, rv: TensorVariable) -> Transform:
    return Standardised()


def _conditional(mu: Any, sigma: Any, estimate: Any, error: Any) -> tuple[Any, Any]:
    """The mean and standard deviation, given the estimate."""
    weight = sigma**2 / (sigma**2 + error**2)
    return mu + weight * (estimate - mu), error * pt.sqrt(weight)
