"""Proposes θ by a Crank–Nicolson step that keeps a mixture of Student-t distributions invariant.

The step turns part of the way to a fresh draw from the point's own component (Grumitt and
co-authors, 2024). A leap is a fresh draw from the whole mixture, and crosses between modes.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pymc_lattice.inference.explore.mixture import Mixture
from pymc_lattice.inference.mcmc.chain import Proposed, Settings, Target
from pymc_lattice.inference.mcmc.chart import Chart
from pymc_lattice.linalg.jit import Vector, brief_kernel

# The share of short steps: where the warm-up found that the mixture fits well, and where not.
_SHORT_SHARES, _SHORTEST = (0.02, 0.3), 0.1


@dataclass
class CrankNicolson:
    """The mixture is in the chart's coordinates."""

    chart: Chart
    mixture: Mixture
    leap_share: float
    #: Whether one component fits, so that a short warm-up can miss no arm or mode.
    is_plain: bool = False
    wanted_acceptance: ClassVar = 0.3
    #: Over a quarter turn, as far as the tails and the spread mix no slower for it.
    largest_step: ClassVar = 2.05

    async def propose(
        self,
        target: Target,
        index: int,
        theta: Vector,
        settings: Settings,
        rng: np.random.Generator,
    ) -> Proposed:
        """From a chain's θ."""
        is_leap, choice, own = rng.random() < self.leap_share, rng.random(), self.mixture
        # Short steps free a chain from places where the fit is poorer than elsewhere.
        short = _SHORT_SHARES[settings.step < math.pi / 2 or settings.n_sweeps > 1]
        angle = 0.0 if is_leap else settings.step * _SHORTEST ** max(1 - choice / short, 0)
        chi_square = rng.chisquare(own.degrees_of_freedom + (0 if is_leap else len(theta)))
        noise = rng.standard_normal(len(theta)), chi_square, rng.random()
        parts = own.shares, own.centres, own.roots, own.whiteners, own.log_peaks
        moved, correction = _step(theta, angle, *noise, *self.chart, *parts, own.degrees_of_freedom)
        return Proposed(moved, correction, not is_leap and choice > short)


@brief_kernel
def _step(
    theta: Vector,
    angle: float,
    normals: Vector,
    chi_square: float,
    uniform: float,
    knee: Vector,
    unit: Vector,
    shares: Vector,
    centres: Vector,
    roots: Vector,
    whiteners: Vector,
    log_peaks: Vector,
    nu: float,
) -> tuple[Vector, float]:
    """The new θ and the log of the Hastings correction. An angle of zero leaps."""
    d, k, below, squares = len(theta), 0, 0.0, nu
    u, own, chances = np.empty(d), np.empty((len(shares), d)), np.empty(len(shares))
    for i in range(d):
        u[i] = math.asinh((theta[i] - knee[i]) / unit[i])
    before = _log_density(u, centres, whiteners, log_peaks, nu, own, chances)
    for other in range(len(shares) - 1):
        below += chances[other] if angle else shares[other]
        k += uniform >= below
    for i in range(d if angle else 0):
        squares += own[k, i] ** 2
    kept, fresh = (math.cos(angle), math.sin(angle)) if angle else (0.0, 1.0)
    fresh, moved = fresh * math.sqrt(squares / chi_square), np.empty(d)
    for i in range(d):
        u[i] = centres[k, i]
        for j in range(i + 1):
            u[i] += roots[k, i, j] * (kept * own[k, j] + fresh * normals[j])
        moved[i] = knee[i] + unit[i] * math.sinh(u[i])
    return moved, before - _log_density(u, centres, whiteners, log_peaks, nu, own, chances)


@brief_kernel
def _log_density(
    u: Vector,
    centres: Vector,
    whiteners: Vector,
    log_peaks: Vector,
    nu: float,
    own: Vector,
    chances: Vector,
) -> float:
    """Of θ, up to a constant. Also sets u in each component's `own` coordinates, and its share."""
    top, total, stretch = -np.inf, 0.0, 0.0
    for k in range(len(centres)):
        squares = 0.0
        for i in range(len(u)):
            own[k, i] = 0.0
            for j in range(i + 1):
                own[k, i] += whiteners[k, i, j] * (u[j] - centres[k, j])
            squares += own[k, i] ** 2
        chances[k] = log_peaks[k] - (nu + len(u)) / 2 * math.log1p(squares / nu)
        top = max(top, chances[k])
    for k in range(len(centres)):
        total += math.exp(chances[k] - top)
    for k in range(len(centres)):
        chances[k] = math.exp(chances[k] - top) / total
    for i in range(len(u)):
        stretch += math.log(math.cosh(u[i]))
    return top + math.log(total) - stretch
