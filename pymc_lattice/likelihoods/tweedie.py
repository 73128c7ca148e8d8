"""The Tweedie likelihood. eta is the log of the mean, d the dispersion, and p the power."""

from functools import partial

import numpy as np
from scipy import special

from pymc_lattice.distributions.responses.tweedie import TweedieRV
from pymc_lattice.likelihoods.family import Parameters, SlowTerm, Summand, TunedFamily
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.ops.scalar import VALUE
from pymc_lattice.ops.tweedie import log_series_of_arrays, log_tweedie_series

# In standard deviations of the number of amounts; and the most of those numbers to add up.
_REACH, _MOST_TERMS = 7.0, 100


def _powers(y: Vector, eta: Vector, p: Vector) -> tuple[Vector, Vector]:
    return np.where(y == 0, 0.0, y * np.exp((1 - p) * eta)), np.exp((2 - p) * eta)


def _value(y: Vector, eta: Vector, d: Vector, p: Vector) -> Vector:
    falling, rising = _powers(y, eta, p)
    return -(falling / (p - 1) + rising / (2 - p)) / d


def _derivatives(y: Vector, eta: Vector, d: Vector, p: Vector) -> tuple[Vector, Vector]:
    falling, rising = _powers(y, eta, p)
    return (falling - rising) / d, ((p - 1) * falling + (2 - p) * rising) / d


def _cumulative(y: Vector, eta: Vector, d: Vector, p: Vector) -> Vector:
    """Where the number of amounts has a wide spread, evenly spaced ones stand for the rest."""
    falling, rising = _powers(y, eta, p)
    parts = rising / (d * (2 - p)), falling / (d * (p - 1)), (2 - p) / (p - 1)
    rate, amounts, shape = np.broadcast_arrays(*parts)
    total, reach = np.exp(-rate), _REACH * (np.sqrt(rate) + 1)
    step, count = np.ceil(2 * reach / _MOST_TERMS), np.floor(rate - reach).clip(1)
    is_open = (amounts > 0) & (rate < 1e13)
    while is_open.any():
        j, mean = count[is_open], rate[is_open]
        share = step[is_open] * np.exp(special.xlogy(j, mean) - mean - special.gammaln(j + 1))
        below = special.gammainc(j * shape[is_open], amounts[is_open])
        total[is_open] += share * below
        is_open[is_open] = (below > 1e-15) & ((j < mean) | (share > 1e-15))
        count = count + step
    return total.clip(max=1)


FAMILY = TunedFamily(
    distributions=(TweedieRV,),
    parameters=lambda eta, phi, p: Parameters([Summand("linear", eta)], phi, p),
    has_power=True,
    atoms="zero",
    value=_value,
    derivatives=_derivatives,
    slow_term=SlowTerm(partial(log_series_of_arrays, VALUE), log_tweedie_series),
    allows=lambda y, d: np.isfinite(y) & (y >= 0),
    best_predictor=lambda y, d, p: np.log(y),
    saturated=lambda y, d, p: np.log(y + (y.mean() or 1) / 10),
    information=lambda eta, d, p: np.exp((2 - p) * eta) / d,
    cumulative=_cumulative,
)
