"""A Gaussian process for the log-posterior of θ, fitted to its values and gradients at a few nodes.

It models what a normal density leaves out (Rasmussen, 2003). New nodes test it before they join.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from pymc_lattice.inference.ep.marginal import Evidence
from pymc_lattice.inference.explore.atlas import Atlas
from pymc_lattice.inference.explore.mixture import Mixture, resample
from pymc_lattice.inference.explore.summit import Summit
from pymc_lattice.linalg.jit import Vector

_LENGTHS = (3.0, 6.0, 12.0)  # in standard deviations
_NUGGET = 1e-7
_MOST_EQUATIONS, _MOST_ROUNDS = 1200, 12
_N_CANDIDATES, _CANDIDATES_FOR_A_DRAW, _POINTS_AT_ONCE = 3000, 12, 2000
# The root mean square of the relative error in the density, weighted towards the tails.
_LARGEST_ERROR = 0.12


class Surrogate:
    """Falls far below the summit are compressed, so that a steep wall does not set the scale."""

    def __init__(self, nodes: Sequence[Evidence], centre: Vector, root: Vector) -> None:
        self.centre, self.root, self._whitener = centre, root, np.linalg.inv(root)
        self._knee, self._top = 5 + len(centre) / 2, max(own.value for own in nodes)
        self._places = u = self.whitened(np.array([own.theta for own in nodes]))
        falls = (self._top - np.array([own.value for own in nodes])) / self._knee
        normal = np.square(u).sum(axis=1) / 2 / self._knee
        slopes = -np.array([own.gradient for own in nodes]) @ root / np.hypot(1, falls)[:, None]
        slopes -= u / np.hypot(1, normal)[:, None]
        rest = np.r_[self._knee * (np.arcsinh(falls) - np.arcsinh(normal)), slopes.ravel()]
        _, self._rate, self._weights = min((_fit(u, rest, x) for x in _LENGTHS), key=lambda x: x[0])

    def whitened(self, thetas: Vector) -> Vector:
        """In standard deviations from the centre."""
        return (thetas - self.centre) @ self._whitener.T

    def __call__(self, thetas: Vector) -> Vector:
        """The log-posterior at each."""
        batches = np.array_split(self.whitened(thetas), 1 + len(thetas) // _POINTS_AT_ONCE)
        return np.concatenate(list(map(self._heights, batches)))

    def candidates(self, count: int, rng: np.random.Generator) -> tuple[Vector, Vector, Vector]:
        """Points from a wider distribution, its log-density at them, and the surrogate's."""
        scale = self.root @ self.root.T
        source = Mixture(
            np.array([0.85, 0.15]), np.array([self.centre] * 2), np.array([scale, 4 * scale])
        )
        points = source.draw(count, rng)
        return points, source.log_density(points), self(points)

    def _heights(self, u: Vector) -> Vector:
        places, n, squares = self._places, len(self._places), np.square(u).sum(axis=1)
        own, slopes = self._weights[:n], self._weights[n:].reshape(places.shape)
        a = self._rate * np.sqrt(
            abs(squares[:, None] - 2 * u @ places.T + np.square(places).sum(1))
        )
        along = self._rate**2 / 3 * (u @ slopes.T - (slopes * places).sum(axis=1))
        rest = (np.exp(-a) * ((1 + a) * (own + along) + own / 3 * a * a)).sum(axis=1)
        return self._top - self._knee * np.sinh(
            np.arcsinh(squares / 2 / self._knee) + rest / self._knee
        )


def _fit(u: Vector, rest: Vector, length: float) -> tuple[float, float, Vector]:
    """Under a Matérn covariance of smoothness 5/2: the deviance, its rate, and the weights."""
    (n, d), rate, gaps = u.shape, 5**0.5 / length, u[:, None] - u
    a = rate * np.linalg.norm(gaps, axis=2)
    decay = np.exp(-a)
    first = rate**2 / 3 * (1 + a) * decay
    mixed = (first[..., None] * gaps).reshape(n, n * d)
    second = first[..., None, None] * np.eye(d)
    second -= rate**4 / 3 * decay[..., None, None] * gaps[..., None] * gaps[:, :, None]
    second = second.transpose(0, 2, 1, 3).reshape(n * d, n * d)
    gram = np.block([[(1 + a + a * a / 3) * decay, mixed], [mixed.T, second]])
    gram[np.diag_indices(len(gram))] += np.repeat([_NUGGET, 100 * _NUGGET], [n, n * d])
    factor = linalg.cho_factor(gram, check_finite=False)
    weights = linalg.cho_solve(factor, rest, check_finite=False)
    deviance = len(rest) * np.log(rest @ weights + 1e-300) + 2 * np.log(factor[0].diagonal()).sum()
    return deviance, rate, weights


class _Check(NamedTuple):
    nodes: list[Evidence]
    error: float


def draw_by_surrogate(
    atlas: Atlas, summit: Summit, arms: Vector, count: int, rng: np.random.Generator
) -> Vector | None:
    """Independent draws of θ, or None if no surrogate passes its test."""
    centre, root, nodes = summit
    nodes = nodes + _settled(atlas, atlas.evaluate(arms), centre)
    for _ in range(_MOST_ROUNDS):
        for _ in range(2):
            points, densities, heights = Surrogate(nodes, centre, root).candidates(
                _N_CANDIDATES, rng
            )
            centre, root = _moments(points, special.softmax(heights - densities), root)
        atlas.set_scale(centre, root)
        check = _check(atlas, Surrogate(nodes, centre, root), rng)
        nodes += check.nodes
        if check.error < _LARGEST_ERROR:
            n_points = _CANDIDATES_FOR_A_DRAW * count + _N_CANDIDATES
            points, densities, heights = Surrogate(nodes, centre, root).candidates(n_points, rng)
            weights = special.softmax(heights - densities)
            if count * weights @ weights < 0.5:
                return rng.permutation(points[resample(weights, count, rng)])
        if len(nodes) * (len(centre) + 1) > _MOST_EQUATIONS:
            break
    return None


def _moments(points: Vector, weights: Vector, root: Vector) -> tuple[Vector, Vector]:
    """A little of the earlier covariance keeps a few heavy points from making it singular."""
    centre = weights @ points
    gaps = np.linalg.solve(root, (points - centre).T)
    return centre, root @ np.linalg.cholesky(
        0.95 * (weights * gaps) @ gaps.T + 0.05 * np.eye(len(root))
    )


def _check(atlas: Atlas, surrogate: Surrogate, rng: np.random.Generator) -> _Check:
    """At new nodes from a power of the surrogate, which has more of them in the tails."""
    d = len(surrogate.centre)
    points, densities, heights = surrogate.candidates(_N_CANDIDATES, rng)
    total, power = special.logsumexp(heights - densities), 1 / (1 + 2 / np.sqrt(d + 2))
    wide = power * heights - special.logsumexp(power * heights - densities)
    squares = np.square(surrogate.whitened(points)).sum(axis=1)
    outwards = np.argsort(squares)  # so that they lie at all distances
    chosen = outwards[resample(np.exp(wide - densities)[outwards], 4 + 2 * d, rng)]
    found = atlas.evaluate(points[chosen])
    values = np.array([own.value if own.is_converged else -np.inf for own in found])
    true, foreseen = (np.exp(x - total - wide[chosen]) for x in (values, heights[chosen]))
    errors = (true - foreseen) * (1 + squares[chosen] / d) / 2
    return _Check(
        _settled(atlas, found, surrogate.centre), float(np.sqrt(np.square(errors).mean()))
    )


def _settled(atlas: Atlas, found: list[Evidence], centre: Vector) -> list[Evidence]:
    atlas.require_negligible(np.array([x.theta for x in found if not x.is_converged]), centre)
    return [own._replace(sites=np.zeros(0)) for own in found if own.is_converged]
