"""Local maxima of the posterior of θ, for a population that has stalled.

Weights alone move a population slowly along a narrow ridge, as on a large map, and it can shrink to
a point before the top. The heights lead there directly.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.explore.landscape import Landscape
from pymc_lattice.inference.explore.lines import climb
from pymc_lattice.inference.explore.mixture import Mixture
from pymc_lattice.linalg.jit import Vector

_FALL = 2.0  # over one step of the climb, well above the error of Laplace's approximation
_SHARE = 0.6  # of a stage's draws, where the fit to the population has 1


class _Summit(NamedTuple):
    centre: Vector
    height: float
    #: Minus the second derivatives of the log-posterior, in units of the reach.
    curvature: Vector


class Summits:
    """Those that one population has found. No shape is drawn wider than the `reach`."""

    def __init__(self, landscape: Landscape, reach: Vector) -> None:
        self._landscape, self._reach, self._found = landscape, reach, list[_Summit]()

    def climb_from(
        self, theta: Vector, height: float, guide: Mixture, beta: float, rng: np.random.Generator
    ) -> None:
        """Add the summit above a point, if that is higher than all so far. `guide` is at this β."""
        if any(height < own.height + 1 for own in self._found):
            return
        landscape, axes = self._landscape, np.eye(len(theta))
        steps = np.sqrt(beta * np.diag(guide.scales[guide.memberships(theta[None])[0].argmax()]))
        centre, steps = climb(landscape, theta, axes, _FALL, landscape.centre_on, rng, steps)
        top, curvature = _curvature(landscape, centre, steps)
        units = self._reach / steps
        if np.isfinite(curvature := curvature * np.outer(units, units)).all():
            self._found.append(_Summit(centre, max(top, height), curvature))

    def parts(self, beta: float) -> list[tuple[float, Mixture]]:
        """For `Mixture.join`: each one's shape at about the next stage's β."""
        beta, parts = min(2 * beta, 1), []
        for centre, _, curvature in self._found:
            shape = np.linalg.inv(beta * curvature + 4 * np.eye(len(centre)))
            scale = shape * np.outer(self._reach, self._reach)
            parts.append(
                (_SHARE / len(self._found), Mixture(np.ones(1), centre[None], scale[None]))
            )
        return parts


def _curvature(landscape: Landscape, centre: Vector, steps: Vector) -> tuple[float, Vector]:
    """The height, and minus its second differences over these steps, made positive definite."""
    d, axes = len(centre), np.eye(len(centre))
    pairs = list(combinations(range(d), 2))
    moves = np.array([*axes, *(axes[i] + axes[j] for i, j in pairs)]) * steps
    top, *others = (h.total for h in landscape.heights([centre, *centre + moves, *centre - moves]))
    falls = 2 * top - np.reshape(others, (2, -1)).sum(axis=0)
    roots = np.sqrt(np.where(np.isfinite(falls[:d]), falls[:d], 0).clip(_FALL))
    correlations = np.eye(d)
    for (i, j), both in zip(pairs, falls[d:], strict=True):
        shared = (both - falls[i] - falls[j]) / 2 / roots[i] / roots[j]
        correlations[i, j] = correlations[j, i] = shared if abs(shared) < 1 else 0
    values, vectors = np.linalg.eigh(correlations)
    return top, (vectors * values.clip(0.01)) @ vectors.T * np.outer(roots, roots)
