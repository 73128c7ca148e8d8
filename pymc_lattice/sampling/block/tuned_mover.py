"""The quadratics of the tuned families, whose curvature and dependence on θ are known."""

import math
from collections.abc import Callable

import numpy as np

from pymc_lattice.likelihoods.table import is_gaussian
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.sampling.block import kernels
from pymc_lattice.sampling.block.anchors import Anchors
from pymc_lattice.sampling.block.layout import Layout
from pymc_lattice.sampling.block.likelihood import (
    Data,
    Quadratic,
    derivatives,
    saturated_predictor,
    strengths,
    taylor_expansion,
)
from pymc_lattice.sampling.block.mixture import Mixture
from pymc_lattice.sampling.block.mover import State
from pymc_lattice.sampling.block.sparse_movers import HamiltonianMover, state_if_accurate

_NEWTON_STEPS_NEARBY, _NEWTON_STEPS_AFAR = 8, 40
_MOST_EXCESS = 4.0


class TunedAnchors(Anchors):
    """Each holds the mean slopes and curvatures of the draws near it."""

    def __init__(
        self,
        data: Data,
        typical: Vector,
        mixture: Mixture,
        log_angles: Vector | None,
        h: Vector,
        w: Vector,
    ) -> None:
        super().__init__(mixture, log_angles, (6, len(typical)))
        self._data, self._h, self._w, self._typical = data, h, w, typical
        self._only = Quadratic(h[0], w[0], typical) if len(h) == 1 else None

    def quadratic(self, theta: Vector, pool: Vector) -> Quadratic:
        return self._only or self._blend(self.shares(theta))

    def learn(self, theta: Vector, dispersion: Vector, eta: Vector) -> None:
        data, shares = self._data, self.shares(theta)
        h, w, typical = self._only or self._blend(shares)
        f, gap = strengths(data, dispersion, typical), eta - typical
        slope, curvature = derivatives(data, dispersion, eta) / f
        f[is_gaussian(data.family)] = 0  # their quadratic is exact, whatever the spread
        self._count(shares, [slope - h + w * eta, curvature, w, gap, gap**2, f])

    def refitted(self, mixture: Mixture | None = None) -> Anchors:
        (error, curvature, blended, gap, square, f), is_visited = self._means()
        # A rare draw on a cliff, as for a group without cases, gives a mean curvature that is far
        # too high for the spread of the draws.
        excess = curvature * f * (square - gap**2)
        curvature, eta = curvature / np.where(excess > _MOST_EXCESS, excess, 1), self._typical + gap
        w = np.where(
            is_visited, (self._w + 1e-100) * (curvature + 1e-100) / (blended + 1e-100), self._w
        )
        h = self._h + is_visited * error + (w - self._w) * eta
        return TunedAnchors(self._data, self._typical, *self._moved(mixture, h, w))

    def _blend(self, shares: Vector) -> Quadratic:
        return Quadratic(shares @ self._h, shares @ self._w, self._typical)


class TunedMover(HamiltonianMover):
    """For a model whose observations all have a tuned family."""

    def __init__(self, layout: Layout, target_accept: float) -> None:
        super().__init__(layout, target_accept)
        self._expansion: Quadratic | None = None
        self.work *= 2.5

    def marginal(self, pool: Vector, best: float = -np.inf) -> State:
        if self._expansion is None:
            self.approach_mode(pool)
        return self._laplace(pool, best, _NEWTON_STEPS_NEARBY)[0]

    def approach_mode(self, pool: Vector) -> None:
        if self._expansion is None:
            data, dispersion = self.layout.data, self._dispersion(pool)
            self._expansion = taylor_expansion(
                data, dispersion, saturated_predictor(data, dispersion)
            )
        state, expansion = self._laplace(pool, -np.inf, _NEWTON_STEPS_AFAR)
        if math.isfinite(state.logp):
            self._expansion = expansion

    def _fit_anchors(self, mixture: Mixture, pool: Callable[[Vector], Vector]) -> Anchors:
        data, (h, w) = self.layout.data, np.empty((2, len(mixture), len(self.layout.data.y)))
        for count, k in enumerate(np.argsort(-mixture.shares)):
            values = pool(mixture.centres[k])
            self.approach_mode(values)
            assert self._expansion is not None
            if count == 0:
                typical, dispersion = self._expansion.typical, self._dispersion(values)
            own = strengths(data, dispersion, self._expansion.typical)
            h[k], w[k] = self._expansion[:2] * (own / strengths(data, dispersion, typical))
        return TunedAnchors(data, typical, mixture, None, h, w)

    def _laplace(self, pool: Vector, best: float, most_steps: int) -> tuple[State, Quadratic]:
        logp, rounding, expansion = kernels.laplace(
            self._box, self._expansion, pool, best, most_steps
        )
        return state_if_accurate(logp, rounding), expansion
