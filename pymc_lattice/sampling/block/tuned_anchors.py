"""The quadratics of the tuned families, whose curvature and dependence on θ are known."""

from collections.abc import Sequence

import numpy as np

from pymc_lattice.inference.explore.mixture import Mixture
from pymc_lattice.inference.gaussian.likelihood import (
    Data,
    Quadratic,
    derivatives,
    strengths,
)
from pymc_lattice.likelihoods import table
from pymc_lattice.likelihoods.table import is_gaussian
from pymc_lattice.linalg.jit import Indices, Vector, brief_kernel, kernel
from pymc_lattice.sampling.block.anchors import Anchors, Drift

_MOST_EXCESS = 4.0
# For a drift: the offers' squared changes of θ in any direction, and a row's growth in log w for a
# unit of θ.
_LEAST_SQUARES, _MOST_GROWTH = 20.0, 0.5


class TunedAnchors(Anchors):
    """Each holds the mean slopes and curvatures of the draws near it.

    Around an anchor they drift with θ. That is learnt from the two ends of each offer, which share
    their z and so nearly all of their noise. `mean` is the predictor about which w drifts.
    """

    def __init__(
        self,
        data: Data,
        typical: Vector,
        mean: Vector,
        drift: Drift | None,
        mixture: Mixture,
        log_angles: Vector | None,
        h: Vector,
        w: Vector,
    ) -> None:
        super().__init__(mixture, log_angles, (6, len(typical)))
        self._data, self._h, self._w, self._typical = data, h, w, typical
        self._mean, self._drift = mean, drift
        self._only = Quadratic(h[0], w[0], typical) if len(h) == 1 else None
        self._no_drift, d = Drift.none(mixture, 0), mixture.centres.shape[1]
        self._squares, self._products = np.zeros((d, d)), np.zeros((d, 3 * len(typical)))

    def quadratic(self, theta: Vector, pool: Vector | None = None) -> Quadratic:
        shares = self.shares(theta)
        h, w, typical = own = self._only or self._blend(shares)
        if not self._drift:
            return own
        change = self._drift.standardised(self._offset(theta, shares))
        h, w = _drifted(h, w, self._mean, change @ self._drift.slopes)
        return Quadratic(h, w, typical)

    def learn_drift(self, ends: Sequence[tuple[Vector, Vector, Vector]]) -> None:
        """Count θ, the dispersions and the predictor at the two ends of an offer."""
        values, units = [], self._no_drift.units
        for theta, dispersion, eta in ends:
            offset = self._offset(theta, self.shares(theta))
            if (self._no_drift.standardised(offset) != offset / units).any():
                return
            f = strengths(self._data, dispersion, self._typical)
            values.append(np.append(derivatives(self._data, dispersion, eta) / f, eta))
        change = (ends[1][0] - ends[0][0]) / units
        self._squares += np.outer(change, change)
        self._products += np.outer(change, values[1] - values[0])

    def learn(self, theta: Vector, dispersion: Vector, eta: Vector) -> None:
        data, shares = self._data, self.shares(theta)
        quadratic, arrays = self.quadratic(theta), (dispersion.copy(), eta, shares)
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
        shares = self._counts / self._counts.sum()
        fixed = self._data, self._typical, shares @ eta, self._fitted_drift(shares @ w)
        fitted = TunedAnchors(*fixed, self._mixture, self.log_angles, h, w)
        if mixture is None:
            return fitted
        h, w, _ = map(np.array, zip(*map(fitted.quadratic, mixture.centres), strict=True))
        return TunedAnchors(*fixed, mixture, self._moved(mixture)[1], h, w)

    def _fitted_drift(self, w: Vector) -> Drift | None:
        """The slopes of h at a fixed w, of log w, and of the mean predictor."""
        if not len(self._squares) or np.linalg.eigvalsh(self._squares)[0] < _LEAST_SQUARES:
            return self._drift
        slopes = np.linalg.solve(self._squares, self._products)
        slope, curvature, shift = np.split(slopes, 3, axis=1)
        growth = curvature / (w + 1e-100)
        # A row whose curvature changes manyfold is better left to the anchors.
        is_smooth = np.linalg.norm(growth, axis=0) < _MOST_GROWTH
        is_smooth &= ~is_gaussian(self._data.family)
        slopes = np.hstack([np.where(is_smooth, x, 0) for x in (slope + w * shift, growth, shift)])
        return self._no_drift._replace(slopes=slopes)

    def _blend(self, shares: Vector) -> Quadratic:
        return Quadratic(shares @ self._h, shares @ self._w, self._typical)


@brief_kernel
def _drifted(h: Vector, w: Vector, mean: Vector, changes: Vector) -> tuple[Vector, Vector]:
    """h and w after the changes that a `Drift` gives."""
    n = len(h)
    new_h, new_w = np.empty(n), np.empty(n)
    for i in range(n):
        growth = changes[n + i]
        added = w[i] * growth * (1 + growth / 2)  # which keeps w positive
        new_h[i] = h[i] + changes[i] + added * (mean[i] + changes[2 * n + i])
        new_w[i] = w[i] + added
    return new_h, new_w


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
