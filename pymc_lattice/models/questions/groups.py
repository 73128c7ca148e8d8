"""Groups of rows, such as areas by years, and draws that are labelled by them."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_lattice._memory import require_memory
from pymc_lattice._messages import listing
from pymc_lattice.diagnostics.draws import SAMPLE_DIMS, with_area_dim
from pymc_lattice.diagnostics.rows.layers import Layers
from pymc_lattice.models.design import Design
from pymc_lattice.models.effects.series import Series
from pymc_lattice.models.tables.columns import Columns, as_names
from pymc_lattice.models.tables.levels import storable


class Division(NamedTuple):
    """Each row's place among the labels, or -1."""

    codes: NDArray[np.intp]
    labels: pd.Index

    @classmethod
    def of_column(cls, columns: Columns, name: Hashable) -> "Division":
        """By the levels that occur."""
        levels = columns.levels(name, np.ones(len(columns.labels), bool))
        is_time = isinstance(levels, pd.DatetimeIndex) and levels.tz is None
        return cls(columns.codes(name, levels), levels if is_time else storable(levels))


class Groups:
    """Every combination of the divisions' labels. A row with an empty cell has the code -1."""

    def __init__(self, divisions: Mapping[Hashable, Division], n_rows: int) -> None:
        self.divisions = divisions
        self.shape = tuple(len(x.labels) for x in divisions.values())
        self.count = math.prod(self.shape)
        self.require_memory_for(1)
        self.codes = np.zeros(n_rows, np.intp)
        for codes, labels in divisions.values():
            is_placed = (self.codes >= 0) & (codes >= 0)
            self.codes = np.where(is_placed, self.codes * len(labels) + codes, -1)

    def require_memory_for(self, n_draws: int) -> None:
        """Refuse too many groups."""
        require_memory(
            16 * n_draws * self.count,
            f"A result for {self.count:,} combinations of {listing(self.divisions)}",
            "Group by fewer columns, or by ones with fewer values.",
        )

    def names(self, codes: NDArray[np.intp]) -> list[Any]:
        """Those of a few groups, for a message."""
        places = zip(np.unravel_index(codes, self.shape), self.divisions.values(), strict=True)
        keys = zip(*(x.labels[k] for k, x in places), strict=True)
        return [key if key[1:] else key[0] for key in keys]

    def labelled(
        self, values: NDArray[np.float64], samples: Mapping[str, Any], name: str, design: Design
    ) -> xr.DataArray:
        """From values of shape (draw, group)."""
        coords = {**samples, **{str(k): x.labels.rename(None) for k, x in self.divisions.items()}}
        draws = xr.DataArray(values.reshape(*map(len, coords.values())), coords, list(coords), name)
        areas = self._areas(design)
        return draws if areas is None else with_area_dim(draws, str(areas))

    def _areas(self, design: Design) -> Hashable | None:
        """The map's own column, or else the one with the most labels that are not times."""
        if design.areas and design.areas.source in self.divisions:
            return design.areas.source
        effects = (x for term in design.terms for x in term.effects if isinstance(x, Series))
        times = {name for effect in effects for name in effect.sources}
        sizes = {
            name: len(labels)
            for name, (_, labels) in self.divisions.items()
            if name not in times and not Layers.of(name, labels).are_dates
        }
        return max(sizes, key=sizes.__getitem__, default=None)


def group_names(argument: str, given: Any) -> list[Hashable]:
    """The columns in `by`, or in a like argument."""
    names = [] if given is None else as_names(given)
    if isinstance(given, pd.Series | np.ndarray | xr.DataArray):
        raise TypeError(f"{argument} takes names of columns. Put these values in a column first.")
    if len({*names, *SAMPLE_DIMS}) < len(names) + 2:
        raise ValueError(
            f"{argument} has {listing(names)}. Name each column once, and rename any that is "
            "called chain or draw."
        )
    return names
