"""A distribution of θ that covers both the prior and the scale of the data."""

from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.explore.landscape import Landscape
from pymc_lattice.inference.explore.lines import FARTHEST, Line, climb
from pymc_lattice.inference.explore.mixture import Mixture
from pymc_lattice.linalg.jit import Vector

_PRIOR_BULK, _PRIOR_TAIL = 2.0, 8.0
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
    usual, _ = climb(prior, theta, axes[is_proper], _PRIOR_BULK, lambda point: None, rng)
    summit, steps = climb(landscape, theta, axes, fall, landscape.centre_on, rng)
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
