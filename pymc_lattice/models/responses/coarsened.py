"""Counts that are reported only as a range, when they fall in it."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_lattice.distributions.responses.base import ResponseRV
from pymc_lattice.ops.constants import fixed_value

# Beyond this, a sum written out term by term is slow to compile and could overflow.
_MOST_UNROLLED_STEPS = 10
_LARGEST_LOG_T = 30.0
# Beyond this the counts are Poisson, and differences of log-gamma functions are rounding noise.
_LARGEST_CONCENTRATION = 1e10
# Beyond this, log(1 + mean / concentration) is linear in the log of the mean.
_LARGEST_LOG_MEAN = 300.0


class CoarsenedRV(ResponseRV):
    """A count that is reported as `lower` whenever it lies from `lower` to `upper`.

    The parameters are `lower`, `upper` and then the family's. Where ``lower == upper`` the count
    is reported as it is. A family gives its plain distribution and its log-probabilities. If it
    `has_ratio`, it also gives the two parameters of ``P(k + 1) / P(k) = t (1 + b k) / (k + 1)``.
    """

    has_ratio, is_censored = True, True

    @staticmethod
    def plain(*params: Any, **kwargs: Any) -> TensorVariable:
        raise NotImplementedError

    @staticmethod
    def log_pmf(*k_and_params: Any) -> TensorVariable:
        raise NotImplementedError

    @staticmethod
    def ratio_factors(*params: Any) -> tuple[TensorVariable, TensorVariable | None]:
        """log t, and b unless it is 0."""
        raise NotImplementedError

    @classmethod
    def draw(cls, *params: Any, size: Any, rng: Any) -> tuple[Any, TensorVariable]:
        lower, upper, *family = params
        rng, y = cls.plain(*family, size=size, rng=rng).owner.outputs
        return rng, pt.switch((lower <= y) & (y <= upper), lower, y)

    def log_density(self, value: Any, *params: Any) -> TensorVariable:
        lower, upper, *family = params
        is_possible = (value >= 0) & ((value <= lower) | (value > upper))
        exact = self.log_pmf(pt.maximum(value, 0).astype(float), *family)
        is_range = pt.eq(value, lower) & (lower < upper)
        return pt.switch(is_range, self.log_range(*params), pt.switch(is_possible, exact, -np.inf))

    def log_cumulative(self, value: Any, *params: Any) -> TensorVariable:
        lower, upper, *family = params
        in_range = (lower <= value) & (value <= upper)
        return pm.logcdf(self.plain(*family), pt.switch(in_range, upper, pt.floor(value)))

    def possible_value(self, *params: Any) -> Any:
        return params[0]

    def log_range(self, lower: Any, upper: Any, *params: Any) -> TensorVariable:
        """log P(lower <= count <= upper), as a sum: a difference of CDFs fails in the tails."""
        first, last = fixed_value(lower), fixed_value(upper)
        most = _MOST_UNROLLED_STEPS if self.has_ratio else -1
        if first is None or last is None or (last - first).max() > most:
            k = lower[..., None] + pt.arange((upper - lower).max() + 1)
            terms = self.log_pmf(pt.minimum(k, upper[..., None]), *(x[..., None] for x in params))
            terms += pt.switch(k <= upper[..., None], 0, -np.inf)
            largest = terms.max(axis=-1, keepdims=True)
            return largest[..., 0] + pt.log(pt.exp(terms - largest).sum(axis=-1))
        # Horner's rule for the sum over P(lower). For a huge t, only its last term counts.
        log_t, b = self.ratio_factors(*params)
        capped = pt.minimum(log_t, _LARGEST_LOG_T)
        t, total = pt.exp(capped), pt.constant(1.0, dtype="float64")
        for k in (first + step for step in reversed(range((last - first).max()))):
            weight = (k < last) / (k + 1)
            total = 1 + t * (weight if b is None else weight + b * (k * weight)) * total
        return self.log_pmf(lower, *params) + (last - first) * (log_t - capped) + pt.log(total)


class CoarsenedPoissonRV(CoarsenedRV):
    """The family's parameter is the log of the mean."""

    name = "coarsened_poisson"
    extended_signature = "[rng],[size],(),(),()->[rng],()"
    _print_name = ("CoarsenedPoisson", "\\operatorname{CoarsenedPoisson}")

    @staticmethod
    def plain(log_mean: Any, **kwargs: Any) -> TensorVariable:
        return pm.Poisson.dist(pt.exp(log_mean), **kwargs)

    @staticmethod
    def log_pmf(k: Any, log_mean: Any) -> TensorVariable:
        return k * log_mean - pt.exp(log_mean) - pt.gammaln(k + 1)

    @staticmethod
    def ratio_factors(log_mean: Any) -> tuple[TensorVariable, None]:
        return log_mean, None


class CoarsenedBinomialRV(CoarsenedRV):
    """The family's parameters are the logit of the probability, and the trials, from `upper` up."""

    name = "coarsened_binomial"
    extended_signature = "[rng],[size],(),(),(),()->[rng],()"
    _print_name = ("CoarsenedBinomial", "\\operatorname{CoarsenedBinomial}")

    @staticmethod
    def plain(logit_p: Any, n: Any, **kwargs: Any) -> TensorVariable:
        return pm.Binomial.dist(n, logit_p=logit_p, **kwargs)

    @staticmethod
    def log_pmf(k: Any, logit_p: Any, n: Any) -> TensorVariable:
        return _log_ways(k, n) - k * pt.softplus(-logit_p) - (n - k) * pt.softplus(logit_p)

    @staticmethod
    def ratio_factors(logit_p: Any, n: Any) -> tuple[TensorVariable, TensorVariable]:
        return logit_p + pt.log(n), -1 / n


class CoarsenedNegativeBinomialRV(CoarsenedRV):
    """The family's parameters are the log of the mean, and the concentration."""

    name = "coarsened_negative_binomial"
    extended_signature = "[rng],[size],(),(),(),()->[rng],()"
    _print_name = ("CoarsenedNegativeBinomial", "\\operatorname{CoarsenedNegativeBinomial}")

    @staticmethod
    def plain(log_mean: Any, alpha: Any, **kwargs: Any) -> TensorVariable:
        return pm.NegativeBinomial.dist(pt.exp(log_mean), alpha, **kwargs)

    @staticmethod
    def log_pmf(k: Any, log_mean: Any, alpha: Any) -> TensorVariable:
        alpha = pt.minimum(alpha, _LARGEST_CONCENTRATION)
        excess = _log_excess(log_mean, alpha)
        ways = pt.gammaln(k + alpha) - pt.gammaln(alpha) - pt.gammaln(k + 1)
        return ways + k * (log_mean - excess - pt.log(alpha)) - alpha * excess

    @staticmethod
    def ratio_factors(log_mean: Any, alpha: Any) -> tuple[TensorVariable, TensorVariable]:
        return log_mean - _log_excess(log_mean, alpha), 1 / alpha


class CoarsenedBetaBinomialRV(CoarsenedRV):
    """The family's parameters are the mean's logit, the concentration, and the trials."""

    name = "coarsened_beta_binomial"
    extended_signature = "[rng],[size],(),(),(),(),()->[rng],()"
    _print_name = ("CoarsenedBetaBinomial", "\\operatorname{CoarsenedBetaBinomial}")
    has_ratio = False

    @staticmethod
    def plain(logit_p: Any, total: Any, n: Any, **kwargs: Any) -> TensorVariable:
        alpha, beta = total * pt.sigmoid(logit_p), total * pt.sigmoid(-logit_p)
        return pm.BetaBinomial.dist(n=n, alpha=alpha, beta=beta, **kwargs)

    @staticmethod
    def log_pmf(k: Any, logit_p: Any, total: Any, n: Any) -> TensorVariable:
        log_alpha, log_beta = (pt.log(total) - pt.softplus(x) for x in (-logit_p, logit_p))
        orders = _log_rising(log_alpha, k) + _log_rising(log_beta, n - k)
        return _log_ways(k, n) + orders + pt.gammaln(total) - pt.gammaln(total + n)


def _log_excess(log_mean: Any, alpha: Any) -> TensorVariable:
    """log(1 + mean / alpha)."""
    # With softplus, the block sampler would take log_mean - log(alpha) as the predictor, and mix
    # slowly.
    capped = pt.minimum(log_mean, _LARGEST_LOG_MEAN)
    return pt.log1p(pt.exp(capped) / alpha) + (log_mean - capped)


def _log_rising(log_x: Any, k: Any) -> TensorVariable:
    """The log of x (x + 1) ... (x + k - 1), even if x underflows."""
    x = pt.exp(log_x)
    return (k > 0) * log_x + pt.gammaln(x + pt.maximum(k, 1)) - pt.gammaln(x + 1)


def _log_ways(k: Any, n: Any) -> TensorVariable:
    ways = pt.gammaln(n + 1) - pt.gammaln(k + 1) - pt.gammaln(pt.maximum(n - k, 0) + 1)
    return pt.switch(k <= n, ways, -np.inf)
