"""Integrates a Gaussian shift of each area's predictor out of its observations' likelihood."""

import math

import numpy as np

from pymc_lattice.likelihoods import table
from pymc_lattice.linalg.jit import Vector, kernel

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(25)
_LOG_WEIGHTS = np.log(_WEIGHTS) + _NODES**2 / 2
_NO_ROW = -1

#: The family; y, eta and d of one area's rows; the mean and precision of the shift.
Area = tuple[int, Vector, Vector, Vector, float, float]


@kernel
def integrated_logp(
    family: int, y: Vector, eta: Vector, d: Vector, starts: np.ndarray, mean: Vector, var: Vector
) -> Vector:
    """``log p(y[r] | the area's other rows)``, when eta is shifted by ``Normal(mean, var)``.

    Rows are sorted by area, and area a has those from ``starts[a]`` to ``starts[a + 1]``.
    """
    logp = np.empty(len(y))
    for a in range(len(starts) - 1):
        rows = slice(starts[a], starts[a + 1])
        if var[a] > 1e-24:
            _integrate((family, y[rows], eta[rows], d[rows], mean[a], 1 / var[a]), logp[rows])
        else:
            for r in range(starts[a], starts[a + 1]):
                logp[r] = table.value(family, y[r], eta[r], d[r])
    for r in range(len(y)):
        logp[r] += table.dispersion_term(family, y[r], d[r]) + table.data_term(family, y[r], d[r])
    return logp


@kernel
def derivatives(family: int, y: Vector, eta: Vector, d: Vector) -> tuple[Vector, Vector]:
    """The slope and minus the curvature, for each observation."""
    slope, weight = np.empty(len(y)), np.empty(len(y))
    for r in range(len(y)):
        slope[r], weight[r] = table.derivatives(family, y[r], eta[r], d[r])
    return slope, weight


@kernel
def _integrate(area: Area, logp: Vector) -> None:
    family, y, eta, d, _, precision = area
    mode, scale = _mode(area, _NO_ROW, 0.0)
    terms = _terms(area, _NO_ROW, mode, scale)
    with_all = _log_sum(terms)
    if len(y) == 1:
        logp[0] = with_all - math.log(2 * math.pi / precision) / 2
        return
    for r in range(len(y)):
        slope, weight = table.derivatives(family, y[r], eta[r] + mode, d[r])
        # Without a minor row the integrand hardly moves, so the same nodes serve.
        if weight * scale**2 < 0.25 and abs(slope) * scale < 1.5:
            without = terms.copy()
            for k in range(len(_NODES)):
                without[k] -= table.value(family, y[r], eta[r] + mode + scale * _NODES[k], d[r])
        else:
            own_mode, own_scale = _mode(area, r, mode)
            without = _terms(area, r, own_mode, own_scale)
        logp[r] = with_all - _log_sum(without)


@kernel
def _integrand(area: Area, left_out: int, shift: float) -> tuple[float, float, float]:
    """Its log, slope and minus its curvature."""
    family, y, eta, d, mean, weight = area
    value, slope = -weight * (shift - mean) ** 2 / 2, -weight * (shift - mean)
    for r in range(len(y)):
        if r != left_out:
            value += table.value(family, y[r], eta[r] + shift, d[r])
            s, w = table.derivatives(family, y[r], eta[r] + shift, d[r])
            slope, weight = slope + s, weight + w
    return value, slope, weight


@kernel
def _mode(area: Area, left_out: int, shift: float) -> tuple[float, float]:
    """The integrand's peak and width, by Newton's method with halved steps."""
    value, slope, weight = _integrand(area, left_out, shift)
    step = slope / weight
    for _ in range(200):
        if not step**2 * weight > 1e-4:
            break
        there = _integrand(area, left_out, shift + step)
        if there[0] > value:
            value, slope, weight = there
            shift, step = shift + step, slope / weight
        else:
            step /= 2
    return shift, weight**-0.5


@kernel
def _terms(area: Area, left_out: int, mode: float, scale: float) -> Vector:
    """The logs of the terms of the Gauss-Hermite sum."""
    terms = _LOG_WEIGHTS + math.log(scale)
    for k in range(len(_NODES)):
        terms[k] += _integrand(area, left_out, mode + scale * _NODES[k])[0]
    return terms


@kernel
def _log_sum(terms: Vector) -> float:
    top, total = terms.max(), 0.0
    for term in terms:
        total += math.exp(term - top)
    return top + math.log(total)
