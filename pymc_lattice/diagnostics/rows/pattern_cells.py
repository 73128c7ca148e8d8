"""The cells in which a point pattern is checked and scored.

Its likelihood has a row for each piece of the window. Nearly all are empty, and they differ from
model to model. A cell is a union of pieces that holds a few points, and is the same for any model.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import NDArray
from pytensor.graph import Variable
from scipy import special

from pymc_lattice.linalg.jit import Vector

_ATTRIBUTE = "_pymc_lattice_pattern_cells"


class PatternCells(NamedTuple):
    """Each row's cell and area, and each cell's centre and first row."""

    codes: NDArray[np.intp]
    areas: Vector
    centres: np.ndarray
    first: NDArray[np.intp]

    @classmethod
    def of(cls, centres: np.ndarray, areas: Vector) -> "PatternCells":
        """From the centre of each row's cell."""
        distinct, first, codes = np.unique(centres, axis=0, return_index=True, return_inverse=True)
        return cls(codes.ravel(), areas, distinct, first)

    @property
    def labels(self) -> pd.MultiIndex:
        """The cells' centres."""
        return pd.MultiIndex.from_arrays(self.centres.T, names=["x", "y"])

    def attach_to(self, model: pm.Model, rv: Variable) -> None:
        """Let `cells_of` find it."""
        setattr(model, _ATTRIBUTE, {rv: self})

    def summed(self, values: np.ndarray) -> Vector:
        """Over each cell's rows."""
        return np.bincount(self.codes, values)

    def of_rows(self, name: str, values: Any) -> np.ndarray:
        """From an argument with a value for each cell."""
        if isinstance(values, pd.Series) and values.index.isin(self.labels).all():
            values = values.reindex(self.labels)
        if np.shape(values) != self.first.shape:
            raise ValueError(
                f"For a point pattern, {name}= is a number, or has a value for each of its "
                f"{len(self.first)} cells, in the order of block_cv's result."
            )
        return np.asarray(values)[self.codes]

    def constants(self, y: np.ndarray) -> Vector:
        """With these, the sum of y log(mean) - mean over a cell's rows is its log-density.

        That is the log-probability of its count, plus the log-density of its points' places against
        an even spread. So it depends on neither the pieces nor the unit of area.
        """
        shares = self.areas / self.summed(self.areas)[self.codes]
        return -self.summed(y * np.log(shares)) - special.gammaln(self.summed(y) + 1)

    def excess(self, y: np.ndarray) -> float:
        """The cells' log-density, less the log-likelihood of the rows."""
        return float(self.constants(y).sum() + special.gammaln(y + 1).sum())


def cells_of(model: pm.Model, rv: Variable) -> PatternCells | None:
    """None, unless this observed variable is a point pattern."""
    return getattr(model, _ATTRIBUTE, {}).get(rv)
