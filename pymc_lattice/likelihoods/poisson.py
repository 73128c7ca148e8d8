"""The Poisson likelihood. eta is the log of the mean, and d is 1."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_lattice.likelihoods.family import Parameters, Summand, TunedFamily
from pymc_lattice.linalg.jit import Vector


def _value(y: Vector, eta: Vector, d: Vector) -> Vector:
    return np.where(y == 0, 0.0, y * eta) - np.exp(eta)


def _derivatives(y: Vector, eta: Vector, d: Vector) -> tuple[Vector, Vector]:
    mean = np.exp(eta)
    return y - mean, mean


def _data_term(y: Vector, d: Vector) -> Vector:
    return -special.gammaln(y + 1)


FAMILY = TunedFamily(
    distributions=(pm.Poisson,),
    parameters=lambda mu: Parameters([Summand("log", mu)], pt.constant(1.0, dtype="float64")),
    atoms="all",
    value=_value,
    derivatives=_derivatives,
    data_term=_data_term,
    allows=lambda y, d: np.isfinite(y) & (y >= 0),
    best_predictor=lambda y, d: np.log(y),
    saturated=lambda y, d: np.log(y + 0.5),
    information=lambda eta, d: np.exp(eta),
    cumulative=lambda y, eta, d: special.gammaincc(y + 1, np.exp(eta)),
)
