"""Signs that θ may have mass far from a summit, which call for the tempered search.

Under a vague prior on a precision, a term has one mode where the data put it and one where it
vanishes. From the first, the prior rises far away; from the second, the likelihood does. A loading
may fit as well with the other sign. Laplace's approximation is good enough to show any of these.
"""

from itertools import pairwise

import numpy as np

from pymc_lattice.inference.explore.landscape import Height, Landscape
from pymc_lattice.inference.explore.lines import FARTHEST, Line
from pymc_lattice.inference.explore.summit import Summit
from pymc_lattice.linalg.jit import Vector

# All are differences of log-densities.
_LARGEST_RISE_OF_PRIOR, _LARGEST_RISE_OF_LIKELIHOOD, _SHALLOWEST_VALLEY = 4.0, 3.0, 0.5
_REFUTED, _NEGLIGIBLE, _NOTABLE = 20.0, 12.0, 8.0


def look_around(landscape: Landscape, summit: Summit) -> Vector | None:
    """Points along each axis that lie far out and yet have some density; None if in doubt."""
    centre, d = summit.centre, len(summit.centre)
    landscape.centre_on(centre)
    top, arms = landscape(centre), []
    spreads = 1 / np.linalg.norm(np.linalg.inv(summit.root), axis=0)
    for axis in np.diag(spreads):
        prior = Line(landscape.prior_alone, centre, axis, 1.0)
        is_proper = max(map(abs, prior.ends(3.0))) < FARTHEST
        if not is_proper or prior.top.total > top.prior + _LARGEST_RISE_OF_PRIOR:
            return None
        seen = {0.0: top}

        def height(theta: Vector, seen: dict = seen, axis: Vector = axis) -> Height:
            t = float((theta - centre) @ axis / (axis @ axis))
            return seen[t] if t in seen else seen.setdefault(t, landscape(theta))

        Line(height, centre, axis, _REFUTED, climbs=False).ends(8.0)
        if (
            abs(prior.best) > 2
            and height(centre + 2 * prior.best * axis).total > top.total - _NEGLIGIBLE
        ):
            height(centre + prior.best * axis)
        if (
            max(own.likelihood for own in seen.values())
            > top.likelihood + _LARGEST_RISE_OF_LIKELIHOOD
        ):
            return None
        for side in -1, 1:
            path = sorted((t for t in seen if side * t >= 0), key=abs)
            if _is_uneven([top.total - seen[t].total for t in path]):
                return None
        arms += [
            centre + t * axis for t in seen if abs(t) > 4 and seen[t].total > top.total - _NOTABLE
        ]
    return np.reshape(arms, (-1, d))


def _is_uneven(falls: list[float]) -> bool:
    """Whether the density comes back up, or can no longer be computed while it still matters."""
    return any(
        (far < min(near - _SHALLOWEST_VALLEY, _NEGLIGIBLE))
        or (far == np.inf and 0 < near < _NOTABLE)
        for near, far in pairwise(falls)
    )
