"""Moves the unknowns of a model whose observations all have a tuned family."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pymc_lattice.inference.explore.mixture import Mixture
from pymc_lattice.inference.gaussian.likelihood import (
    Quadratic,
    derivatives,
    saturated_predictor,
    strengths,
)
from pymc_lattice.inference.gaussian.state import State, is_accepted
from pymc_lattice.inference.gaussian.workspace import Workspace
from pymc_lattice.lanes.frames import Frame
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.sampling.block.anchors import Anchors
from pymc_lattice.sampling.block.laplace import Laplace
from pymc_lattice.sampling.block.sparse_movers import HamiltonianMover
from pymc_lattice.sampling.block.tuned_anchors import TunedAnchors


class TunedMover(HamiltonianMover):
    """Its first quadratics, and its marginal density, are Laplace's."""

    anchors: TunedAnchors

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

    async def instructive_offer(
        self, start: Vector, theta: Vector, pool: Vector, floor: float
    ) -> State:
        def end(theta: Vector, given: Frame, at: Frame) -> tuple[Vector, Vector, Vector]:
            return theta, given.dispersion[:, self.lane].copy(), at.eta[:, self.lane].copy()

        space, before = self.space, end(start, self.space.given, self.space.at)
        state = await self.offer(theta, pool, floor)
        if math.isfinite(state.logp):
            is_kept = is_accepted(state.logp, floor)
            frames = (space.given, space.at) if is_kept else (space.trial_given, space.trial)
            self.anchors.learn_drift([before, end(theta, *frames)])
        return state

    def approach_mode(self, pool: Vector) -> None:
        if self._typical is None:
            self._typical = saturated_predictor(self.layout.data, self._dispersion(pool))
        state, eta = self._laplace.afar(pool, self._typical)
        if math.isfinite(state.logp):
            self._typical = eta

    def quadratic_at_mode(self, pool: Vector) -> Quadratic:
        self.approach_mode(pool)
        assert self._typical is not None
        slope, w = derivatives(self.layout.data, self._dispersion(pool), self._typical)
        return Quadratic(slope + w * self._typical, w, np.zeros(0))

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
        return TunedAnchors(data, typical, typical, None, mixture, None, h, w)
