"""Ordinary kriging (Cressie, 1993, chapter 3), which carries sites from some θ to any other."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_lattice.linalg.jit import Vector

_NUGGET, _COLUMNS_TO_JUDGE = 1e-5, 500


class Kriging:
    """Under a rational quadratic covariance of this length. Each row of `places` is an anchor."""

    def __init__(self, places: Vector, length: float) -> None:
        self.places, self.square = places, length**2
        gram = 1 / (1 + self.squared_distances(places) / self.square)
        inverse = np.linalg.inv(gram + _NUGGET * np.eye(len(places)))
        self.level = inverse.sum(axis=0) / inverse.sum()
        self.weights = inverse - np.outer(inverse.sum(axis=0), self.level)

    @classmethod
    def best(cls, places: Vector, values: Vector, lengths: Sequence[float]) -> "Kriging":
        """By leaving out each anchor's row of values. Lengths are for each root of a dimension."""
        some = values[:, :: 1 + values.shape[1] // _COLUMNS_TO_JUDGE]
        some = (some - some.mean(axis=0)) / (some.std(axis=0) + 1e-9 * abs(some[0]) + 1e-100)
        fits = [cls(places, length * max(places.shape[1], 1) ** 0.5) for length in lengths]
        return min(fits, key=lambda own: abs(own.errors(some)).sum())

    def squared_distances(self, points: Vector) -> Vector:
        """From each point to each anchor."""
        return np.square(points[:, None] - self.places).sum(axis=-1)

    def shares(self, squared_distances: Vector) -> Vector:
        """The weight of each anchor's value."""
        return 1 / (1 + squared_distances / self.square) @ self.weights + self.level

    def errors(self, values: Vector) -> Vector:
        """Those of each anchor's row of values, when it is predicted from the other rows."""
        return self.weights @ values / (self.weights.diagonal()[:, None] + 1e-100)


def far_apart(places: Vector, first: int, least_square: float = 0) -> Iterator[int]:
    """Farthest-point sampling (Gonzalez, 1985), until no squared gap exceeds the least."""
    yield first
    gaps = np.square(places - places[first]).sum(axis=1)
    while gaps.max() > least_square:
        yield (farthest := int(gaps.argmax()))
        gaps = np.minimum(gaps, np.square(places - places[farthest]).sum(axis=1))
