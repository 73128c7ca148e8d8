"""The number that multiplies a random term in each row."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_lattice.models.effects.base import Line
from pymc_lattice.models.formula.covariates import Quantity
from pymc_lattice.models.tables.columns import Columns, Mask


@dataclass(frozen=True)
class Slope:
    """Any `quantity` less its `origin`, times any straight line `along` an effect."""

    quantity: Quantity | None = None
    origin: float = 0.0
    along: Line | None = None

    @property
    def quantities(self) -> list[Quantity]:
        """The numbers that it is made of."""
        return [x for x in (self.quantity, self.along and self.along.quantity) if x]

    @property
    def text(self) -> str:
        """As in the formula."""
        return ":".join(quantity.text for quantity in self.quantities)

    def values(self, columns: Columns, required: Mask) -> NDArray[np.float64]:
        """One for each row."""
        values = self.along.line(columns, required) if self.along else np.ones(len(required))
        if self.quantity is None:
            return values
        return values * (self.quantity.values(columns, required) - self.origin)
