"""Counts that are known to be above 0, as those of a hurdle's second part are."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_lattice.distributions.responses.base import ResponseRV
from pymc_lattice.models.responses import coarsened, tails
from pymc_lattice.models.responses.family import Family, Own


class PositiveCountRV(ResponseRV):
    """The parameters are those of the `whole` family, from the log of its mean on.

    A draw is of the events in a unit of time: the first, given that there is one, and any later.
    """

    whole: ClassVar[type[coarsened.CoarsenedRV]]
    tail: ClassVar[tails.Tail]

    @classmethod
    def log_of_some(cls, *params: Any) -> TensorVariable:
        """The log of the whole family's chance of a count above 0."""
        raise NotImplementedError

    def log_density(self, value: Any, *params: Any) -> TensorVariable:
        logp = self.whole.log_pmf(pt.maximum(value, 1).astype(float), *params)
        return pt.switch(value < 1, -np.inf, logp - self.log_of_some(*params))

    def log_cumulative(self, value: Any, *params: Any) -> TensorVariable:
        above = type(self).tail(pt.as_tensor(1), pt.floor(value) + 1, params[0], 1, *params[1:])
        inside = pt.log1mexp(pt.minimum(above - self.log_of_some(*params), 0))
        return pt.switch(value < 1, -np.inf, inside)


class PositivePoissonRV(PositiveCountRV):
    name = "positive_poisson"
    extended_signature = "[rng],[size],()->[rng],()"
    _print_name = ("PositivePoisson", "\\operatorname{PositivePoisson}")
    whole, tail = coarsened.CoarsenedPoissonRV, tails.poisson

    @classmethod
    def log_of_some(cls, *params: Any) -> TensorVariable:
        return pt.log(-pt.expm1(-pt.exp(params[0])))

    @classmethod
    def draw(cls, *params: Any, size: Any, rng: Any) -> tuple[Any, TensorVariable]:
        rng, u = pm.Uniform.dist(size=size, rng=rng).owner.outputs
        rest = pt.exp(params[0]) + pt.log1p(-u * pt.exp(cls.log_of_some(*params)))
        rng, later = pm.Poisson.dist(pt.maximum(rest, 0), size=size, rng=rng).owner.outputs
        return rng, 1 + later


class PositiveNegativeBinomialRV(PositiveCountRV):
    name = "positive_negative_binomial"
    extended_signature = "[rng],[size],(),()->[rng],()"
    _print_name = ("PositiveNegativeBinomial", "\\operatorname{PositiveNegativeBinomial}")
    whole, tail = coarsened.CoarsenedNegativeBinomialRV, tails.negative_binomial

    @classmethod
    def log_of_some(cls, *params: Any) -> TensorVariable:
        log_mean, alpha = params
        return pt.log(-pt.expm1(-alpha * pt.log1p(pt.exp(log_mean) / alpha)))

    @classmethod
    def draw(cls, *params: Any, size: Any, rng: Any) -> tuple[Any, TensorVariable]:
        scale, alpha = pt.exp(params[0]) / params[1], params[1]
        rng, u = pm.Uniform.dist(size=size, rng=rng).owner.outputs
        spent = pt.expm1(-pt.log1p(-u * pt.exp(cls.log_of_some(*params))) / alpha)
        rng, rate = pm.Gamma.dist(alpha + 1, 1.0, size=size, rng=rng).owner.outputs
        rest = rate * pt.maximum(scale - spent, 0) / (1 + spent)
        rng, later = pm.Poisson.dist(rest, size=size, rng=rng).owner.outputs
        return rng, 1 + later


@dataclass(frozen=True)
class PositiveCounts(Family):
    """η is the log of the mean that the counts would have with their zeros."""

    def mean(self, eta: Any, size: Any, own: Own) -> TensorVariable:
        params = list(self.arguments(eta, size, **own).values())
        return pt.switch(size > 0, pt.exp(params[0] - self.distribution.log_of_some(*params)), 0)
