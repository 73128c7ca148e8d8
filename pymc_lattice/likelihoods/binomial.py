"""The binomial and Bernoulli likelihoods. eta is the logit, and d the number of trials."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import special

from pymc_lattice.likelihoods.family import Family, Parameters, Term
from pymc_lattice.linalg.jit import inlined


@inlined
def value(y: float, eta: float, d: float) -> float:
    """``y eta − d log(1 + exp(eta))``, without overflow."""
    against_the_odds = d - y if eta > 0 else y
    cost = against_the_odds * abs(eta) if against_the_odds else 0.0
    return -d * math.log1p(math.exp(-abs(eta))) - cost


@inlined
def derivatives(y: float, eta: float, d: float) -> tuple[float, float]:
    """The slope of `value`, and minus its second derivative."""
    odds = math.exp(-abs(eta))
    return y - d * (1.0 if eta > 0 else odds) / (1 + odds), d * odds / (1 + odds) ** 2


@inlined
def _data_term(y: float, d: float) -> float:
    return math.lgamma(d + 1) - math.lgamma(y + 1) - math.lgamma(d - y + 1)


def _parameters(*params: Variable) -> Parameters:
    *trials, p = params
    return Parameters([Term("logit", p)], pt.cast(trials[0] if trials else 1.0, "float64"))


FAMILY = Family(
    name="binomial",
    distributions=(pm.Binomial, pm.Bernoulli),
    parameters=_parameters,
    fixed_dispersion="number of trials",
    value=value,
    derivatives=derivatives,
    data_term=_data_term,
    allows=lambda y, d: (y >= 0) & (y <= d),
    best_predictor=lambda y, d: special.logit(y / d),
    saturated=lambda y, d: np.log((y + 0.5) / (d - y + 0.5)),
    variance=lambda eta, d: d * special.expit(eta) * special.expit(-eta),
)
