"""Adaptive multiple importance sampling of θ (Cornuet and co-authors, 2012).

It takes any shape, and many more runs of expectation propagation than a surrogate does.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_lattice.inference.errors import Unreliable
from pymc_lattice.inference.explore.atlas import UNSETTLED, Atlas
from pymc_lattice.inference.explore.mixture import Mixture, best_mixture, effective_size, resample
from pymc_lattice.linalg.jit import Vector

_SMALLEST_STAGE, _MOST_STAGES, _BATCH = 200, 7, 16
_DEFENSIVE_SHARE = 0.15
# An error of a few hundredths in a weight is lost in the draws' own.
_TOLERANCE = 0.05
_MOST_FAILED_SHARE, _MOST_FAILURES_IN_THE_BULK = 0.002, 3


class Outline(NamedTuple):
    """A fit to the posterior of θ, and a wider one with any minor modes."""

    mixture: Mixture
    defence: Mixture


class Weighted(NamedTuple):
    """Points, their log-posterior, and the log of the number of draws per unit volume at each."""

    points: Vector
    heights: Vector
    coverage: Vector

    @property
    def log_mass(self) -> float:
        """The log of the posterior's integral."""
        return float(np.logaddexp.reduce(self.heights - self.coverage))

    @property
    def weights(self) -> Vector:
        """They add up to one."""
        return special.softmax(self.heights - self.coverage)

    @property
    def worth(self) -> float:
        """The number of independent draws that would be as precise."""
        return effective_size(self.weights)

    def chosen(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The positions of so many draws, in random order. A few may be repeats."""
        return rng.permutation(resample(self.weights, count, rng))


def weigh(
    heights_at: Callable[[Vector], Vector], outline: Outline, wanted: int, rng: np.random.Generator
) -> Weighted:
    """Points that are worth the `wanted` number of draws."""
    guide, sources = outline.mixture, []
    points, heights = guide.centres[:0], np.zeros(0)
    size = smallest = min(_SMALLEST_STAGE, 2 * wanted)
    for _ in range(_MOST_STAGES):
        source = Mixture.join([(1 - _DEFENSIVE_SHARE, guide), (_DEFENSIVE_SHARE, outline.defence)])
        sources.append((size, source))
        new = source.draw(size, rng)
        batches = map(heights_at, np.split(new, range(_BATCH, size, _BATCH)))
        points, heights = np.vstack([points, new]), np.concatenate([heights, *batches])
        if not np.isfinite(heights).any():
            break
        densities = [np.log(n) + own.log_density(points) for n, own in sources]
        found = Weighted(points, heights, np.logaddexp.reduce(densities, 0))
        if found.worth >= wanted:
            return found
        guide = best_mixture(points, found.weights, found.worth, guide, rng)
        size = int(min(2 * len(points), max(1.5 * (wanted - found.worth), smallest), 2 * wanted))
    raise Unreliable("the posterior of the hyperparameters is too irregular to be weighed")


def weigh_by_ep(atlas: Atlas, outline: Outline, wanted: int, rng: np.random.Generator) -> Weighted:
    """Laplace's approximation must show that the points whose sweeps failed have little mass."""
    main = outline.mixture.shares.argmax()
    atlas.set_scale(outline.mixture.centres[main], outline.mixture.roots[main])
    centre, n_lost = outline.mixture.centres[main], 0
    atlas.landscape.centre_on(centre)
    level = atlas.landscape(centre).total

    def heights_unless_hopeless(points: Vector) -> Vector:
        nonlocal n_lost
        heights = heights_at(atlas, points)
        lost = atlas.landscape.heights(points[heights == -np.inf])
        n_lost += sum(own.total > level - 1 - len(centre) for own in lost)
        if n_lost > _MOST_FAILURES_IN_THE_BULK:
            raise Unreliable(UNSETTLED)
        return heights

    points, heights, coverage = found = weigh(heights_unless_hopeless, outline, wanted, rng)
    is_lost, top = heights == -np.inf, heights.argmax()
    if is_lost.any():
        atlas.landscape.centre_on(points[top])
        highest, *lost = (x.total for x in atlas.landscape.heights([points[top], *points[is_lost]]))
        mass = np.logaddexp.reduce(np.array(lost) + heights[top] - highest - coverage[is_lost])
        if not mass < found.log_mass + np.log(_MOST_FAILED_SHARE):
            raise Unreliable(UNSETTLED)
    return found


def heights_at(atlas: Atlas, points: Vector) -> Vector:
    """The log-posterior at each, or -inf where the sweeps fail."""
    runs = atlas.evaluate(points, _TOLERANCE, with_gradient=False)
    return np.fmax([own.value for own in runs], -np.inf)
