"""Laplace's approximation for the tuned families, by Newton's method, with one θ in each lane."""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.gaussian.likelihood import derivatives
from pymc_lattice.inference.gaussian.state import State
from pymc_lattice.inference.gaussian.workspace import Workspace
from pymc_lattice.linalg.jit import Vector

_STEPS_NEARBY, _STEPS_AFAR = 8, 40
_LARGEST_CHANGE = 2.0  # of the predictor in one step, since it goes into exponentials


class _Climb(NamedTuple):
    """One run of Newton's method, and the predictor at which its quadratic touches."""

    position: int
    pool: Vector
    eta: Vector
    n_steps: int = 0


class Laplace:
    """The marginal density of θ. It uses up a workspace's trial."""

    def __init__(self, space: Workspace) -> None:
        self._space = space
        self._far = 30 + len(space.layout.data.y) / 20

    def nearby(self, pools: Sequence[Vector], eta: Vector, best: float) -> list[State]:
        """A state for each pool, from a predictor near its mode. It is rough far below `best`."""
        return [state for state, _ in self._climb(pools, eta, best, _STEPS_NEARBY)]

    def afar(self, pool: Vector, eta: Vector) -> tuple[State, Vector]:
        """The state and the predictor at the mode, from any predictor."""
        return self._climb([pool], eta, -np.inf, _STEPS_AFAR)[0]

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
        # The first quadratic was made for another θ, which its determinant would favour.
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
