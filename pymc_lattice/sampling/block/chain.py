"""One chain of the block sampler."""

import math
from threading import Event

import numpy as np

from pymc_lattice.inference.explore.mixture import Mixture, fit_mixture
from pymc_lattice.inference.gaussian.state import State, is_accepted
from pymc_lattice.lanes.lockstep import alone
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.sampling.block.history import MODE_DISTANCE, History, Report
from pymc_lattice.sampling.block.interweaving import Interweaving
from pymc_lattice.sampling.block.mover import NO_VALID_START, Mover, acceptance_of, log_uniform
from pymc_lattice.sampling.block.proposal import Proposal
from pymc_lattice.sampling.block.sampler import LOG_JACOBIAN, BlockSampler
from pymc_lattice.sampling.block.search.survey import Survey
from pymc_lattice.sampling.block.sparse_movers import HamiltonianMover

STATS: dict[str, type] = {
    "lp": float,
    "acceptance_rate": float,
    "n_steps": int,
    "diverging": bool,
    "hyperparameter_acceptance_rate": float,
    "n_sweeps": int,
}

MOST_SWEEPS = 20
EXTRA_WINDOW, MOST_EXTRA_WINDOWS = 200, 5

# In iterations. Four chains of 1,000 have an effective size of 4,000 over this time. A short one
# is left alone, since its estimate is too noisy to be worth doubling the work for.
_WANTED_CORRELATION_TIME, _SHORT_CORRELATION_TIME, _LONGEST_CORRELATION_TIME = 3.0, 5.0, 6.0
_JUMP_OF_WANTED_TIME = 4 / (_WANTED_CORRELATION_TIME + 1)
_FEWEST_DRAWS_FOR_TIME = 80
_N_ANCHORS = 8
# Below this, the main move of θ is joined by a second.
_LEAST_JUMP = 0.45
# Where Laplace's approximation fails and the main move of θ is poor, the posterior can
# have a slow tail that neither the survey nor a short run shows. A chain is then wary.
_WARY_JUMP, _WARY_SWEEPS, _WARY_TUNING_SWEEPS = 0.7, 6, 2500
_NOTICEABLE_ROUNDING = 0.03
_FIRST_REFIT, _LAST_USUAL_REFIT = 15, 225


class Chain:
    """A sweep moves z with θ fixed, and then θ with z fixed. An iteration is one or more sweeps."""

    def __init__(
        self, sampler: BlockSampler, mover: Mover, survey: Survey, rng: np.random.Generator
    ) -> None:
        self._pool, self._survey, self._rng = sampler.pool, survey, rng
        self.mover, self._proposal = mover, Proposal(survey)
        self._n_sweeps, self._n_tuned, self._next_refit, self._is_tuned = 1, 0, _FIRST_REFIT, True
        self._walk = Interweaving(self._pool, survey.points.std(axis=0))
        self._history = History(survey.points.shape[1])
        self._n_unused = self._n_inexact = 0
        self._suspects = np.zeros(survey.points.shape[1], bool)  # the coordinates it is wary of
        self._reshapes, self._is_wide = sampler.reshapes, np.ones_like(self._suspects)
        with np.errstate(all="ignore"):
            self.mover.anchor(self._anchors(), self._pool)
            for self.theta in rng.choice(survey.points, 20):
                self._values = self._pool(self.theta)
                self._state = alone(self.mover.start(self.theta, self._values, rng))
                if math.isfinite(self._state.logp):
                    return
        raise ValueError(NO_VALID_START)

    async def step(self, *, tuning: bool) -> None:
        """One iteration."""
        if self._n_unused and (self._n_tuned == self._next_refit or not tuning):
            await self._refit(is_last=not tuning)
        acceptance, n_steps, diverging, rate = 0.0, 0, False, 0.0
        n_sweeps, n_moves = self._n_sweeps, self._proposal.n_moves
        for _ in range(n_sweeps):
            # The first proposal does not depend on z, so it can be factored beside the move.
            first = self._propose() if n_moves else None
            if first and math.isfinite(first[1][0]):
                self.mover.expect(*first[:2])
            self._state, stats = await self.mover.move(self._state, self.theta, self._rng, tuning)
            acceptance, n_steps = acceptance + stats.acceptance_rate, n_steps + stats.n_steps
            diverging |= stats.diverging
            rate += not n_moves
            for k in range(n_moves):
                proposed = first if first and not k else self._propose()
                rate += await self._move_theta(*proposed, tuning) / n_moves
            if len(self._walk.coordinates) and isinstance(self.mover, HamiltonianMover):
                self._state, self.theta, self._values = await self.mover.interweave(
                    self._walk, self._state, self.theta, self._values, self._rng, tuning
                )
            if tuning:
                self._history.watched.append(np.append(self.theta, self.mover.coefficients()))
        self._stats = acceptance / n_sweeps, n_steps, diverging, rate / n_sweeps, n_sweeps
        if tuning:
            self._n_tuned, self._n_unused = self._n_tuned + 1, self._n_unused + n_sweeps
        else:
            self._history.draws.append(self.theta)
            self._n_inexact += self._state.rounding > _NOTICEABLE_ROUNDING

    async def draw(self) -> tuple[Vector, tuple]:
        """The Gaussian unknowns that go with the current θ, and the `STATS`."""
        x, logp = await self.mover.draw(self._state, self._rng)
        return x, (logp + self._values[LOG_JACOBIAN], *self._stats)

    async def tune_further(self, stop: Event) -> None:
        """Tune in further windows until it mixes well enough, or is told to stop."""
        for window in range(MOST_EXTRA_WINDOWS + 1):
            time = float(self._history.correlation_times().max(initial=0))
            self._is_tuned = time < _LONGEST_CORRELATION_TIME * self._n_sweeps
            if self._suspects.any():
                self._is_tuned &= len(self._history.watched) > _WARY_TUNING_SWEEPS
            if self._is_tuned or window == MOST_EXTRA_WINDOWS:
                return
            await self._refit(is_last=False)
            for _ in range(EXTRA_WINDOW):
                if stop.is_set():
                    return
                await self.step(tuning=True)

    def report(self) -> Report:
        """How the chain has gone so far."""
        history = self._history
        entries = history.entries(self._survey.valleys)
        unvisited = history.misses_a_mode(self.mover.modes, len(self.mover.coefficients()))
        counts = len(history.draws), self._n_inexact
        return Report(self._n_tuned, self._is_tuned, *counts, entries, unvisited)

    def _propose(self) -> tuple[Vector, Vector, float]:
        """A new θ, its pool, and the log of the Hastings correction."""
        theta, correction = self._proposal.propose(self.theta, self._rng)
        return theta, self._pool(theta), correction

    async def _move_theta(
        self, theta: Vector, values: Vector, correction: float, tuning: bool
    ) -> float:
        floor = self._state.logp - correction + log_uniform(self._rng)
        state = State(math.nan, None)
        if math.isfinite(values[0]):
            if tuning and self._survey.has_one_mode:
                state = await self.mover.instructive_offer(self.theta, theta, values, floor)
            else:
                state = await self.mover.offer(theta, values, floor)
        rise = state.logp - self._state.logp
        acceptance = acceptance_of(rise + correction)
        if tuning:
            self._proposal.learn(self.theta, theta, rise, acceptance)
        if is_accepted(state.logp, floor):
            self.theta, self._values, self._state = theta, values, state
        return acceptance

    async def _refit(self, *, is_last: bool) -> None:
        """Refit after 15, 45, 105, 225 ... iterations, and once more when tuning ends."""
        draws, times = self._history.tuning_draws(), self._history.correlation_times()
        proposal, walk = self._proposal, self._walk
        if len(self.theta) and self._n_unused >= 30:
            time = float(times[: len(self.theta)].max())
            proposal.refit(draws, len(draws) / time, self._rng)
            # On a large map Laplace's approximation is often off, yet one quadratic fits all θ.
            spread = np.maximum(draws.std(axis=0), self._survey.points.std(axis=0))
            self._is_wide = self._reshapes(draws.mean(axis=0), spread)
            is_shifted = proposal.is_shifted & self._is_wide
            if self._n_tuned > 3 * _FIRST_REFIT and proposal.jump < _WARY_JUMP:
                self._suspects |= is_shifted
            is_needed = proposal.jump < _LEAST_JUMP or is_shifted.any()
            walk.refit(4 * draws.var(axis=0) / time, bool(is_needed), self._suspects)
        if len(draws) > _FEWEST_DRAWS_FOR_TIME:
            self._n_sweeps = self._sweeps_for(times, len(draws))
        if not is_last:
            self._next_refit = 2 * self._n_tuned + _FIRST_REFIT
            # Anchors that have moved need a window in which to learn.
            anchors = None if self._n_tuned == _LAST_USUAL_REFIT else self._anchors()
            self._state = await self.mover.refit(
                self._state, self.theta, self._values, anchors, self._rng
            )
        self._n_unused = 0

    def _sweeps_for(self, times: Vector, n_draws: int) -> int:
        """The sweeps in an iteration, given the correlation times in so many tuning draws."""
        time, jump = float(times.max(initial=0)), self._proposal.jump
        if jump > _WARY_JUMP:  # against which few draws are weak evidence of a slow θ
            times[: len(self.theta)] /= 1 + _FEWEST_DRAWS_FOR_TIME / n_draws
        is_slow = times.max(initial=0) > _SHORT_CORRELATION_TIME
        wanted = round(time / _WANTED_CORRELATION_TIME) * bool(is_slow)
        if self.mover.can_stick:
            # The jump sets a floor to the time, and is far less noisy.
            least = 1 + (jump < _JUMP_OF_WANTED_TIME)
            wanted = max(math.ceil(time / _WANTED_CORRELATION_TIME), least)
        wanted = max(round(1.5 * wanted), _WARY_SWEEPS) if self._suspects.any() else wanted
        return int(np.clip(wanted, 1, min(4 * self._n_sweeps + 2, MOST_SWEEPS)))

    def _anchors(self) -> Mixture:
        """The fitted components, and any of the survey's that lie apart from them."""
        anchors = self._proposal.fitted
        # The walk is of use only where one quadratic does not fit all θ.
        if self._n_tuned > _FIRST_REFIT and len(self._walk.coordinates) and self._is_wide.any():
            draws = self._history.tuning_draws()
            weights, worth = np.ones(len(draws)), 25 * _N_ANCHORS
            anchors = fit_mixture(draws, weights, worth, _N_ANCHORS, anchors, self._rng)
        for others in self._survey.mixture, self._survey.defence:
            is_apart = anchors.squared_distances(others.centres).min(axis=0) > MODE_DISTANCE**2
            anchors = Mixture.join([(1, anchors), (0.02, others[is_apart])])
        return anchors
