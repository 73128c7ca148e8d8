"""Each family's log-probability of a censored value, computed in logs throughout.

A function takes `side`, the limit y, the predictor η, the row's size and the family's parameters.
It gives log P(Y <= y) where `side` is -1, and log P(Y >= y) where it is 1. Where it is 0 the result
means nothing, but has a finite gradient. Each branch gets harmless arguments in the rows that do
not take it, since 0 times an infinite gradient is NaN.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_lattice.ops.tails import log_f_tail

Tail = Callable[..., TensorVariable]

# Beyond this logit, a Beta's smaller shape only scales the tail away from it.
_LARGEST_LOGIT = 100.0
# Outside these logs of the cumulative hazard H, 1 - exp(-H) rounds to H or to 1.
_LOG_HAZARDS = (-37.0, 6.0)
_TINY = 1e-100


def normal(side: Any, y: Any, eta: Any, size: Any, noise_sigma: Any) -> TensorVariable:
    """By the scaled complementary error function, which does not underflow."""
    z = side * np.sqrt(0.5) * (y - eta) / noise_sigma
    outer, inner = pt.switch(z > 0, z, 0), pt.switch(z > 0, 0, z)
    far = pt.log(pt.erfcx(outer) / 2) - outer**2
    return pt.switch(z > 0, far, pt.log1p(-pt.erfc(-inner) / 2))


def lognormal(side: Any, y: Any, eta: Any, size: Any, noise_sigma: Any) -> TensorVariable:
    """η is the log of the mean, and not of the median."""
    return normal(side, pt.log(y / size), eta - noise_sigma**2 / 2, size, noise_sigma)


def student_t(side: Any, y: Any, eta: Any, size: Any, noise_sigma: Any, nu: Any) -> TensorVariable:
    """t² is F with 1 and nu degrees of freedom."""
    t = side * (y - eta) / noise_sigma
    t += 2 * _TINY * (abs(t) < _TINY)
    outer = log_f_tail(abs(side), 2 * pt.log(abs(t)), 0.5, nu / 2) - np.log(2)
    return pt.switch(t > 0, outer, pt.log1p(-pt.exp(outer)))


def gamma(side: Any, y: Any, eta: Any, size: Any, shape: Any) -> TensorVariable:
    """y over its mean is F with infinitely many degrees of freedom in the denominator."""
    return log_f_tail(side, pt.log(y / size) - eta, shape, np.inf)


def weibull(side: Any, y: Any, eta: Any, size: Any, shape: Any) -> TensorVariable:
    """The survival function is exp(-H)."""
    log_hazard = eta + shape * pt.log(y)
    right = -pt.exp(pt.switch(side > 0, log_hazard, 0))
    bulk = pt.log1mexp(-pt.exp(pt.clip(log_hazard, *_LOG_HAZARDS)))
    return pt.switch(side > 0, right, pt.switch(log_hazard < _LOG_HAZARDS[0], log_hazard, bulk))


def beta(side: Any, y: Any, eta: Any, size: Any, concentration: Any) -> TensorVariable:
    """The odds of y, over the odds of its mean, are F."""
    held = pt.clip(eta, -_LARGEST_LOGIT, _LARGEST_LOGIT)
    a, b = concentration * pt.sigmoid(held), concentration * pt.sigmoid(-held)
    beyond = pt.minimum(side * (eta - held), 0)
    return log_f_tail(side, pt.log(y) - pt.log1p(-y) - held, a, b) + beyond


def negative_binomial(side: Any, y: Any, eta: Any, size: Any, concentration: Any) -> TensorVariable:
    """The count reaches k if the wait for its kth event, which is k F, is under the mean."""
    k = _first_above(side, y)
    side, k = side * (k > 0), pt.maximum(k, 1)
    return log_f_tail(-side, eta + pt.log(size / k), k, concentration)


def poisson(side: Any, y: Any, eta: Any, size: Any) -> TensorVariable:
    """The negative binomial's limit."""
    return negative_binomial(side, y, eta, size, np.inf)


def binomial(side: Any, y: Any, eta: Any, size: Any) -> TensorVariable:
    """The count reaches k if the kth least of `size` uniform values is under the probability."""
    k = _first_above(side, y)
    side, a, b = side * (k > 0) * (k <= size), pt.maximum(k, 1), pt.maximum(size + 1 - k, 1)
    return log_f_tail(-side, eta + pt.log(b / a), a, b)


def zero_inflated(plain: Tail) -> Tail:
    """The extra zeros lie in every left tail, and in a right tail that starts at 0."""

    def tail(side: Any, y: Any, eta: Any, size: Any, zero_share: Any, **own: Any) -> TensorVariable:
        counts = pt.log1p(-zero_share) + plain(side, y, eta, size, **own)
        zeros = pt.log(zero_share)
        larger = pt.maximum(counts, zeros)
        both = larger + pt.log(pt.exp(counts - larger) + pt.exp(zeros - larger))
        return pt.switch((side < 0) | pt.eq(y, 0), both, counts)

    return tail


def _first_above(side: Any, y: Any) -> TensorVariable:
    """The least count in the upper of the two parts into which the limit cuts the counts."""
    return pt.cast(y, "float64") + (side < 0)
