"""Split Hamiltonian Monte Carlo (Shahbaba and co-authors, 2014) for z, with one chain in each lane.

The Gaussian part of the motion is solved exactly, so a quarter turn all but forgets the start.
"""

import math
from collections.abc import Sequence

import numpy as np

from pymc_lattice.inference.ep.marginal import Marginal, Sites
from pymc_lattice.inference.gaussian import kernels
from pymc_lattice.inference.gaussian.workspace import new_position, new_scratch
from pymc_lattice.lanes.frames import Frame
from pymc_lattice.lanes.normals import new_stream, standard_normal
from pymc_lattice.lanes.spans import BLOCK
from pymc_lattice.linalg.jit import Vector

_FEWEST_STEPS, _MOST_STEPS = 2, 40
_LEAST_ACCEPTANCE, _MOST_DIVERGENT_SHARE = 0.7, 0.02
_DIVERGENT_ENERGY = 30.0
_FEWEST_MOVES_TO_JUDGE = 32
# Unadjusted moves may have the error in energy, for so many rows, that exact ones have in all.
_ROWS_FOR_AN_ERROR, _LEAST_LENIENCY = 150, 0.1


class Chains:
    """Under a small factor each lane has its own θ. Under a large one, all share one.

    The steps get shorter while too many moves are rejected.
    """

    def __init__(self, marginal: Marginal, rng: np.random.Generator) -> None:
        self.marginal, self._space, self._rng = marginal, marginal.space, rng
        layout = self._space.layout
        #: How many values of θ they take at once, and how many chains there are.
        self.n_thetas = self._space.width
        self.width = self.n_thetas if self.n_thetas > 1 else BLOCK
        #: The chains' positions, and those from which the latest move started.
        self.at, self.before = new_position(layout, self.width), new_position(layout, self.width)
        self._work = new_scratch(layout, self.width)
        self._work.streams[:] = np.transpose([new_stream(rng) for _ in range(self.width)])
        self._work.is_active[:] = 1
        self.n_steps, self._record, self._leniency = _FEWEST_STEPS, np.zeros(3), 0.0

    def stop_adjusting(self) -> None:
        """Accept every move from now on, unless it diverges.

        From a Gaussian start, a rejection would keep just the draws that most need to move. And
        the error in energy adds up over the rows, so the steps follow its size for each row
        (Robnik and Seljak, 2024).
        """
        n_rows = self._space.layout.offset.length
        self._leniency = max(n_rows / _ROWS_FOR_AN_ERROR, _LEAST_LENIENCY)
        self.n_steps, self._record = _FEWEST_STEPS, np.zeros(3)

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

    def move(self, beta: float = 1.0) -> tuple[Vector, np.ndarray]:
        """One move, whose target has the misfit to the power beta.

        Returns the chance of accepting it in each lane, and whether it diverged.
        """
        work, at, end = self._work, self.at, self.before
        work.angle[:], work.n_steps[:], work.beta[:] = (
            math.pi / 2 / self.n_steps,
            self.n_steps,
            beta,
        )
        self._follow(end, self.n_steps)
        ratios = end.logp[0] - at.logp[0] + end.gain[0]
        if beta < 1:
            ratios -= (1 - beta) * (self.misfits(end) - self.misfits(at))
        ratios = np.where(np.isnan(ratios), -np.inf, ratios)
        is_divergent = ratios < -_DIVERGENT_ENERGY - 3 * self._leniency
        if self._leniency:
            is_rejected, ratios = is_divergent, -abs(ratios) / self._leniency
        else:
            is_rejected = ratios <= np.log1p(-self._rng.random(self.width))
        for lane in np.flatnonzero(is_rejected):
            end.whole[:, lane] = at.whole[:, lane]
        self.at, self.before = end, at
        return np.exp(np.minimum(ratios, 0)), is_divergent

    def adapt(self, acceptance: Vector, is_divergent: np.ndarray) -> bool:
        """Count a move. True if the steps are now shorter."""
        self._record += len(acceptance), acceptance.sum(), is_divergent.sum()
        count, accepted, diverged = self._record
        least = _LEAST_ACCEPTANCE * (1 if count >= _FEWEST_MOVES_TO_JUDGE else 0.4)
        is_sound = accepted > least * count and diverged < 2.5 + _MOST_DIVERGENT_SHARE * count
        if is_sound or self.n_steps == _MOST_STEPS:
            return False
        self.n_steps, self._record = min(math.ceil(1.4 * self.n_steps), _MOST_STEPS), np.zeros(3)
        return True

    def settle(self, n_moves: int) -> None:
        """Adapt until so many moves in a row have had the same steps."""
        count = 0
        while count < n_moves:
            count = 0 if self.adapt(*self.move()) else count + 1

    def _follow(self, end: Frame, n_steps: int) -> None:
        space = self._space
        kernels.trajectory(space.frame, self._work, space.trial_given, self.at, end, n_steps)
