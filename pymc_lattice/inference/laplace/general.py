"""Laplace's approximation for a likelihood of which only the value and the gradient are known."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.gaussian.state import State
from pymc_lattice.inference.gaussian.workspace import Workspace
from pymc_lattice.inference.laplace.base import Laplace, Mode
from pymc_lattice.inference.laplace.secants import Probes
from pymc_lattice.linalg.jit import Vector

_NEWTON_STEPS_NEARBY, _NEWTON_STEPS_AFAR = 12, 60
_SHORTEST_STEP = 1e-9
_N_PAIRS_OF_STARTS = 4
_REACHES = (1, 3, 10, 30, 100)
# A mode this far below the best has no mass to speak of.
_FALL = 5.0


class _Position(NamedTuple):
    state: State
    logp: float  # even where the state has none
    joint: float
    x: Vector
    eta: Vector


class GeneralLaplace(Laplace):
    """It uses up the first lane of a workspace's trial. `start` holds the coefficients."""

    def __init__(self, space: Workspace, probes: Probes, start: Vector) -> None:
        self._space, self._layout, layout = space, space.layout, space.layout
        self._secants, self._start = partial(probes.sites, layout), start
        self._origin = np.zeros(len(layout.plan.order))
        self._latest: Mode | None = None
        self.work = 4 * layout.work[0] + 1000 * probes.n_turns * layout.offset.length

    def marginals(self, pools: Sequence[Vector], best: float) -> list[State]:
        states = []
        for pool in pools:
            start = self._latest or self.mode_at(pool)
            found = start and self._climb(pool, start, best, _NEWTON_STEPS_NEARBY)
            states.append(found[0] if found else State(math.nan, None))
        return states

    def mode_at(self, pool: Vector, start: Mode | None = None) -> Mode | None:
        start = start or self._latest
        found = self._modes(pool, [start]) if start else self._scattered_modes(pool)
        self._latest = found[0] if found else self._latest
        return found[0] if found else None

    def modes_at(self, pool: Vector) -> list[Mode]:
        if not (found := self._scattered_modes(pool)):
            return super().modes_at(pool)
        # A predictor may fit as well with the other sign, or its field may.
        mirrored, places = np.tile(-found[0].x, (2, 1)), self._layout.coefficients
        mirrored[1, places] *= -1
        found += self._modes(pool, self._starts(pool, mirrored))
        found.sort(key=lambda own: -own.logp)
        return [own for own in found if own.logp > found[0].logp - _FALL]

    def _modes(self, pool: Vector, starts: list[Mode]) -> list[Mode]:
        climbs = [self._climb(pool, start, -np.inf, _NEWTON_STEPS_AFAR) for start in starts]
        found = [mode for state, mode in climbs if math.isfinite(state.logp)]
        return sorted(found, key=lambda own: -own.logp)

    def _scattered_modes(self, pool: Vector) -> list[Mode]:
        """From starts that are scattered ever wider, until the likelihood allows one."""
        tries = (self._modes(pool, self._scattered(pool, reach)) for reach in _REACHES)
        return next(filter(None, tries), [])

    def _scattered(self, pool: Vector, reach: float) -> list[Mode]:
        """The model's initial point, and others where each coefficient's effect is within reach."""
        places, rng = self._layout.coefficients, np.random.default_rng(0)
        shifts = reach * rng.uniform(0.3, 1, (_N_PAIRS_OF_STARTS, len(places)))
        shifts *= rng.choice([-1, 1], shifts.shape)
        shifts = np.vstack([np.zeros(len(places)), shifts, -shifts])
        x = np.zeros((len(shifts) if len(places) else 1, len(self._origin)))
        A = self._layout.predictor(pool)[0]
        for place, start, shift in zip(places, self._start, shifts.T, strict=True):
            unit = np.zeros(len(self._origin))
            unit[place] = 1
            x[:, place] = start + shift / (abs(A @ unit).max() or 1)
        return self._starts(pool, x)

    def _starts(self, pool: Vector, x: Vector) -> list[Mode]:
        A, offset = self._layout.predictor(pool)
        return [Mode(-np.inf, own, offset + A @ own, np.zeros(2 * len(offset))) for own in x]

    def _climb(self, pool: Vector, mode: Mode, best: float, most_steps: int) -> tuple[State, Mode]:
        """By Newton's method. The likelihood need not be concave, so steps must gain."""
        space, height = self._space, None
        for count in range(most_steps):
            sites = self._secants(pool, mode.eta, narrow_spread(mode))
            space.condition({0: (pool, sites)})
            if math.isnan(space.trial_given.log_volume[0, 0]):
                return State(math.nan, None, math.nan), mode
            space.whiten({0: (mode.x, self._origin)})
            z, back = space.trial.z[:, 0].copy(), 1.0
            if height is None:
                height = np.nan_to_num(self._locate(z).joint, nan=-np.inf)
            at = self._locate(self._origin)
            is_near = z @ z / 2 < 0.02 + 0.1 * max(best - at.logp, 0) and math.isfinite(at.logp)
            while not at.joint > height - 0.01 - at.state.rounding and back > _SHORTEST_STEP:
                back /= 2 if back > 0.1 else 8
                at = self._locate((1 - back) * z)
            mode, height = Mode(at.state.logp, at.x, at.eta, sites), at.joint
            if (count and is_near) or back <= _SHORTEST_STEP:
                break
        return at.state, mode

    def _locate(self, z: Vector) -> _Position:
        """Under the trial's θ."""
        trial = self._space.trial
        trial.z[:, 0] = z
        (state,), x, eta = self._space.locate([0]), trial.x[:, 0], trial.eta[:, 0]
        return _Position(state, trial.logp.item(0), trial.joint.item(0), x.copy(), eta.copy())


def narrow_spread(mode: Mode) -> Vector:
    """One over which a secant is all but a tangent."""
    w = mode.sites[len(mode.eta) : 2 * len(mode.eta)]
    return np.fmin(1e-3 / np.sqrt(w + 1e-100), 1e-4 * (1 + abs(mode.eta)))
