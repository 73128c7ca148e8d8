"""The curvature of a large group of predictors that meet in a sum, as an area's cells do.

The data then fix one weighted mean of the group, and say little about each member. So the curvature
is taken as ``diag(d) + W s sᵀ``. The mean, with shares s, is an added row of the design.
"""

import numpy as np

from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.linear_form import OFFSET, LinearForm

# The precision gets a dense block on the unknowns behind a group.
_MOST_UNKNOWNS = 500


class Pools:
    """The groups that `is_large` marks, as far as they are affordable. `groups` labels each row."""

    def __init__(self, predictor: LinearForm, groups: np.ndarray, is_large: np.ndarray) -> None:
        rows, _, columns, _ = predictor.entries()
        is_needed, width = is_large[groups[rows]] & (columns != OFFSET), columns.max(initial=0) + 1
        reached = np.unique(groups[rows[is_needed]] * width + columns[is_needed]) // width
        counts = np.bincount(reached, minlength=len(is_large))
        members = np.flatnonzero(((counts > 0) & (counts <= _MOST_UNKNOWNS))[groups])
        self.members = members[np.argsort(groups[members], kind="stable")]
        labels, self._pool = np.unique(groups[self.members], return_inverse=True)
        #: The number of added rows, and the one to which each member goes.
        self.count, self.rows = len(labels), len(groups) + self._pool

    def contrasts(self, spread: Vector) -> Vector:
        """A step for each member that all but leaves the mean alone."""
        own, shared = spread[self.members], spread[self.rows]
        steps = np.sqrt(np.maximum(own**2 - shared**2, own**2 / 10))
        return steps * (-1) ** np.arange(len(steps))

    def split(
        self, together: Vector, apart: Vector, steps: Vector
    ) -> tuple[Vector, Vector, Vector]:
        """d, W and s, from the members' secants when they move as one, and by these steps."""
        mean = self.total(self._shares(together) * steps)[self._pool]
        # A member that is most of its group cannot be told from it.
        is_distinct = abs(steps - mean) > abs(steps) / 4
        gaps = np.where(is_distinct, steps - mean, np.inf)
        own = np.maximum(np.nan_to_num((apart * steps - together * mean) / gaps), 0)
        common = np.maximum(together - own, 0)
        return own, self.total(common), self._shares(common)

    def total(self, values: Vector) -> Vector:
        """The sum over each group's members."""
        return np.bincount(self._pool, values)

    def _shares(self, weights: Vector) -> Vector:
        positive = abs(weights) + 1e-100
        return positive / self.total(positive)[self._pool]
