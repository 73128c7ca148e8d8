"""Moves the Gaussian unknowns through a sparse factor."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pymc_lattice.inference.explore.mixture import Mixture
from pymc_lattice.inference.gaussian.likelihood import Quadratic, data_constant
from pymc_lattice.inference.gaussian.state import State, is_accepted
from pymc_lattice.inference.gaussian.workspace import Workspace
from pymc_lattice.lanes.lockstep import together
from pymc_lattice.lanes.normals import standard_normal
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.sampling.block.anchors import Anchors
from pymc_lattice.sampling.block.interweaving import Interweaving
from pymc_lattice.sampling.block.mover import (
    FULL_TURN,
    Draw,
    Mover,
    MoveStats,
    acceptance_of,
    log_uniform,
)

_MOST_STEPS = 200
_DIVERGENT_ENERGY = 1000.0
# Short steps free a chain from places where the likelihood is unusually steep. They come in turn,
# not at random, since all lanes wait for the longest trajectory.
_SHORT_SHARE, _LONGEST_SHORT_STEP, _MOVES_BETWEEN_SHORT_STEPS = 0.3, 0.21, 20


class ExactMover(Mover):
    """For Gaussian data, where the quadratic is the likelihood. It has one lane of a workspace."""

    def __init__(self, space: Workspace, lane: int) -> None:
        self.space, self.lane, self.layout = space, lane, space.layout
        layout, plan = self.layout, self.layout.plan
        self._exact = Quadratic(layout.data.y, *np.ones((2, len(layout.data.y))))
        heights, widths = np.diff(plan.row_start).astype(float), np.diff(plan.first)
        # Indices and memory cost far more for each entry than a dense product does.
        self._sparse_work = 25.0 * (widths @ heights + len(layout.pairs))
        self.work = float(widths @ heights**2 / 4 + self._sparse_work)

    def marginal(self, pool: Vector, best: float = -np.inf) -> State:
        return self.marginals([pool], best)[0]

    def marginals(self, pools: Sequence[Vector], best: float) -> list[State]:
        space, states = self.space, []
        for start in range(0, len(pools), space.width):
            batch = dict(enumerate(pools[start : start + space.width]))
            space.condition({lane: (pool, self._exact) for lane, pool in batch.items()})
            space.trial.z[:] = 0
            states += space.locate(batch)
        return states

    async def offer(self, theta: Vector, pool: Vector, floor: float = -np.inf) -> State:
        return await together(self.space.offer, self.lane, pool, self._exact, floor)

    async def draw(self, state: State, rng: np.random.Generator) -> Draw:
        return Draw(*await together(self.space.redraw, self.lane, self._noise(rng)))

    def _noise(self, rng: np.random.Generator) -> Vector:
        z = standard_normal(rng, len(self.layout.plan.order))
        z[self.layout.multipliers.rows] = 0
        return z


class HamiltonianMover(ExactMover):
    """For other data, where z is only nearly standard normal."""

    anchors: Anchors

    def __init__(self, space: Workspace, lane: int, target_accept: float) -> None:
        super().__init__(space, lane)
        self._target_accept, self._n_tuned, self._n_moves = target_accept, np.zeros(1), 0
        self._constant = 0.0
        # Where a factorisation costs many steps, a few more of them are a cheap way to accept more.
        self._fewest_steps = int(np.clip(0.7 * self.work / self._sparse_work, 1, 4))

    def expect(self, theta: Vector, pool: Vector) -> None:
        if self.space.spare:
            self.space.expect(self.lane, pool, self.anchors.quadratic(theta, pool))

    async def offer(self, theta: Vector, pool: Vector, floor: float = -np.inf) -> State:
        quadratic = self.space.announced(self.lane, pool) or self.anchors.quadratic(theta, pool)
        return await together(self.space.offer, self.lane, pool, quadratic, floor)

    async def draw(self, state: State, rng: np.random.Generator) -> Draw:
        x, joint = self.space.drawn(self.lane, self.space.at)
        return Draw(x, joint + self._constant)

    async def move(
        self, state: State, theta: Vector, rng: np.random.Generator, tuning: bool
    ) -> tuple[State, MoveStats]:
        shares, log_angles = self.anchors.shares(theta), self.anchors.log_angles
        turn, largest = FULL_TURN * (0.9 + 0.2 * rng.random()), math.exp(shares @ log_angles)
        self._n_moves += 1
        is_short = self._n_moves % _MOVES_BETWEEN_SHORT_STEPS == 0
        step = (
            min(_SHORT_SHARE * largest, _LONGEST_SHORT_STEP)
            if is_short
            else largest * (0.8 + 0.4 * rng.random())
        )
        n_steps = min(max(math.ceil(turn / step), self._fewest_steps), _MOST_STEPS)
        angle = min(turn / n_steps, 1.2 * largest)
        floor, space, lane = log_uniform(rng), self.space, self.lane
        log_ratio, end = await together(space.move, lane, angle, n_steps, floor)
        acceptance = acceptance_of(log_ratio)
        if tuning:
            self._n_tuned += shares
            change = (acceptance - self._target_accept) * 2 / (self._n_tuned + 3) ** 0.75
            np.minimum(log_angles + shares * change, math.log(3), out=log_angles)
            self.anchors.learn(theta, space.given.dispersion[:, lane], space.at.eta[:, lane].copy())
        stats = MoveStats(acceptance, n_steps, not log_ratio > -_DIVERGENT_ENERGY)
        return end if is_accepted(log_ratio, floor) else state, stats

    def coefficients(self) -> Vector:
        return self.space.at.x[self.layout.coefficients, self.lane]

    @abstractmethod
    def _fit_anchors(self, mixture: Mixture, pool: Callable[[Vector], Vector]) -> Anchors:
        """Anchors from the mode of the unknowns at each component's centre."""

    def anchor(self, mixture: Mixture, pool: Callable[[Vector], Vector]) -> None:
        self.anchors, self._n_tuned = self._fit_anchors(mixture, pool), np.zeros(len(mixture))
        self._constant = data_constant(self.layout.data, self._dispersion(pool(mixture.centres[0])))

    async def refit(
        self,
        state: State,
        theta: Vector,
        pool: Vector,
        mixture: Mixture | None,
        rng: np.random.Generator,
    ) -> State:
        # The same z could now stand for unknowns far out in a tail.
        before, self.anchors = self.anchors, self.anchors.refitted(mixture)
        refitted = await self.hold(self.space.at.x[:, self.lane].copy(), theta, pool, rng)
        if not math.isfinite(refitted.logp):
            self.anchors = before
            return state
        count = len(self.anchors.log_angles)
        self._n_tuned = np.full(count, self._n_tuned.sum() / count / 2)
        return refitted

    async def interweave(
        self,
        walk: Interweaving,
        state: State,
        theta: Vector,
        pool: Vector,
        rng: np.random.Generator,
        tuning: bool,
    ) -> tuple[State, Vector, Vector]:
        """The state, θ and pool after the walk."""
        rescaled = partial(together, self.space.rescale, self.lane)
        new_theta, new_pool, x = await walk.move(theta, pool, rescaled, rng, tuning)
        if new_theta is not theta:
            moved = await self.hold(x, new_theta, new_pool, rng)
            if math.isfinite(moved.logp):
                return moved, new_theta, new_pool
        return state, theta, pool

    async def hold(self, x: Vector, theta: Vector, pool: Vector, rng: np.random.Generator) -> State:
        """The state at θ with these unknowns, which becomes the mover's own if it is valid."""
        quadratic = self.anchors.quadratic(theta, pool)
        return await together(self.space.hold, self.lane, pool, quadratic, x, self._noise(rng))

    def _dispersion(self, pool: Vector) -> Vector:
        return self.layout.dispersion.values(self.layout.products(pool))
