"""Likelihoods of a predictor eta, each written once for PyMC and once with SciPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats


class Family(NamedTuple):
    #: ``eta, observed=y`` makes the observed variable "y".
    observe: Callable
    logp: Callable
    cdf: Callable
    is_discrete: bool

    def draw(self, eta, rng):
        """By bisection of the distribution function."""
        u, low, high = rng.random(np.shape(eta)), -1e4, 1e4
        for _ in range(70):
            middle = (low + high) / 2
            is_over = self.cdf(middle, eta) >= u
            low, high = np.where(is_over, low, middle), np.where(is_over, middle, high)
        return high.round().astype(int) if self.is_discrete else high.round(10)


def plain(observe, distribution):
    is_discrete = hasattr(distribution(0.0), "pmf")
    return Family(
        observe,
        lambda y, eta: getattr(distribution(eta), "logpmf" if is_discrete else "logpdf")(y),
        lambda y, eta: distribution(eta).cdf(np.floor(y) if is_discrete else y),
        is_discrete,
    )


def mixture(observe, weight, first, second):
    """`weight` is that of the first, and may depend on eta."""
    return Family(
        observe,
        lambda y, eta: np.logaddexp(
            np.log(weight(eta)) + first.logp(y, eta), np.log1p(-weight(eta)) + second.logp(y, eta)
        ),
        lambda y, eta: weight(eta) * first.cdf(y, eta) + (1 - weight(eta)) * second.cdf(y, eta),
        first.is_discrete,
    )


def censored(observe, base, lower=-np.inf, upper=np.inf):
    def logp(y, eta):
        above = 1 - base.cdf(upper - base.is_discrete, eta)
        ends = np.log([base.cdf(lower, eta), above])
        return np.where(y <= lower, ends[0], np.where(y >= upper, ends[1], base.logp(y, eta)))

    def cdf(y, eta):
        return np.where(y < lower, 0, np.where(y >= upper, 1, base.cdf(y, eta)))

    return Family(observe, logp, cdf, base.is_discrete)


def counts(eta):
    return 6 * np.exp(eta)


def poisson_logp(y, mu):
    return y * pt.log(mu) - mu - pt.gammaln(y + 1)


def poisson_draws(mu, rng=None, size=None):
    return rng.poisson(mu, size)


def _gamma_logp(y, rate):
    return 3 * pt.log(rate) + 2 * pt.log(y) - rate * y - np.log(2)


def _ordered_cdf(y, eta):
    return special.expit(np.array([-np.inf, -1, 0, 1.5, np.inf])[_category(y)] - eta)


def _category(y):
    return np.floor(y + 1).clip(0, 4).astype(int)


POISSON = plain(
    lambda eta, **k: pm.Poisson("y", counts(eta), **k), lambda eta: stats.poisson(counts(eta))
)
GAMMA = plain(
    lambda eta, **k: pm.Gamma("y", 3, np.exp(-eta), **k),
    lambda eta: stats.gamma(3, scale=np.exp(eta)),
)
WEIBULL = plain(
    lambda eta, **k: pm.Weibull("y", 1.5, np.exp(eta), **k),
    lambda eta: stats.weibull_min(1.5, scale=np.exp(eta)),
)
_ZERO = Family(None, lambda y, eta: np.log(1.0 * (y == 0)), lambda y, eta: 1.0 * (y >= 0), True)
_POSITIVE = Family(
    lambda eta, **k: pm.Truncated("y", pm.Poisson.dist(counts(eta)), lower=1, **k),
    lambda y, eta: POISSON.logp(y, eta) + np.log((y > 0) / -np.expm1(-counts(eta))),
    lambda y, eta: (1 - stats.poisson.sf(y, counts(eta)) / -np.expm1(-counts(eta))).clip(0),
    True,
)

FAMILIES = {
    "censored Poisson": censored(
        lambda eta, **k: pm.Censored("y", pm.Poisson.dist(counts(eta)), 4, None, **k), POISSON, 4
    ),
    "censored Weibull": censored(
        lambda eta, **k: pm.Censored("y", pm.Weibull.dist(1.5, np.exp(eta)), None, 1.25, **k),
        WEIBULL,
        upper=1.25,
    ),
    "truncated Poisson": _POSITIVE,
    "truncated Normal": plain(
        lambda eta, **k: pm.Truncated("y", pm.Normal.dist(eta, 0.5), lower=0, **k),
        lambda eta: stats.truncnorm(-2 * eta, np.inf, eta, 0.5),
    ),
    "zero-inflated": mixture(
        lambda eta, **k: pm.ZeroInflatedPoisson("y", 0.7, counts(eta), **k),
        lambda eta: 0.7,
        POISSON,
        _ZERO,
    ),
    "zero share and mean": mixture(
        lambda eta, **k: pm.ZeroInflatedPoisson("y", pt.sigmoid(1 + eta / 2), counts(eta), **k),
        lambda eta: special.expit(1 + eta / 2),
        POISSON,
        _ZERO,
    ),
    "hurdle Poisson": mixture(
        lambda eta, **k: pm.HurdlePoisson("y", 0.7, counts(eta), **k),
        lambda eta: 0.7,
        _POSITIVE,
        _ZERO,
    ),
    "hurdle Gamma": mixture(
        lambda eta, **k: pm.HurdleGamma("y", 0.7, 3, np.exp(-eta), **k),
        lambda eta: 0.7,
        GAMMA,
        _ZERO,
    ),
    "beta-binomial": plain(
        lambda eta, **k: pm.BetaBinomial("y", 8 * pt.sigmoid(eta), 8 * pt.sigmoid(-eta), 20, **k),
        lambda eta: stats.betabinom(20, 8 * special.expit(eta), 8 * special.expit(-eta)),
    ),
    "Student t": plain(
        lambda eta, **k: pm.StudentT("y", 3, mu=eta, sigma=0.2, **k),
        lambda eta: stats.t(3, eta, 0.2),
    ),
    "Gamma": GAMMA,
    "Beta": plain(
        lambda eta, **k: pm.Beta("y", mu=pt.sigmoid(eta), nu=20, **k),
        lambda eta: stats.beta(20 * special.expit(eta), 20 * special.expit(-eta)),
    ),
    "log-Normal": plain(
        lambda eta, **k: pm.LogNormal("y", eta, 0.4, **k),
        lambda eta: stats.lognorm(0.4, scale=np.exp(eta)),
    ),
    "Weibull": WEIBULL,
    "ordered": Family(
        lambda eta, **k: pm.OrderedLogistic("y", eta, np.array([-1, 0, 1.5]), **k),
        lambda y, eta: np.log(_ordered_cdf(y, eta) - _ordered_cdf(y - 1, eta)),
        _ordered_cdf,
        True,
    ),
    "mixture": mixture(
        lambda eta, **k: pm.Mixture(
            "y", [0.6, 0.4], [pm.Normal.dist(eta, 0.1), pm.Normal.dist(eta + 1, 0.3)], **k
        ),
        lambda eta: 0.6,
        plain(None, lambda eta: stats.norm(eta, 0.1)),
        plain(None, lambda eta: stats.norm(eta + 1, 0.3)),
    ),
    "probit": plain(
        lambda eta, **k: pm.Binomial("y", 12, pm.math.invprobit(eta), **k),
        lambda eta: stats.binom(12, special.ndtr(eta)),
    ),
    "imperfect test": plain(
        lambda eta, **k: pm.Binomial("y", 40, 0.05 + 0.8 * pt.sigmoid(eta), **k),
        lambda eta: stats.binom(40, 0.05 + 0.8 * special.expit(eta)),
    ),
    "mean and spread": plain(
        lambda eta, **k: pm.Normal("y", eta, 0.4 * np.exp(eta / 2), **k),
        lambda eta: stats.norm(eta, 0.4 * np.exp(eta / 2)),
    ),
    "custom, from a graph": plain(
        lambda eta, **k: pm.CustomDist(
            "y", eta, dist=lambda eta, size: np.exp(pm.Logistic.dist(eta, 0.3, size=size)), **k
        ),
        lambda eta: stats.fisk(1 / 0.3, scale=np.exp(eta)),
    ),
    "custom, with draws": POISSON._replace(
        observe=lambda eta, **k: pm.CustomDist(
            "y", counts(eta), logp=poisson_logp, random=poisson_draws, **k
        )
    ),
    "custom counts": POISSON._replace(
        observe=lambda eta, **k: pm.CustomDist("y", counts(eta), logp=poisson_logp, **k)
    ),
    "custom amounts": GAMMA._replace(
        observe=lambda eta, **k: pm.CustomDist("y", np.exp(-eta), logp=_gamma_logp, **k)
    ),
}
