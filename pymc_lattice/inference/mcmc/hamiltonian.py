"""Proposes many hyperparameters at once, by a Hamiltonian path on their approximate marginal.

Any force that is a function of θ gives a reversible path that keeps volume (Rasmussen, 2003), so
an error in it costs only rejections. A normal fit's share of the motion is solved exactly.
"""

import math
from dataclasses import dataclass

import numpy as np

from pymc_lattice.inference.mcmc.chain import Proposed, Settings, Target
from pymc_lattice.linalg.jit import Vector

# Over a quarter turn, which offsets the stickiness of rejections.
_TURN, _MOST_STEPS = 2.3, 8


@dataclass
class Hamiltonian:
    """The fit has this centre, and the covariance ``root rootᵀ``."""

    centre: Vector
    root: Vector
    wanted_acceptance: float = 0.6
    largest_step: float = _TURN

    async def propose(
        self,
        target: Target,
        index: int,
        theta: Vector,
        settings: Settings,
        rng: np.random.Generator,
    ) -> Proposed:
        """From a chain's θ."""
        step = settings.step * rng.uniform(0.7, 1.3)
        n_steps = min(math.ceil(_TURN / step), _MOST_STEPS)
        angle, path = min(_TURN / n_steps, step), []
        momentum, turn = rng.standard_normal(len(theta)), np.exp(-0.5j * angle)
        phase = np.linalg.solve(self.root, theta - self.centre) + 1j * momentum
        for _ in range(n_steps):
            phase = phase * turn
            at = self.centre + self.root @ phase.real
            slope = await target.slope(index, at, settings)
            path.append((at, slope))
            # A force of zero is as valid as any, where the true one cannot be had.
            force = slope @ self.root + phase.real if np.isfinite(slope).all() else 0.0
            phase = (phase + 1j * angle * force) * turn
        correction = (momentum @ momentum - phase.imag @ phase.imag) / 2
        return Proposed(self.centre + self.root @ phase.real, correction, path=tuple(path))
