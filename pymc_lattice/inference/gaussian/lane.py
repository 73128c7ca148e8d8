"""One chain's Gaussian unknowns. Its calls are coroutines, so chains in lockstep share the work."""

from collections.abc import Callable

import numpy as np

from pymc_lattice.inference.gaussian.likelihood import Sites, data_constant
from pymc_lattice.inference.gaussian.state import Draw, State
from pymc_lattice.inference.gaussian.workspace import Workspace
from pymc_lattice.lanes.lockstep import together
from pymc_lattice.lanes.normals import standard_normal
from pymc_lattice.linalg.jit import Vector


class Lane:
    """Under Normal data z stays at zero, which integrates the unknowns out."""

    def __init__(self, space: Workspace, index: int) -> None:
        self.space, self.index, self.layout = space, index, space.layout
        self.is_exact, self.work = self.layout.is_exact, self.layout.work
        self._constant: float | None = None

    def watched(self, rows: np.ndarray) -> Vector:
        """The present coefficients, such as an intercept, and these rows' predictors."""
        at = self.space.at
        return np.concatenate(
            [at.x[self.layout.coefficients, self.index], at.eta[rows, self.index]]
        )

    def expect(self, pool: Vector, sites: Sites) -> None:
        """Announce the next `offer`, which a spare thread can then factor during a `move`."""
        if self.space.spare:
            self.space.expect(self.index, pool, sites)

    def fence(self, allows: Callable[[Vector], bool]) -> None:
        """From now on, keep only states whose predictors pass this test."""
        self.space.fences[self.index] = allows

    async def offer(self, pool: Vector, sites: Sites, floor: float = -np.inf) -> State:
        """The state at this pool and the same z. It is kept if its logp is above the floor."""
        return await together(self.space.offer, self.index, pool, sites, floor)

    async def hold(self, pool: Vector, sites: Sites, x: Vector, rng: np.random.Generator) -> State:
        """The state with these unknowns, which is kept if it is valid."""
        return await together(self.space.hold, self.index, pool, sites, x, self._noise(rng))

    async def move(self, angle: float, n_steps: int, floor: float) -> tuple[float, bool, State]:
        """As `Workspace.move`."""
        return await together(self.space.move, self.index, angle, n_steps, floor)

    async def draw(self, state: State, rng: np.random.Generator) -> Draw:
        """The unknowns that go with the chain's state."""
        space, index = self.space, self.index
        if self.is_exact:
            x, joint = await together(space.redraw, index, self._noise(rng))
        else:
            x, joint = space.drawn(index, space.at)
        if self._constant is None:
            self._constant = data_constant(self.layout.data, space.given.dispersion[:, index])
        return Draw(x, joint + self._constant)

    def _noise(self, rng: np.random.Generator) -> Vector:
        z = standard_normal(rng, len(self.layout.plan.order))
        z[self.layout.multipliers.rows] = 0
        return z
