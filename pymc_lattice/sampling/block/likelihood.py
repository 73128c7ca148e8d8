"""The likelihoods in kernels, and the quadratics that stand in for them."""

import math
from typing import NamedTuple

import numpy as np

from pymc_lattice.linalg.jit import Indices, Vector, kernel
from pymc_lattice.reading.observations import BINOMIAL, NEGATIVE_BINOMIAL, NORMAL, POISSON


class Data(NamedTuple):
    """Each observation's family and value."""

    family: Indices
    y: Vector


class Quadratic(NamedTuple):
    """Stands in for each log-likelihood by ``f · (h η − w η² / 2)``, with f from `strengths`."""

    h: Vector
    w: Vector
    #: The mean at which a negative binomial's f is taken.
    typical_mean: Vector


@kernel
def expand(left: Indices, right: Indices, pool: Vector) -> Vector:
    """The values of the `Products`."""
    products = np.ones(len(left))
    for k in range(1, len(left)):
        products[k] = products[left[k]] * pool[right[k]]
    return products


@kernel
def log_likelihood(data: Data, dispersion: Vector, eta: Vector) -> float:
    """The terms that depend on the predictor."""
    total = 0.0
    for i in range(len(eta)):
        family, y, d = data.family[i], data.y[i], dispersion[i]
        if family == POISSON:
            total += y * eta[i] - np.exp(eta[i])
        elif family == NORMAL:
            total -= d * (y - eta[i]) ** 2 / 2
        else:
            logit, trials = _as_binomial(family, y, d, eta[i])
            total += y * logit - trials * (max(logit, 0.0) + np.log1p(np.exp(-abs(logit))))
    return total


@kernel
def log_likelihood_constant(data: Data, dispersion: Vector) -> float:
    """The terms that depend on the dispersion alone."""
    total, last, term = 0.0, np.nan, np.nan
    for i in range(len(dispersion)):
        family, y, d = data.family[i], data.y[i], dispersion[i]
        if family == NORMAL:
            if d != last:
                last, term = d, np.log(d) / 2
            total += term
        elif family == NEGATIVE_BINOMIAL and not d > 0:
            return np.nan
        elif family == NEGATIVE_BINOMIAL and y > 0:
            if d < 1e5 * (y + 1):
                total += math.lgamma(y + d) - math.lgamma(d)
            else:  # where that difference loses its digits
                total += (d - 0.5) * np.log1p(y / d) + y * (np.log(y + d) - 1)
    return total


@kernel
def derivatives(data: Data, dispersion: Vector, eta: Vector) -> tuple[Vector, Vector]:
    """Each log-likelihood's slope, and minus its second derivative."""
    slope, curvature = np.empty(len(eta)), np.empty(len(eta))
    for i in range(len(eta)):
        family, y, d = data.family[i], data.y[i], dispersion[i]
        if family == POISSON:
            curvature[i] = np.exp(eta[i])
            slope[i] = y - curvature[i]
        elif family == NORMAL:
            slope[i], curvature[i] = d * (y - eta[i]), d
        else:
            logit, trials = _as_binomial(family, y, d, eta[i])
            odds = np.exp(-abs(logit))
            slope[i] = y - trials * (1.0 if logit > 0 else odds) / (1 + odds)
            curvature[i] = trials * odds / (1 + odds) ** 2
    return slope, curvature


@kernel
def strengths(data: Data, dispersion: Vector, typical_mean: Vector) -> Vector:
    """How the dispersion scales each observation's slope and curvature."""
    f = np.ones(len(dispersion))
    for i in range(len(f)):
        if data.family[i] == NORMAL:
            f[i] = dispersion[i]
        elif data.family[i] == NEGATIVE_BINOMIAL:
            f[i] = dispersion[i] / (dispersion[i] + typical_mean[i])
    return f


@kernel
def _as_binomial(family: int, y: float, d: float, eta: float) -> tuple[float, float]:
    return (eta, d) if family == BINOMIAL else (eta - np.log(d), y + d)


class QuadraticFit:
    """The quadratic with the log-likelihood's mean slope and curvature over some predictors."""

    def __init__(self, data: Data, typical_mean: Vector) -> None:
        self._data, self._typical_mean = data, typical_mean
        self._count, self._sums = 0, np.zeros((3, len(data.y)))

    def add(self, dispersion: Vector, eta: Vector) -> None:
        """Count one more predictor."""
        self._count += 1
        self._sums[:2] += derivatives(self._data, dispersion, eta) / strengths(
            self._data, dispersion, self._typical_mean
        )
        self._sums[2] += eta

    def result(self) -> Quadratic:
        """The quadratic."""
        slope, w, eta = self._sums / self._count
        is_normal = self._data.family == NORMAL
        return Quadratic(np.where(is_normal, self._data.y, slope + w * eta), w, self._typical_mean)


def taylor_expansion(data: Data, dispersion: Vector, eta: Vector) -> Quadratic:
    """The quadratic that touches the log-likelihood at eta."""
    fit = QuadraticFit(data, np.exp(np.where(data.family == NEGATIVE_BINOMIAL, eta, 0)))
    fit.add(dispersion, eta)
    return fit.result()


def saturated_predictor(data: Data, dispersion: Vector) -> Vector:
    """A finite predictor that all but reproduces the data."""
    eta, is_count = data.y.copy(), data.family != NORMAL
    eta[is_count] = np.log(data.y[is_count] + 0.5)
    is_binomial = data.family == BINOMIAL
    eta[is_binomial] -= np.log((dispersion - data.y)[is_binomial] + 0.5)
    return eta
