"""The number that multiplies a random term in each row."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_lattice.models.effects.series import Walk
from pymc_lattice.models.formula.covariates import Quantity
from pymc_lattice.models.tables.columns import Columns, Mask


@dataclass(frozen=True)
class Slope:
    """Any `quantity` less its `origin`, times the straight line of any `walk`."""

    quantity: Quantity | None = None
    origin: float = 0.0
    walk: Walk | None = None

    @property
    def quantities(self) -> list[Quantity]:
        """The numbers that it is made of."""
        return [x for x in (self.quantity, self.walk and self.walk.quantity) if x]

    @property
    def text(self) -> str:
        """As in the formula."""
        return ":".join(quantity.text for quantity in self.quantities)

    def values(self, columns: Columns, required: Mask) -> NDArray[np.float64]:
        """One for each row."""
        values = np.ones(len(required)) if self.walk is None else self.walk.line(columns, required)
        if self.quantity is None:
            return values
        return values * (self.quantity.values(columns, required) - self.origin)
