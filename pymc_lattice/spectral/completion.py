"""The sites of a torus that were not seen, given those that were.

With the circulant precision Q, unseen sites U and seen sites S, the conditional mean solves
``Q_UU x = −Q_US y``, and the conditional covariance is the inverse of ``Q_UU``. Neither needs the
spectrum to be finite, so the intrinsic limit is no special case.

The solver is conjugate gradients. Its preconditioner cuts the spectrum into octaves, and applies
each on a coarser grid, only where a wave of that length fits among the seen sites. So the number of
iterations hardly depends on the size of the image or of its gaps.

References
----------
Bramble, Pasciak and Xu (1990). Parallel multilevel preconditioners. Mathematics of Computation 55,
1-22.
"""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from pymc_lattice.linalg.jit import Vector

_MOST_ITERATIONS = 1000
#: Cubic, since a linear spline has too much curvature for a smooth field.
_SPLINE = np.array([1, 4, 6, 4, 1]) / 16
#: In cycles per site. What lies below it is left to the next grid.
_LOWEST_FREQUENCY = 1 / 8


class UnsolvedError(ValueError):
    """A fit or a prediction that cannot be depended on."""


class Completion:
    """Solves with ``Q_UU``. `precision` has Q's eigenvalues, in the order of `numpy.fft.rfftn`.

    Fields have a first axis that counts them, and then the torus's shape.
    """

    def __init__(self, precision: Vector, unseen: np.ndarray) -> None:
        self.precision, self.unseen = precision, unseen
        self._octaves = list(_octaves(precision, unseen))

    def fill(self, fields: Vector, tolerance: float) -> Vector:
        """The fields, with their conditional means at the unseen sites."""
        known = np.where(self.unseen, 0.0, fields)
        return known - self.solve(filtered(known, self.precision), tolerance)

    def errors(self, normals: Vector) -> Vector:
        """Draws from the conditional distribution less its mean, from white noise on the torus."""
        # The energy of a draw is the number of its sites, so this leaves 0.001 of one site's.
        tolerance = 1e-3 / max(self.unseen.sum(), 1000)
        return self.solve(filtered(normals, np.sqrt(self.precision)), tolerance)

    def solve(self, right: Vector, tolerance: float) -> Vector:
        """Until the energy of each error is about `tolerance` times that of its solution."""
        residual = right * self.unseen
        x, direction = np.zeros_like(residual), self._precondition(residual)
        energy = _inner(residual, direction)
        enough = tolerance * energy
        for _ in range(_MOST_ITERATIONS):
            if not (is_open := ~(energy <= enough)).any():
                return x
            product = filtered(direction, self.precision) * self.unseen
            length = _ratio(energy, _inner(direction, product), is_open)
            x += length * direction
            residual -= length * product
            smooth = self._precondition(residual)
            energy, before = _inner(residual, smooth), energy
            direction = smooth + _ratio(energy, before, is_open) * direction
        raise UnsolvedError(
            f"The kriging equations did not converge in {_MOST_ITERATIONS} iterations, since the "
            "spectrum has too sharp a peak or trough. Use a lower order, or a nugget."
        )

    def _precondition(self, residual: Vector, level: int = 0) -> Vector:
        band, unseen = self._octaves[level]
        result = filtered(residual, band)
        if level + 1 < len(self._octaves):
            coarse = _restrict(residual) * self._octaves[level + 1][1]
            result += _prolong(self._precondition(coarse, level + 1))
        return result * unseen


def filtered(fields: Vector, gain: Vector) -> Vector:
    """Each field, with its real Fourier transform multiplied by the gain."""
    axes = range(1, fields.ndim)
    return fft.irfftn(fft.rfftn(fields, axes=axes) * gain, fields.shape[1:], axes, overwrite_x=True)


def _octaves(precision: Vector, unseen: np.ndarray) -> Iterator[tuple[Vector, np.ndarray]]:
    """For each grid, its part of the spectrum and the sites at which that may act."""
    above = np.inf
    while unseen.any():
        axes = [abs(fft.fftfreq(m))[:k] for m, k in zip(unseen.shape, precision.shape, strict=True)]
        is_high = functools.reduce(np.maximum.outer, axes) >= _LOWEST_FREQUENCY
        floor = min(precision[is_high].min(), above)
        yield 1 / (precision + floor) - 1 / (precision + above), unseen
        if any(side % 2 or side < 4 for side in unseen.shape):
            return
        inner = ndimage.minimum_filter(unseen, 3, mode="wrap")
        unseen, above = inner[(slice(None, None, 2),) * inner.ndim], floor
        *others, last = unseen.shape
        low = [np.rint(fft.fftfreq(side) * side).astype(int) for side in others]
        precision = precision[np.ix_(*low, np.arange(last // 2 + 1))]


def _restrict(fields: Vector) -> Vector:
    for axis in reversed(range(1, fields.ndim)):
        fields = ndimage.convolve1d(fields, _SPLINE, axis, mode="wrap")[_even(axis)]
    return fields


def _prolong(fields: Vector) -> Vector:
    for axis in range(1, fields.ndim):
        spread = np.zeros([side * (1 + (a == axis)) for a, side in enumerate(fields.shape)])
        spread[_even(axis)] = fields
        fields = ndimage.convolve1d(spread, 2 * _SPLINE, axis, mode="wrap")
    return fields


def _even(axis: int) -> tuple[slice, ...]:
    return (slice(None),) * axis + (slice(None, None, 2),)


def _inner(first: Vector, second: Vector) -> Vector:
    products = np.einsum("ij,ij->i", first.reshape(len(first), -1), second.reshape(len(first), -1))
    return products.reshape(-1, *(1,) * (first.ndim - 1))


def _ratio(above: Vector, below: Vector, is_open: np.ndarray) -> Vector:
    return np.divide(above, below, out=np.zeros_like(above), where=is_open)
