"""The Metropolis proposal for the hyperparameters."""

import math
from collections import deque

import numpy as np

from pymc_lattice.inference.explore.mixture import DEGREES_OF_FREEDOM, Mixture, best_mixture
from pymc_lattice.linalg.jit import Vector, brief_kernel
from pymc_lattice.sampling.block.glide import Glide, fit_glide
from pymc_lattice.sampling.block.mover import FULL_TURN
from pymc_lattice.sampling.block.search.survey import Survey

_LEAST_ACCEPTANCE = 0.3
_DEFENSIVE_SHARE = 0.1
_LARGE_SHIFT = 0.6  # in sds
_LEAP, _TURN, _GLIDE = range(3)
_FEWEST_RISES, _MOST_RISES = 80, 1000
# The mean acceptance that earns the glide a trial, and the jump that lets it stay whatever the
# other steps' may be, since that is measured on few moves.
_TRIAL_ACCEPTANCE, _GOOD_JUMP = 0.45, 1.2
_SHARES_IN_TRIAL, _SHARES_WITH_GLIDE = (0.25, 0.15, 0.6), (0.1, 0.02, 0.88)
# Over a quarter turn, as far as the tails and the spread mix no slower for it.
_GLIDE_ANGLE = 2.0


class Proposal:
    """Three kinds of step, in the shares that tuning finds best.

    A leap is a fresh draw from a fitted mixture, and crosses between modes. A turn goes part of the
    way to a fresh draw from the point's own component; a poor fit shortens it, towards a random
    walk. A `Glide` is for a single mode, which it crosses with few rejections.
    """

    def __init__(self, survey: Survey) -> None:
        self._survey, self._d = survey, survey.points.shape[1]
        self._angle, self._shares = FULL_TURN, (0.3, 0.7, 0.0)
        self._kind, self._is_full = _LEAP, False
        self._noise: list[Vector] = []
        self._moves: list[tuple[int, float, Vector]] = []
        self._rises: deque[tuple[Vector, Vector, float]] = deque(maxlen=_MOST_RISES)
        self._glide: Glide | None = None
        self._may_glide = survey.has_one_mode
        #: The slowest coordinate's mean squared jump in sds, which is 2 for independent draws.
        self.jump, self.n_moves = 2.0, min(self._d, 1)
        #: The coordinates in which the draws lie well away from the survey.
        self.is_shifted = np.zeros(self._d, bool)
        self._set(survey.mixture)

    def propose(self, point: Vector, rng: np.random.Generator) -> tuple[Vector, float]:
        """A new point, and the log of the Hastings correction."""
        if not self._noise:
            squares = rng.chisquare([DEGREES_OF_FREEDOM, self._d], (64, 2))
            self._noise = list(np.c_[rng.standard_normal((64, self._d)), squares, rng.random(64)])
        kind, choice, noise = rng.random(), rng.random(), self._noise.pop()
        if self._glide and kind < self._shares[_GLIDE]:
            self._kind = _GLIDE
            return self._glide.propose(point, _GLIDE_ANGLE * (0.9 + 0.2 * choice), noise)
        self._kind = _LEAP if 1 - kind < self._shares[_LEAP] else _TURN
        # Short turns free a chain from places where the fit is poorer than elsewhere.
        short_share = 0.05 if self._angle > 0.8 * FULL_TURN else 0.5
        self._is_full = choice > short_share
        angle = self._angle * 0.15 ** max(1 - choice / short_share, 0)
        return _step(point, angle * (self._kind == _TURN), noise, *self._arrays)

    def learn(self, start: Vector, end: Vector, rise: float, acceptance: float) -> None:
        """Tune on the last move, in which the log-density would `rise` by so much."""
        self._moves.append((self._kind, acceptance, acceptance * (end - start) ** 2))
        if math.isfinite(rise):
            self._rises.append((start, end, rise))
        if self._is_full and self._kind == _TURN:
            change = (acceptance - _LEAST_ACCEPTANCE) / (len(self._moves) + 10) ** 0.6
            self._angle = min(self._angle * math.exp(change), FULL_TURN)

    def refit(self, draws: Vector, worth: float, rng: np.random.Generator) -> None:
        """Fit the mixture to the survey and to a chain's draws, which are `worth` so many."""
        survey, variance = self._survey, self._survey.points.var(axis=0)
        # The survey counts for less the further Laplace's approximation has put it from the draws.
        shifts = (draws.mean(axis=0) - survey.points.mean(axis=0)) ** 2 / variance
        noise = 1 / worth + 1 / survey.worth
        self.is_shifted = shifts > _LARGE_SHIFT**2 + 2 * noise
        trust = min(survey.worth, 5 * self._d / max(shifts.mean() - noise, 1e-9))
        known = survey.points[:: max(1, int(len(survey.points) / (3 * survey.worth)))]
        counts = len(known), len(draws)
        weights = np.repeat(np.divide([trust, worth], counts), counts)
        points = np.vstack([known, draws])
        self._set(best_mixture(points, weights, trust + worth, self.fitted, rng))
        self._share_out(weights @ (points - weights @ points / weights.sum()) ** 2 / weights.sum())
        if self._shares[_GLIDE]:
            self._glide = fit_glide(points, weights, *map(np.array, zip(*self._rises, strict=True)))

    def _share_out(self, variance: Vector) -> None:
        """Favour the kinds of step that went furthest since the last call."""
        kinds, acceptances, squares = map(np.array, zip(*self._moves, strict=True))
        leap, turn, glide = jumps = [
            ((squares[own] / variance).sum(axis=0).min() + 0.01) / (own.sum() + 1)
            for own in (kinds == _LEAP, kinds == _TURN, kinds == _GLIDE)
        ]
        leap_share = np.clip(leap**2 / (leap**2 + 3 * turn**2), 0.1, 0.85)
        self._shares = leap_share, 1 - leap_share, 0.0
        self.jump = float(np.dot(self._shares, jumps))
        if _GLIDE in kinds:
            self._may_glide = glide > min(self.jump, _GOOD_JUMP)
            if self._may_glide:
                self._shares = _SHARES_WITH_GLIDE
                self.jump = float(np.dot(self._shares, jumps))
        elif len(self._rises) >= _FEWEST_RISES and acceptances.mean() > _TRIAL_ACCEPTANCE:
            self._shares = _SHARES_IN_TRIAL if self._may_glide else self._shares
        self.n_moves, self._moves = int(np.clip(round(1 / self.jump), 1, 1 + self._d)), []

    def _set(self, fitted: Mixture) -> None:
        self.fitted, survey = fitted, self._survey
        parts = (
            (1, fitted),
            (_DEFENSIVE_SHARE / 4, survey.mixture),
            (_DEFENSIVE_SHARE, survey.defence),
        )
        whole = Mixture.join(parts)
        self._arrays = whole.shares, whole.centres, whole.roots, whole.whiteners, whole.log_peaks


@brief_kernel
def memberships(
    point: Vector, centres: Vector, whiteners: Vector, log_peaks: Vector
) -> tuple[Vector, float]:
    """`Mixture.memberships` for one point."""
    d, parts, top = len(point), np.empty(len(centres)), -np.inf
    for k in range(len(centres)):
        squares = 0.0
        for i in range(d):
            squares += _whitened(point, centres, whiteners, k, i) ** 2
        fall = (DEGREES_OF_FREEDOM + d) / 2 * math.log1p(squares / DEGREES_OF_FREEDOM)
        parts[k] = log_peaks[k] - fall
        top = max(top, parts[k])
    total = 0.0
    for k in range(len(parts)):
        parts[k] = math.exp(parts[k] - top)
        total += parts[k]
    for k in range(len(parts)):
        parts[k] /= total
    return parts, top + math.log(total)


@brief_kernel
def _whitened(point: Vector, centres: Vector, whiteners: Vector, k: int, i: int) -> float:
    total = 0.0
    for j in range(len(point)):
        total += whiteners[k, i, j] * (point[j] - centres[k, j])
    return total


@brief_kernel
def _step(
    point: Vector,
    angle: float,
    noise: Vector,
    shares: Vector,
    centres: Vector,
    roots: Vector,
    whiteners: Vector,
    log_peaks: Vector,
) -> tuple[Vector, float]:
    """An angle of zero leaps. `noise` has d normals, chi-squares of ν and d, and a uniform."""
    d = len(point)
    own, before = memberships(point, centres, whiteners, log_peaks)
    chances, k, left = own if angle else shares, 0, noise[-1]
    while k + 1 < len(chances) and left >= chances[k]:
        left -= chances[k]
        k += 1
    u, squares, chi_square = np.zeros(d), DEGREES_OF_FREEDOM, noise[d]
    if angle:
        chi_square += noise[d + 1]
        for i in range(d):
            u[i] = _whitened(point, centres, whiteners, k, i)
            squares += u[i] ** 2
    spread = math.sqrt(squares / chi_square) * (math.sin(angle) if angle else 1.0)
    moved = centres[k].copy()
    for j in range(d):
        for i in range(d):
            moved[i] += roots[k, i, j] * (math.cos(angle) * u[j] + spread * noise[j])
    return moved, before - memberships(moved, centres, whiteners, log_peaks)[1]
