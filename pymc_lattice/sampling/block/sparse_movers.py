"""Moves the Gaussian unknowns through a sparse factor."""

import math

import numpy as np

from pymc_lattice.likelihoods.table import is_gaussian
from pymc_lattice.linalg.jit import Vector, boxed
from pymc_lattice.sampling.block import kernels
from pymc_lattice.sampling.block.layout import Layout, add_up
from pymc_lattice.sampling.block.likelihood import (
    Quadratic,
    QuadraticFit,
    expand,
    saturated_predictor,
    taylor_expansion,
)
from pymc_lattice.sampling.block.mover import FULL_TURN, Mover, MoveStats, State

_MOST_STEPS = 200
_DIVERGENT_ENERGY = 1000.0


class ExactMover(Mover):
    """For Gaussian data, where the quadratic is the likelihood."""

    def __init__(self, layout: Layout, n_unknowns: int) -> None:
        self.layout, self._box = layout, boxed(layout)
        self.z = np.zeros(len(layout.plan.order))
        self.quadratic = Quadratic(layout.data.y.copy(), *np.ones((2, len(layout.data.y))))
        self._places = np.argsort(layout.plan.order)[:n_unknowns]

    def at(self, pool: Vector) -> State:
        given, position = kernels.propose(self._box, self.quadratic, pool, self.z)
        return State(position.logp, (given, position))

    def unknowns(self, state: State, rng: np.random.Generator) -> Vector:
        z = rng.standard_normal(len(self.z))
        z[self.layout.multipliers.rows] = 0
        return kernels.locate(self._box, state.details[0], z).x[self._places]

    def smallest_pivot(self, state: State) -> float:
        """The least share of a diagonal entry that its pivot keeps. Near zero, P is singular."""
        layout, given = self.layout, state.details[0]
        rows = np.repeat(np.arange(len(given.w)), np.diff(layout.design_starts))
        diagonal = np.bincount(layout.design_columns, given.w[rows] * given.design**2, len(self.z))
        own = layout.square_rows == layout.square_columns
        diagonal += np.bincount(layout.square_rows[own], given.squares[own], len(self.z))
        return float(1 / np.max(diagonal / given.L[layout.plan.diagonal] ** 2))


class HamiltonianMover(ExactMover):
    """For other data, where z is only nearly standard normal."""

    def __init__(self, layout: Layout, n_unknowns: int, target_accept: float) -> None:
        super().__init__(layout, n_unknowns)
        self._target_accept = target_accept
        self._log_angle, self._n_tuned = math.log(0.3), 0
        self._expansion_point: Vector | None = None
        self._momenta: list[Vector] = []

    def unknowns(self, state: State, rng: np.random.Generator) -> Vector:
        return state.details[1].x[self._places]

    def move(self, state: State, rng: np.random.Generator, tuning: bool) -> tuple[State, MoveStats]:
        # Varying the step frees a chain from places where the likelihood is unusually steep.
        length, shrink, choice = rng.random(), rng.random(), rng.random()
        turn, largest = FULL_TURN * (0.9 + 0.2 * length), math.exp(self._log_angle)
        n_steps = math.ceil(turn / (largest * (0.3 if shrink < 0.05 else 0.8 + 0.4 * shrink)))
        n_steps = min(n_steps, _MOST_STEPS)
        if not self._momenta:  # in batches, since each call gives up the GIL
            self._momenta = list(rng.standard_normal((1 + 2**15 // len(self.z), len(self.z))))
        (given, start), momentum = state.details, self._momenta.pop()
        angle = min(turn / n_steps, 1.2 * largest)
        end, log_ratio = kernels.trajectory(self._box, given, start, momentum, angle, n_steps)
        acceptance = math.exp(min(log_ratio, 0)) if math.isfinite(log_ratio) else 0.0
        if choice < acceptance:
            self.z, state = end.z, State(end.logp, (given, end))
        if tuning:
            self._n_tuned += 1
            change = (acceptance - self._target_accept) * 2 / (self._n_tuned + 3) ** 0.75
            self._log_angle = min(self._log_angle + change, math.log(3))
            self._fit.add(given.dispersion, state.details[1].eta)
        return state, MoveStats(acceptance, n_steps, not log_ratio > -_DIVERGENT_ENERGY)

    def approach_mode(self, pool: Vector) -> None:
        layout, eta = self.layout, self._expansion_point
        dispersion = add_up(layout.dispersion, expand(layout.left, layout.right, pool))
        eta = saturated_predictor(layout.data, dispersion) if eta is None else eta
        for _ in range(30):
            self.quadratic = taylor_expansion(layout.data, dispersion, eta)
            # Newton's method, with no exponential asked to grow by more than e² at once.
            change = np.clip(self.at(pool).details[1].eta - eta, -2, 2)
            change[is_gaussian(layout.data.family)] = 0
            if not abs(change).max() > 0.03:
                break
            eta = self._expansion_point = eta + change
        self._fit = QuadraticFit(layout.data, self.quadratic.typical)

    def refit(self, state: State, pool: Vector) -> State:
        # z is found anew, since the same z could now stand for unknowns far out in a tail.
        before, self.quadratic = (self.quadratic, self.z), self._fit.result()
        self._fit = QuadraticFit(self.layout.data, self.quadratic.typical)
        self._n_tuned //= 2
        self.z = kernels.whiten(self._box, self.at(pool).details[0], state.details[1])
        if math.isfinite((refitted := self.at(pool)).logp):
            return refitted
        self.quadratic, self.z = before
        return state
