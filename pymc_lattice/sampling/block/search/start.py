"""A distribution of θ that covers both the prior and the scale of the data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_lattice.linalg.jit import Vector
from pymc_lattice.sampling.block.mixture import Mixture
from pymc_lattice.sampling.block.search.landscape import Height, Landscape
from pymc_lattice.sampling.block.search.lines import FARTHEST, Line

_PRIOR_BULK, _PRIOR_TAIL = 2.0, 8.0
_MOST_SWEEPS = 30
_CAUCHY_SHARE = 0.1


class Start(NamedTuple):
    """Independent coordinates, each uniform on one of a few ranges, or else Cauchy.

    `ranges` has the axes (range, end, coordinate), and `shares` (range, coordinate). The first
    range is the data's. `summit` is the highest point seen.
    """

    ranges: Vector
    shares: Vector
    summit: Vector

    def draw(self, count: int, rng: np.random.Generator) -> Vector:
        """So many points."""
        shape = count, len(self.summit)
        chosen = (rng.random(shape)[:, None] > self.shares.cumsum(axis=0)).sum(axis=1)
        low, high = np.moveaxis(self.ranges[chosen % len(self.ranges), :, range(shape[1])], -1, 0)
        far = self.summit + self.reach * rng.standard_cauchy(shape)
        return np.where(chosen < len(self.ranges), rng.uniform(low, high), far)

    def log_density(self, points: Vector) -> Vector:
        """One value for each point."""
        low, high, x = self.ranges[:, 0], self.ranges[:, 1], points[:, None]
        uniform = (((low <= x) & (x <= high)) * self.shares / (high - low)).sum(axis=1)
        cauchy = 1 / (np.pi * self.reach * (1 + ((points - self.summit) / self.reach) ** 2))
        return np.log(uniform + _CAUCHY_SHARE * cauchy).sum(axis=1)

    def outline(self) -> Mixture:
        """One component with the spread of the data's ranges."""
        low, high = self.ranges[0]
        return Mixture(np.ones(1), self.summit[None], np.diag((high - low) ** 2 / 12)[None])

    @property
    def reach(self) -> Vector:
        """Half the width of the range that spans the data and the prior."""
        return (self.ranges[1, 1] - self.ranges[1, 0]) / 2


def find_start(landscape: Landscape, theta: Vector, n_rows: int, rng: np.random.Generator) -> Start:
    """Climb from theta, and see how far each coordinate can go from there.

    The data's range ends where the log-likelihood has fallen by about a half for each row. That
    is a change of one standard deviation of the data in a mean, or of a few times in a variance.
    """
    prior, fall = landscape.prior_alone, 10 + n_rows / 2
    axes = np.eye(len(theta))
    # An improper prior has no usual values.
    is_proper = [max(map(abs, Line(prior, theta, a, _PRIOR_BULK).ends())) < FARTHEST for a in axes]
    usual, _ = _climb(prior, theta, axes[is_proper], _PRIOR_BULK, lambda point: None, rng)
    summit, steps = _climb(landscape, theta, axes, fall, landscape.centre_on, rng)
    ranges, shares = [], list[list[int]]()
    for i, axis in enumerate(axes):
        line = Line(landscape, summit, axis, fall)
        ends = np.array(line.ends(steps[i]))
        best = summit + line.best * axis
        tails = line.best + np.array(Line(prior, best, axis, _PRIOR_TAIL, climbs=False).ends())
        # Where the data have no say, the range ends with the prior.
        data = summit[i] + np.where(list(map(line.is_refuted, ends)), ends, ends.clip(*tails))
        if not is_proper[i]:
            ranges.append([data, data + (data - data[::-1]), data, data])
            shares.append([2, 1, 0, 0])
            continue
        bulk = usual[i] + np.array(Line(prior, usual, axis, _PRIOR_BULK).ends())
        span = np.array([min(data[0], usual[i]), max(data[1], usual[i])])
        # A loading may fit as well with the other sign.
        mirrored = best + 2 * (usual[i] - best[i]) * axis
        is_symmetric = abs(prior(mirrored).total - prior(best).total) < _PRIOR_BULK
        padded = span + 0.2 * (span - span[::-1])
        ranges.append([data, padded, bulk, 2 * usual[i] - data[::-1]])
        shares.append([3, 2, 1, is_symmetric])
    weights = np.transpose(shares) / np.sum(shares, axis=1) * (1 - _CAUCHY_SHARE)
    bounds = np.transpose(ranges, (1, 2, 0))
    bounds[:, 1] = np.maximum(bounds[:, 1], np.nextafter(bounds[:, 0], np.inf))
    return Start(bounds, weights, summit)


def _climb(
    height: Callable[[Vector], Height],
    theta: Vector,
    axes: Vector,
    fall: float,
    on_move: Callable[[Vector], None],
    rng: np.random.Generator,
) -> tuple[Vector, Vector]:
    """A point whose height is within about `fall` of a summit's, and a step for each axis."""
    steps = np.ones(len(axes))
    on_move(theta)
    level = height(theta).total
    for _ in range(_MOST_SWEEPS if len(axes) else 0):
        before = theta
        for i in rng.permutation(len(axes)):
            line = Line(height, theta, axes[i], fall)
            steps[i] = min(abs(end - line.best) for end in line.ends(steps[i]))
            if line.best:
                theta = theta + line.best * axes[i]
                on_move(theta)
        if not line.top.total - level > fall / 2:
            break
        if np.count_nonzero(theta - before) > 1:  # the sweep may have zigzagged along a ridge
            line = Line(height, theta, theta - before, fall)
            line.ends()
            theta = theta + line.best * (theta - before)
        level = line.top.total
    return theta, np.where(steps < FARTHEST, steps, 1.0)
