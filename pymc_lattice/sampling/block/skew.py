"""A change of variables that makes skewed hyperparameters more nearly normal."""

import math
from collections.abc import Callable

import numpy as np

from pymc_lattice.linalg.jit import Vector, brief_kernel

# The stretch is matched this many standard deviations out.
_REACH = 2.5


class Skew:
    """``θ = mode + slope · r + bend · (√(1 + r²) − 1)``: a hyperbola in each coordinate.

    A mixing parameter on the logit scale often has one steep side and one long tail. The slopes
    make the log-density fall on both sides as a standard normal's does in r.
    """

    def __init__(self, logp: Callable[[Vector], float], mode: Vector, covariance: Vector) -> None:
        sd, height = np.sqrt(covariance.diagonal()), logp(mode)
        # Each line moves the other coordinates to their conditional means.
        lines = covariance / sd[:, None]
        up, down = (
            sd * np.array([_reach(logp, mode, height, sign * line) for line in lines])
            for sign in (1, -1)
        )
        self._mode, self._slope = mode, (up + down) / (2 * _REACH)
        bend = (up - down) / (2 * (math.hypot(1, _REACH) - 1))
        self._bend = np.clip(bend, -0.8 * self._slope, 0.8 * self._slope)
        self.correlation = covariance / np.outer(sd, sd)

    def __call__(self, r: Vector) -> tuple[Vector, float]:
        """θ and the log of the Jacobian."""
        return _stretch(r, self._mode, self._slope, self._bend)


@brief_kernel
def _stretch(r: Vector, mode: Vector, slope: Vector, bend: Vector) -> tuple[Vector, float]:
    theta, log_jacobian = mode.copy(), 0.0
    for i in range(len(r)):
        length = math.hypot(1, r[i])
        theta[i] += slope[i] * r[i] + bend[i] * (length - 1)
        log_jacobian += math.log(slope[i] + bend[i] * r[i] / length)
    return theta, log_jacobian


def _reach(logp: Callable[[Vector], float], mode: Vector, height: float, line: Vector) -> float:
    """Roughly where the log-density has fallen by as much as a normal's at `_REACH`."""
    t = _REACH
    for _ in range(4):
        drop = height - logp(mode + t * line)
        ratio = _REACH / math.sqrt(2 * max(drop, 0.1)) if math.isfinite(drop) else 0.5
        t *= min(max(ratio, 0.5), 2.0)
        if abs(ratio - 1) < 0.15:
            break
    return t
