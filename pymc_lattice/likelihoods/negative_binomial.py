"""The negative binomial likelihood. eta is the log of the mean, and d is alpha."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import special

from pymc_lattice.likelihoods import binomial, poisson
from pymc_lattice.likelihoods.family import Parameters, Summand, TunedFamily
from pymc_lattice.linalg.jit import Vector


def _value(y: Vector, eta: Vector, d: Vector) -> Vector:
    return binomial.value(y, eta - np.log(d), y + d)


def _derivatives(y: Vector, eta: Vector, d: Vector) -> tuple[Vector, Vector]:
    return binomial.derivatives(y, eta - np.log(d), y + d)


def _dispersion_term(y: Vector, d: Vector) -> Vector:
    difference = special.gammaln(y + d) - special.gammaln(d)
    # For a large d, that difference would lose its digits.
    limit = (d - 0.5) * np.log1p(y / d) + y * (np.log(y + d) - 1)
    term = np.where(y == 0, 0.0, np.where(d < 1e5 * (y + 1), difference, limit))
    return np.where(d > 0, term, np.nan)


def _parameters(n: Variable, p: Variable) -> Parameters:
    alpha = n.astype("float64")
    return Parameters([Summand("linear", pt.log(alpha)), Summand("logit", p, -1)], alpha)


FAMILY = TunedFamily(
    distributions=(pm.NegativeBinomial,),
    parameters=_parameters,
    atoms="all",
    value=_value,
    derivatives=_derivatives,
    dispersion_term=_dispersion_term,
    data_term=poisson.FAMILY.data_term,
    allows=poisson.FAMILY.allows,
    best_predictor=poisson.FAMILY.best_predictor,
    saturated=poisson.FAMILY.saturated,
    information=lambda eta, d: 1 / (np.exp(-eta) + 1 / d),
    cumulative=lambda y, eta, d: special.betainc(d, y + 1, special.expit(np.log(d) - eta)),
)
