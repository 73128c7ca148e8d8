"""What a chain asks of the part that handles the Gaussian unknowns."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from pymc_lattice.linalg.jit import Vector

# A quarter turn gives an independent draw. A little more offsets the stickiness of rejections.
FULL_TURN = 1.85


class State(NamedTuple):
    """The log-density by which θ is accepted, and whatever the mover keeps with it."""

    logp: float
    details: Any


class MoveStats(NamedTuple):
    """How the move of the Gaussian unknowns went. The defaults describe an exact draw."""

    acceptance_rate: float = 1.0
    n_steps: int = 0
    diverging: bool = False


class Mover(ABC):
    """One chain's Gaussian unknowns. With Gaussian data they are integrated out, and only drawn."""

    @abstractmethod
    def at(self, pool: Vector) -> State:
        """The state at the θ that gave this pool."""

    @abstractmethod
    def unknowns(self, state: State, rng: np.random.Generator) -> Vector:
        """x, in the model's order."""

    def move(self, state: State, rng: np.random.Generator, tuning: bool) -> tuple[State, MoveStats]:
        """Update the unknowns with θ fixed."""
        return state, MoveStats()

    def approach_mode(self, pool: Vector) -> None:  # noqa: B027
        """Before sampling, centre any approximation on the mode given θ."""

    def refit(self, state: State, pool: Vector) -> State:
        """During tuning, fit any approximation to the draws since the last call. x stays put."""
        return state
