"""Whether an image's borders distort its periodogram, and the smoothing that shows it."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from pymc_lattice.linalg.jit import Vector
from pymc_lattice.spectral.window import Window

_TAPER = 0.2
#: In standard errors. On a torus, where nothing leaks, the rise has a standard deviation of 0.45.
_NOTABLE_RISE = 1.5


def needed_taper(image: Vector, mask: np.ndarray | None = None) -> float:
    """A taper if the jumps between opposite borders leak into the periodogram, and otherwise 0.

    They raise its geometric mean, which is the variance of a site given the earlier ones.
    """
    widths = 2 * np.minimum(usual_half_width(image.shape), (np.array(image.shape) - 1) // 2) + 1
    plain, tapered = (
        moving_average(Window(image.shape, mask, taper).periodogram(image), widths)
        for taper in (0, _TAPER)
    )
    is_used = (plain > 0) & (tapered > 0)
    rise = np.log(plain[is_used] / tapered[is_used]).sum() / np.sqrt(2 * image.size)
    return _TAPER if rise > _NOTABLE_RISE else 0.0


def usual_half_width(shape: Sequence[int]) -> list[int]:
    """A quarter of the square root of each side, rounded up."""
    return [int(np.ceil(np.sqrt(side) / 4)) for side in shape]


def moving_average(power: Vector, widths: np.ndarray) -> Vector:
    """A periodogram's means over boxes that wrap round, with frequency zero filled first."""
    smooth = fill_zero_frequency(power)
    # Running sums would bury the small ordinates in the rounding errors of the large.
    for axis, width in enumerate(widths):
        smooth = ndimage.convolve1d(smooth, np.full(width, 1 / width), axis, mode="wrap")
    return smooth


def fill_zero_frequency(power: Vector) -> Vector:
    """A periodogram whose empty frequency zero has the mean of its nearest neighbours."""
    filled = power.copy()
    steps = np.eye(power.ndim, dtype=int)[np.array(power.shape) > 1]
    filled.flat[0] = power[tuple(steps.T)].mean()
    return filled
