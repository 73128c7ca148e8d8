"""Draws of stationary Gaussian fields by FFT."""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft

from pymc_lattice.linalg.jit import Vector

_WRAPPED_CORRELATION = 1e-6
_MOST_SITES_SEARCHED = 2**24


def draw_on_torus(density: Vector, rng: np.random.Generator) -> Vector:
    """One field whose covariance has the eigenvalues `density`, given in the FFT's order."""
    amplitudes = fft.rfftn(rng.standard_normal(density.shape))
    return fft.irfftn(amplitudes * np.sqrt(density[..., : amplitudes.shape[-1]]), density.shape)


def sufficient_padding(
    density: Callable[[list[int]], Vector],
    reach: np.ndarray,
    negligible: float = _WRAPPED_CORRELATION,
    most_sites: int = _MOST_SITES_SEARCHED,
) -> list[int]:
    """For each axis, a lag beyond which the correlations are negligible."""
    padding = 2 * reach + 4
    while math.prod(shape := (2 * padding).tolist()) <= most_sites:
        size = np.abs(fft.irfftn(density(shape)[..., : padding[-1] + 1], shape))
        far = [
            size.take(range(lag - r, lag + 1), axis).max()
            for axis, (lag, r) in enumerate(zip(padding, reach, strict=True))
        ]
        is_short = np.array(far) > negligible * size.flat[0]
        if not is_short.any():
            return padding.tolist()
        padding = padding * (1 + is_short)
    raise ValueError(
        "The correlations reach too far to cut a free grid out of a torus without a trace of "
        "the wrapping. Choose the torus yourself with padding=, or use boundary='torus'."
    )
