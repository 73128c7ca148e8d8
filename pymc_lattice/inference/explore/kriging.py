"""Ordinary kriging (Cressie, 1993, chapter 3), which carries sites from some θ to any other."""

import numpy as np

from pymc_lattice.linalg.jit import Vector

_NUGGET = 1e-5


class Kriging:
    """Under a rational quadratic covariance of this length. Each row of `places` is an anchor."""

    def __init__(self, places: Vector, length: float) -> None:
        self.places, self.square = places, length**2
        gram = 1 / (1 + self.squared_distances(places) / self.square)
        inverse = np.linalg.inv(gram + _NUGGET * np.eye(len(places)))
        self.level = inverse.sum(axis=0) / inverse.sum()
        self.weights = inverse - np.outer(inverse.sum(axis=0), self.level)

    def squared_distances(self, points: Vector) -> Vector:
        """From each point to each anchor."""
        return np.square(points[:, None] - self.places).sum(axis=-1)

    def shares(self, squared_distances: Vector) -> Vector:
        """The weight of each anchor's value."""
        return 1 / (1 + squared_distances / self.square) @ self.weights + self.level

    def errors(self, values: Vector) -> Vector:
        """Those of each anchor's row of values, when it is predicted from the other rows."""
        return self.weights @ values / (self.weights.diagonal()[:, None] + 1e-100)
