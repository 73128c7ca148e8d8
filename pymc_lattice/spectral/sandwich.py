"""The covariance of Whittle estimates, by Godambe's sandwich.

Borders and gaps correlate the periodogram's ordinates, so the curvature alone misstates it.

References
----------
Guillaumin, Sykulski, Olhede and Simons (2022). The debiased spatial Whittle likelihood. Journal of
the Royal Statistical Society B 84, 1526-1557.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from pymc_lattice.linalg.jit import Vector
from pymc_lattice.spectral.scoring import WhittleDeviance
from pymc_lattice.spectral.simulation import draw_on_torus
from pymc_lattice.spectral.window import Window

_FEWEST_PROBES, _MOST_PROBES, _SITES_PROBED = 8, 40, 2**18


class Sandwich(NamedTuple):
    """The matrices are over the free coefficients and then log σ². On a torus they are equal."""

    #: The inverse of the log-likelihood's expected curvature.
    naive: Vector
    covariance: Vector
    #: The variance of the logarithm of the fitted spectrum at frequency zero.
    at_zero: float


def sandwich(deviance: WhittleDeviance, c: Vector) -> Sandwich:
    """At the coefficients c. Plain Whittle takes the ordinates as independent."""
    s, slopes = deviance.slopes(c)
    slopes = np.vstack([slopes, np.ones(len(s))])
    # In these coordinates the curvature is the identity, even where it is nearly singular.
    values, vectors = np.linalg.eigh(deviance.window.share * slopes @ slopes.T / 2)
    root = vectors / np.sqrt(np.maximum(values, 1e-30))
    naive = root @ root.T
    at_zero = slopes[:, 0]
    if not (window := deviance.window).loses_mean:
        powers = [window.power_of_mean(row) for row in deviance.density_slopes(c)]
        at_zero = np.r_[np.divide(powers, window.power_of_mean(deviance.density(c))), 1]
    doubt = float(np.sum((at_zero @ root) ** 2))
    if not deviance.debiased:
        return Sandwich(naive, naive, doubt)
    scores = deviance.window.share * root.T @ slopes / 2
    spread = _covariance_of_sums(scores / s, deviance.window, deviance.density(c))
    # Frequency zero is empty, but counts in the curvature as if it were not.
    spread += 2 * window.loses_mean * np.outer(scores[:, 0], scores[:, 0])
    return Sandwich(naive, root @ spread @ root.T, doubt)


def _covariance_of_sums(weights: Vector, window: Window, density: Vector) -> Vector:
    """The covariance of ``weights @ periodogram``, for a Gaussian field with this spectrum.

    Each sum is ``xᵀ M x``, and two have the covariance ``2 tr(C M C M') = 2 E[(M x)ᵀ C (M' x)]``.
    That mean, as in Hutchinson's estimator, needs far fewer fields than the sums' own spread.
    """
    h, density = window.weights, density.reshape(window.torus)
    weights = weights.reshape(-1, *window.shape)
    count = int(np.clip(_SITES_PROBED // h.size, _FEWEST_PROBES, _MOST_PROBES))
    rng, total = np.random.default_rng(0), np.zeros((len(weights),) * 2)
    for _ in range(count):
        x = window.crop(draw_on_torus(density, rng))
        amplitudes = window.amplitudes(x)
        products = [window.adjoint(w * amplitudes) for w in weights]
        images = [window.covary(density, fft.rfftn(u, window.torus)) for u in products]
        total += np.reshape(products, (len(weights), -1)) @ np.reshape(images, (len(weights), -1)).T
    return (total + total.T) / count
