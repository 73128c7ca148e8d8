"""The inverse covariances of a field that is seen through white noise.

A smoothed periodogram less the noise comes near zero by chance, so its reciprocal is useless. Here
the field's inverse spectrum is ``h = Σ c_u cos(u · λ)``, over zero and many lags, and c maximises
Whittle's likelihood of ``f = 1 / h + noise``. That is Cleveland's autoregressive estimate, with
noise. So many lags need no order, and Fourier transforms give all their derivatives at once.

References
----------
Cleveland (1972). The inverse autocorrelations of a time series and their applications.
Technometrics 14, 277-293.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from pymc_lattice.lattice.grid import Lag
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.spectral.lags import free_lags

_ORDERS = 1, 2, 3
_MOST_STEPS, _MOST_HALVINGS = 60, 20
#: In units of the deviance.
_SETTLED = 1e-2


class Denoised(NamedTuple):
    """A maximum of the likelihood."""

    #: At zero, and then at the lags.
    inverse_covariances: Vector
    noise_variance: float
    deviance: float
    #: The relative standard error of the first, up to 1. It is 1 if the search did not settle.
    doubt: float


def denoised(power: Vector, lags: Sequence[Lag], noise_variance: float | None) -> Denoised:
    """The fit to a periodogram whose frequency zero is filled. None has the noise estimated too."""
    u, unit = np.array([(0,) * power.ndim, *lags]), power.mean()
    at, sums, differences = (tuple(x.T) for x in (u, u[:, None] + u, u[:, None] - u))
    power = power / unit

    def evaluate(x: Vector) -> tuple[float, Vector, Vector]:
        terms = np.zeros(power.shape)
        terms[at] = x[:-1]
        if (h := fft.fftn(terms).real).min() <= 0:
            return np.inf, h, h
        f = 1 / h + x[-1]
        return np.sum(np.log(f) + power / f), h, f

    def cosine_sums(weights: Vector) -> Vector:
        return fft.fftn(weights).real

    x = np.r_[1.0, np.zeros(len(lags)), (noise_variance or 0) / unit]
    (deviance, h, f), doubt = evaluate(x), 1.0
    for count in range(_MOST_STEPS):
        slope, excess = -1 / (h * h * f), power / f - 1
        squares = cosine_sums(slope**2)
        score, curvature = np.r_[cosine_sums(slope * excess)[at], 0], np.zeros((len(x), len(x)))
        curvature[:-1, :-1] = (squares[sums] + squares[differences]) / 2
        step = np.linalg.lstsq(curvature, score, rcond=1e-14)[0]
        # At the start the field is itself white.
        if noise_variance is None and count:
            with_noise = curvature.copy()
            with_noise[-1] = with_noise[:, -1] = np.r_[cosine_sums(slope / f)[at], np.sum(f**-2)]
            score[-1] = np.sum(excess / f)
            free = np.linalg.lstsq(with_noise, score, rcond=1e-14)[0]
            if x[-1] > 0 or free[-1] > 0:
                step = free
        if score @ step < _SETTLED and count:
            doubt = min(np.sqrt(2 * abs(np.linalg.pinv(curvature, 1e-14)[0, 0])) / x[0], 1)
            break
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            moved = x + length * step
            moved[-1] = max(moved[-1], 0)
            if (reached := evaluate(moved))[0] < deviance:
                x, (deviance, h, f) = moved, reached
                break
        else:
            break
    return Denoised(np.r_[x[0], x[1:-1] / 2] / unit, x[-1] * unit, deviance, doubt)


def noise_of_best_car(power: Vector, n_sites: float) -> float:
    """The variance of the noise beside the CAR that the Bayesian information criterion prefers.

    A long CAR can imitate the noise beside a short one, so only parsimony tells how much there is.
    """

    def criterion(fit: Denoised) -> float:
        return fit.deviance * n_sites / power.size + np.log(n_sites) * len(fit.inverse_covariances)

    fits = (denoised(power, free_lags(order, power.ndim), None) for order in _ORDERS)
    return min(fits, key=criterion).noise_variance
