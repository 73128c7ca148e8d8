"""A Gaussian process for the log-posterior of θ, fitted to its values and gradients at a few nodes.

It models what a normal density in the coordinates of `profiles` leaves out (Rasmussen, 2003).
New nodes test it before they join it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from pymc_lattice.inference.ep.marginal import Evidence
from pymc_lattice.inference.explore.atlas import Atlas, Section
from pymc_lattice.inference.explore.mixture import Mixture, resample
from pymc_lattice.inference.explore.profiles import Profiles, trace_profiles
from pymc_lattice.inference.explore.summit import Summit, summit_of_block
from pymc_lattice.linalg.jit import Vector

_LENGTHS = (3.0, 6.0, 12.0)  # in standard deviations
_NUGGET = 1e-7
_MOST_EQUATIONS, _MOST_ROUNDS = 1200, 12
_N_CANDIDATES, _CANDIDATES_FOR_A_DRAW, _POINTS_AT_ONCE = 3000, 12, 2000
# The root mean square of the relative error in the density, weighted towards the tails.
_LARGEST_ERROR = 0.12


class Candidates(NamedTuple):
    """Points from a wide distribution, with its log-density and the surrogate's at each."""

    thetas: Vector
    densities: Vector
    heights: Vector
    #: The squared distance of each from the summit, in standard deviations.
    squares: Vector


class Surrogate:
    """Falls far below the summit are compressed, so that a steep wall does not set the scale."""

    def __init__(self, nodes: Sequence[Evidence], summit: Summit, profiles: Profiles) -> None:
        self._profiles, self._top = profiles, summit.height
        self._root = summit.root / np.linalg.norm(summit.root, axis=1)[:, None]
        self._whitener, self._knee = np.linalg.inv(self._root), 5 + len(self._root) / 2
        r = profiles.roots(np.array([own.theta for own in nodes]))
        self._places = u = r @ self._whitener.T
        falls = (self._top - np.array([own.value for own in nodes])) / self._knee
        normal = np.square(u).sum(axis=1) / 2 / self._knee
        slopes = -(np.array([own.gradient for own in nodes]) * profiles.slopes(r)) @ self._root
        slopes = slopes / np.hypot(1, falls)[:, None] - u / np.hypot(1, normal)[:, None]
        rest = np.r_[self._knee * (np.arcsinh(falls) - np.arcsinh(normal)), slopes.ravel()]
        _, self._rate, self._weights = min((_fit(u, rest, x) for x in _LENGTHS), key=lambda x: x[0])

    def candidates(self, count: int, rng: np.random.Generator) -> Candidates:
        """Some ignore the correlations, since those may differ along an arm."""
        d = len(self._root)
        scales = np.array([self._root @ self._root.T, 1.5 * np.eye(d)])
        source = Mixture(np.array([0.7, 0.3]), np.zeros((2, d)), scales)
        r = source.draw(count, rng)
        densities = source.log_density(r) - np.log(self._profiles.slopes(r)).sum(axis=1)
        batches = np.array_split(r @ self._whitener.T, 1 + count // _POINTS_AT_ONCE)
        heights = np.concatenate(list(map(self._heights, batches)))
        return Candidates(self._profiles.thetas(r), densities, heights, np.square(r).sum(axis=1))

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


def draw_by_surrogate(
    atlas: Atlas, summit: Summit, count: int, rng: np.random.Generator
) -> Vector | None:
    """Independent draws of θ, or None if no surrogate passes its test.

    Each independent block has its own, since the nodes that one needs grow fast with its size.
    """
    if len(atlas.blocks) == 1:
        return _draw(atlas, summit, count, rng)
    draws = np.empty((count, len(summit.centre)))
    for block in atlas.blocks:
        if (own := _draw(*summit_of_block(atlas, summit, block), count, rng)) is None:
            return None
        draws[:, block] = own
    return draws


def _draw(
    atlas: Atlas | Section, summit: Summit, count: int, rng: np.random.Generator
) -> Vector | None:
    if (traced := trace_profiles(atlas, summit)) is None:
        return None
    profiles, nodes = traced[0], _settled(atlas, summit.nodes + traced[1], summit.centre)
    surrogate = Surrogate(nodes, summit, profiles)
    for _ in range(_MOST_ROUNDS):
        found, error = _test(atlas, surrogate.candidates(_N_CANDIDATES, rng), rng)
        nodes += _settled(atlas, found, summit.centre)
        surrogate = Surrogate(nodes, summit, profiles)
        if error < _LARGEST_ERROR:
            own = surrogate.candidates(_CANDIDATES_FOR_A_DRAW * count + _N_CANDIDATES, rng)
            weights = special.softmax(own.heights - own.densities)
            if count * weights @ weights < 0.5:
                return rng.permutation(own.thetas[resample(weights, count, rng)])
        if len(nodes) * (len(summit.centre) + 1) > _MOST_EQUATIONS:
            break
    return None


def _test(
    atlas: Atlas | Section, candidates: Candidates, rng: np.random.Generator
) -> tuple[list[Evidence], float]:
    """Runs at draws from a power of the surrogate, which has more in the tails; and its error."""
    thetas, densities, heights, squares = candidates
    d = thetas.shape[1]
    total, power = np.logaddexp.reduce(heights - densities), 1 / (1 + 2 / np.sqrt(d + 2))
    wide = power * heights - np.logaddexp.reduce(power * heights - densities)
    outwards = np.argsort(squares)  # so that they lie at all distances
    chosen = outwards[resample(np.exp(wide - densities)[outwards], 4 + 2 * d, rng)]
    found = atlas.evaluate(thetas[chosen])
    values = np.array([own.value if own.is_converged else -np.inf for own in found])
    true, foreseen = (np.exp(x - total - wide[chosen]) for x in (values, heights[chosen]))
    errors = (true - foreseen) * (1 + squares[chosen] / d) / 2
    return found, float(np.sqrt(np.square(errors).mean()))


def _settled(atlas: Atlas | Section, found: list[Evidence], centre: Vector) -> list[Evidence]:
    atlas.require_negligible(np.array([x.theta for x in found if not x.is_converged]), centre)
    return [own._replace(sites=np.zeros(0)) for own in found if own.is_converged]
