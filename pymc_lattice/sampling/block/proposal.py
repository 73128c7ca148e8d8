"""The Metropolis proposal for the hyperparameters."""

import math

import numpy as np

from pymc_lattice.linalg.jit import Vector, brief_kernel
from pymc_lattice.sampling.block.mixture import DEGREES_OF_FREEDOM, Mixture, best_mixture
from pymc_lattice.sampling.block.mover import FULL_TURN
from pymc_lattice.sampling.block.search.survey import Survey

_LEAST_ACCEPTANCE = 0.3
_DEFENSIVE_SHARE = 0.1
_LARGE_SHIFT = 0.6  # in sds


class Proposal:
    """Steps that leave a fitted mixture invariant, so that one ratio accepts them all.

    A leap is a fresh draw from the mixture, and crosses between modes. A turn goes part of the way
    to a fresh draw from the point's own component; a poor fit shortens it, towards a random walk.
    """

    def __init__(self, survey: Survey) -> None:
        self._survey, self._d = survey, survey.points.shape[1]
        self._angle, self._leap_share = FULL_TURN, 0.3
        self._is_leap = self._is_full = False
        self._noise: list[Vector] = []
        self._moves: list[tuple[bool, Vector]] = []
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
        self._is_leap, choice = rng.random() < self._leap_share, rng.random()
        # Short turns free a chain from places where the fit is poorer than elsewhere.
        short_share = 0.05 if self._angle > 0.8 * FULL_TURN else 0.5
        self._is_full = choice > short_share
        angle = 0.0 if self._is_leap else self._angle * 0.15 ** max(1 - choice / short_share, 0)
        return _step(point, angle, self._noise.pop(), *self._arrays)

    def learn(self, jump: Vector, acceptance: float) -> None:
        """Tune on the last move."""
        self._moves.append((self._is_leap, acceptance * jump**2))
        if self._is_full and not self._is_leap:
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

        is_leap, squares = map(np.array, zip(*self._moves, strict=True))
        squares /= weights @ (points - weights @ points / weights.sum()) ** 2 / weights.sum()
        leap, turn = (
            (squares[kind].sum(axis=0).min() + 0.01) / (kind.sum() + 1)
            for kind in (is_leap, ~is_leap)
        )
        self._leap_share = np.clip(leap**2 / (leap**2 + 3 * turn**2), 0.1, 0.85)
        self.jump = self._leap_share * leap + (1 - self._leap_share) * turn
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
