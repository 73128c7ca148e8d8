"""The Normal likelihood, of values or of their logs. eta is the mean and d the precision."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable
from scipy import special

from pymc_lattice.likelihoods.family import Parameters, Summand, TunedFamily
from pymc_lattice.linalg.jit import Vector


def precision_from(sigma: Variable) -> Variable:
    """``sigma**-2``, or NaN where sigma is not valid."""
    return pt.switch(sigma > 0, pt.reciprocal(pt.square(sigma.astype("float64"))), np.nan)


def _value(y: Vector, eta: Vector, d: Vector) -> Vector:
    return -d * np.square(y - eta) / 2


def _derivatives(y: Vector, eta: Vector, d: Vector) -> tuple[Vector, Vector]:
    return d * (y - eta), d


def _dispersion_term(y: Vector, d: Vector) -> Vector:
    return np.log(d / (2 * np.pi)) / 2


FAMILY = TunedFamily(
    distributions=(pm.Normal,),
    parameters=lambda mu, sigma: Parameters([Summand("linear", mu)], precision_from(sigma)),
    is_gaussian=True,
    value=_value,
    derivatives=_derivatives,
    dispersion_term=_dispersion_term,
    allows=lambda y, d: np.isfinite(y),
    best_predictor=lambda y, d: y,
    saturated=lambda y, d: y,
    information=lambda eta, d: d,
    cumulative=lambda y, eta, d: special.ndtr((y - eta) * np.sqrt(d)),
)
OF_LOGS = replace(FAMILY, distributions=(pm.LogNormal,), takes_log=True, data_term=lambda y, d: -y)
