"""Draws of θ by adaptive multiple importance sampling (Cornuet and co-authors, 2012).

It takes any shape, and many more runs of expectation propagation than a surrogate does.
"""

import numpy as np
from scipy import special

from pymc_lattice.inference.errors import Unreliable
from pymc_lattice.inference.explore.atlas import UNSETTLED, Atlas
from pymc_lattice.inference.explore.mixture import Mixture, best_mixture, resample
from pymc_lattice.linalg.jit import Vector

_FIRST_SIZE, _MOST_STAGES = 200, 7
_DEFENSIVE_SHARE = 0.15
_LEAST_WORTH = 500
# An error of a few hundredths in a weight is lost in the draws' own.
_TOLERANCE = 0.05
_MOST_FAILED_SHARE = 0.002


def draw_by_importance(
    atlas: Atlas, guide: Mixture, defence: Mixture, count: int, rng: np.random.Generator
) -> Vector:
    """Draws of θ, from weighted points that are worth as many. A few may be repeats."""
    points, heights, sources = np.zeros((0, guide.centres.shape[1])), np.zeros(0), []
    wanted, size = max(count, _LEAST_WORTH), _FIRST_SIZE
    for _ in range(_MOST_STAGES):
        source = Mixture.join([(1 - _DEFENSIVE_SHARE, guide), (_DEFENSIVE_SHARE, defence)])
        sources.append((size, source))
        new = source.draw(size, rng)
        points, heights = np.vstack([points, new]), np.r_[heights, heights_at(atlas, new)]
        coverage = special.logsumexp([np.log(n) + own.log_density(points) for n, own in sources], 0)
        if not np.isfinite(heights).any():
            break
        weights = special.softmax(heights - coverage)
        worth = 1 / (weights @ weights)
        if worth >= wanted:
            require_little_lost(atlas, points, heights, coverage)
            return rng.permutation(points[resample(weights, count, rng)])
        guide = best_mixture(points, weights, worth, guide, rng)
        size = int(min(2 * len(points), max(1.5 * (wanted - worth), _FIRST_SIZE), 2 * wanted))
    raise Unreliable("the posterior of the hyperparameters is too irregular to be weighed")


def heights_at(atlas: Atlas, points: Vector) -> Vector:
    """The log-posterior at each, or -inf where the sweeps fail."""
    batches = np.array_split(points, 1 + len(points) // 32)  # which limits the sites in memory
    runs = (x for own in batches for x in atlas.evaluate(own, _TOLERANCE, with_gradient=False))
    return np.fmax([own.value for own in runs], -np.inf)


def require_little_lost(atlas: Atlas, points: Vector, heights: Vector, coverage: Vector) -> None:
    """Laplace's approximation weighs the points that failed, beside the highest of the others."""
    is_lost, top = heights == -np.inf, heights.argmax()
    if is_lost.any():
        atlas.landscape.centre_on(points[top])
        level, *lost = (x.total for x in atlas.landscape.heights([points[top], *points[is_lost]]))
        mass = special.logsumexp(np.array(lost) + heights[top] - level - coverage[is_lost])
        if not mass < special.logsumexp(heights - coverage) + np.log(_MOST_FAILED_SHARE):
            raise Unreliable(UNSETTLED)
