"""Orthonormal fast transforms that diagonalise fields on full grids."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import rocket_fft
from scipy import fft

from pymc_lattice.linalg.jit import Indices, Vector, fixed_indices, kernel

_COSINE, _INVERSE_COSINE, _SINE, _HARTLEY = range(4)


@dataclass(frozen=True)
class Basis:
    """An orthogonal matrix T that acts on flattened grids.

    "cosine" (DCT-II) diagonalises the Laplacian of a free grid, and "sine" (DST-I) its
    adjacency. "hartley", the real minus the imaginary part of the FFT, diagonalises every
    symmetric circulant, with the FFT's eigenvalues in the FFT's order.
    """

    kind: Literal["cosine", "sine", "hartley"]
    shape: tuple[int, ...]

    @property
    def frequencies(self) -> list[Vector]:
        """The angular frequencies along each axis, shaped to broadcast together."""
        return list(
            np.meshgrid(*map(self._axis_frequencies, self.shape), indexing="ij", sparse=True)
        )

    def forward(self, x: Vector) -> Vector:
        """``T x``."""
        return fast_transform(*self.arguments(inverse=False), np.array(x, dtype=float))

    def arguments(self, *, inverse: bool) -> tuple[int, tuple[int, ...], Indices, float]:
        """What `fast_transform` takes before the values."""
        code, period = {
            "cosine": (_INVERSE_COSINE if inverse else _COSINE, [2 * m for m in self.shape]),
            "sine": (_SINE, [2 * m + 2 for m in self.shape]),
            "hartley": (_HARTLEY, list(self.shape)),
        }[self.kind]
        return code, self.shape, fixed_indices(range(len(self.shape))), math.prod(period) ** -0.5

    def diagonal(self, spectrum: Vector) -> Vector:
        """The diagonal of ``Tᵀ diag(spectrum) T``. A Hartley spectrum must be symmetric."""
        if self.kind == "hartley":
            return np.full(spectrum.size, spectrum.mean())
        values = spectrum.reshape(self.shape)
        # A squared sine or cosine is a constant plus a cosine at twice the frequency.
        for m in self.shape:
            values = np.moveaxis(values, 0, -1)
            if self.kind == "cosine":
                values = values * np.r_[0.5, np.ones(m - 1)] / m
                waves = fft.fft(values * np.exp(-1j * self._axis_frequencies(m))).real
            else:
                values = values / (m + 1)
                waves = -fft.fft(np.insert(values, 0, 0, axis=-1)).real[..., 1:]
            values = values.sum(axis=-1, keepdims=True) + waves
        return values.ravel()

    def _axis_frequencies(self, m: int) -> Vector:
        if self.kind == "sine":
            return np.pi * np.arange(1, m + 1, dtype=float) / (m + 1)
        return np.pi * np.arange(m, dtype=float) / m * (2 if self.kind == "hartley" else 1)


@kernel
def fast_transform(
    code: int, shape: tuple[int, ...], axes: Indices, scale: float, x: Vector
) -> Vector:
    """Transform the flattened grid x in place, and return it."""
    grid = x.reshape(shape)
    if code == _HARTLEY:
        rocket_fft.r2r_genuine_hartley(grid.copy(), grid, axes, scale, 1)
    elif code == _SINE:
        rocket_fft.dst(grid, grid, axes, 1, scale, True, 1)
    else:
        rocket_fft.dct(grid, grid, axes, 2 if code == _COSINE else 3, scale, True, 1)
    return x
