"""The Metropolis proposal for the hyperparameters."""

import math

import numpy as np

from pymc_lattice.linalg.jit import Vector, brief_kernel
from pymc_lattice.sampling.block.mover import FULL_TURN

_DEGREES_OF_FREEDOM = 6.0
_LEAST_ACCEPTANCE = 0.3
# The curvature at the mode counts as this many draws for each dimension.
_WEIGHT_OF_MODE = 5


class StudentProposal:
    """Steps that leave a fitted Student-t invariant.

    A proposal turns the point through an angle towards a fresh draw. A poor fit shortens the
    angle, towards a random walk.
    """

    def __init__(self, covariance: Vector) -> None:
        self._mode_covariance = covariance
        self._draws: list[Vector] = []
        self._jumps: list[float] = []
        self._noise: list[Vector] = []
        self._angle, self.n_moves = FULL_TURN, min(len(covariance), 1)
        self._set(np.zeros(len(covariance)), np.linalg.cholesky(covariance))

    def propose(self, point: Vector, rng: np.random.Generator) -> tuple[Vector, float]:
        """A new point, and the log of the Hastings correction."""
        if not self._noise:
            squares = rng.chisquare(_DEGREES_OF_FREEDOM + len(point), (64, 1))
            self._noise = list(rng.standard_normal((64, len(point))) / np.sqrt(squares))
        # An occasional short step explores where the fit is poor.
        angle = self._angle * (0.2 if rng.random() < 0.05 else 1.0)
        return _turn(point, self._centre, self._root, self._whiten, angle, self._noise.pop())

    def learn(self, old: Vector, proposed: Vector, acceptance: float) -> None:
        """Tune on one move."""
        jump = self._whiten @ (proposed - old)
        self._draws.append(old)
        self._jumps.append(acceptance * float(jump @ jump) / len(jump))
        change = (acceptance - _LEAST_ACCEPTANCE) / (len(self._jumps) + 10) ** 0.6
        self._angle = min(self._angle * math.exp(change), FULL_TURN)

    def refit(self) -> None:
        """Fit the Student-t to the draws so far, without the earliest."""
        draws = np.array(self._draws[len(self._draws) // 8 :])
        if len(self._jumps) < 10:
            return
        centre, weight = draws.mean(axis=0), _WEIGHT_OF_MODE * draws.shape[1]
        scatter = (draws - centre).T @ (draws - centre) + weight * self._mode_covariance
        self._set(centre, np.linalg.cholesky(scatter / (len(draws) + weight)))
        # An independent draw would jump by 2. Cheap moves are repeated until they go half as far.
        self.n_moves = int(
            np.clip(round(1 / max(np.mean(self._jumps), 0.01)), 1, 2 + 2 * len(centre))
        )
        self._jumps = []

    def _set(self, centre: Vector, root: Vector) -> None:
        self._centre, self._root, self._whiten = centre, root, np.linalg.inv(root)


@brief_kernel
def _turn(
    point: Vector, centre: Vector, root: Vector, whiten: Vector, angle: float, noise: Vector
) -> tuple[Vector, float]:
    """`noise` is standard normals over the root of a chi-square."""
    d = len(point)
    u, turned = np.zeros(d), centre.copy()
    before = after = _DEGREES_OF_FREEDOM
    for i in range(d):
        for j in range(d):
            u[i] += whiten[i, j] * (point[j] - centre[j])
        before += u[i] ** 2
    for j in range(d):
        value = math.cos(angle) * u[j] + math.sin(angle) * math.sqrt(before) * noise[j]
        after += value**2
        for i in range(d):
            turned[i] += root[i, j] * value
    return turned, (_DEGREES_OF_FREEDOM + d) / 2 * math.log(after / before)
