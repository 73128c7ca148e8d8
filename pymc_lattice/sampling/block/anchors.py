"""Quadratics that follow θ: one for each anchor, blended by the anchors' nearness."""

import numpy as np

from pymc_lattice.likelihoods.table import is_gaussian
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.sampling.block.likelihood import Data, Quadratic, derivatives, strengths
from pymc_lattice.sampling.block.mixture import Mixture
from pymc_lattice.sampling.block.proposal import memberships

_MOST_EXCESS = 4.0


class Anchors:
    """For each component of a mixture: a quadratic, and the log of the Hamiltonian step.

    Separate modes can fit the data in very different ways. With binary data, so can the two ends
    of one mode.
    """

    def __init__(
        self, mixture: Mixture, h: Vector, w: Vector, typical: Vector, log_angles: Vector
    ) -> None:
        self._arrays = mixture.centres, mixture.whiteners, mixture.log_peaks
        self._h, self._w, self._typical, self.log_angles = h, w, typical, log_angles
        self._only = Quadratic(h[0], w[0], typical) if len(h) == 1 else None
        self._mixture, self._counts = mixture, np.zeros(len(h))
        self._sums = np.zeros((len(h), 6, len(typical)))

    def shares(self, theta: Vector) -> Vector:
        """How much each anchor counts at θ."""
        return np.ones(1) if self._only else memberships(theta, *self._arrays)[0]

    def quadratic(self, theta: Vector) -> Quadratic:
        """The blend at θ."""
        if self._only:
            return self._only
        shares = self.shares(theta)
        return Quadratic(shares @ self._h, shares @ self._w, self._typical)

    def learn(self, theta: Vector, data: Data, dispersion: Vector, eta: Vector) -> None:
        """Count how far the blend is from the log-likelihood's slope and curvature at one draw."""
        shares, (h, w, typical) = self.shares(theta), self.quadratic(theta)
        f, gap = strengths(data, dispersion, typical), eta - typical
        slope, curvature = derivatives(data, dispersion, eta) / f
        f[is_gaussian(data.family)] = 0  # their quadratic is exact, whatever the spread
        self._counts += shares
        self._sums += shares[:, None, None] * np.array(
            [slope - h + w * eta, curvature, w, gap, gap**2, f]
        )

    def refitted(self, mixture: Mixture | None = None) -> "Anchors":
        """Anchors with the mean slopes and curvatures of the draws, moved to any new mixture."""
        # The noise in the anchors' differences adds up over the rows, so it is shrunk.
        weight = 2 + len(self._typical) / 100
        pooled = weight * self._sums.sum(axis=0) / self._counts.sum()
        means = (self._sums + pooled) / (self._counts + weight)[:, None, None]
        error, curvature, blended, gap, square, f = means.transpose(1, 0, 2)
        # A rare draw on a cliff, as for a group without cases, gives a mean curvature that is far
        # too high for the spread of the draws.
        excess = curvature * f * (square - gap**2)
        curvature, eta = curvature / np.where(excess > _MOST_EXCESS, excess, 1), self._typical + gap
        is_visited = (self._counts > min(2, self._counts.max() / 2))[:, None]
        w = np.where(
            is_visited, (self._w + 1e-100) * (curvature + 1e-100) / (blended + 1e-100), self._w
        )
        h = self._h + is_visited * error + (w - self._w) * eta
        if mixture is None:
            return Anchors(self._mixture, h, w, self._typical, self.log_angles)
        shares = np.array([self.shares(centre) for centre in mixture.centres])
        return Anchors(mixture, shares @ h, shares @ w, self._typical, shares @ self.log_angles)
