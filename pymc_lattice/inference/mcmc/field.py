"""Moves z with θ fixed, by split Hamiltonian Monte Carlo (Shahbaba and co-authors, 2014)."""

import math
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.gaussian.lane import Lane
from pymc_lattice.inference.gaussian.state import is_accepted
from pymc_lattice.inference.mcmc.chain import Point, acceptance_of, log_uniform

# A quarter turn gives an independent draw. A little more offsets the stickiness of rejections.
_TURN = 1.85
_AMPLE_STEPS, _MOST_STEPS, _DIVERGENT_ENERGY = 4, 200, 1000.0
# Short steps free a chain from places where the likelihood is unusually steep. All lanes wait for
# the longest path, so these and the jitter follow the count of moves, and not chance.
_SHORT_SHARE, _LONGEST_SHORT_STEP, _MOVES_BETWEEN_SHORT_STEPS = 0.3, 0.21, 20


class FieldInfo(NamedTuple):
    """How the move went. The defaults describe an exact draw."""

    acceptance: float = 1.0
    n_steps: int = 0
    is_divergent: bool = False
    #: If not, the path crossed a fork's valley. It was then rejected, as any step's would be.
    is_inside: bool = True


def fewest_steps(lane: Lane) -> int:
    """Where a factorisation costs many steps, a few more of them are a cheap way to accept more."""
    if lane.layout.data.general.value:  # it may have a wall, as a censored count does
        return _AMPLE_STEPS
    return min(max(int(0.7 * lane.work[0] / lane.work[1]), 1), _AMPLE_STEPS)


async def move_field(
    lane: Lane, point: Point, step: float, count: int, rng: np.random.Generator, slack: float = 0.0
) -> tuple[Point, FieldInfo]:
    """The chain's move with this `count`. One with any `slack` in its test is not exact."""
    turn, own = (
        _TURN * (0.9 + 0.2 * (count * 2**0.5 % 1)),
        step * (0.8 + 0.4 * (count * 3**0.5 % 1)),
    )
    if count % _MOVES_BETWEEN_SHORT_STEPS == 0:
        own = min(_SHORT_SHARE * step, _LONGEST_SHORT_STEP)
    n_steps = min(max(math.ceil(turn / own), fewest_steps(lane)), _MOST_STEPS)
    angle = min(turn / n_steps, 1.2 * step)
    floor = log_uniform(rng) - slack
    log_ratio, is_inside, state = await lane.move(angle, n_steps, floor)
    info = FieldInfo(
        acceptance_of(log_ratio), n_steps, not log_ratio > -_DIVERGENT_ENERGY, is_inside
    )
    return point._replace(state=state) if is_inside and is_accepted(
        log_ratio, floor
    ) else point, info
