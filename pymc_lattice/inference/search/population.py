"""A population of weighted points, cooled from a wide start to the posterior of θ.

This is adaptive multiple importance sampling (Cornuet and co-authors, 2012) along the path
``start^(1 − β) · posterior^β``. Points are kept and reweighted, so a minor mode is not lost.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.explore.landscape import Landscape
from pymc_lattice.inference.explore.lines import FARTHEST, Line
from pymc_lattice.inference.explore.mixture import Mixture, effective_size, fit_mixture
from pymc_lattice.inference.search.start import Start, find_start
from pymc_lattice.inference.search.summits import Summits
from pymc_lattice.linalg.jit import Vector

_MOST_STAGES = 80
_MOST_FINAL_STAGES = 8
_STAGES_KEPT = 16
_MOST_COMPONENTS = 10
_STRETCHED_SHARE = 0.15
_NEGLIGIBLE_FALL = 5.0
# However good the start looks, the warm stages are run: minor modes are found in them.
_FIRST_BETA, _SLOWEST_COOLING, _FASTEST_COOLING = 0.03, 1.1, 4.0
_STALLED_COOLING = 1.5


class Source(NamedTuple):
    """What one stage drew from, how many points, and how many of them had a height."""

    distribution: Start | Mixture
    n_drawn: int
    n_valid: int

    def log_density(self, points: Vector) -> Vector:
        """The log of the number of draws per unit volume."""
        return np.log(self.n_drawn) + self.distribution.log_density(points)


@dataclass
class Population:
    """The points of the latest stages, their log-posterior, and the sources that drew them."""

    points: Vector
    #: The latest fit to the points.
    guide: Mixture
    heights: Vector = field(default_factory=lambda: np.zeros(0))
    sources: list[Source] = field(default_factory=list)
    #: The log of each source's number of draws per unit volume, at each point.
    densities: Vector = field(default_factory=lambda: np.zeros((0, 0)))
    #: Whether it reached the posterior with enough effective points.
    is_settled: bool = False
    #: Whether there may be mass where rounding defeats the factorisation.
    may_be_cut_off: bool = False

    def add(self, landscape: Landscape, distribution: Start | Mixture, points: Vector) -> None:
        """Take in new points from this distribution."""
        heights = np.array([height.total for height in landscape.heights(points)])
        is_valid = heights > -np.inf
        source = Source(distribution, len(points), int(is_valid.sum()))
        self.sources.append(source)
        old = np.vstack([self.densities, source.log_density(self.points)])
        new = [source.log_density(points[is_valid]) for source in self.sources]
        first = self.sources.pop(0).n_valid if len(self.sources) > _STAGES_KEPT else 0
        self.densities = np.hstack([old, new])[-len(self.sources) :, first:]
        self.points = np.vstack([self.points, points[is_valid]])[first:]
        self.heights = np.r_[self.heights, heights[is_valid]][first:]

    def coverage(self, points: Vector | None = None) -> Vector:
        """The log of the number of draws per unit volume; by default, at its own points."""
        if points is None or points is self.points:
            return np.logaddexp.reduce(self.densities)
        return np.logaddexp.reduce([source.log_density(points) for source in self.sources])


def explore(
    landscape: Landscape,
    theta: Vector,
    size: int,
    wanted: int,
    n_rows: int,
    rng: np.random.Generator,
) -> Population:
    """A population that grows by `size` points at each stage, until it is worth `wanted`."""
    with np.errstate(all="ignore"):
        start = find_start(landscape, theta, n_rows, rng)
        guide, beta = start.outline(), 0.0
        population = Population(np.zeros((0, len(theta))), guide)
        population.add(landscape, start, np.vstack([start.summit, start.draw(2 * size, rng)]))
        n_final, summits = 0, Summits(landscape, start.reach)
        for _ in range(_MOST_STAGES if len(population.points) else 0):
            points, at_start = population.points, start.log_density(population.points)
            base, rise = at_start - population.coverage(), population.heights - at_start
            rise -= rise.max()
            before, most = beta, max(_FASTEST_COOLING * beta, _FIRST_BETA)
            beta = min(_next_beta(base, rise, beta, size / 2), most)
            final_worth = effective_size(weights_from(base + rise)) if n_final else 0
            population.is_settled = final_worth >= min(size, 5 + 5 * len(theta))
            if final_worth >= wanted or n_final == _MOST_FINAL_STAGES:
                break
            n_final += beta == 1
            weights = weights_from(base + beta * rise, n_equal=round(size**0.5 / 2))
            worth = effective_size(weights)
            n_components = np.clip(worth // (3 + 3 * len(theta)), 2, _MOST_COMPONENTS)
            guide = fit_mixture(points, weights, worth, n_components, guide, rng)
            # Minor modes get more than their share, so that their weight is found too.
            even = replace(guide, shares=guide.shares**0.5)
            parts = [(1, even), (_STRETCHED_SHARE, even.stretched(start.reach, rng))]
            population.guide, top = guide, population.heights.argmax()
            is_late = n_final > 1 and not population.is_settled
            if is_late or beta < min(_STALLED_COOLING * before, 1):
                summits.climb_from(points[top], population.heights[top], guide, beta, rng)
            source = Mixture.join(parts + summits.parts(beta))
            landscape.centre_on(points[top])
            population.add(landscape, source, source.draw(size, rng))
        population.may_be_cut_off = _may_be_cut_off(landscape)
    return population


def weights_from(logs: Vector, n_equal: int = 1) -> Vector:
    """Weights that add up to one. Making the largest few equal steadies a fit to them."""
    ceiling = np.sort(logs)[-min(n_equal, len(logs))]
    weights = np.exp(np.minimum(logs - ceiling, 0))
    return weights / weights.sum()


def _may_be_cut_off(landscape: Landscape) -> bool:
    """Whether the prior rises past the limit of precision, where the likelihood is level."""
    if (point := landscape.at_limit) is None:
        return False
    likelihood = landscape(point).likelihood
    for axis in np.eye(len(point)):
        line = Line(landscape.prior_alone, point, axis, 1.0)
        if max(map(abs, line.ends())) >= FARTHEST:  # an improper prior rises for ever
            continue
        is_high = likelihood + line.top.total > landscape.best - _NEGLIGIBLE_FALL
        if is_high and landscape(point + line.best * axis).likelihood == -np.inf:
            return True
    return False


def _next_beta(base: Vector, rise: Vector, beta: float, wanted: float) -> float:
    """The largest β, up to 1, at which the points are still worth enough."""

    def is_enough(beta: float) -> bool:
        return effective_size(weights_from(base + beta * rise, n_equal=2)) >= wanted

    if beta == 1 or is_enough(1.0):
        return 1.0
    low, high = max(beta, 1e-150), 1.0
    if not is_enough(low):
        return min(_SLOWEST_COOLING * beta, 1.0)
    while high > 1.05 * low:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if is_enough(middle) else (low, middle)
    return min(max(low, _SLOWEST_COOLING * beta), 1.0)
