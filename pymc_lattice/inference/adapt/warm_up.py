"""Tunes one chain's settings to its sweeps.

Both steps follow Robbins and Monro's recursion (Andrieu and Thoms, 2008). Where the approximation's
proposal mixes well it stays. Otherwise it is refitted in windows of growing length.
"""

import math

import numpy as np

from pymc_lattice.inference.adapt.fisher import refitted
from pymc_lattice.inference.adapt.guide import Guide, fit_proposal
from pymc_lattice.inference.effective_size import effective_size
from pymc_lattice.inference.mcmc.chain import Point, Settings
from pymc_lattice.inference.mcmc.crank_nicolson import CrankNicolson
from pymc_lattice.inference.mcmc.hamiltonian import Hamiltonian
from pymc_lattice.inference.mcmc.sites import LinearisedSites, MatchedSites
from pymc_lattice.inference.mcmc.sweep import Info
from pymc_lattice.linalg.jit import Vector

MOST_SWEEPS = 20

_FIRST_STEP, _LONGEST_PATH = 0.4, 3.0
# In iterations. Four chains of 1,000 have an effective size of 4,000 over the first. A short time
# is left alone, since its estimate is too noisy to be worth doubling the work for.
_WANTED_TIME, _SHORT_TIME, _LONGEST_TIME = 3.0, 5.0, 7.0
# The mean squared jump of a sweep, in standard deviations, is 2 for independent draws.
_GOOD_JUMP = 1.1
# To judge at all, to add sweeps, and to end where the proposal was refitted.
_FEWEST_SWEEPS, _FEWEST_SWEEPS_TO_ADD, _FEWEST_SWEEPS_IF_REFITTED = 30, 100, 300
_FEWEST_TIMES = 60


class WarmUp:
    """`settings` are the latest. `is_done` says whether the latest window showed good mixing."""

    def __init__(
        self,
        guide: Guide,
        sites: MatchedSites | LinearisedSites | None,
        target_accept: float,
        fewest_steps: int,
    ) -> None:
        self._ceiling = math.log(_LONGEST_PATH / fewest_steps)
        self._guide, self._target_accept, self.is_done = guide, target_accept, False
        log_steps = np.full(len(sites.anchors) if sites else 0, math.log(_FIRST_STEP))
        self.settings = Settings(sites, log_steps, guide.proposal, guide.proposal.largest_step)
        self._scales = np.ptp(np.quantile(guide.survey.points, [0.05, 0.95], axis=0), axis=0) / 3.3
        # After a search, Laplace's approximation may have hidden a slow tail.
        is_plain = isinstance(guide.proposal, CrankNicolson) and guide.proposal.is_plain
        self._is_plain = is_plain and not (guide.has_searched and sites)
        self._visits, self._n_told, self._n_judged = np.zeros(len(log_steps)), 0, 0
        #: θ and then any other values whose mixing counts, after each sweep.
        self._watched = list[Vector]()
        self._window = list[tuple[Vector, Vector, float]]()
        self._path = list[tuple[Vector, Vector]]()

    def learn(self, start: Point, info: Info, watched: Vector) -> None:
        """From a sweep that began at this point."""
        self._watched.append(watched)
        own, proposed = self.settings, info.proposed
        log_steps, step = self._field_steps(start.nearness, info.field.acceptance), own.step
        if proposed:
            self._window.append((start.theta, proposed.theta, info.acceptance))
            if (watched[: len(start.theta)] != start.theta).any():
                self._path += proposed.path
        if proposed and proposed.is_telling:
            self._n_told += 1
            excess = info.acceptance - own.proposal.wanted_acceptance
            step = min(
                step * math.exp(excess / (self._n_told + 5) ** 0.6), own.proposal.largest_step
            )
        self.settings = own._replace(log_steps=log_steps, step=step)

    def end_window(self, rng: np.random.Generator) -> None:
        """Judge the mixing, and refit the proposal and the number of sweeps."""
        own, survey, count = self.settings, self._guide.survey, len(self._watched)
        if count < self._n_judged + _FEWEST_SWEEPS:
            return
        self._n_judged = count
        watched, d = np.array(self._watched[count // 8 :]), survey.points.shape[1]
        times, jump = self.correlation_times(), self._jump(watched[:, :d])
        if jump > _GOOD_JUMP:  # against which few draws are weak evidence of slow mixing
            times /= 1 + _FEWEST_SWEEPS_TO_ADD / count
        # Rejections come in runs, and the more so in tails that a short window has not seen.
        floor = (4 / jump - 1) * (1 if jump > _GOOD_JUMP else 2)
        time = max(times.max(initial=1), floor)
        is_good = jump > _GOOD_JUMP and time < _SHORT_TIME and self._is_plain
        is_slow = time > _SHORT_TIME and count >= _FEWEST_SWEEPS_TO_ADD
        proposal = own.proposal
        if isinstance(proposal, Hamiltonian):
            proposal = refitted(proposal, self._path)
            self._path = self._path[len(self._path) // 2 :]
        elif d and not is_good:
            draws, worth = watched[:, :d], len(watched) / max(times[:d].max(), floor)
            proposal = fit_proposal(survey, *self._with_survey(draws, worth), rng, is_slow=is_slow)
        least = max(_FEWEST_SWEEPS_IF_REFITTED, _FEWEST_TIMES * time)
        self.is_done = is_good or (count >= least and time < _LONGEST_TIME * own.n_sweeps)
        n_sweeps = min(
            math.ceil(time / _WANTED_TIME) if is_slow else 1, 4 * own.n_sweeps + 2, MOST_SWEEPS
        )
        self.settings, self._window = own._replace(proposal=proposal, n_sweeps=n_sweeps), []

    def correlation_times(self) -> Vector:
        """For each watched value, or its spread if that is slower, in sweeps."""
        draws = np.transpose(self._watched[len(self._watched) // 3 :])
        series = np.vstack([draws, abs(draws - np.median(draws, axis=1, keepdims=True))])
        sizes = np.nan_to_num(effective_size(series[:, None]), nan=1) if len(draws) else np.ones(0)
        # Turns of over a quarter speed the mean up at the spread's cost, so that may be slower.
        return (draws.shape[1] / (sizes.reshape(2, -1) * [[1], [2]]).min(axis=0)).clip(1)

    def _field_steps(self, nearness: Vector, acceptance: float) -> Vector:
        """All anchors learn; the near ones more; and a trend carries that out into the tails."""
        own, count = self.settings, len(self._watched)
        if not own.sites:
            return own.log_steps
        self._visits += nearness
        places = own.sites.anchors.places
        trend = places @ (nearness @ places) / max(places.shape[1], 1)
        gains = 2 / (count + 3) ** 0.75 + nearness / (self._visits + 3) ** 0.6
        gains += trend / (count + 20) ** 0.75
        return np.minimum(own.log_steps + (acceptance - self._target_accept) * gains, self._ceiling)

    def _jump(self, draws: Vector) -> float:
        """The slowest coordinate's. It sets a floor to the time, and is far less noisy."""
        if not self._window:
            return 2.0
        starts, ends, acceptances = map(np.array, zip(*self._window, strict=True))
        variance = np.maximum(draws.var(axis=0), self._scales**2 / 2)
        squares = np.nan_to_num(np.square(ends - starts)[acceptances > 0], posinf=0)
        return max((acceptances[acceptances > 0] @ squares / variance).min() / len(starts), 1e-3)

    def _with_survey(self, draws: Vector, worth: float) -> tuple[Vector, Vector]:
        """Points and weights. The survey counts for less, the further it is from the draws."""
        survey = self._guide.survey
        shifts = (draws.mean(axis=0) - survey.points.mean(axis=0)) ** 2 / survey.points.var(axis=0)
        excess = shifts.mean() - 1 / worth - 1 / survey.worth
        trust = min(survey.worth, 5 * len(shifts) / max(excess, 1e-9))
        known = survey.points[:: max(1, int(len(survey.points) / (3 * survey.worth)))]
        counts = len(known), len(draws)
        return np.vstack([known, draws]), np.repeat(np.divide([trust, worth], counts), counts)
