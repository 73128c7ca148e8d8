"""How nearly the Fourier transform diagonalises a stationary covariance on a free grid."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, signal
from scipy.sparse.linalg import LinearOperator, eigsh

from pymc_lattice._memory import require_memory
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.spectral.lag_arrays import offsets, wrap
from pymc_lattice.spectral.lags import per_axis
from pymc_lattice.spectral.spectrum import RationalSpectrum


class ErrorNorms(NamedTuple):
    """Three norms of the error matrix, in the units of the field's variance."""

    max_entry: float
    spectral: float
    frobenius: float


def diagonalization_error(spectrum: RationalSpectrum, shape: int | Sequence[int]) -> ErrorNorms:
    """The size of ``P* (C − G) P``, the error of treating a free grid as a torus.

    G is the covariance on the grid, and P the unitary Fourier transform. C is G with each lag
    wrapped to the shorter way round, which P diagonalises exactly; half way round an even side,
    it is the mean of the two ways. No n by n matrix is formed.

    The largest entry falls as one over the shortest side, which justifies Whittle's likelihood.
    The spectral norm does not fall.

    Parameters
    ----------
    spectrum : RationalSpectrum
    shape : int or tuple of int

    Returns
    -------
    ErrorNorms
        A named tuple of ``max_entry``, ``spectral`` and ``frobenius``.
    """
    shape = per_axis(shape, np.size(shape), "Each side", 1)
    require_memory(
        200 * math.prod(2 * m - 1 for m in shape),
        f"The table of covariances on a grid of shape {shape}",
        "Use a smaller grid: the largest entry falls as one over the shortest side.",
    )
    lags = np.meshgrid(*(np.arange(1 - m, m) for m in shape), indexing="ij")
    wrapped = gamma = spectrum.covariance(np.stack(lags, axis=-1))
    for axis, m in enumerate(shape):
        u = np.arange(1 - m, m)
        ways = (u + m // 2) % m - m // 2, m // 2 - (m // 2 - u) % m
        wrapped = np.mean([wrapped.take(way + m - 1, axis) for way in ways], axis=0)
    error = wrapped - gamma
    if not error.any():
        return ErrorNorms(0.0, 0.0, 0.0)
    n_pairs = math.prod(m - np.abs(u) for m, u in zip(shape, lags, strict=True))
    frobenius = float(np.sqrt(np.sum(n_pairs * error**2)))
    return ErrorNorms(_max_entry(error, shape), _spectral_norm(error, shape), frobenius)


def _spectral_norm(error: Vector, shape: tuple[int, ...]) -> float:
    n, scale = math.prod(shape), np.abs(error).max()

    def product(x: Vector) -> Vector:
        return signal.fftconvolve(error / scale, x.reshape(shape), mode="valid").ravel()

    matrix, start = LinearOperator((n, n), product, dtype=float), np.sin(np.arange(1, n + 1) ** 2)
    return float(scale * abs(eigsh(matrix, 1, v0=start, tol=1e-8, return_eigenvectors=False)[0]))


def _max_entry(error: Vector, shape: tuple[int, ...]) -> float:
    """The largest entry of the transformed Toeplitz matrix.

    Along an axis where the two frequencies differ, the sum over sites is geometric. So an entry
    is a difference of one FFT along those axes, divided by ``2 sin(half the gap)`` for each.
    """
    largest, n = 0.0, math.prod(shape)
    for differs in itertools.product((False, True), repeat=len(shape)):
        factors = zip(differs, shape, offsets(error), strict=True)
        weights = math.prod(np.sign(u) if d else m - np.abs(u) for d, m, u in factors)
        table = fft.fftn(wrap(error * weights, shape)) / n
        axes, highest = np.flatnonzero(differs), np.abs(table).max()
        sides = np.take(shape, axes)
        gaps = np.array(list(itertools.product(*(range(1, m // 2 + 1) for m in sides))), int)
        sines = np.prod(np.sin(np.pi * gaps / sides), axis=1) if len(gaps) else np.zeros(0)
        for j in np.argsort(sines):
            if highest / sines[j] <= largest:
                break
            entries = table
            for axis, gap in zip(axes, gaps[j], strict=True):
                entries = (entries - np.roll(entries, gap, axis)) / 2
            largest = max(largest, np.abs(entries).max() / sines[j])
    return float(largest)
