"""Piecewise Chebyshev interpolation of a smooth function of one variable."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from pymc_lattice.linalg.jit import Vector, kernel


@dataclass(frozen=True, eq=False)
class ChebyshevTable:
    """Polynomials on consecutive pieces of equal width. The outer two extend to infinity."""

    start: float
    width: float
    coefficients: Vector  # one piece a row

    @classmethod
    def fit(
        cls, function: Callable[[float], float], low: float, high: float, *, degree: int = 19
    ) -> "ChebyshevTable":
        """Interpolate on [low, high], and continue along the tangents outside it.

        The pieces are at most 4 wide. For a log-determinant in a logit variable, which is
        analytic within π of the real line, the default degree then gives about 12 digits.
        """
        n_pieces = int(np.ceil((high - low) / 4))
        width = (high - low) / n_pieces
        nodes = chebyshev.chebpts2(degree + 1)
        points = low + width * (np.arange(n_pieces)[:, None] + (nodes + 1) / 2)
        values = np.vectorize(function, otypes=[float])(points)
        coefficients = np.zeros((n_pieces + 2, degree + 1))
        coefficients[1:-1] = chebyshev.chebfit(nodes, values.T, degree).T
        for outer, inner, end in (0, 1, -1), (-1, -2, 1):
            slope = chebyshev.chebval(end, chebyshev.chebder(coefficients[inner]))
            coefficients[outer, :2] = (
                chebyshev.chebval(end, coefficients[inner]) + end * slope,
                slope,
            )
        return cls(low - width, width, coefficients)

    def value(self, s: float) -> float:
        """As `evaluate`, with nothing to compile."""
        place = (s - self.start) / self.width
        piece = int(np.clip(place, 0, len(self.coefficients) - 1))
        return float(chebyshev.chebval(2 * (place - piece) - 1, self.coefficients[piece]))

    def derivative(self) -> "ChebyshevTable":
        """The table of the interpolant's exact derivative."""
        return self._derivative

    @cached_property
    def _derivative(self) -> "ChebyshevTable":
        slopes = chebyshev.chebder(self.coefficients, scl=2 / self.width, axis=1)
        return ChebyshevTable(self.start, self.width, slopes.astype(float))


@kernel
def evaluate(start: float, width: float, coefficients: Vector, s: Vector) -> Vector:
    """The table's value at the 0-d array s."""
    return np.array(_clenshaw(coefficients, (s[()] - start) / width))


@kernel
def invert(start: float, width: float, coefficients: Vector, y: Vector) -> Vector:
    """Where an increasing table takes the value of the 0-d array y, by bisection."""
    low, high = -1.0, len(coefficients) + 1.0
    while _clenshaw(coefficients, low) > y[()] and low > -1e300:
        low *= 4
    while _clenshaw(coefficients, high) < y[()] and high < 1e300:
        high *= 4
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if _clenshaw(coefficients, middle) < y[()] else (low, middle)
    return np.array(np.nan if np.isnan(y[()]) else start + width * high)


@kernel
def _clenshaw(coefficients: Vector, place: float) -> float:
    """The value at `place`, counted in pieces from the start."""
    piece = int(min(place, len(coefficients) - 1.0)) if place > 0 else 0
    t = 2 * (place - piece) - 1
    b1, b2 = 0.0, 0.0
    for k in range(coefficients.shape[1] - 1, 0, -1):
        b1, b2 = coefficients[piece, k] + 2 * t * b1 - b2, b1
    return coefficients[piece, 0] + t * b1 - b2
