"""Signs that θ may have mass far from a summit, which call for the tempered search.

Under a vague prior on a precision, a term has one mode where the data put it and one where it
vanishes. From the first, the prior rises far away. At the second, the likelihood is level. A
loading may fit as well with the other sign. Laplace's approximation can show any of these.
"""

from itertools import pairwise

import numpy as np

from pymc_lattice.inference.explore.landscape import Height, Landscape
from pymc_lattice.inference.explore.lines import FARTHEST, Line
from pymc_lattice.inference.explore.summit import Summit
from pymc_lattice.linalg.jit import Vector

# All are differences of log-densities.
_LARGEST_RISE, _LEVEL, _SHALLOWEST_VALLEY = 3.0, 0.25, 0.5
_REFUTED, _NEGLIGIBLE, _NOTABLE = 20.0, 12.0, 8.0


def is_alone(landscape: Landscape, summit: Summit) -> bool:
    """Whether no axis through the summit shows any of those signs."""
    landscape.centre_on(summit.centre)
    spreads, top = 1 / np.linalg.norm(np.linalg.inv(summit.root), axis=0), landscape(summit.centre)
    return all(_is_plain(landscape, summit.centre, top, axis) for axis in np.diag(spreads))


def _is_plain(landscape: Landscape, centre: Vector, top: Height, axis: Vector) -> bool:
    prior, seen = Line(landscape.prior_alone, centre, axis, 1.0), {0.0: top}
    if max(map(abs, prior.ends(3.0))) >= FARTHEST or prior.top.total > top.prior + _LARGEST_RISE:
        return False

    def height(t: float) -> Height:
        return seen[t] if t in seen else seen.setdefault(t, landscape(centre + t * axis))

    Line(lambda t: height(t.item()), np.zeros(1), np.ones(1), _REFUTED, climbs=False).ends(8.0)
    if abs(prior.best) > 2 and height(2 * prior.best).total > top.total - _NEGLIGIBLE:
        height(prior.best)
    is_refuted = any(-np.inf < x.likelihood < top.likelihood - _REFUTED for x in seen.values())
    for side in -1, 1:
        path = [seen[t] for t in sorted(seen, key=abs) if side * t >= 0]
        gains = np.array([x.likelihood - top.likelihood for x in path if x.total > -np.inf])
        has_vanished = is_refuted and (abs(gains) < _LEVEL).all()
        if not len(gains) or gains.max() > _LARGEST_RISE or has_vanished:
            return False
        if _is_uneven([top.total - own.total for own in path]):
            return False
    return True


def _is_uneven(falls: list[float]) -> bool:
    """Whether the density comes back up, or can no longer be computed while it still matters."""
    return any(
        far < min(near - _SHALLOWEST_VALLEY, _NEGLIGIBLE) or (far == np.inf and near < _NOTABLE)
        for near, far in pairwise(falls)
    )
