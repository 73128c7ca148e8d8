"""A log-density with its rounding error, and the test by which a move to it is accepted."""

import math
from typing import Any, NamedTuple

from pymc_lattice.linalg.jit import Vector


class State(NamedTuple):
    """The log-density by which θ is accepted, and whatever its maker keeps with it."""

    logp: float
    details: Any
    #: The size of the rounding error in `logp`, which is NaN where that error would decide.
    rounding: float = 0.0


#: That of a θ at which the sites do not give a positive definite precision.
UNFACTORED = State(math.nan, None, math.nan)


class Draw(NamedTuple):
    """The Gaussian unknowns in the model's order, and their joint log-density with θ and y."""

    x: Vector
    logp: float


def is_accepted(value: float, floor: float) -> bool:
    """The test that a chain and its workspace must both apply, so that they keep the same state."""
    return floor < value < math.inf
