"""Proposes many hyperparameters at once, by a Hamiltonian path on their approximate marginal.

Any force that is a function of θ gives a reversible path that keeps volume (Rasmussen, 2003), so
an error in it costs only rejections. A normal fit's share of the motion is solved exactly.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pymc_lattice.inference.mcmc.chain import Proposed, Settings, Target
from pymc_lattice.inference.mcmc.chart import Chart
from pymc_lattice.linalg.jit import Vector

# Over a quarter turn, which offsets the stickiness of rejections.
_TURN, _MOST_STEPS = 2.3, 8


@dataclass
class Hamiltonian:
    """In the chart's coordinates, the fit has this centre and the covariance ``root rootᵀ``."""

    chart: Chart
    centre: Vector
    root: Vector
    # Many rejections are z's, which no shorter step would save.
    wanted_acceptance: ClassVar = 0.45

    @property
    def largest_step(self) -> float:
        """It keeps the error in energy level, as θ gets longer (Beskos and co-authors, 2013)."""
        return 2 / len(self.centre) ** 0.25

    async def propose(
        self,
        target: Target,
        index: int,
        theta: Vector,
        settings: Settings,
        rng: np.random.Generator,
    ) -> Proposed:
        """From a chain's θ."""
        step = settings.step * rng.uniform(0.8, 1.2)
        n_steps = min(math.ceil(_TURN / step), _MOST_STEPS)
        angle, path = min(_TURN / n_steps, step), []
        momentum, turn = rng.standard_normal(len(theta)), np.exp(-0.5j * angle)
        phase = (
            np.linalg.solve(self.root, (start := self.chart.forward(theta)) - self.centre)
            + 1j * momentum
        )
        for _ in range(n_steps):
            phase = phase * turn
            at = self.chart.backward(u := self.centre + self.root @ phase.real)
            slope = await target.slope(index, at, settings)
            path.append((at, slope))
            # A force of zero is as valid as any, where the true one cannot be had.
            force = self.chart.gradient(u, slope) @ self.root + phase.real
            force = force if np.isfinite(force).all() else 0.0
            phase = (phase + 1j * angle * force) * turn
        end = self.centre + self.root @ phase.real
        correction = (momentum @ momentum - phase.imag @ phase.imag) / 2
        correction += np.log(np.cosh(end) / np.cosh(start)).sum()
        return Proposed(self.chart.backward(end), correction, path=tuple(path))
