"""The sites as a frozen function of θ. Any such function keeps a chain exact."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.explore.kriging import Kriging
from pymc_lattice.inference.gaussian.likelihood import Sites
from pymc_lattice.inference.laplace.secants import put_intercepts
from pymc_lattice.inference.mcmc.chart import Chart
from pymc_lattice.linalg.jit import Indices, Vector, brief_kernel

#: From a pool, and the predictors' centres and spreads, to sites.
Secants = Callable[[Vector, Vector, Vector], Sites]

#: This root does as well as a logarithm, and is quicker to undo.
ROOT = 16
# In standard deviations of θ, for each root of its length.
_LENGTHS = (1.0, 2.0, 4.0)


class Anchors:
    """Values at a few θ, kriged in coordinates that the `points` of the posterior whiten."""

    def __init__(self, chart: Chart, points: Vector, thetas: Vector, values: Vector) -> None:
        whitener = whitener_of(chart.forward(points))
        #: Each anchor's place, in standard deviations from the first.
        self.places = (places := chart.forward(thetas) @ whitener) - places[0]
        own = Kriging.best(places, values, _LENGTHS)
        low, high = values.min(axis=0), values.max(axis=0)
        bounds = low - (high - low) / 2, high + (high - low) / 2
        self._length = own.square**0.5
        arrays = *chart, whitener, places / self._length, own.weights, own.level, values, *bounds
        self._arrays = list(map(np.ascontiguousarray, arrays))

    def __len__(self) -> int:
        return len(self.places)

    def at(self, theta: Vector) -> tuple[Vector, Vector]:
        """The values, which never stray far from the anchors' own; and each anchor's nearness."""
        return _kriged(theta, self._length, *self._arrays)


@brief_kernel
def _kriged(
    theta: Vector,
    length: float,
    knee: Vector,
    unit: Vector,
    whitener: Vector,
    places: Vector,
    weights: Vector,
    level: Vector,
    table: Vector,
    low: Vector,
    high: Vector,
) -> tuple[Vector, Vector]:
    """`Kriging.shares` for one θ, which NumPy would take longer over than a small factor."""
    squares, values, least, total = np.zeros(len(places)), np.zeros(len(low)), np.inf, 0.0
    for j in range(len(theta)):
        place = 0.0
        for i in range(j + 1):
            place += math.asinh((theta[i] - knee[i]) / unit[i]) * whitener[i, j] / length
        for k in range(len(places)):
            squares[k] += (place - places[k, j]) ** 2
    for k in range(len(places)):
        share, row, least = level[k], table[k], min(least, squares[k])
        for j in range(len(places)):
            share += weights[j, k] / (1 + squares[j])
        for i in range(len(values)):
            values[i] += share * row[i]
    for i in range(len(values)):
        values[i] = min(max(values[i], low[i]), high[i])
    for k in range(len(places)):
        squares[k] = math.exp((least - squares[k]) * length**2 / 2)
        total += squares[k]
    for k in range(len(places)):
        squares[k] /= total
    return values, squares


def whitener_of(points: Vector) -> Vector:
    """The matrix that gives the points, as rows, the identity for their covariance."""
    gaps = points - points.mean(axis=0)
    sd = gaps.std(axis=0) + 1e-100
    correlations = (gaps / sd).T @ (gaps / sd) / len(gaps) + 1e-9 * np.eye(len(sd))
    return (np.linalg.inv(np.linalg.cholesky(correlations)) / sd).T


class Forks(NamedTuple):
    """The rows whose predictor has two peaks. Each pair is for below the valley, and above it."""

    rows: np.ndarray = np.zeros(0, int)
    valleys: Vector = np.zeros(0)
    centres: Vector = np.zeros((2, 0))
    spreads: Vector = np.zeros((2, 0))
    #: The lesser peak's rough share of the mass.
    shares: Vector = np.zeros(0)
    #: For each, the forks that cross with it, as rows on the same site do.
    flips: np.ndarray = np.zeros((0, 0), bool)

    def sides(self, eta: Vector) -> np.ndarray:
        """Whether each of these predictors is above its valley."""
        return eta[self.rows] > self.valleys


class MatchedSites(NamedTuple):
    """Expectation propagation's, in a form that changes slowly with θ.

    With ``t = w + ballast``, that is each slope at the `origin` over t, a high root of t, and
    each coupling over the square root of its two t. A strong site so keeps its pseudo-observation.
    """

    anchors: Anchors
    couplings: Indices
    origin: Vector
    spread: Vector
    ballast: Vector
    least: Vector
    forks: Forks = Forks()

    def of(self, values: Vector, pool: Vector, sides: np.ndarray, secants: Secants) -> Sites:
        """From the anchors' values at some θ, in their place."""
        _expand(values, self.couplings, self.ballast, self.least)
        return put_intercepts(self.couplings, values, self.origin)

    def concave(self, pool: Vector, secants: Secants) -> Sites:
        """Those for a θ at which negative weights have outweighed the prior."""
        return secants(pool, self.origin, self.spread)


@brief_kernel
def _expand(values: Vector, couplings: Indices, ballast: Vector, least: Vector) -> None:
    """Turn the values of `MatchedSites` into slopes and weights."""
    slopes, w, n = values, values[len(least) :], len(least)
    for k in range(len(couplings)):
        w[n + k] *= (w[couplings[k, 0]] * w[couplings[k, 1]]) ** (ROOT // 2)
    for i in range(n):
        total = w[i] ** ROOT
        slopes[i], w[i] = slopes[i] * total, max(total - ballast[i], least[i])


class LinearisedSites(NamedTuple):
    """Secants about each predictor's mean, which is kriged with the log of its spread."""

    anchors: Anchors
    forks: Forks = Forks()

    def of(self, values: Vector, pool: Vector, sides: np.ndarray, secants: Secants) -> Sites:
        """From the anchors' values and the pool at some θ, for these `sides` of the forks."""
        centre, spread = values.reshape(2, -1)
        spread, forks = np.exp(spread), self.forks
        if len(sides):
            centre[forks.rows] = np.choose(sides, forks.centres)
            spread[forks.rows] = np.choose(sides, forks.spreads)
        return secants(pool, centre, spread)
