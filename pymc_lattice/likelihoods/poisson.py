"""The Poisson likelihood. eta is the log of the mean, and d is 1."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_lattice.likelihoods.family import Family, Parameters, Term
from pymc_lattice.linalg.jit import inlined


@inlined
def _value(y: float, eta: float, d: float) -> float:
    return (y * eta if y else 0.0) - math.exp(eta)


@inlined
def _derivatives(y: float, eta: float, d: float) -> tuple[float, float]:
    mean = math.exp(eta)
    return y - mean, mean


@inlined
def _data_term(y: float, d: float) -> float:
    return -math.lgamma(y + 1)


FAMILY = Family(
    name="Poisson",
    distributions=(pm.Poisson,),
    parameters=lambda mu: Parameters([Term("log", mu)], pt.constant(1.0, dtype="float64")),
    value=_value,
    derivatives=_derivatives,
    data_term=_data_term,
    allows=lambda y, d: np.isfinite(y) & (y >= 0),
    best_predictor=lambda y, d: np.log(y),
    saturated=lambda y, d: np.log(y + 0.5),
    variance=lambda eta, d: np.exp(eta),
)
