"""The marginal posterior of θ, as the search sees it."""

import math
from collections.abc import Callable, Iterable
from itertools import compress
from typing import NamedTuple

from pymc_lattice.inference.gaussian.state import State
from pymc_lattice.inference.laplace.base import Laplace
from pymc_lattice.linalg.jit import Vector

#: Where a `Problem`'s pool has the log-prior of θ.
LOG_PRIOR = -1

# Points with this much rounding error are close to those that cannot be computed.
_NEAR_THE_LIMIT = 1e-3
_LARGEST_THETA = 1e140  # whose square is still a number


class Height(NamedTuple):
    """The log-prior and the log of the marginal likelihood. Either is -inf where it is unknown."""

    prior: float
    likelihood: float

    @property
    def total(self) -> float:
        """The log-posterior."""
        return self.prior + self.likelihood


class Landscape:
    """Exact for Gaussian data, and otherwise Laplace's approximation. Each search has its own."""

    def __init__(self, pool: Callable[[Vector], Vector], laplace: Laplace) -> None:
        self._pool, self._laplace = pool, laplace
        self.best = self._height_at_limit = -math.inf
        #: The highest point seen that is close to those that rounding hides.
        self.at_limit: Vector | None = None

    def __call__(self, theta: Vector) -> Height:
        return self.heights([theta])[0]

    def heights(self, points: Iterable[Vector]) -> list[Height]:
        """Those of several points, which can share the vector unit."""
        pools = [(theta, self._pool(theta)) for theta in points]
        is_sound = [
            math.isfinite(pool[0] + pool[LOG_PRIOR]) and not abs(theta).max() > _LARGEST_THETA
            for theta, pool in pools
        ]
        sound = [pool for _, pool in compress(pools, is_sound)]
        states, heights = iter(self._laplace.marginals(sound, self.best)), []
        for (theta, pool), has_state in zip(pools, is_sound, strict=True):
            state = next(states) if has_state else State(math.nan, None)
            prior = _or_lowest(pool[LOG_PRIOR])
            heights.append(height := Height(prior, _or_lowest(state.logp - prior)))
            self.best = max(self.best, height.total)
            if state.rounding > _NEAR_THE_LIMIT and height.total > self._height_at_limit:
                self.at_limit, self._height_at_limit = theta, height.total
        return heights

    def prior_alone(self, theta: Vector) -> Height:
        """The prior in the place of the likelihood, which needs no factorisation."""
        return Height(0.0, _or_lowest(self._pool(theta)[LOG_PRIOR]))

    def centre_on(self, theta: Vector) -> None:
        """Make points near this one cheap."""
        self._laplace.mode_at(self._pool(theta))


def _or_lowest(value: float) -> float:
    return float(value) if math.isfinite(value) else -math.inf
