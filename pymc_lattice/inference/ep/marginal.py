"""The marginal posterior of θ by expectation propagation (Minka, 2001), with its gradient.

Each observation has a site ``exp(hη − wη²/2)``. A sweep updates all sites at once (van Gerven and
co-authors, 2009). At a fixed point, the gradient needs no derivative of the sites (Seeger, 2005).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.ep import moments
from pymc_lattice.inference.ep.groups import Approximation, Groups
from pymc_lattice.inference.ep.tilting import RULES, tilt
from pymc_lattice.inference.gaussian.likelihood import Sites, data_constant
from pymc_lattice.inference.gaussian.workspace import Workspace, new_scratch
from pymc_lattice.lanes.factor import room_to_invert
from pymc_lattice.lanes.frames import Frame
from pymc_lattice.lanes.spans import aligned_zeros
from pymc_lattice.linalg.analysis import slots_of
from pymc_lattice.linalg.jit import Vector

#: From a matrix with one θ in each row to one with their pools.
Pools = Callable[[Vector], Vector]

#: Of the squared errors of the moments, in their own units, summed over the rows.
TOLERANCE = 0.01

_MOST_SWEEPS, _LEAST_DAMPING = 50, 0.02
_RELATIVE_STEP = 1e-5


class Evidence(NamedTuple):
    """``log p(θ, y)`` and its gradient. Both are NaN unless the sweeps converged."""

    theta: Vector
    value: float
    gradient: Vector
    sites: Sites

    @property
    def is_converged(self) -> bool:
        """Whether the sites reached a fixed point."""
        return math.isfinite(self.value) and bool(np.isfinite(self.gradient).all())


class Pullback(NamedTuple):
    """Reverse differentiation of the pool, for when θ is too long to be differenced."""

    #: From θ, its pool and a gradient in the products, to that in θ with the pool's first entry.
    function: Callable[[Vector, Vector, Vector], Vector]
    #: The coordinates that change a dispersion, which are differenced all the same.
    differenced: np.ndarray


@dataclass
class _Run:
    """The sweeps at one θ. A sweep goes from `sites` towards `target`."""

    theta: Vector
    pool: Vector
    sites: Sites
    target: Sites
    damping: float = 1.0
    misfit: float = math.inf

    @property
    def trial(self) -> Sites:
        if self.damping == 1:
            return self.target
        return self.sites + self.damping * (self.target - self.sites)


class Marginal:
    """A pure function of θ and the first sites. It uses up a workspace's trial.

    `log_measure` turns the kernels' volume into one on the subspace that the constraints allow.
    """

    def __init__(
        self,
        space: Workspace,
        pools: Pools,
        groups: Groups | None,
        log_measure: float,
        pullback: Pullback | None = None,
    ) -> None:
        self.space, self.pools, self.groups, layout = space, pools, groups, space.layout
        self._log_measure, self._n_rows = log_measure, layout.offset.length
        self.is_exact, self.n_sweeps, self._pullback = layout.is_exact, 0, pullback
        self._work, n_weights = new_scratch(layout, space.width), layout.n_weights
        lengths = dict.fromkeys(["covariances", "w_change"], n_weights) | {
            "inverse": layout.prior.length,
            "slope_change": self._n_rows,
            "gradient": layout.n_products,
            "design_gradient": layout.design.length,
            "dispersion": layout.dispersion.length,
            "decrement": 1,
        }
        self._own = Frame(
            **{name: aligned_zeros(length, space.width) for name, length in lengths.items()},
            square_slots=slots_of(layout.plan, layout.square_rows, layout.square_columns),
            fronts=room_to_invert(layout.plan),
        )
        self._data_constant: float | None = None

    def __call__(
        self,
        thetas: Vector,
        starts: Sequence[Sites],
        tolerance: float = TOLERANCE,
        *,
        with_gradient: bool = True,
    ) -> list[Evidence]:
        """One result for each row of `thetas`, whatever the others are."""
        width, found = self.space.width, list[Evidence]()
        with np.errstate(all="ignore"):
            runs = list(map(_Run, thetas, self.pools(thetas), starts, starts))
            for first in range(0, len(runs), width):
                found += self._settle(runs[first : first + width], tolerance, with_gradient)
        return found

    def condition(self, pools: Sequence[Vector], sites: Sequence[Sites]) -> None:
        """Factor the workspace's trial, with one θ in each of the first lanes."""
        self.space.condition(dict(enumerate(zip(pools, sites, strict=True))))

    def under(self, pool: Vector, sites: Sites) -> Approximation:
        """The one that these sites give, as they are. It is NaN if the factorisation fails."""
        self._put_moments([pool], [sites])
        return self.approximation(0)

    def slopes(self, thetas: Vector, pools: Sequence[Vector], sites: Sequence[Sites]) -> Vector:
        """The gradient under these sites, as they are, with one θ in each of the first lanes."""
        self._put_moments(pools, sites)
        moments.put_gradient(self.space.frame, self._work, self._own, *self._trial)
        return np.array(list(map(self._gradient, range(len(pools)), thetas, pools)))

    def log_constant(self, lane: int = 0) -> float:
        """What the kernels' log-density lacks. The lane must hold a valid θ."""
        if self._data_constant is None:
            dispersion = self.space.trial_given.dispersion[:, lane]
            self._data_constant = data_constant(self.space.layout.data, dispersion)
        return self._log_measure + self._data_constant

    def approximation(self, lane: int, dispersion: Vector | None = None) -> Approximation:
        """The one of the latest sweep."""
        given, first = self.space.trial_given, self.space.layout.data.first_parameter
        parameters = (given.dispersion[:, lane] if dispersion is None else dispersion)[
            first:
        ].copy()
        arrays = self.space.trial.eta, self._own.covariances, given.w, given.h
        mean, covariances, w, h = (array[:, lane].copy() for array in arrays)
        return Approximation(mean, covariances, w, h, parameters)

    def _settle(self, runs: list[_Run], tolerance: float, with_gradient: bool) -> list[Evidence]:
        space, found = self.space, dict[int, Evidence]()
        running = {lane: run for lane, run in enumerate(runs) if np.isfinite(run.pool[0])}
        for _ in range(_MOST_SWEEPS):
            if not running:
                break
            space.condition({k: (run.pool, run.trial) for k, run in running.items()})
            space.trial.z[:] = 0
            values = np.array([state.logp for state in space.locate(running)])
            if with_gradient or not self.is_exact:
                moments.put_covariances(space.frame, self._own, space.trial_given)
            gains, misfits = self._sweep(list(running), values)
            settled = {}
            for (lane, run), value, misfit in zip(
                list(running.items()), values + gains, misfits, strict=True
            ):
                is_valid = math.isfinite(value + misfit)
                can_go_on = self._advance(lane, run, misfit if is_valid else math.inf)
                if is_valid and misfit <= tolerance:
                    settled[lane] = value + self.log_constant(lane)
                if lane in settled or not can_go_on:
                    del running[lane]
            if settled and with_gradient:
                moments.put_gradient(space.frame, self._work, self._own, *self._trial)
            for lane, value in settled.items():
                run = runs[lane]
                gradient = (
                    self._gradient(lane, run.theta, run.pool) if with_gradient else np.zeros(0)
                )
                found[lane] = Evidence(run.theta, value, gradient, run.target)
        return [
            found.get(lane) or Evidence(run.theta, math.nan, math.nan * run.theta, run.sites)
            for lane, run in enumerate(runs)
        ]

    def _put_moments(self, pools: Sequence[Vector], sites: Sequence[Sites]) -> None:
        self.condition(pools, sites)
        self.space.trial.z[:] = 0
        self.space.locate(range(len(pools)))
        moments.put_covariances(self.space.frame, self._own, self.space.trial_given)

    @property
    def _trial(self) -> tuple[Frame, Frame]:
        return self.space.trial_given, self.space.trial

    def _sweep(self, lanes: list[int], values: Vector) -> Vector:
        """Find the sites' changes. Returns each lane's log tilted mass, and its misfit."""
        sums = np.zeros((2, len(lanes)))
        if self.is_exact:
            return sums
        self.n_sweeps, given = self.n_sweeps + 1, self.space.trial_given
        for k in np.flatnonzero(np.isfinite(values)):
            sums[:, k] = self._tilt(lanes[k], given.dispersion[:, lanes[k]])[1:]
        # Small errors in many rows can add up to a large one in what the rows share.
        self._work.slope[:] = self._own.slope_change
        moments.put_decrement(self.space.frame, self._work, self._own, given)
        sums[1] = np.maximum(sums[1], self._own.decrement[0, lanes])
        return sums

    def _tilt(self, lane: int, dispersion: Vector) -> Vector:
        own = self._own
        own.dispersion[:, lane] = dispersion
        sums = np.array(tilt(self.space.frame.data, RULES, own, *self._trial, lane))
        if self.groups:
            changes = own.slope_change[:, lane], own.w_change[:, lane]
            sums += self.groups.tilt(self.approximation(lane, dispersion), changes)
        return sums

    def _advance(self, lane: int, run: _Run, misfit: float) -> bool:
        """Aim at the matched sites, more warily after a sweep that did harm. False gives up."""
        if self.is_exact:
            return False
        if not misfit < 100 * run.misfit:
            run.damping /= 2
            return math.isfinite(run.misfit) and run.damping > _LEAST_DAMPING
        own, eta, n = self._own, self.space.trial.eta[:, lane], self._n_rows
        w_change, (i, j) = own.w_change[:, lane], self.space.layout.couplings.T
        h_change = own.slope_change[:, lane] + w_change[:n] * eta
        if len(i):
            h_change += np.bincount(np.r_[i, j], np.tile(w_change[n:], 2) * eta[np.r_[j, i]], n)
        run.sites = run.trial
        run.target = run.sites + np.concatenate([h_change, w_change])
        run.damping = (
            max(run.damping / 2, 0.1) if misfit > run.misfit else min(1.2 * run.damping, 1)
        )
        run.misfit = misfit
        return True

    def _gradient(self, lane: int, theta: Vector, pool: Vector) -> Vector:
        """The model's own functions of θ are cheap, and are differenced. No factor is."""
        layout, own = self.space.layout, self._own
        gradient, axes = np.empty(len(theta)), np.arange(len(theta))
        if self._pullback:
            function, axes = self._pullback
            gradient = function(theta, pool, own.gradient[:, lane])
        if not len(axes):
            return gradient
        steps = _RELATIVE_STEP * np.maximum(abs(theta) / 10, 1)
        moves = np.diag(steps)[axes]
        pools = self.pools(np.vstack([theta + moves, theta - moves]))
        for k, ahead, behind in zip(axes, *np.split(pools, 2), strict=True):
            ends = layout.products(ahead), layout.products(behind)
            change = ends[0] - ends[1]
            moved = np.flatnonzero(change)
            rise = ahead[0] - behind[0] + change[moved] @ own.gradient[moved, lane]
            if change[layout.dispersion.ids].any():
                for sign, products in zip((1, -1), ends, strict=True):
                    rise += sign * self._tilt(lane, layout.dispersion.values(products))[:2].sum()
            gradient[k] = rise / (2 * steps[k])
        return gradient
