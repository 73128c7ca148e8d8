"""Laplace's approximation for the tuned families, by Newton's method, with one θ in each lane."""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.gaussian.likelihood import derivatives, saturated_predictor
from pymc_lattice.inference.gaussian.state import State
from pymc_lattice.inference.gaussian.workspace import Workspace
from pymc_lattice.inference.laplace.base import Laplace, Mode
from pymc_lattice.linalg.jit import Vector

_STEPS_NEARBY, _STEPS_AFAR = 8, 40
_LARGEST_CHANGE = 2.0  # of the predictor in one step, since it goes into exponentials


class _Climb(NamedTuple):
    """One run of Newton's method, and the predictor at which its sites touch."""

    position: int
    pool: Vector
    eta: Vector
    n_steps: int = 0


class TunedLaplace(Laplace):
    """The likelihood is log-concave, so there is one mode. It uses up a workspace's trial."""

    def __init__(self, space: Workspace) -> None:
        self._space, self.work = space, 2.5 * space.layout.work[0]
        self._far = 30 + len(space.layout.data.y) / 20
        self._eta: Vector | None = None  # from which Newton's method starts

    def marginals(self, pools: Sequence[Vector], best: float) -> list[State]:
        if not pools:
            return []
        if self._eta is None:
            self.mode_at(pools[0])
        assert self._eta is not None
        return [state for state, _ in self._climb(pools, self._eta, best, _STEPS_NEARBY)]

    def mode_at(self, pool: Vector, start: Mode | None = None) -> Mode | None:
        data, dispersion = self._space.layout.data, self._space.layout.dispersions(pool)
        if self._eta is None:
            self._eta = saturated_predictor(data, dispersion)
        ((state, eta),) = self._climb(
            [pool], start.eta if start else self._eta, -np.inf, _STEPS_AFAR
        )
        if not math.isfinite(state.logp):
            return None
        self._eta, (slope, w) = eta, derivatives(data, dispersion, eta)
        return Mode(state.logp, self._space.trial.x[:, 0].copy(), eta, np.r_[slope + w * eta, w])

    def _climb(
        self, pools: Sequence[Vector], eta: Vector, best: float, most_steps: int
    ) -> list[tuple[State, Vector]]:
        space, found, running = self._space, {}, dict[int, _Climb]()
        queue = [_Climb(position, pool, eta) for position, pool in enumerate(pools)]
        while queue or running:
            for lane in range(space.width):
                if queue and lane not in running:
                    running[lane] = queue.pop()
            states = space.newton_step({lane: (own.pool, own.eta) for lane, own in running.items()})
            gains = cache(space.foreseen_gains)  # which costs a solve, and may not be needed
            for (lane, own), state in zip(list(running.items()), states, strict=True):
                change = space.trial.eta[:, lane] - own.eta
                moved = own.eta + change.clip(-_LARGEST_CHANGE, _LARGEST_CHANGE)
                is_last = own.n_steps + 1 == most_steps
                final = state if is_last else self._if_final(state, lane, own.n_steps, best, gains)
                if final:
                    found[own.position] = final, moved
                    del running[lane]
                else:
                    running[lane] = own._replace(eta=moved, n_steps=own.n_steps + 1)
        return [found[position] for position in range(len(pools))]

    def _if_final(
        self,
        state: State,
        lane: int,
        n_earlier: int,
        best: float,
        gains: Callable[[], Sequence[float]],
    ) -> State | None:
        """The result, unless a further step is needed."""
        space, logp = self._space, self._space.trial.logp.item(lane)
        if math.isnan(space.trial_given.log_volume[0, lane]):
            return state
        deficit = max(best - logp, 0.0)
        # The first sites were made for another θ, which their determinant would favour.
        is_stale = not n_earlier and deficit <= self._far
        # Only a factor too large for lanes costs much more than the correction for that.
        can_correct = space.width == 1 and best > -np.inf
        if not math.isfinite(logp) or (is_stale and not can_correct):
            return None
        if gains()[lane] > 0.01 + 0.1 * deficit:
            return None
        if not is_stale:
            return state
        change, variance = self._change_in_volume()
        return state._replace(logp=state.logp + change) if variance < 0.1 + 0.1 * deficit else None

    def _change_in_volume(self) -> tuple[float, float]:
        """What the curvature at the new predictor would add to the log-volume, without factoring.

        To first order that is ``−Σ Δw Var(η) / 2``, and one draw stands in for the variances. The
        second result is about a bound on its variance, and twice one on the second-order term.
        """
        space, given = self._space, self._space.trial_given
        eta, w = space.trial.eta[:, 0].copy(), given.w[:, 0]
        growth = derivatives(space.layout.data, given.dispersion[:, 0], eta)[1] / w - 1
        space.trial.z[:, 0] = self._signs
        space.locate([0])
        leverages = w * (space.trial.eta[:, 0] - eta) ** 2
        return -leverages @ growth / 2, leverages @ growth**2 / 2

    @cached_property
    def _signs(self) -> Vector:
        """The same for all θ, so that the error is smooth in θ."""
        return np.sign(np.random.default_rng(0).normal(size=len(self._space.trial.z)))
