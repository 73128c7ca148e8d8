"""A chain from its start, through warm-up, to its draws."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from threading import Event
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.adapt.guide import Guide
from pymc_lattice.inference.adapt.warm_up import WarmUp
from pymc_lattice.inference.errors import NO_VALID_START
from pymc_lattice.inference.gaussian.lane import Lane
from pymc_lattice.inference.mcmc.chain import Point, Target
from pymc_lattice.inference.mcmc.field import fewest_steps, move_field
from pymc_lattice.inference.mcmc.hamiltonian import Hamiltonian
from pymc_lattice.inference.mcmc.sweep import keep_to, sweep
from pymc_lattice.inference.problem import LOG_JACOBIAN, Problem
from pymc_lattice.inference.spectral.field import SpectralField
from pymc_lattice.linalg.jit import Vector

DEFAULT_TUNE, DEFAULT_TARGET_ACCEPT = 50, 0.8
STATS: dict[str, type] = {
    "lp": float,
    "acceptance_rate": float,
    "n_steps": int,
    "diverging": bool,
    "hyperparameter_acceptance_rate": float,
    "n_sweeps": int,
}
#: The iterations at which a window of warm-up ends. Later ones are multiples of the last.
_WINDOWS = (50, 100, 200, 300, 500, 700, 1000, 1300)
_N_STARTS = 20
_NOTICEABLE_ROUNDING = 0.03


class Report(NamedTuple):
    """What a chain knows that its draws do not show."""

    #: The number of tuning iterations, and whether it mixed well at the end of any extra ones.
    n_tuned: int
    is_tuned: bool
    #: θ after each later iteration, and how many of those had a noticeable rounding error.
    thetas: Vector
    n_inexact: int
    #: How often each fork changed sides between those iterations.
    crossings: np.ndarray


class Run:
    """One chain. An iteration is one or more sweeps. Call `start` first."""

    def __init__(
        self,
        target: Target,
        index: int,
        lane: Lane | SpectralField,
        guide: Guide,
        target_accept: float,
        rng: np.random.Generator,
    ) -> None:
        self._target, self._index, self._lane = target, index, lane
        self._guide, self._rng = guide, rng
        # Each chain picks a mode of the unknowns by its mass, so that R-hat can tell.
        self._basin = max(guide.basins, key=lambda own: own.mode.logp + rng.gumbel(), default=None)
        fewest = fewest_steps(lane) if isinstance(lane, Lane) else 1
        self.warm_up = WarmUp(guide, self._basin and self._basin.sites, target_accept, fewest)
        self._n_sweeps = self._n_tuned = self._n_inexact = 0
        self._crossings = np.zeros(len(self._basin.sites.forks.rows) if self._basin else 0, int)
        self._thetas, self._is_tuned, self._is_in_window = list[Vector](), True, False

    @classmethod
    def group(
        cls,
        problem: Problem,
        guide: Guide,
        target_accept: float,
        rngs: Sequence[np.random.Generator],
        spare: Executor | None = None,
    ) -> list["Run"]:
        """Chains that share a workspace."""
        lanes, marginal = problem.conditionals.lanes(rngs, spare), None
        pools = problem.compiled_pools() if guide.has_searched else problem.first_pools
        if isinstance(guide.proposal, Hamiltonian) and isinstance(lanes[0], Lane):
            marginal = problem.marginal(lanes[0].space, pools)
        target = Target(pools, problem.conditionals.secants, marginal)
        return [cls(target, k, lanes[k], guide, target_accept, rng) for k, rng in enumerate(rngs)]

    async def start(self) -> None:
        """From a draw of the approximation, with each fork on a random side."""
        lane, rng, settings = self._lane, self._rng, self.warm_up.settings
        for count, theta in enumerate(rng.choice(self._guide.survey.points, _N_STARTS)):
            self.point = await self._first_point(theta, is_cautious=count % 2 == 1)
            if math.isfinite(self.point.state.logp):
                break
        else:
            raise ValueError(NO_VALID_START)
        if settings.sites and isinstance(lane, Lane):
            # The centre is far from a typical z, and an exact move would seldom leave it.
            slack, step = 5 + lane.layout.offset.length / 100, math.exp(settings.log_steps[0])
            for count in range(2):
                self.point = (await move_field(lane, self.point, step, count, rng, slack))[0]

    async def _first_point(self, theta: Vector, *, is_cautious: bool) -> Point:
        """The sites' own mode may lie outside the likelihood's support, but Laplace's does not."""
        lane, basin, sides = self._lane, self._basin, np.zeros(0, bool)
        if basin and isinstance(lane, Lane):
            sides = basin.sites.forks.sides(basin.mode.eta)
            for flip in () if is_cautious else basin.sites.forks.flips:
                sides = sides ^ (flip & (self._rng.random() < 0.5))
            keep_to(lane, basin.sites.forks, sides)
        point = await self._target.point(self._index, theta, sides, self.warm_up.settings)
        if not math.isfinite(point.pool[0]):
            return point
        if is_cautious and basin and isinstance(lane, Lane):
            return point._replace(state=await lane.hold(*point[1:3], basin.mode.x, self._rng))
        return point._replace(state=await lane.offer(*point[1:3]))

    async def step(self, *, tuning: bool) -> None:
        """One iteration."""
        warm_up, lane, sides, infos = self.warm_up, self._lane, self.point.sides, []
        if self._is_in_window and not tuning:
            self._end_window()
        for _ in range(warm_up.settings.n_sweeps):
            before, self._n_sweeps = self.point, self._n_sweeps + 1
            self.point, info = await sweep(
                self._target, self._index, lane, before, warm_up.settings, self._n_sweeps, self._rng
            )
            acceptance, n_steps, is_divergent, is_inside = info.field
            infos.append((acceptance * is_inside, n_steps, is_divergent, info.acceptance))
            if tuning:
                warm_up.learn(before, info, self._watched())
        acceptance, n_steps, n_divergent, rate = map(sum, zip(*infos, strict=True))
        count = len(infos)
        self._stats = acceptance / count, n_steps, n_divergent > 0, rate / count, count
        if tuning:
            self._n_tuned, self._is_in_window = self._n_tuned + 1, True
            if self._n_tuned in _WINDOWS or not (self._n_tuned % _WINDOWS[-1]):
                self._end_window()
        else:
            self._thetas.append(self.point.theta)
            if len(sides):
                self._crossings += sides != self.point.sides
            self._n_inexact += self.point.state.rounding > _NOTICEABLE_ROUNDING

    async def tune_further(self, stop: Event) -> None:
        """Go on until a window shows good mixing, or the last has ended, or it is told to stop."""
        while not (self.warm_up.is_done or self._n_tuned >= _WINDOWS[-1] or stop.is_set()):
            await self.step(tuning=True)
        self._is_tuned = self.warm_up.is_done or stop.is_set()

    async def draw(self) -> tuple[Vector, tuple]:
        """The Gaussian unknowns that go with the present θ, and the `STATS`."""
        x, logp = await self._lane.draw(self.point.state, self._rng)
        return x, (logp + self.point.pool[LOG_JACOBIAN], *self._stats)

    def report(self) -> Report:
        """How the chain has gone so far."""
        thetas = np.reshape(self._thetas, (len(self._thetas), self._guide.survey.points.shape[1]))
        return Report(self._n_tuned, self._is_tuned, thetas, self._n_inexact, self._crossings)

    def _watched(self) -> Vector:
        if self._basin and isinstance(self._lane, Lane):
            return np.append(self.point.theta, self._lane.watched(self._basin.sites.forks.rows))
        return self.point.theta

    def _end_window(self) -> None:
        self.warm_up.end_window(self._rng)
        self._is_in_window = False
