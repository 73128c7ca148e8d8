"""Where the quadratic of a likelihood without a tuned family is taken, for each θ."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymc_lattice.inference.explore.mixture import Mixture
from pymc_lattice.inference.gaussian.likelihood import Quadratic
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.sampling.block.anchors import Anchors, Drift

#: From a pool, and the predictors' centres and spreads, to a quadratic.
Secant = Callable[[Vector, Vector, Vector], Quadratic]

# The worth in draws of the anchors' values so far.
_INERTIA = 3.0
_NOISE_MARGIN = 4.0


class GeneralAnchors(Anchors):
    """Each holds the mean and the standard deviation of the predictors near it.

    There is no drift if the likelihood is free of θ. Each anchor's quadratic is then kept.
    """

    def __init__(
        self,
        secant: Secant,
        drift: Drift | None,
        mixture: Mixture,
        log_angles: Vector | None,
        centres: Vector,
        spreads: Vector,
    ) -> None:
        super().__init__(mixture, log_angles, (2, centres.shape[1]))
        self._secant, self._drift = secant, drift
        self._centres, self._spreads = centres, spreads
        self._own: list[Vector] = []
        d = len(drift.units) if drift else 0
        self._squares, self._products = _INERTIA * np.eye(d), np.zeros((d, centres.shape[1]))

    def quadratic(self, theta: Vector, pool: Vector) -> Quadratic:
        shares = self.shares(theta)
        if self._drift:
            return self._secant(pool, self._centre(theta, shares), shares @ self._spreads)
        if not self._own:
            quadratics = map(partial(self._secant, pool), self._centres, self._spreads)
            self._own = list(map(np.array, zip(*quadratics, strict=True)))
        return Quadratic(*(shares @ part for part in self._own))

    def learn(self, theta: Vector, dispersion: Vector, eta: Vector) -> None:
        shares = self.shares(theta)
        gap = eta - self._centre(theta, shares)
        self._counts += shares
        self._sums += shares[:, None, None] * np.array([gap, (gap / (shares @ self._spreads)) ** 2])
        if self._drift:
            change = self._drift.standardised(self._offset(theta, shares))
            self._squares += np.outer(change, change)
            self._products += np.outer(change, gap)

    def refitted(self, mixture: Mixture | None = None) -> Anchors:
        (gap, square), is_visited = self._means()
        trust = is_visited * self._counts.sum() / (self._counts.sum() + _INERTIA)
        ratio = np.maximum(square - (gap / self._spreads) ** 2, 0)
        spreads = self._spreads * np.sqrt(1 + trust * (ratio - 1))
        mixture, log_angles, centres, spreads = self._moved(
            mixture, self._centres + trust * gap, spreads
        )
        if drift := self._drift:
            drift = drift._replace(slopes=self._slopes(drift.slopes, spreads.mean(axis=0)))
            if mixture is not self._mixture:
                changes = [self._offset(at, self.shares(at)) for at in mixture.centres]
                centres = centres + drift.standardised(np.array(changes)) @ drift.slopes
        return GeneralAnchors(self._secant, drift, mixture, log_angles, centres, spreads)

    def _centre(self, theta: Vector, shares: Vector) -> Vector:
        if not self._drift:
            return shares @ self._centres
        change = self._drift.standardised(self._offset(theta, shares))
        return shares @ self._centres + change @ self._drift.slopes

    def _slopes(self, before: Vector, spread: Vector) -> Vector:
        """By regression on θ. Noise adds up over the rows, so only clear slopes are kept."""
        inverse = np.linalg.inv(self._squares)
        slopes = before + inverse @ self._products
        sizes = np.square(slopes / spread).mean(axis=1) + 1e-100
        return np.maximum(1 - _NOISE_MARGIN * inverse.diagonal() / sizes, 0)[:, None] * slopes
