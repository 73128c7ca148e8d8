"""The Normal likelihood. eta is the mean and d the precision."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_lattice.likelihoods.family import Family, Parameters, Term
from pymc_lattice.linalg.jit import inlined


def precision_from(sigma: Variable) -> Variable:
    """``sigma**-2``, or NaN where sigma is not valid."""
    return pt.switch(sigma > 0, pt.reciprocal(pt.square(sigma.astype("float64"))), np.nan)


@inlined
def _value(y: float, eta: float, d: float) -> float:
    return -d * (y - eta) ** 2 / 2


@inlined
def _derivatives(y: float, eta: float, d: float) -> tuple[float, float]:
    return d * (y - eta), d


@inlined
def _dispersion_term(y: float, d: float) -> float:
    return math.log(d / (2 * math.pi)) / 2


@inlined
def _strength(eta: float, d: float) -> float:
    return d


FAMILY = Family(
    name="Normal",
    distributions=(pm.Normal,),
    parameters=lambda mu, sigma: Parameters([Term("linear", mu)], precision_from(sigma)),
    is_gaussian=True,
    value=_value,
    derivatives=_derivatives,
    dispersion_term=_dispersion_term,
    strength=_strength,
    allows=lambda y, d: np.isfinite(y),
    best_predictor=lambda y, d: y,
    saturated=lambda y, d: y,
    variance=lambda eta, d: 1 / d,
)
