"""Tests the approximation of the coefficients and predictors, by what Hamiltonian paths do."""

from collections.abc import Sequence

import numpy as np

from pymc_lattice.inference.errors import Unreliable
from pymc_lattice.inference.exact.scores import LARGEST_LOG_STRETCH, LARGEST_SHIFT
from pymc_lattice.inference.gaussian.layout import Layout
from pymc_lattice.lanes.frames import Frame
from pymc_lattice.linalg.jit import Vector, kernel

_MODE_DISTANCE = 2.0  # in standard deviations


class Changes:
    """The moments of the draws before and after their moves."""

    def __init__(self, layout: Layout) -> None:
        self._coefficients, self._counts = layout.coefficients, np.zeros(2)
        size = len(layout.coefficients) + layout.offset.length
        self._origin, self._sums = np.zeros(size), np.zeros((2, 2, size))

    def add(self, at: Frame, *, is_moved: bool) -> None:
        """Count the draw in each lane."""
        values = np.vstack([at.x[self._coefficients], at.eta])
        if not self._counts.any():
            self._origin[:] = values[:, 0]
        _add_up(values, self._origin, self._sums[int(is_moved)])
        self._counts[int(is_moved)] += values.shape[1]

    def require_small(self, modes: Sequence[Vector]) -> None:
        """Raise `Unreliable` if a mean or a spread has changed by more than chance allows.

        Or if the coefficients have `modes` that lie further apart than a move would go.
        """
        means, squares = np.moveaxis(self._sums, 1, 0) / self._counts[:, None]
        (before, after), n = np.sqrt(abs(squares - means**2)), len(self._coefficients)
        n_tests = np.repeat([n, len(after) - n], [n, len(after) - n])
        chance = (np.sqrt(2 * np.log(n_tests)) + 2) * np.sqrt(2 / self._counts[1])
        with np.errstate(all="ignore"):
            is_shifted = abs(means[1] - means[0]) > (LARGEST_SHIFT + chance) * after
            is_stretched = abs(np.log(after / before)) > LARGEST_LOG_STRETCH + chance
        varies = after > 1e-9 * (abs(self._origin) + np.median(after))
        if (varies & (is_shifted | is_stretched)).any():
            raise Unreliable(
                "Hamiltonian paths show that it misplaces a coefficient or a predictor"
            )
        if len(modes) and (np.ptp(modes, axis=0) > _MODE_DISTANCE * after[:n]).any():
            raise Unreliable("the posterior of the coefficients has several modes")


@kernel
def _add_up(values: Vector, origin: Vector, sums: Vector) -> None:
    for i in range(len(origin)):
        first = second = 0.0
        for lane in range(values.shape[1]):
            gap = values[i, lane] - origin[i]
            first, second = first + gap, second + gap * gap
        sums[0, i] += first
        sums[1, i] += second
