"""Mixtures of Student-t distributions, fitted to weighted points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_lattice.linalg.jit import Vector

_MOST_POINTS = 1500
_N_ITERATIONS = 8
_SIZES = (1, 2, 3, 5, 8, 12)


@dataclass(frozen=True)
class Mixture:
    """Component k has ``shares[k]``, ``centres[k]`` and the scale matrix ``scales[k]``."""

    shares: Vector
    centres: Vector
    scales: Vector
    degrees_of_freedom: float = 6.0

    @classmethod
    def join(cls, parts: Sequence[tuple[float, "Mixture"]]) -> "Mixture":
        """One mixture from several, each with its weight."""
        shares = np.concatenate([weight * part.shares for weight, part in parts])
        centres = np.concatenate([part.centres for _, part in parts])
        return cls(shares / shares.sum(), centres, np.concatenate([p.scales for _, p in parts]))

    def __len__(self) -> int:
        return len(self.shares)

    def __getitem__(self, kept: np.ndarray) -> "Mixture":
        return Mixture(self.shares[kept], self.centres[kept], self.scales[kept])

    @cached_property
    def roots(self) -> Vector:
        """The lower Cholesky factors of the scale matrices."""
        return np.linalg.cholesky(self.scales)

    @cached_property
    def whiteners(self) -> Vector:
        """The inverses of `roots`."""
        sd = np.sqrt(np.einsum("kii->ki", self.scales))  # coordinates may differ by many digits
        return np.linalg.inv(self.roots / sd[:, :, None]) / sd[:, None, :]

    @cached_property
    def log_peaks(self) -> Vector:
        """Each component's log-density at its centre, with its share."""
        nu, d = self.degrees_of_freedom, self.centres.shape[1]
        constant = math.lgamma((nu + d) / 2) - math.lgamma(nu / 2) - d * math.log(nu * math.pi) / 2
        return np.log(self.shares) + constant - np.log(np.einsum("kii->ki", self.roots)).sum(axis=1)

    def squared_distances(self, points: Vector) -> Vector:
        """From each component to each point, in the component's own scale."""
        whitened = (points - self.centres[:, None]) @ self.whiteners.mT
        return np.einsum("kmi,kmi->km", whitened, whitened)

    def log_density(self, points: Vector) -> Vector:
        """One value for each point."""
        return self.memberships(points)[1]

    def memberships(self, points: Vector) -> tuple[Vector, Vector]:
        """Each component's share of each point's density, and that log-density."""
        nu = self.degrees_of_freedom
        falls = (nu + points.shape[1]) / 2 * np.log1p(self.squared_distances(points) / nu)
        logs = self.log_peaks[:, None] - falls
        top = logs.max(axis=0)
        parts = np.exp(logs - top)
        total = parts.sum(axis=0)
        return parts / total, top + np.log(total)

    def stretched(self, reach: Vector, rng: np.random.Generator) -> "Mixture":
        """Each component, drawn out along one axis.

        When a variance is too small to matter, the posterior has a long thin arm along its axis.
        """
        scales, (count, d) = self.scales.copy(), self.centres.shape
        axes = rng.integers(d, size=count)
        scales[range(count), axes, axes] += (reach[axes] * rng.uniform(0.1, 1, count)) ** 2
        return Mixture(self.shares, self.centres, scales)

    def draw(self, count: int, rng: np.random.Generator) -> Vector:
        """Points from each component in close proportion to its share."""
        k = resample(self.shares, count, rng)
        z = rng.standard_normal((count, self.centres.shape[1], 1))
        spread = np.sqrt((nu := self.degrees_of_freedom) / rng.chisquare(nu, (count, 1)))
        return self.centres[k] + spread * (self.roots[k] @ z)[..., 0]


def resample(weights: Vector, count: int, rng: np.random.Generator) -> np.ndarray:
    """Positions, each about ``count · weight`` times."""
    totals = np.cumsum(weights)
    return np.searchsorted(totals, (rng.random() + np.arange(count)) / count * totals[-1])


def fit_mixture(
    points: Vector,
    weights: Vector,
    worth: float,
    size: int,
    guide: Mixture,
    rng: np.random.Generator,
) -> Mixture:
    """At most `size` components, for points that are `worth` so many independent ones.

    Each scale matrix leans on the `guide`'s near it, so a few points cannot make it singular.
    """
    points, weights = _thinned(points, weights, rng)
    d, guided = points.shape[1], guide.memberships(points)[0]
    members = _seeds(points, weights, size, rng)
    for _ in range(_N_ITERATIONS if len(members) > 1 else 1):
        members = members[members @ weights > 1e-6] * weights
        shares = members.sum(axis=1)
        members /= shares[:, None]
        centres = members @ points
        gaps = points - centres[:, None]
        own = (gaps.mT * members[:, None]) @ gaps
        counts = np.minimum(worth * shares, 1 / np.square(members).sum(axis=1))[:, None]
        nearby = np.tensordot(members @ guided.T, guide.scales, 1)
        # A few points are enough to show that the guide is far too wide along an axis.
        ratios = 4 * np.einsum("kii->ki", own) / np.einsum("kii->ki", nearby)
        narrowing = np.sqrt(ratios.clip(np.exp(1 - counts.clip(1, 10)), 1))
        nearby *= narrowing[:, None] * narrowing[..., None]
        scales = nearby + (counts / (counts + 1 + d / 2))[..., None] * (own - nearby)
        mixture = Mixture(shares, centres, scales * (1 + 1e-10 * np.eye(d)))
        members = mixture.memberships(points)[0]
    return mixture


def best_mixture(
    points: Vector, weights: Vector, worth: float, guide: Mixture, rng: np.random.Generator
) -> Mixture:
    """As `fit_mixture`, with as many components as Akaike's criterion supports."""
    points, weights = _thinned(points, weights, rng)
    d = points.shape[1]
    fits: list[tuple[float, Mixture]] = []
    for size in _SIZES:
        fit = fit_mixture(points, weights, worth, size, guide, rng)
        score = worth * weights @ fit.log_density(points) - len(fit) * (d + 1) * (d + 2) / 2
        fits.append((score, fit))
        if len(fits) > 2 and fits[-3][0] > max(fits[-2][0], score):
            break
    return max(fits, key=lambda pair: pair[0])[1]


def effective_size(weights: Vector) -> float:
    """The number of independent draws that would be as precise."""
    return float(1 / (weights @ weights))


def _thinned(points: Vector, weights: Vector, rng: np.random.Generator) -> tuple[Vector, Vector]:
    """The points that carry the weight, and weights that add up to one."""
    kept = np.flatnonzero(weights > 1e-4 * weights.max())
    weights = weights[kept]
    if len(kept) > _MOST_POINTS:
        kept, counts = np.unique(kept[resample(weights, _MOST_POINTS, rng)], return_counts=True)
        weights = counts.astype(float)
    return points[kept], weights / weights.sum()


def _seeds(points: Vector, weights: Vector, size: int, rng: np.random.Generator) -> Vector:
    """Which of some far-apart points each point is nearest to, as in k-means++."""
    gaps = points - weights @ points
    gaps = gaps / np.maximum(np.sqrt(weights @ gaps**2), 1e-300)
    distances, chances = list[Vector](), weights
    while len(distances) < size and chances.any():
        distances.append(np.square(gaps - gaps[resample(chances, 1, rng)]).sum(axis=1))
        chances = weights * np.min(distances, axis=0)
    return (np.argmin(distances, axis=0) == np.arange(len(distances))[:, None]).astype(float)
