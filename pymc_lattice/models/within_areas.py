"""How much covariates and effects vary among the fitted rows of one area."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from pymc_lattice.models.effects.base import Effect
from pymc_lattice.models.effects.groups import Independent
from pymc_lattice.models.effects.series import Series
from pymc_lattice.models.tables.columns import Columns, Mask

# The share of rows that lie in their level's main area, if the levels are parts of areas.
_AT_HOME = 0.9


class WithinAreas:
    """`area` and `size` are given for every row of the table, and so are all values."""

    def __init__(
        self, area: NDArray[np.intp], size: NDArray, columns: Columns, counted: Mask
    ) -> None:
        self.columns, self.counted, self.weights = (
            columns,
            counted,
            size[counted] / size[counted].sum(),
        )
        self._area = np.unique(area[counted], return_inverse=True)[1]
        self._members = _indicators(self._area).T
        self.has_repeats = self._members.shape[0] < len(self._area)

    def share(self, values: NDArray[np.float64]) -> float:
        """The share of a covariate's variance, or of a matrix of them, that lies within areas."""
        Z = values[self.counted].reshape(len(self._area), -1)
        if Z.shape[1] > 1 and np.isin(Z, (0, 1)).all():
            return self._share_of_levels(sparse.csr_array(Z))
        return self._share(sparse.csr_array(Z - Z[0]))

    def share_of(self, effect: Effect) -> float:
        """The same for a random effect. A spatial one is always the area's own."""
        if isinstance(effect, Series):
            return self.share(effect.quantity.values(self.columns, self.counted))
        if not isinstance(effect, Independent) or effect.areas is not None:
            return 0.0
        levels = effect.places(self.columns, self.counted).at[self.counted, 0]
        return self._share_of_levels(_indicators(levels))

    def explained(self, X: NDArray, by: NDArray) -> NDArray[np.float64]:
        """The part of X that follows the columns of `by`, in a regression within areas."""
        by, weight = by / (by[self.counted].std(axis=0) + 1e-300), self.weights[:, None]

        def deviations(Z: NDArray[np.float64]) -> NDArray[np.float64]:
            Z = Z[self.counted]
            means = self._members @ (weight * Z) / (self._members @ weight)
            return (Z - means[self._area]) * np.sqrt(weight)

        return by @ (linalg.pinv(deviations(by), atol=1e-7) @ deviations(X))

    def _share_of_levels(self, Z: sparse.csr_array) -> float:
        """Levels that mostly lie in one area each, as villages do, are parts of it, not strata."""
        in_areas = self._members @ Z
        is_many = Z.shape[1] > in_areas.shape[0] / 2
        is_nested = is_many and in_areas.max(axis=0).sum() > _AT_HOME * in_areas.sum()
        return 0.0 if is_nested else self._share(Z)

    def _share(self, Z: sparse.csr_array) -> float:
        squares, counts = Z.power(2).sum(), self._members.sum(axis=1)
        within = squares - ((self._members @ Z).power(2).sum(axis=1) / counts).sum()
        total = squares - (Z.sum(axis=0) ** 2).sum() / len(self._area)
        return float(within / total) if total > 0 else 0.0


class WithinLayers(WithinAreas):
    """The same for groups that cut across the areas, such as years or eras."""

    def share(self, values: NDArray[np.float64]) -> float:
        """It is 0 for values that recur, and each in one group only, as years do in eras."""
        Z = values[self.counted].reshape(len(self._area), -1)
        n_values, n_pairs = (len(np.unique(x, axis=0)) for x in (Z, np.c_[Z, self._area]))
        return 0.0 if n_values == n_pairs <= len(Z) / 2 else super().share(values)


def _indicators(codes: NDArray[np.intp]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
