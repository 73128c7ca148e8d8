"""Coordinates in which each hyperparameter is nearly normal: Johnson's (1949) unbounded system."""

from itertools import product
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.explore.mixture import Mixture
from pymc_lattice.linalg.jit import Vector

# Knees and units, in standard deviations from the mean. The first is all but straight.
_BENDS = np.array([(0, 30), *product((-4, -2, -1.4, -1, 0, 1, 1.4, 2, 4), (0.6, 1.2, 2.5))])


class Chart(NamedTuple):
    """``u = asinh((θ − knee) / unit)``, which draws in a long tail, as of a share near 1."""

    knee: Vector
    unit: Vector

    @classmethod
    def of(cls, points: Vector, weights: Vector) -> "Chart":
        """The weights add up to the points' worth in independent draws."""
        return cls(*np.reshape([_bend(x, weights) for x in points.T], (-1, 2)).T.copy())

    @classmethod
    def straight(cls, centre: Vector, sd: Vector) -> "Chart":
        """One that all but keeps the shape."""
        return cls(centre, _BENDS[0, 1] * sd)

    def forward(self, theta: Vector) -> Vector:
        """u, for one θ or for each row."""
        return np.arcsinh((theta - self.knee) / self.unit)

    def backward(self, u: Vector) -> Vector:
        """θ."""
        return self.knee + self.unit * np.sinh(u)

    def slopes(self, theta: Vector) -> Vector:
        """Of each coordinate of u in its own of θ."""
        return 1 / np.hypot(theta - self.knee, self.unit)

    def gradient(self, u: Vector, slope: Vector) -> Vector:
        """That of the log-density of u, from that of θ."""
        return slope * self.unit * np.cosh(u) + np.tanh(u)

    def mixture(self, own: Mixture) -> Mixture:
        """About the same one in u, by the delta method."""
        slopes = self.slopes(own.centres)
        scales = own.scales * slopes[:, None] * slopes[..., None]
        return Mixture(own.shares, self.forward(own.centres), scales)


def _bend(values: Vector, weights: Vector) -> Vector:
    """The knee and the unit that make these values most nearly normal."""
    shares = weights / weights.sum()
    sd = np.sqrt(shares @ (values - (mean := shares @ values)) ** 2) or 1.0
    scaled = ((values - mean) / sd - _BENDS[:, :1]) / _BENDS[:, 1:]
    bent = np.arcsinh(scaled)
    variances = np.square(bent - (bent @ shares)[:, None]) @ shares
    losses = np.log(variances * _BENDS[:, 1] ** 2) + np.log1p(scaled**2) @ shares
    losses[0] -= 4 / weights.sum()  # Akaike's criterion, for the two values that a bend adds
    return _BENDS[losses.argmin()] * sd + [mean, 0]
