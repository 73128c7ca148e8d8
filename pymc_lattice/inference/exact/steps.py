"""How many steps a Hamiltonian path takes, for its errors in energy to be small enough."""

import copy
import math

import numpy as np

from pymc_lattice.linalg.jit import Vector

_FEWEST, _MOST = 2, 40
_LEAST_ACCEPTANCE, _MOST_DIVERGENT_SHARE, _FEWEST_MOVES_TO_JUDGE = 0.7, 0.02, 32
_DIVERGENT_ENERGY = 30.0
# Unadjusted paths may have the error, for so many rows, that exact moves have in all.
_ROWS_FOR_AN_ERROR, _LEAST_UNIT = 150, 0.1
_EXACT_STEPS_IN_A_STEP = 5


class Steps:
    """For exact moves. The count only grows."""

    def __init__(self) -> None:
        self.count, self.is_adjusted, self._unit, self._record = _FEWEST, True, 1.0, np.zeros(3)

    @classmethod
    def unadjusted(cls, n_rows: int) -> "Steps":
        """For paths that are accepted unless they diverge.

        The error in energy adds up over the rows, so these follow its size for each row (Robnik
        and co-authors, 2026).
        """
        steps = cls()
        steps.is_adjusted, steps._unit = False, max(n_rows / _ROWS_FOR_AN_ERROR, _LEAST_UNIT)
        return steps

    def refined(self, exact: "Steps") -> "Steps":
        """For a path whose bias in a sum over all rows must stay small, however many there are.

        That bias grows with the error in energy, for which the `exact` steps were chosen.
        """
        steps = copy.copy(self)
        steps.count = max(self.count, math.ceil(exact.count / _EXACT_STEPS_IN_A_STEP))
        return steps

    def is_divergent(self, ratios: Vector) -> np.ndarray:
        """For the log of each move's acceptance ratio."""
        return ratios < -_DIVERGENT_ENERGY - 3 * self._unit

    def acceptance(self, ratios: Vector) -> Vector:
        """Each move's chance of acceptance, or what stands for it."""
        return np.exp(np.minimum(ratios, 0) if self.is_adjusted else -abs(ratios) / self._unit)

    def adapt(self, ratios: Vector) -> bool:
        """Count these moves. True if the steps are now shorter."""
        self._record += len(ratios), self.acceptance(ratios).sum(), self.is_divergent(ratios).sum()
        n, accepted, diverged = self._record
        least = _LEAST_ACCEPTANCE * (1 if n >= _FEWEST_MOVES_TO_JUDGE else 0.4)
        is_sound = accepted > least * n and diverged < 2.5 + _MOST_DIVERGENT_SHARE * n
        if is_sound or self.count == _MOST:
            return False
        self.count, self._record = min(math.ceil(1.4 * self.count), _MOST), np.zeros(3)
        return True
