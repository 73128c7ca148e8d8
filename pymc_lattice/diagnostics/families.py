"""The likelihoods that are a link of a predictor: their moments, draws and derivatives.

The predictor eta is the mean of a Normal, the logit of a binomial, or the log of a count's mean.
The dispersion d is the precision, the number of trials, or the negative binomial's alpha.
"""

import math
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import special

from pymc_lattice.linalg.jit import Vector, kernel
from pymc_lattice.reading.observations import BINOMIAL, NEGATIVE_BINOMIAL, NORMAL, POISSON


class Likelihood(NamedTuple):
    """An observed variable's family, and flat expressions for eta and d."""

    family: int
    predictor: Variable
    dispersion: Variable


def read_likelihood(rv: Variable, shape: tuple[int, ...]) -> Likelihood | None:
    """rv as one of the families, or None."""
    op = rv.owner.op
    if not isinstance(
        op, pm.Normal | pm.Poisson | pm.Binomial | pm.Bernoulli | pm.NegativeBinomial
    ):
        return None
    params = [pt.cast(p, "float64") for p in op.dist_params(rv.owner)]
    first, last, one = params[0], params[-1], pt.constant(1.0, dtype="float64")
    if isinstance(op, pm.Normal):
        family, eta, d = NORMAL, first, last**-2
    elif isinstance(op, pm.Poisson):
        family, eta, d = POISSON, pt.log(first), one
    elif isinstance(op, pm.NegativeBinomial):
        family, eta, d = NEGATIVE_BINOMIAL, pt.log(first) + pt.log1p(-last) - pt.log(last), first
    else:
        family, eta, d = BINOMIAL, pt.log(last) - pt.log1p(-last), first if params[1:] else one
    return Likelihood(family, *(pt.broadcast_to(x, shape).ravel() for x in (eta, d)))


def moments(family: int, eta: Vector, d: Vector) -> tuple[Vector, Vector]:
    """The mean and variance of each observation."""
    if family == NORMAL:
        return eta, 1 / d
    if family == BINOMIAL:
        return d * special.expit(eta), d * special.expit(eta) * special.expit(-eta)
    mean = np.exp(eta)
    return mean, mean if family == POISSON else mean + mean**2 / d


def replicate(family: int, eta: Vector, d: Vector, rng: np.random.Generator) -> np.ndarray:
    """New observations."""
    if family == NORMAL:
        return rng.normal(eta, d**-0.5)
    if family == BINOMIAL:
        return rng.binomial(d.astype(np.int64), special.expit(eta))
    return rng.poisson(np.exp(eta) * (1 if family == POISSON else rng.gamma(d, 1 / d)))


@kernel
def log_constant(family: int, y: float, d: float) -> float:
    """The part of the log-likelihood that is free of eta."""
    if family == NORMAL:
        return math.log(d / (2 * math.pi)) / 2
    if family == POISSON:
        return -math.lgamma(y + 1)
    if family == BINOMIAL:
        return math.lgamma(d + 1) - math.lgamma(y + 1) - math.lgamma(d - y + 1)
    return math.lgamma(y + d) - math.lgamma(y + 1) - math.lgamma(d)


@kernel
def log_kernel(family: int, y: float, eta: float, d: float) -> tuple[float, float, float]:
    """The rest of the log-likelihood, its slope in eta, and minus its curvature."""
    if family == NORMAL:
        return -d * (y - eta) ** 2 / 2, d * (y - eta), d
    if family == POISSON:
        mean = math.exp(eta)
        return (y * eta if y else 0.0) - mean, y - mean, mean
    logit, trials = (eta, d) if family == BINOMIAL else (eta - math.log(d), y + d)
    odds = math.exp(-abs(logit))
    p = (1 if logit > 0 else odds) / (1 + odds)
    against_the_odds = trials - y if logit > 0 else y
    value = -trials * math.log1p(odds) - (against_the_odds * abs(logit) if against_the_odds else 0)
    return value, y - trials * p, trials * odds / (1 + odds) ** 2


@kernel
def derivatives(family: int, y: Vector, eta: Vector, d: Vector) -> tuple[Vector, Vector]:
    """The slope and minus the curvature, for each observation."""
    slope, weight = np.empty(len(y)), np.empty(len(y))
    for r in range(len(y)):
        _, slope[r], weight[r] = log_kernel(family, y[r], eta[r], d[r])
    return slope, weight
