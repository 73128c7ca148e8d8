"""Split Hamiltonian Monte Carlo (Shahbaba and co-authors, 2014) for z, with one chain in each lane.

The Gaussian part of the motion is solved exactly, so a quarter turn all but forgets the start.
"""

import math
from collections.abc import Sequence

import numpy as np

from pymc_lattice.inference.ep.marginal import Marginal
from pymc_lattice.inference.exact.steps import Steps
from pymc_lattice.inference.gaussian import kernels
from pymc_lattice.inference.gaussian.likelihood import Sites
from pymc_lattice.inference.gaussian.workspace import new_position, new_scratch
from pymc_lattice.lanes.frames import Frame
from pymc_lattice.lanes.normals import new_stream, standard_normal
from pymc_lattice.lanes.spans import BLOCK
from pymc_lattice.linalg.jit import Vector


class Chains:
    """Under a small factor each lane has its own θ. Under a large one, all share one."""

    def __init__(self, marginal: Marginal, rng: np.random.Generator) -> None:
        self.marginal, self._space, self._rng = marginal, marginal.space, rng
        layout = self._space.layout
        #: How many values of θ they take at once, and how many chains there are.
        self.n_thetas = self._space.width
        self.width = self.n_thetas if self.n_thetas > 1 else BLOCK
        #: The chains' positions.
        self.at = new_position(layout, self.width)
        self._trial = new_position(layout, self.width)
        self._work = new_scratch(layout, self.width)
        self._work.streams[:] = np.transpose([new_stream(rng) for _ in range(self.width)])
        self._work.is_active[:] = 1
        #: Those of the exact moves.
        self.steps = Steps()

    def condition(self, pools: Sequence[Vector], sites: Sequence[Sites]) -> bool:
        """Take `n_thetas` new values of θ. False if some factorisation failed."""
        self.marginal.condition(pools, sites)
        return bool(np.isfinite(self._space.trial_given.log_volume).all())

    def refresh(self) -> None:
        """Draw z from the approximation."""
        z = self.at.z
        z[:] = standard_normal(self._rng, z.size).reshape(z.shape)
        z[self._space.layout.multipliers.rows] = 0
        self.locate()

    def locate(self, z: Vector | None = None) -> Vector:
        """The log-densities at the present θ and z, or at another z, which the chains then have."""
        if z is not None:
            self.at.z[:] = z
        self._follow(self.at, 0)
        return self.at.logp[0].copy()

    def misfits(self, at: Frame | None = None) -> Vector:
        """The log of the true density of z over that of the approximation, up to a constant."""
        at = at or self.at
        return at.logp[0] + np.einsum("ij,ij->j", at.z, at.z) / 2

    def move(self, steps: Steps, beta: float = 1.0) -> Vector:
        """One move, whose target has the misfit to the power beta. Gives the log of its ratio."""
        work, at, end = self._work, self.at, self._trial
        work.angle[:], work.n_steps[:], work.beta[:] = math.pi / 2 / steps.count, steps.count, beta
        self._follow(end, steps.count)
        ratios = end.logp[0] - at.logp[0] + end.gain[0]
        if beta < 1:
            ratios -= (1 - beta) * (self.misfits(end) - self.misfits(at))
        ratios = np.fmax(ratios, -np.inf)
        if steps.is_adjusted:
            is_rejected = ratios <= np.log1p(-self._rng.random(self.width))
        else:
            is_rejected = steps.is_divergent(ratios)
        for lane in np.flatnonzero(is_rejected):
            end.whole[:, lane] = at.whole[:, lane]
        self.at, self._trial = end, at
        return ratios

    def settle(self, n_moves: int) -> None:
        """Make exact moves, until so many in a row have had the same steps."""
        count = 0
        while count < n_moves:
            count = 0 if self.steps.adapt(self.move(self.steps)) else count + 1

    def _follow(self, end: Frame, n_steps: int) -> None:
        space = self._space
        kernels.trajectory(space.frame, self._work, space.trial_given, self.at, end, n_steps)
