"""An image seen through the differences between its neighbouring cells.

The rim of each gap spreads a smooth image's slow waves over all frequencies, where they bury the
rest. Differences have a far flatter spectrum, need no mean, and exist in the intrinsic limit.
"""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import fft

from pymc_lattice.linalg.jit import Vector
from pymc_lattice.spectral.window import Window

#: From about here on, differences give the nearer spectrum, by Kullback and Leibler's divergence.
_STRONG_CORRELATION = 0.6
_FEWEST_PAIRS = 0.1


class DifferencedWindow(Window):
    """Its periodogram is the sum, over the axes, of those of the differences along each."""

    loses_mean = False

    def __init__(self, seen: np.ndarray, taper: float, padding: int | Sequence[int] | None) -> None:
        super().__init__(seen.shape, seen, taper, padding)
        pairs = _pairs(seen)
        if not all(mask.any() for mask in pairs):
            raise ValueError(
                "Along some axis no two neighbouring cells are seen, so there are no differences. "
                "Use likelihood='debiased_whittle'."
            )
        self._axes = [Window(seen.shape, mask, taper, self.padding) for mask in pairs]
        self.share = float(np.mean([window.share for window in self._axes]))

    @functools.cached_property
    def gain(self) -> Vector:
        """What differencing multiplies the spectrum by, with 1 at frequency zero."""
        axes = [2 - 2 * np.cos(2 * np.pi * fft.fftfreq(side)) for side in self.shape]
        gain = functools.reduce(np.add.outer, axes)
        return np.where(gain > 0, gain, 1.0)

    def amplitudes(self, image: Vector) -> np.ndarray:
        differences = [
            w.weights * (np.roll(image, -1, a) - image) for a, w in enumerate(self._axes)
        ]
        return np.array([fft.fftn(x, norm="ortho") for x in differences])

    def adjoint(self, amplitudes: np.ndarray) -> Vector:
        result = np.zeros(self.shape)
        for axis, window in enumerate(self._axes):
            x = window.weights * fft.ifftn(amplitudes[axis], norm="ortho").real
            result += np.roll(x, 1, axis) - x
        return result

    def expected_periodogram(self, density: Vector) -> Vector:
        half = density.reshape(self.torus)[..., : self.torus[-1] // 2 + 1].copy()
        half.flat[0] = 0  # The level may be huge, and would leave only its rounding errors.
        c = fft.irfftn(half, self.torus)
        circular = sum(
            window.overlap @ (2 * c - np.roll(c, 1, axis) - np.roll(c, -1, axis)).ravel()
            for axis, window in enumerate(self._axes)
        )
        return fft.fftn(np.reshape(circular, self.shape)).real.ravel()


def needs_differences(values: Vector, seen: np.ndarray) -> bool:
    """Whether neighbours are strongly correlated, and enough pairs of them are seen."""
    if has_few_pairs(seen):
        return False
    pairs = _pairs(seen)
    squares = [np.mean((np.roll(values, -1, a) - values)[m] ** 2) for a, m in enumerate(pairs)]
    return bool(1 - np.mean(squares) / (2 * values[seen].var()) > _STRONG_CORRELATION)


def has_few_pairs(seen: np.ndarray) -> bool:
    """Whether, along some axis, hardly any neighbours are seen together."""
    return bool(min(mask.sum() for mask in _pairs(seen)) < _FEWEST_PAIRS * seen.sum())


def _pairs(seen: np.ndarray) -> list[np.ndarray]:
    """For each axis, the cells that are seen together with the next."""
    pairs = [seen & np.roll(seen, -1, axis) for axis in range(seen.ndim)]
    for axis, mask in enumerate(pairs):
        np.moveaxis(mask, axis, 0)[-1] = False
    return pairs
