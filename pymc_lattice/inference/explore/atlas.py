"""Expectation propagation across θ. Each run starts from sites kriged from earlier runs."""

import math

import numpy as np

from pymc_lattice.inference.ep.marginal import TOLERANCE, Evidence, Marginal
from pymc_lattice.inference.errors import Unreliable
from pymc_lattice.inference.explore.kriging import Kriging
from pymc_lattice.inference.explore.landscape import Landscape
from pymc_lattice.inference.gaussian.likelihood import Sites
from pymc_lattice.inference.laplace.base import Laplace
from pymc_lattice.linalg.jit import Vector

UNSETTLED = "expectation propagation did not settle"

# In standard deviations of θ.
_LENGTH, _LEAST_GAP = 6.0, 0.4
#: The most lanes of a workspace. A batch has this size at any width, so that it starts alike.
MOST_LANES = 4
_MOST_ENTRIES_OF_A_SMALL_FACTOR = 60_000
_MOST_ANCHORS, _FEWEST_ANCHORS, _MOST_STORED_VALUES = 100, 10, 10_000_000
_LEAST_SHARE_OF_WEIGHT = 0.3
# How far below the summit Laplace's approximation must put a θ for a failure there not to matter.
_NEGLIGIBLE_FALL = 8.0


class Atlas:
    """Until `set_scale` is called, each run starts from the latest sites.

    `blocks` are the coordinates of θ, in groups that are independent of each other.
    """

    def __init__(self, marginal: Marginal, laplace: Laplace, blocks: list[np.ndarray]) -> None:
        self.marginal, self.laplace, self.blocks = marginal, laplace, blocks
        self.landscape = Landscape(lambda theta: marginal.pools(theta[None])[0], laplace)
        #: Whether thousands of runs would take longer than the exact sampler.
        self.is_large = marginal.space.layout.prior.length > _MOST_ENTRIES_OF_A_SMALL_FACTOR
        self._anchors, self._whitener = list[Evidence](), np.zeros((0, 0))
        self._table: tuple[Kriging, Vector] | None = None

    def set_scale(self, centre: Vector, root: Vector) -> None:
        """Take ``root rootᵀ`` for the covariance of θ, and forget the runs that lie far out."""
        self._whitener, earlier, self._anchors = np.linalg.inv(root), self._anchors, []
        for own in reversed(earlier):
            if not self._anchors or np.linalg.norm(self._whitener @ (own.theta - centre)) < _LENGTH:
                self._keep(own)

    def evaluate(
        self, thetas: Vector, tolerance: float = TOLERANCE, *, with_gradient: bool = True
    ) -> list[Evidence]:
        """A run that fails is repeated from Laplace's approximation at its own θ."""
        found, width = list[Evidence](), MOST_LANES if self.marginal.space.width > 1 else 1
        for first in range(0, len(thetas), width):
            batch = thetas[first : first + width]
            starts = self.sites_at(batch) if self._anchors else list(map(self.laplace_sites, batch))
            for own in self.marginal(batch, starts, tolerance, with_gradient=with_gradient):
                if not own.is_converged and self._anchors and not self.marginal.is_exact:
                    start = [self.laplace_sites(own.theta)]
                    (own,) = self.marginal(
                        own.theta[None], start, tolerance, with_gradient=with_gradient
                    )
                if own.is_converged:
                    self._keep(own)
                found.append(own)
        return found

    def latest(self, default: Vector) -> Vector:
        """The θ of the latest run that was kept."""
        return self._anchors[-1].theta if self._anchors else default

    def require_negligible(self, thetas: Vector, summit: Vector) -> None:
        """Raise `Unreliable` unless these θ, at which the sweeps failed, have little density."""
        if len(thetas):
            self.landscape.centre_on(summit)
            top, *others = (own.total for own in self.landscape.heights([summit, *thetas]))
            if not math.isfinite(top) or max(others) > top - _NEGLIGIBLE_FALL:
                raise Unreliable(UNSETTLED)

    def sites_at(self, thetas: Vector) -> list[Sites]:
        """A guess for each θ, which changes smoothly with it."""
        if len(self._anchors) == 1 or not self._whitener.size:
            return [self._anchors[-1].sites] * len(thetas)
        if self._table is None:
            places = np.array([own.theta for own in self._anchors]) @ self._whitener.T
            self._table = Kriging(places, _LENGTH), np.array([own.sites for own in self._anchors])
        kriging, sites = self._table
        squares = kriging.squared_distances(thetas @ self._whitener.T)
        guesses, nearest = kriging.shares(squares) @ sites, sites[squares.argmin(axis=1)]
        if not len(self.marginal.space.layout.couplings):  # a weight must not overshoot zero
            n = sites.shape[1] // 2
            is_lost = guesses[:, n:] < np.minimum(
                nearest[:, n:] / _LEAST_SHARE_OF_WEIGHT, _LEAST_SHARE_OF_WEIGHT * nearest[:, n:]
            )
            np.copyto(guesses, nearest, where=np.tile(is_lost, 2))
        return list(guesses)

    def laplace_sites(self, theta: Vector) -> Sites:
        """Those that touch the likelihood at the mode of the unknowns."""
        pool = self.marginal.pools(theta[None])[0]
        is_sound = np.isfinite(pool[0]) and not self.marginal.is_exact
        layout, mode = self.marginal.space.layout, is_sound and self.laplace.mode_at(pool)
        return mode.sites if mode else np.zeros(layout.offset.length + layout.n_weights)

    def _keep(self, own: Evidence) -> None:
        most = np.clip(_MOST_STORED_VALUES // len(own.sites), _FEWEST_ANCHORS, _MOST_ANCHORS)
        if self.marginal.is_exact or not len(own.theta):
            self._anchors = [own]
        elif not self._whitener.size:
            self._anchors = [*self._anchors[-3:], own]
        else:
            gaps = np.reshape([x.theta - own.theta for x in self._anchors], (-1, len(own.theta)))
            gap = np.linalg.norm(gaps @ self._whitener.T, axis=1).min(initial=np.inf)
            # The fuller the atlas, the further from its anchors a new one must be.
            if len(self._anchors) < most and gap > _LEAST_GAP * (1 + 3 * len(gaps) / most):
                self._anchors, self._table = [*self._anchors, own], None


class Section:
    """The atlas along these coordinates of θ, with the others as at `centre`."""

    def __init__(self, atlas: Atlas, centre: Vector, block: np.ndarray) -> None:
        self._atlas, self._centre, self._block = atlas, centre, block

    def evaluate(self, thetas: Vector, tolerance: float = TOLERANCE) -> list[Evidence]:
        """As `Atlas.evaluate`."""
        runs, block = self._atlas.evaluate(self._whole(thetas), tolerance), self._block
        return [own._replace(theta=own.theta[block], gradient=own.gradient[block]) for own in runs]

    def require_negligible(self, thetas: Vector, summit: Vector) -> None:
        """As `Atlas.require_negligible`."""
        self._atlas.require_negligible(self._whole(thetas), self._whole(summit)[0])

    def _whole(self, thetas: Vector) -> Vector:
        whole = np.tile(self._centre, (thetas.size // len(self._block), 1))
        whole[:, self._block] = thetas.reshape(-1, len(self._block))
        return whole
