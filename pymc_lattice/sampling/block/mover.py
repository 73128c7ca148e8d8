"""What a chain asks of the part that handles the Gaussian unknowns."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.explore.mixture import Mixture
from pymc_lattice.inference.gaussian.likelihood import Quadratic
from pymc_lattice.inference.gaussian.state import State
from pymc_lattice.linalg.jit import Vector

# A quarter turn gives an independent draw. A little more offsets the stickiness of rejections.
FULL_TURN = 1.85
NO_VALID_START = "The block sampler found no valid start. Pass other initvals."


def log_uniform(rng: np.random.Generator) -> float:
    """A move is accepted if the log of its ratio is above this."""
    return math.log1p(-rng.random())


def acceptance_of(log_ratio: float) -> float:
    """The probability that a move is accepted."""
    return math.exp(min(log_ratio, 0)) if math.isfinite(log_ratio) else 0.0


class Draw(NamedTuple):
    """The Gaussian unknowns in the model's order, and their joint log-density with θ and y."""

    x: Vector
    logp: float


class MoveStats(NamedTuple):
    """How the move of the Gaussian unknowns went. The defaults describe an exact draw."""

    acceptance_rate: float = 1.0
    n_steps: int = 0
    diverging: bool = False


class Mover(ABC):
    """One chain's Gaussian unknowns. With Gaussian data they are integrated out, and only drawn.

    A chain's calls are coroutines, so that chains in lockstep can share the work.
    """

    #: About how many multiplications `marginal` takes.
    work: float
    #: The `coefficients` at each mode of the unknowns that the start found to have some mass.
    modes: Sequence[Vector] = ()
    #: Whether it can stick in places that a few hundred tuning draws seldom reach.
    can_stick = False

    @abstractmethod
    def marginal(self, pool: Vector, best: float = -np.inf) -> State:
        """The state with the unknowns integrated out. It may be rough far below the `best` logp."""

    @abstractmethod
    async def draw(self, state: State, rng: np.random.Generator) -> Draw:
        """The unknowns that go with the chain's state."""

    def marginals(self, pools: Sequence[Vector], best: float) -> list[State]:
        """`marginal` for each pool."""
        return [self.marginal(pool, best) for pool in pools]

    async def offer(self, theta: Vector, pool: Vector, floor: float = -np.inf) -> State:
        """The state at θ, which gave this pool. The chain takes it if logp is above the floor."""
        return self.marginal(pool)

    async def instructive_offer(
        self, start: Vector, theta: Vector, pool: Vector, floor: float
    ) -> State:
        """An `offer` during tuning, within one mode, which shows how the unknowns follow θ."""
        return await self.offer(theta, pool, floor)

    def expect(self, theta: Vector, pool: Vector) -> None:  # noqa: B027
        """Announce the next `offer`, which only a `move` will precede."""

    async def start(self, theta: Vector, pool: Vector, rng: np.random.Generator) -> State:
        """A chain's first state."""
        return await self.offer(theta, pool)

    async def move(
        self, state: State, theta: Vector, rng: np.random.Generator, tuning: bool
    ) -> tuple[State, MoveStats]:
        """Update the unknowns with θ fixed."""
        return state, MoveStats()

    def coefficients(self) -> Vector:
        """The few unknowns whose mixing is watched. Exact draws need no watching."""
        return np.zeros(0)

    def approach_mode(self, pool: Vector) -> None:  # noqa: B027
        """Start any approximation in `marginal` from the mode given this θ."""

    def quadratic_at_mode(self, pool: Vector) -> Quadratic | None:
        """The quadratic that touches the likelihood there, if the mover uses one and finds it."""
        return None

    def modes_at(self, pool: Vector) -> Sequence[Vector]:
        """The `modes` given this θ."""
        return ()

    def anchor(self, mixture: Mixture, pool: Callable[[Vector], Vector]) -> None:  # noqa: B027
        """Before a chain starts, prepare any approximation in `offer` for each component."""

    async def refit(
        self,
        state: State,
        theta: Vector,
        pool: Vector,
        mixture: Mixture | None,
        rng: np.random.Generator,
    ) -> State:
        """During tuning, fit any approximation to the draws since the last call. x stays put."""
        return state
