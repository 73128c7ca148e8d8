"""What the search and expectation propagation ask of Laplace's approximation."""

from collections.abc import Sequence
from typing import Protocol

from pymc_lattice.inference.gaussian.likelihood import Quadratic
from pymc_lattice.inference.gaussian.state import State
from pymc_lattice.linalg.jit import Vector


class Laplace(Protocol):
    """It is exact for Gaussian data. A pool holds the model's functions of one θ."""

    def marginals(self, pools: Sequence[Vector], best: float) -> list[State]:
        """The log-posterior of each θ, up to a constant. It may be rough far below the `best`."""

    def approach_mode(self, pool: Vector) -> None:
        """Make `marginals` start from the mode of the unknowns at this θ."""

    def quadratic_at_mode(self, pool: Vector) -> Quadratic | None:
        """The quadratic that touches the likelihood there, if there is a mode."""

    def modes_at(self, pool: Vector) -> Sequence[Vector]:
        """The coefficients at the ends of climbs from far apart, if those could end apart."""
