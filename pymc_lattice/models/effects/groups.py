"""Independent effects of groups."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_lattice.models.columns import Columns, Mask
from pymc_lattice.models.effects.areas import Areas
from pymc_lattice.models.effects.base import Effect, FixedField, Noise, Places


class Independent(Effect):
    """One value for each level in the table, or for each of the `areas` if it has a graph."""

    def __init__(self, column: str, columns: Columns, areas: Areas | None) -> None:
        self.column, self.areas = column, areas
        everywhere = np.ones(len(columns.labels), bool)
        self.labels = columns.levels(column, everywhere) if areas is None else areas.graph.ids

    def places(self, columns: Columns, required: Mask) -> Places:
        if self.areas is not None:
            return Places.single(self.areas.rows(columns))
        columns.require_values([self.column], required)
        index = columns.codes(self.column, self.labels)
        return Places.single(index, index >= 0)

    def recipe(self, **parameters: Any) -> tuple[Any, dict[str, Any]]:
        return FixedField.independent(len(self.labels))

    def extended(
        self, x: NDArray[np.float64], before: int, after: int, noise: Noise, own: Mapping[str, Any]
    ) -> NDArray[np.float64]:
        return np.concatenate([x, noise(after)], axis=-1)
