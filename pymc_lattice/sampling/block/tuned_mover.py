"""The quadratics of the tuned families, whose curvature and dependence on θ are known."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pymc_lattice.likelihoods import table
from pymc_lattice.likelihoods.table import is_gaussian
from pymc_lattice.linalg.jit import Indices, Vector, kernel
from pymc_lattice.sampling.block.anchors import Anchors
from pymc_lattice.sampling.block.laplace import Laplace
from pymc_lattice.sampling.block.likelihood import (
    Data,
    Quadratic,
    derivatives,
    saturated_predictor,
    strengths,
)
from pymc_lattice.sampling.block.mixture import Mixture
from pymc_lattice.sampling.block.mover import State
from pymc_lattice.sampling.block.sparse_movers import HamiltonianMover
from pymc_lattice.sampling.block.workspace import Workspace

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
        quadratic, arrays = self._only or self._blend(shares), (dispersion.copy(), eta, shares)
        self._counts += shares
        _add_draw(data.family, data.y, *quadratic, *arrays, self._sums)

    def refitted(self, mixture: Mixture | None = None) -> Anchors:
        (error, curvature, blended, gap, square, f), is_visited = self._means()
        f = f * ~is_gaussian(self._data.family)  # their quadratic is exact, whatever the spread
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


@kernel
def _add_draw(
    families: Indices,
    y: Vector,
    h: Vector,
    w: Vector,
    typical: Vector,
    dispersion: Vector,
    eta: Vector,
    shares: Vector,
    sums: Vector,
) -> None:
    """Add to each anchor's sums of the six values whose means `refitted` needs."""
    for i in range(len(y)):
        f, gap = table.strength(families[i], typical[i], dispersion[i]), eta[i] - typical[i]
        slope, curvature = table.derivatives(families[i], y[i], eta[i], dispersion[i])
        values = slope / f - h[i] + w[i] * eta[i], curvature / f, w[i], gap, gap * gap, f
        for k in range(len(shares)):
            for which in range(len(values)):
                sums[k, which, i] += shares[k] * values[which]


class TunedMover(HamiltonianMover):
    """For a model whose observations all have a tuned family."""

    def __init__(self, space: Workspace, lane: int, target_accept: float) -> None:
        super().__init__(space, lane, target_accept)
        self._typical: Vector | None = None  # the predictor from which Newton's method starts
        self._laplace = Laplace(space)
        self.work *= 2.5

    def marginals(self, pools: Sequence[Vector], best: float) -> list[State]:
        if not pools:
            return []
        if self._typical is None:
            self.approach_mode(pools[0])
        assert self._typical is not None
        return self._laplace.nearby(pools, self._typical, best)

    def approach_mode(self, pool: Vector) -> None:
        if self._typical is None:
            self._typical = saturated_predictor(self.layout.data, self._dispersion(pool))
        state, eta = self._laplace.afar(pool, self._typical)
        if math.isfinite(state.logp):
            self._typical = eta

    def _fit_anchors(self, mixture: Mixture, pool: Callable[[Vector], Vector]) -> Anchors:
        data, (h, w) = self.layout.data, np.empty((2, len(mixture), len(self.layout.data.y)))
        for count, k in enumerate(np.argsort(-mixture.shares)):
            values = pool(mixture.centres[k])
            self.approach_mode(values)
            assert self._typical is not None
            if count == 0:
                typical, dispersion = self._typical, self._dispersion(values)
            slope, curvature = derivatives(data, dispersion, self._typical)
            f = strengths(data, dispersion, typical)
            h[k], w[k] = (slope + curvature * self._typical) / f, curvature / f
        return TunedAnchors(data, typical, mixture, None, h, w)
