"""Quadratics that follow θ: one for each anchor, blended by the anchors' nearness."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.explore.mixture import Mixture
from pymc_lattice.inference.gaussian.likelihood import Quadratic
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.sampling.block.proposal import memberships

_FIRST_ANGLE = 0.3
_FARTHEST_DRIFT = 3.0  # in standard deviations of θ
_WHOLE = np.ones(1)


class Drift(NamedTuple):
    """How the predictors follow θ, as a field makes way for a growing coefficient."""

    units: Vector
    slopes: Vector

    @classmethod
    def none(cls, mixture: Mixture, n_predictors: int) -> "Drift":
        """No slopes yet, in the units of the main component."""
        units = np.linalg.norm(mixture.roots[mixture.shares.argmax()], axis=1)
        return cls(units, np.zeros((len(units), n_predictors)))

    def standardised(self, change: Vector) -> Vector:
        """A change of θ, as far as the slopes can be trusted."""
        return np.minimum(np.maximum(change / self.units, -_FARTHEST_DRIFT), _FARTHEST_DRIFT)


class Anchors(ABC):
    """For each component of a mixture: what makes a quadratic, and the log of the Hamiltonian step.

    Separate modes can fit the data in very different ways. With binary data, so can the two ends
    of one mode.
    """

    def __init__(
        self, mixture: Mixture, log_angles: Vector | None, n_sums: tuple[int, int]
    ) -> None:
        count, self._mixture = len(mixture), mixture
        self._arrays = mixture.centres, mixture.whiteners, mixture.log_peaks
        first = np.full(count, math.log(_FIRST_ANGLE))
        self.log_angles = first if log_angles is None else log_angles
        self._counts, self._sums = np.zeros(count), np.zeros((count, *n_sums))

    def shares(self, theta: Vector) -> Vector:
        """How much each anchor counts at θ."""
        return _WHOLE if len(self._counts) == 1 else memberships(theta, *self._arrays)[0]

    @abstractmethod
    def quadratic(self, theta: Vector, pool: Vector) -> Quadratic:
        """The blend at θ, which gave this pool."""

    @abstractmethod
    def learn(self, theta: Vector, dispersion: Vector, eta: Vector) -> None:
        """Count one draw."""

    @abstractmethod
    def refitted(self, mixture: Mixture | None = None) -> "Anchors":
        """Anchors that are fitted to the draws, and moved to any new mixture."""

    def _offset(self, theta: Vector, shares: Vector) -> Vector:
        """The part of θ that the blend of anchors does not follow."""
        return theta - shares @ self._mixture.centres

    def _means(self) -> tuple[Vector, np.ndarray]:
        """The mean of each counted value for each anchor, and which anchors the draws visited."""
        # The noise in the anchors' differences adds up over the rows, so it is shrunk.
        weight = 2 + self._sums.shape[2] / 100
        pooled = weight * self._sums.sum(axis=0) / self._counts.sum()
        means = (self._sums + pooled) / (self._counts + weight)[:, None, None]
        return means.transpose(1, 0, 2), (self._counts > min(2, self._counts.max() / 2))[:, None]

    def _moved(self, mixture: Mixture | None, *arrays: Vector) -> tuple:
        """The mixture, the log-angles and these values, each blended at the mixture's centres."""
        if mixture is None:
            return self._mixture, self.log_angles, *arrays
        shares = np.array([self.shares(centre) for centre in mixture.centres])
        return mixture, *(shares @ x for x in (self.log_angles, *arrays))
