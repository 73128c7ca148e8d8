"""The binomial and Bernoulli likelihoods. eta is the logit, and d the number of trials."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import special

from pymc_lattice.likelihoods.family import Parameters, Summand, TunedFamily
from pymc_lattice.linalg.jit import Vector


def value(y: Vector, eta: Vector, d: Vector) -> Vector:
    """``y eta − d log(1 + exp(eta))``, without overflow."""
    against_the_odds = np.where(eta > 0, d - y, y)
    cost = np.where(against_the_odds == 0, 0.0, against_the_odds * abs(eta))
    return -d * np.log1p(np.exp(-abs(eta))) - cost


def derivatives(y: Vector, eta: Vector, d: Vector) -> tuple[Vector, Vector]:
    """The slope of `value`, and minus its second derivative."""
    odds = np.exp(-abs(eta))
    return y - d * np.where(eta > 0, 1.0, odds) / (1 + odds), d * odds / np.square(1 + odds)


def _data_term(y: Vector, d: Vector) -> Vector:
    return special.gammaln(d + 1) - special.gammaln(y + 1) - special.gammaln(d - y + 1)


def _parameters(*params: Variable) -> Parameters:
    *trials, p = params
    return Parameters([Summand("logit", p)], pt.cast(trials[0] if trials else 1.0, "float64"))


FAMILY = TunedFamily(
    distributions=(pm.Binomial, pm.Bernoulli),
    parameters=_parameters,
    fixed_dispersion="number of trials",
    atoms="all",
    value=value,
    derivatives=derivatives,
    data_term=_data_term,
    allows=lambda y, d: (y >= 0) & (y <= d),
    best_predictor=lambda y, d: special.logit(y / d),
    saturated=lambda y, d: np.log((y + 0.5) / (d - y + 0.5)),
    information=lambda eta, d: d * special.expit(eta) * special.expit(-eta),
    cumulative=lambda y, eta, d: np.where(
        y < d, special.betainc(d - y, y + 1, special.expit(-eta)), 1.0
    ),
)
