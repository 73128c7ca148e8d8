"""Even trigonometric polynomials, stored as arrays of coefficients with lag zero in the middle."""

import functools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy import fft, signal

from pymc_lattice._memory import require_memory
from pymc_lattice.lattice.grid import Lag
from pymc_lattice.linalg.jit import Vector


def from_terms(terms: Mapping[Lag, float], ndim: int, factor: float) -> Vector:
    """``1 + 2 · factor · Σ terms_u cos(u·λ)``."""
    lags = np.array(list(terms), int).reshape(-1, ndim)
    middle = np.abs(lags).max(axis=0, initial=0)
    require_memory(
        8 * math.prod((2 * middle + 1).tolist()),
        f"A polynomial with lags up to {tuple(middle.tolist())}",
        "Use shorter lags.",
    )
    array = np.zeros(2 * middle + 1)
    array[tuple(middle)] = 1
    for sign in (1, -1):
        array[tuple((middle + sign * lags).T)] = factor * np.array(list(terms.values()))
    return array


def to_terms(array: Vector, factor: float) -> tuple[dict[Lag, float], float]:
    """The inverse of `from_terms`, and the constant term that was divided out."""
    constant = float(array[tuple(reach(array))])
    lags = np.argwhere(np.abs(array) > 1e-16 * constant) - reach(array)
    ahead = [u for u in map(tuple, lags[::-1].tolist()) if u > (0,) * array.ndim]
    ahead.sort(key=lambda u: np.dot(u, u))
    return {u: factor * float(array[tuple(reach(array) + u)]) / constant for u in ahead}, constant


def reach(array: np.ndarray) -> np.ndarray:
    """The largest lag along each axis."""
    return np.array(array.shape) // 2


def offsets(array: np.ndarray) -> list[np.ndarray]:
    """The lags along each axis, shaped to broadcast with the array."""
    return list(np.ix_(*(np.arange(-r, r + 1) for r in reach(array))))


def multiply(*arrays: np.ndarray) -> np.ndarray:
    """The product of polynomials. Direct sums keep absent lags exactly zero."""
    return functools.reduce(lambda a, b: signal.convolve(a, b, method="direct"), arrays)


def add(a: Vector, b: Vector) -> Vector:
    """The sum of two polynomials."""
    widest = np.maximum(reach(a), reach(b))
    a, b = (np.pad(x, (widest - reach(x))[:, None]) for x in (a, b))
    return a + b


def squared_gain(weights: Vector) -> Vector:
    """``|Σ weights_t exp(i t·λ)|²``."""
    return multiply(weights, np.flip(weights))


def mean_of_aliases(numerator: Vector, denominator: Vector, steps: Sequence[int]) -> list[Vector]:
    """The numerator and denominator of the spectrum when every `steps`-th site is kept."""
    for axis, k in enumerate(steps):
        # The product of the denominator's k aliases has only lags that are multiples of k.
        turns = np.exp(2j * np.pi * offsets(denominator)[axis] / k)
        others = [denominator * turns**j for j in range(1, k)] if reach(denominator)[axis] else []
        numerator, denominator = (
            _every(_product_without_residue(x, others), k, axis) for x in (numerator, denominator)
        )
    return [numerator, denominator]


def wrap(array: Vector, shape: Sequence[int]) -> Vector:
    """The coefficients summed by lag modulo `shape`, in the FFT's order."""
    wrapped = np.zeros(shape)
    np.add.at(wrapped, tuple(u % m for u, m in zip(offsets(array), shape, strict=True)), array)
    return wrapped


def on_torus(array: Vector, shape: Sequence[int]) -> Vector:
    """The polynomial at the Fourier frequencies, in the FFT's order."""
    require_torus_memory(shape)
    return fft.fftn(wrap(array, shape)).real


def require_torus_memory(shape: Sequence[int]) -> None:
    """Refuse a torus too large for a spectrum and its complex transforms."""
    sides = tuple(map(int, shape))
    require_memory(
        40 * math.prod(sides),
        f"The spectrum on a torus of shape {sides}",
        "Use a smaller grid, or less padding.",
    )


def _product_without_residue(array: Vector, others: list[np.ndarray]) -> Vector:
    product = multiply(array, *others).real
    rounding = 1e-15 * multiply(np.abs(array), *map(np.abs, others))
    return np.where(np.abs(product) > rounding, product, 0.0)


def _every(array: Vector, k: int, axis: int) -> Vector:
    return array.take(np.arange(reach(array)[axis] % k, array.shape[axis], k), axis)
