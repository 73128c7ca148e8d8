"""Independent effects of groups."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_lattice._messages import quote
from pymc_lattice.lattice.ids import as_labels
from pymc_lattice.models.effects.areas import Areas
from pymc_lattice.models.effects.base import Effect, FixedField, Noise, Places
from pymc_lattice.models.tables.columns import Columns, Mask
from pymc_lattice.models.tables.levels import lookalike, storable


class Independent(Effect):
    """One value for each level in the table, or for each of the `areas` if it has a graph."""

    def __init__(self, column: str, columns: Columns, areas: Areas | None) -> None:
        self.column, self.areas = column, areas
        everywhere = np.ones(len(columns.labels), bool)
        self._levels = columns.levels(column, everywhere) if areas is None else areas.graph.ids
        self.labels = storable(self._levels) if areas is None else self._levels

    @property
    def sources(self) -> list[Hashable]:
        return [self.column]

    def complete_rows(self, columns: Columns) -> Mask:
        return ~columns.blanks(self.column, self._levels)

    def places(self, columns: Columns, required: Mask) -> Places:
        if self.areas is not None:
            return Places.single(self.areas.rows(columns))
        columns.require_values([self.column], required, self._levels)
        index = columns.codes(self.column, self._levels)
        new = as_labels(columns.cells(self.column)[index >= len(self._levels)]).unique()
        if len(new) and (pair := lookalike(self._levels, new)):
            raise ValueError(
                f"The column {self.column!r} has {quote(pair[0])}, which is no level of the fit "
                f"but may be another form of {quote(pair[1])}. Write the levels as the fitted "
                "table does, and give a new level a name of its own, such as 'new'."
            )
        return Places.single(index, index >= 0)

    def unit_field(self, **parameters: Any) -> tuple[Any, dict[str, Any]]:
        return FixedField.independent(len(self.labels))

    def extended(
        self, x: NDArray[np.float64], before: int, after: int, noise: Noise, own: Mapping[str, Any]
    ) -> NDArray[np.float64]:
        return np.concatenate([x, noise(after)], axis=-1)
