"""The quadratics of the tuned families, whose curvature and dependence on θ are known."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_lattice.likelihoods import table
from pymc_lattice.likelihoods.table import is_gaussian
from pymc_lattice.linalg.jit import Indices, Vector, kernel
from pymc_lattice.sampling.block.anchors import Anchors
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
        self.work *= 2.5

    def marginals(self, pools: Sequence[Vector], best: float) -> list[State]:
        if self._typical is None and pools:
            self.approach_mode(pools[0])
        return [state for state, _ in self._laplace(pools, best, _NEWTON_STEPS_NEARBY)]

    def approach_mode(self, pool: Vector) -> None:
        if self._typical is None:
            self._typical = saturated_predictor(self.layout.data, self._dispersion(pool))
        ((state, eta),) = self._laplace([pool], -np.inf, _NEWTON_STEPS_AFAR)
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

    def _laplace(
        self, pools: Sequence[Vector], best: float, most_steps: int
    ) -> list[tuple[State, Vector]]:
        """Laplace's approximation and its predictor, by Newton's method, one pool in each lane.

        Unless θ is far below the best, the quadratic is replaced at least once, or the determinant
        would favour the θ of the first.
        """
        space, found, queue = self.space, {}, list(enumerate(pools))
        far = 30 + len(self.layout.data.y) / 20
        running: dict[int, tuple[int, Vector, Any, int]] = {}
        while queue or running:
            for lane in range(space.width):
                if queue and lane not in running:
                    running[lane] = *queue.pop(), self._typical, 0
            states = space.newton_step({lane: own[1:3] for lane, own in running.items()})
            gains: Sequence[float] = ()
            for (lane, (k, pool, eta, step)), state in zip(
                list(running.items()), states, strict=True
            ):
                deficit = max(best - space.trial.logp.item(lane), 0.0)
                is_done = step + 1 == most_steps or math.isnan(
                    space.trial_given.log_volume[0, lane]
                )
                if (
                    not is_done
                    and (step or deficit > far)
                    and math.isfinite(space.trial.logp[0, lane])
                ):
                    gains = gains or space.foreseen_gains()
                    is_done = not gains[lane] > 0.01 + 0.1 * deficit
                if is_done:
                    found[k] = state, running.pop(lane)[2]
                else:  # no exponential is asked to grow by more than e² at once
                    change = np.minimum(np.maximum(space.trial.eta[:, lane] - eta, -2), 2)
                    running[lane] = k, pool, eta + change, step + 1
        return [found[k] for k in range(len(pools))]
