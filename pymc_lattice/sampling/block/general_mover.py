"""Moves the unknowns under a likelihood of which only the value and the gradient are known."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.explore.mixture import Mixture
from pymc_lattice.inference.gaussian.likelihood import Quadratic
from pymc_lattice.inference.gaussian.state import State
from pymc_lattice.inference.gaussian.workspace import Workspace
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.sampling.block.anchors import Anchors, Drift
from pymc_lattice.sampling.block.general_anchors import GeneralAnchors
from pymc_lattice.sampling.block.mover import NO_VALID_START, Mover
from pymc_lattice.sampling.block.secants import Probes
from pymc_lattice.sampling.block.sparse_movers import HamiltonianMover

_NEWTON_STEPS_NEARBY, _NEWTON_STEPS_AFAR = 12, 60
_SHORTEST_STEP = 1e-9
_N_PAIRS_OF_STARTS, _N_SPREAD_DRAWS = 4, 16
_REACHES = (1, 3, 10, 30, 100)
# A mode this far below the best has no mass to speak of.
_FALL = 5.0


class _Peak(NamedTuple):
    """Where Newton's method stands: the unknowns, their predictor, and a step for its slopes."""

    x: Vector
    eta: Vector
    step: Vector


class _Position(NamedTuple):
    state: State
    logp: float  # even where the state has none
    joint: float
    x: Vector
    eta: Vector


class GeneralMover(HamiltonianMover):
    """For a model with any term that has no tuned family. `start` holds the coefficients."""

    can_stick = True

    def __init__(
        self,
        space: Workspace,
        lane: int,
        target_accept: float,
        probes: Probes,
        start: Vector,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(space, lane, target_accept)
        layout = self.layout
        self._secant, self._start, self._rng = partial(probes.quadratic, layout), start, rng
        self._origin = np.zeros(len(layout.plan.order))
        self._peak: _Peak | None = None
        self.work = 4 * self.work + 1000 * probes.n_turns * layout.offset.length

    def marginal(self, pool: Vector, best: float = -np.inf) -> State:
        if self._peak is None:
            self.approach_mode(pool)
        if self._peak is None:
            return State(math.nan, None)
        return self._climb(pool, self._peak, best, _NEWTON_STEPS_NEARBY)[0]

    def marginals(self, pools: Sequence[Vector], best: float) -> list[State]:
        return Mover.marginals(self, pools, best)  # F takes the time, and has no lanes

    def approach_mode(self, pool: Vector) -> None:
        found = self._peaks(pool, [self._peak]) if self._peak else self._first_peaks(pool)
        # The unknowns may have several modes. Each chain picks one by its mass, so R-hat can tell.
        if found:
            self._peak = max(found, key=lambda pair: pair[0] + self._rng.gumbel())[1]

    def quadratic_at_mode(self, pool: Vector) -> Quadratic | None:
        self.approach_mode(pool)
        return self._peak and self._secant(pool, self._peak.eta, self._peak.step)

    def modes_at(self, pool: Vector) -> Sequence[Vector]:
        self._first_peaks(pool)
        return self.modes

    async def start(self, theta: Vector, pool: Vector, rng: np.random.Generator) -> State:
        # The quadratic's own mode may lie outside the likelihood's support.
        self.approach_mode(pool)
        assert self._peak is not None
        return await self.hold(self._peak.x, theta, pool, rng)

    def _fit_anchors(self, mixture: Mixture, pool: Callable[[Vector], Vector]) -> Anchors:
        centres, spreads = np.empty((2, len(mixture), self.layout.offset.length))
        for k in np.argsort(-mixture.shares):
            self.approach_mode(values := pool(mixture.centres[k]))
            if self._peak is None:
                raise ValueError(NO_VALID_START)
            _, centres[k], step = self._peak
            self.space.condition({self.lane: (values, self._secant(values, centres[k], step))})
            noise = self._rng.standard_normal((_N_SPREAD_DRAWS, len(self._origin)))
            gaps = np.array([self._locate(z).eta for z in noise]) - self._locate(self._origin).eta
            # Laplace's full spread can reach over a cliff, as for a group without cases.
            spreads[k] = np.fmax(np.sqrt(np.square(gaps).mean(axis=0)) / 2, step)
        follows_theta = self.layout.dispersion.ids.any()
        drift = Drift.none(mixture, centres.shape[1]) if follows_theta else None
        return GeneralAnchors(self._secant, drift, mixture, None, centres, spreads)

    def _first_peaks(self, pool: Vector) -> list[tuple[float, _Peak]]:
        """From starts that are scattered ever wider, until the likelihood allows one."""
        for reach in _REACHES:
            if found := self._peaks(pool, self._scattered(pool, reach)):
                least, places = max(found, key=itemgetter(0))[0] - _FALL, self.layout.coefficients
                self.modes = [peak.x[places] for logp, peak in found if logp > least]
                break
        return found

    def _peaks(self, pool: Vector, starts: list[_Peak]) -> list[tuple[float, _Peak]]:
        climbs = [self._climb(pool, start, -np.inf, _NEWTON_STEPS_AFAR) for start in starts]
        return [(state.logp, peak) for state, peak in climbs if math.isfinite(state.logp)]

    def _scattered(self, pool: Vector, reach: float) -> list[_Peak]:
        """The model's initial point, and others where each coefficient's effect is within reach."""
        places, rng = self.layout.coefficients, np.random.default_rng(0)
        # They are the same in every chain, so that one cannot fail to start where another could.
        shifts = reach * rng.uniform(0.3, 1, (_N_PAIRS_OF_STARTS, len(places)))
        shifts *= rng.choice([-1, 1], shifts.shape)
        shifts = np.vstack([np.zeros(len(places)), shifts, -shifts])
        x = np.zeros((len(shifts) if len(places) else 1, len(self._origin)))
        A, offset = self.layout.predictor(pool)
        for place, start, shift in zip(places, self._start, shifts.T, strict=True):
            unit = np.zeros(len(self._origin))
            unit[place] = 1
            effect = abs(A @ unit).max()
            x[:, place] = start + shift / (effect or 1)
        etas = [offset + A @ start for start in x]
        return [_Peak(start, eta, _widest_step(eta)) for start, eta in zip(x, etas, strict=True)]

    def _climb(
        self, pool: Vector, peak: _Peak, best: float, most_steps: int
    ) -> tuple[State, _Peak]:
        """Laplace's approximation. The likelihood need not be concave, so steps must gain."""
        space, lane, height = self.space, self.lane, None
        for count in range(most_steps):
            quadratic = self._secant(pool, peak.eta, peak.step)
            space.condition({lane: (pool, quadratic)})
            if math.isnan(space.trial_given.log_volume[0, lane]):
                return State(math.nan, None, math.nan), peak
            space.whiten({lane: (peak.x, self._origin)})
            z, back = space.trial.z[:, lane].copy(), 1.0
            if height is None:
                height = np.nan_to_num(self._locate(z).joint, nan=-np.inf)
            at = self._locate(self._origin)
            is_near = z @ z / 2 < 0.02 + 0.1 * max(best - at.logp, 0) and math.isfinite(at.logp)
            while not at.joint > height - 0.01 - at.state.rounding and back > _SHORTEST_STEP:
                back /= 2 if back > 0.1 else 8
                at = self._locate((1 - back) * z)
            step = 1e-3 / np.sqrt(quadratic.w[: len(at.eta)] + 1e-100)
            peak, height = _Peak(at.x, at.eta, np.fmin(step, _widest_step(at.eta))), at.joint
            if (count and is_near) or back <= _SHORTEST_STEP:
                break
        return at.state, peak

    def _locate(self, z: Vector) -> _Position:
        """Under the trial's θ."""
        trial, lane = self.space.trial, self.lane
        trial.z[:, lane] = z
        (state,), x, eta = self.space.locate([lane]), trial.x[:, lane], trial.eta[:, lane]
        return _Position(state, trial.logp.item(lane), trial.joint.item(lane), x.copy(), eta.copy())


def _widest_step(eta: Vector) -> Vector:
    return 1e-4 * (1 + abs(eta))
