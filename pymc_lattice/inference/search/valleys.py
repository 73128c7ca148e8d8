"""Finds the separate modes of one quantity from its draws."""

import numpy as np

from pymc_lattice.linalg.jit import Vector

_WINDOWS = (0.01, 0.025, 0.06, 0.15)
_LEAST_DEPTH = np.log(2)
_LEAST_ERRORS = 5.0


def find_valleys(draws: Vector, worth: float, n_tests: int = 1) -> Vector:
    """The values, in order, at which the density is well below that on both sides.

    The density is judged by the width of windows that hold equal shares of the draws, so no unit
    matters. `worth` is the effective sample size of the draws. The more quantities are searched,
    `n_tests`, the deeper a valley must be.
    """
    errors = np.sqrt(_LEAST_ERRORS**2 + 4 * np.log(n_tests))
    x = np.sort(draws)
    cuts: list[int] = []
    for share in _WINDOWS:
        count, independent = int(share * len(x)), share * min(worth, len(x))
        if independent < 8:
            continue
        depth = max(_LEAST_DEPTH, errors * np.sqrt(2 / independent))
        widths = np.log(np.maximum(x[count:] - x[:-count], 1e-300))
        cuts += [
            valley + int(np.diff(x[valley : valley + count + 1]).argmax())
            for left, valley, right in _peaks(widths, depth)
            if not any(left <= cut < right + count for cut in cuts)
        ]
    return np.array(sorted((x[cut] + x[cut + 1]) / 2 for cut in cuts))


def _peaks(values: Vector, depth: float, offset: int = 0) -> list[tuple[int, int, int]]:
    """Each peak that stands `depth` above a low on both sides, between the places of those lows."""
    if len(values) < 3:
        return []
    lows = np.maximum(np.minimum.accumulate(values), np.minimum.accumulate(values[::-1])[::-1])
    peak = int(np.argmax(values - lows))
    if values[peak] - lows[peak] < depth:
        return []
    left, right = int(values[:peak].argmin()), peak + int(values[peak:].argmin())
    before, after = (
        _peaks(values[:peak], depth, offset),
        _peaks(values[peak:], depth, offset + peak),
    )
    return [*before, (offset + left, offset + peak, offset + right), *after]
