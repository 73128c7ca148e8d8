"""What the search and expectation propagation ask of Laplace's approximation."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.gaussian.likelihood import Sites
from pymc_lattice.inference.gaussian.state import State
from pymc_lattice.inference.gaussian.workspace import Workspace
from pymc_lattice.linalg.jit import Vector


class Mode(NamedTuple):
    """A mode of the unknowns given θ: its log-mass, and the sites that touch the likelihood."""

    logp: float
    x: Vector
    eta: Vector
    sites: Sites


class Laplace(ABC):
    """Tierney and Kadane (1986). A pool holds the model's functions of one θ."""

    #: About how many multiplications one θ takes.
    work: float

    @abstractmethod
    def marginals(self, pools: Sequence[Vector], best: float) -> list[State]:
        """The log-posterior of each θ, up to a constant. It may be rough far below the `best`."""

    def mode_at(self, pool: Vector, start: Mode | None = None) -> Mode | None:
        """The one above the start, or above the latest. `marginals` then start from it.

        There is none if the climb fails, or if the data are Normal.
        """
        return None

    def modes_at(self, pool: Vector) -> list[Mode]:
        """Those with some mass that climbs from far apart find, the highest first."""
        return [mode] if (mode := self.mode_at(pool)) else []


class ExactLaplace(Laplace):
    """For Normal data. It uses up a workspace's trial."""

    def __init__(self, space: Workspace) -> None:
        self._space, self.work = space, space.layout.work[0]

    def marginals(self, pools: Sequence[Vector], best: float) -> list[State]:
        space, states = self._space, []
        for start in range(0, len(pools), space.width):
            batch = dict(enumerate(pools[start : start + space.width]))
            space.condition({lane: (pool, np.zeros(0)) for lane, pool in batch.items()})
            space.trial.z[:] = 0
            states += space.locate(batch)
        return states
