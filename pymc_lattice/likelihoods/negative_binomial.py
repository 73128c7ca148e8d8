"""The negative binomial likelihood. eta is the log of the mean, and d is alpha."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_lattice.likelihoods import binomial, poisson
from pymc_lattice.likelihoods.family import Family, Parameters, Term
from pymc_lattice.linalg.jit import inlined


@inlined
def _value(y: float, eta: float, d: float) -> float:
    return binomial.value(y, eta - math.log(d), y + d)


@inlined
def _derivatives(y: float, eta: float, d: float) -> tuple[float, float]:
    return binomial.derivatives(y, eta - math.log(d), y + d)


@inlined
def _dispersion_term(y: float, d: float) -> float:
    if not d > 0:
        return math.nan
    if y == 0:
        return 0.0
    if d < 1e5 * (y + 1):
        return math.lgamma(y + d) - math.lgamma(d)
    # Here that difference would lose its digits.
    return (d - 0.5) * math.log1p(y / d) + y * (math.log(y + d) - 1)


@inlined
def _strength(eta: float, d: float) -> float:
    return d / (d + math.exp(eta))


def _parameters(n: Variable, p: Variable) -> Parameters:
    alpha = n.astype("float64")
    return Parameters([Term("linear", pt.log(alpha)), Term("logit", p, -1)], alpha)


FAMILY = Family(
    name="negative binomial",
    distributions=(pm.NegativeBinomial,),
    parameters=_parameters,
    value=_value,
    derivatives=_derivatives,
    dispersion_term=_dispersion_term,
    data_term=poisson.FAMILY.data_term,
    strength=_strength,
    allows=poisson.FAMILY.allows,
    best_predictor=poisson.FAMILY.best_predictor,
    saturated=poisson.FAMILY.saturated,
    variance=lambda eta, d: np.exp(eta) + np.exp(2 * eta) / d,
)
