"""The Gamma likelihood. y is the log of the value, eta the log of its mean, and d the shape."""

import numpy as np
import pymc as pm
from pytensor.graph import Variable
from scipy import special

from pymc_lattice.likelihoods.family import Parameters, Summand, TunedFamily
from pymc_lattice.linalg.jit import Vector


def _value(y: Vector, eta: Vector, d: Vector) -> Vector:
    return d * (1 + (y - eta) - np.exp(y - eta))


def _derivatives(y: Vector, eta: Vector, d: Vector) -> tuple[Vector, Vector]:
    ratio = np.exp(y - eta)
    return d * (ratio - 1), d * ratio


def _dispersion_term(y: Vector, d: Vector) -> Vector:
    # For a large d, the difference would lose its digits.
    limit = np.log(d / (2 * np.pi)) / 2 - 1 / (12 * d)
    return np.where(d < 1e4, d * (np.log(d) - 1) - special.gammaln(d), limit)


def _parameters(shape: Variable, scale: Variable) -> Parameters:
    shape = shape.astype("float64")
    return Parameters([Summand("log", shape), Summand("log", scale)], shape)


FAMILY = TunedFamily(
    distributions=(pm.Gamma,),
    parameters=_parameters,
    takes_log=True,
    value=_value,
    derivatives=_derivatives,
    dispersion_term=_dispersion_term,
    data_term=lambda y, d: -y,
    allows=lambda y, d: np.isfinite(y),
    best_predictor=lambda y, d: y,
    saturated=lambda y, d: y,
    information=lambda eta, d: d,
    cumulative=lambda y, eta, d: special.gammainc(d, d * np.exp(y - eta)),
)
