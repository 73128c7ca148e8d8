"""A population of weighted points, cooled from a wide start to the posterior of θ.

This is adaptive multiple importance sampling (Cornuet and co-authors, 2012) along the path
``start^(1 − β) · posterior^β``. Every point keeps its place, so a region once seen is not lost.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from pymc_lattice.linalg.jit import Vector
from pymc_lattice.sampling.block.mixture import Mixture, fit_mixture
from pymc_lattice.sampling.block.search.landscape import Landscape
from pymc_lattice.sampling.block.search.lines import Line
from pymc_lattice.sampling.block.search.start import Start, find_start

_MOST_STAGES = 80
_MOST_FINAL_STAGES = 12
_MOST_COMPONENTS = 10
_STRETCHED_SHARE = 0.15
_NEGLIGIBLE_FALL = 5.0
# However good the start looks, the warm stages are run: minor modes are found in them.
_FIRST_BETA, _FASTEST_COOLING = 0.03, 4.0


@dataclass
class Population:
    """Points, their log-posterior, and the log of the number of draws per unit volume at each."""

    points: Vector
    #: The latest fit to the points.
    guide: Mixture
    heights: Vector = field(default_factory=lambda: np.zeros(0))
    coverage: Vector = field(default_factory=lambda: np.zeros(0))
    sources: list[tuple[int, Start | Mixture]] = field(default_factory=list)
    #: Whether it reached the posterior with enough effective points.
    is_settled: bool = False
    #: Whether there may be mass where rounding defeats the factorisation.
    may_be_cut_off: bool = False

    def add(self, landscape: Landscape, source: Start | Mixture, points: Vector) -> None:
        """Take in new points from this source."""
        heights = np.array([landscape(point).total for point in points])
        more = np.log(len(points)) + source.log_density(self.points)
        self.sources.append((len(points), source))
        points, heights = points[heights > -np.inf], heights[heights > -np.inf]
        self.coverage = np.r_[np.logaddexp(self.coverage, more), self.coverage_of(points)]
        self.points, self.heights = np.vstack([self.points, points]), np.r_[self.heights, heights]

    def coverage_of(self, points: Vector) -> Vector:
        """`coverage` at any points."""
        logs = [np.log(count) + source.log_density(points) for count, source in self.sources]
        return np.logaddexp.reduce(logs)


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
        n_final = 0
        for _ in range(_MOST_STAGES if len(population.points) else 0):
            points, at_start = population.points, start.log_density(population.points)
            base, rise = at_start - population.coverage, population.heights - at_start
            rise -= rise.max()
            beta = min(
                _next_beta(base, rise, beta, size / 2), max(_FASTEST_COOLING * beta, _FIRST_BETA)
            )
            population.is_settled = n_final > 0 and worth(weights_from(base + rise)) >= wanted
            if population.is_settled or n_final == _MOST_FINAL_STAGES:
                break
            n_final += beta == 1
            weights = weights_from(base + beta * rise, n_equal=round(size**0.5 / 2))
            n_components = np.clip(worth(weights) // (3 + 3 * len(theta)), 2, _MOST_COMPONENTS)
            guide = fit_mixture(points, weights, worth(weights), n_components, guide, rng)
            # Minor modes get more than their share, so that their weight is found too.
            even = replace(guide, shares=guide.shares**0.5)
            source = Mixture.join([(1, even), (_STRETCHED_SHARE, even.stretched(start.reach, rng))])
            population.guide = guide
            landscape.centre_on(points[population.heights.argmax()])
            population.add(landscape, source, source.draw(size, rng))
        population.may_be_cut_off = _may_be_cut_off(landscape)
    return population


def weights_from(logs: Vector, n_equal: int = 1) -> Vector:
    """Weights that add up to one. Making the largest few equal steadies a fit to them."""
    ceiling = np.sort(logs)[-min(n_equal, len(logs))]
    weights = np.exp(np.minimum(logs - ceiling, 0))
    return weights / weights.sum()


def worth(weights: Vector) -> float:
    """The number of independent draws that would be as precise."""
    return float(1 / (weights @ weights))


def _may_be_cut_off(landscape: Landscape) -> bool:
    """Whether the prior rises past the limit of precision, where the likelihood is level."""
    if (point := landscape.at_limit) is None:
        return False
    likelihood = landscape(point).likelihood
    for axis in np.eye(len(point)):
        line = Line(landscape.prior_alone, point, axis, 1.0)
        line.ends()
        is_high = likelihood + line.top.total > landscape.best - _NEGLIGIBLE_FALL
        if is_high and landscape(point + line.best * axis).likelihood == -np.inf:
            return True
    return False


def _next_beta(base: Vector, rise: Vector, beta: float, wanted: float) -> float:
    """The largest β, up to 1, at which the points are still worth enough."""

    def is_enough(beta: float) -> bool:
        return worth(weights_from(base + beta * rise, n_equal=2)) >= wanted

    if beta == 1 or is_enough(1.0):
        return 1.0
    low, high = max(beta, 1e-150), 1.0
    if not is_enough(low):
        return beta
    while high > 1.05 * low:
        middle = (low * high) ** 0.5
        low, high = (middle, high) if is_enough(middle) else (low, middle)
    return low
