"""Moves the Gaussian unknowns through a sparse factor."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pymc_lattice.linalg.jit import Vector, boxed
from pymc_lattice.sampling.block import kernels
from pymc_lattice.sampling.block.anchors import Anchors
from pymc_lattice.sampling.block.interweaving import Interweaving
from pymc_lattice.sampling.block.layout import Layout, add_up
from pymc_lattice.sampling.block.likelihood import Quadratic, data_constant, expand
from pymc_lattice.sampling.block.mixture import Mixture
from pymc_lattice.sampling.block.mover import FULL_TURN, Draw, Mover, MoveStats, State

_MOST_STEPS = 200
_DIVERGENT_ENERGY = 1000.0


class ExactMover(Mover):
    """For Gaussian data, where the quadratic is the likelihood."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self._box, plan = layout, boxed(layout), layout.plan
        self.z = np.zeros(len(plan.order))
        self._exact = Quadratic(layout.data.y.copy(), *np.ones((2, len(layout.data.y))))
        heights, widths = np.diff(plan.row_start).astype(float), np.diff(plan.first)
        # Indices and memory cost far more for each entry than a dense product does.
        self.work = float(widths @ heights**2 / 4 + 25 * (widths @ heights + len(layout.pairs)))

    def marginal(self, pool: Vector, best: float = -np.inf) -> State:
        return _state(*kernels.propose(self._box, self._exact, pool, self.z))

    def draw(self, state: State, rng: np.random.Generator) -> Draw:
        z = rng.standard_normal(len(self.z))
        z[self.layout.multipliers.rows] = 0
        position = kernels.locate(self._box, state.details[0], z)
        return Draw(kernels.in_model_order(self._box, position.x), position.joint)


class HamiltonianMover(ExactMover):
    """For other data, where z is only nearly standard normal."""

    anchors: Anchors

    def __init__(self, layout: Layout, target_accept: float) -> None:
        super().__init__(layout)
        self._target_accept, self._n_tuned = target_accept, np.zeros(1)
        self._momenta: list[Vector] = []
        self._constant = 0.0

    def at(self, theta: Vector, pool: Vector) -> State:
        quadratic = self.anchors.quadratic(theta, pool)
        return _state(*kernels.propose(self._box, quadratic, pool, self.z))

    def draw(self, state: State, rng: np.random.Generator) -> Draw:
        position = state.details[1]
        return Draw(kernels.in_model_order(self._box, position.x), position.joint + self._constant)

    def move(
        self, state: State, theta: Vector, rng: np.random.Generator, tuning: bool
    ) -> tuple[State, MoveStats]:
        # Varying the step frees a chain from places where the likelihood is unusually steep.
        length, shrink, choice = rng.random(), rng.random(), rng.random()
        shares, log_angles = self.anchors.shares(theta), self.anchors.log_angles
        turn, largest = FULL_TURN * (0.9 + 0.2 * length), math.exp(sum(shares * log_angles))
        n_steps = math.ceil(turn / (largest * (0.3 if shrink < 0.05 else 0.8 + 0.4 * shrink)))
        n_steps = min(n_steps, _MOST_STEPS)
        if not self._momenta:  # in batches, since each call gives up the GIL
            self._momenta = list(rng.standard_normal((1 + 2**15 // len(self.z), len(self.z))))
        (given, start), momentum = state.details, self._momenta.pop()
        angle = min(turn / n_steps, 1.2 * largest)
        end, log_ratio = kernels.trajectory(self._box, given, start, momentum, angle, n_steps)
        acceptance = math.exp(min(log_ratio, 0)) if math.isfinite(log_ratio) else 0.0
        if choice < acceptance:
            self.z, state = end.z, State(end.logp, (given, end), end.rounding)
        if tuning:
            self._n_tuned += shares
            change = (acceptance - self._target_accept) * 2 / (self._n_tuned + 3) ** 0.75
            np.minimum(log_angles + shares * change, math.log(3), out=log_angles)
            self.anchors.learn(theta, given.dispersion, state.details[1].eta)
        return state, MoveStats(acceptance, n_steps, not log_ratio > -_DIVERGENT_ENERGY)

    def coefficients(self, state: State) -> Vector:
        return state.details[1].x[self.layout.coefficients]

    @abstractmethod
    def _fit_anchors(self, mixture: Mixture, pool: Callable[[Vector], Vector]) -> Anchors:
        """Anchors from the mode of the unknowns at each component's centre."""

    def anchor(self, mixture: Mixture, pool: Callable[[Vector], Vector]) -> None:
        self.anchors, self._n_tuned = self._fit_anchors(mixture, pool), np.zeros(len(mixture))
        self._constant = data_constant(self.layout.data, self._dispersion(pool(mixture.centres[0])))

    def refit(
        self,
        state: State,
        theta: Vector,
        pool: Vector,
        mixture: Mixture | None,
        rng: np.random.Generator,
    ) -> State:
        # The same z could now stand for unknowns far out in a tail.
        before, self.anchors = self.anchors, self.anchors.refitted(mixture)
        if not math.isfinite(
            (refitted := self._holding(state.details[1].x, theta, pool, rng)).logp
        ):
            self.anchors = before
            return state
        count = len(self.anchors.log_angles)
        self._n_tuned = np.full(count, self._n_tuned.sum() / count / 2)
        return refitted

    def interweave(
        self,
        walk: Interweaving,
        state: State,
        theta: Vector,
        pool: Vector,
        rng: np.random.Generator,
        tuning: bool,
    ) -> tuple[State, Vector, Vector]:
        """The state, θ and pool after the walk."""
        rescaled = partial(kernels.rescale, self._box, pool, state.details[1].x)
        new_theta, new_pool, x = walk.move(theta, pool, rescaled, rng, tuning)
        if new_theta is not theta:
            moved = self._holding(x, new_theta, new_pool, rng)
            if math.isfinite(moved.logp):
                return moved, new_theta, new_pool
        return state, theta, pool

    def _holding(self, x: Vector, theta: Vector, pool: Vector, rng: np.random.Generator) -> State:
        """The state at θ with these unknowns. z is found anew, unless that state is not valid."""
        given = self.at(theta, pool).details[0]
        z = kernels.whiten(self._box, given, x, rng.standard_normal(len(x)))
        state = _state(given, kernels.locate(self._box, given, z))
        if math.isfinite(state.logp):
            self.z = z
        return state

    def _dispersion(self, pool: Vector) -> Vector:
        layout = self.layout
        return add_up(layout.dispersion, expand(layout.left, layout.right, pool))


def _state(given: Any, position: Any) -> State:
    return state_if_accurate(position.logp, position.rounding, (given, position))


def state_if_accurate(logp: float, rounding: float, details: Any = None) -> State:
    """Noise can look like a mode. Far from any, a few right digits are enough to climb by."""
    return State(logp if rounding < 1 + 1e-6 * abs(logp) else math.nan, details, rounding)
