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

    def could_be_chance(self) -> bool:
        """Whether the moves have left all means and spreads as they were."""
        return self._are_within(0, 0)

    def require_small(self, modes: Sequence[Vector]) -> None:
        """Raise `Unreliable` if they changed much, or if the coefficients have distant `modes`."""
        if not self._are_within(LARGEST_SHIFT, LARGEST_LOG_STRETCH):
            raise Unreliable("exact moves show that it misplaces a coefficient or a predictor")
        spreads = self._moments()[1][1, : len(self._coefficients)]
        if len(modes) and (np.ptp(modes, axis=0) > _MODE_DISTANCE * spreads).any():
            raise Unreliable("the posterior of the coefficients has several modes")

    def _moments(self) -> tuple[Vector, Vector]:
        means, squares = np.moveaxis(self._sums, 1, 0) / self._counts[:, None]
        return means, np.sqrt(abs(squares - means**2))

    def _are_within(self, shift: float, log_stretch: float) -> bool:
        (means, (before, after)), n = self._moments(), len(self._coefficients)
        n_tests = np.repeat([n, len(after) - n], [n, len(after) - n])
        chance = (np.sqrt(2 * np.log(2 * n_tests)) + 1.5) / np.sqrt(self._counts[1])
        with np.errstate(all="ignore"):
            is_shifted = abs(means[1] - means[0]) > (shift + 2**0.5 * chance) * after
            is_stretched = abs(np.log(after / before)) > log_stretch + chance
        varies = after > 1e-9 * (abs(self._origin) + np.median(after))
        return not (varies & (is_shifted | is_stretched)).any()


@kernel
def _add_up(values: Vector, origin: Vector, sums: Vector) -> None:
    for i in range(len(origin)):
        first = second = 0.0
        for lane in range(values.shape[1]):
            gap = values[i, lane] - origin[i]
            first, second = first + gap, second + gap * gap
        sums[0, i] += first
        sums[1, i] += second
