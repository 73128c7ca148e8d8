"""Groups of rows, such as areas by years, and draws that are labelled by them."""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_lattice._memory import require_memory
from pymc_lattice._messages import listing
from pymc_lattice.diagnostics.draws import SAMPLE_DIMS, with_area_dim
from pymc_lattice.diagnostics.rows.layers import Layers
from pymc_lattice.models.effects.series import Series
from pymc_lattice.models.effects.term import Term
from pymc_lattice.models.questions.new_data import with_last_axis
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

    def follows(self, places: NDArray[np.intp]) -> bool:
        """Whether all rows at one place have one label."""
        places, codes = places[self.codes >= 0], self.codes[self.codes >= 0]
        last = np.zeros(places.max(initial=0) + 1, np.intp)
        last[places] = codes
        return bool((last[places] == codes).all())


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

    def places_among(self, coarser: "Groups") -> NDArray[np.intp]:
        """For each group, the one that it lies in, among those by only some of the columns."""
        axes = dict(zip(self.divisions, np.indices(self.shape), strict=True))
        return np.ravel_multi_index([axes[x] for x in coarser.divisions], coarser.shape).ravel()

    def labelled(
        self,
        values: NDArray,
        samples: Mapping[str, Any],
        name: str,
        areas: Hashable | None,
        last: pd.Index | None = None,
    ) -> xr.DataArray:
        """From values by draw, group and any `last` axis. A map would show the column `areas`."""
        coords = {**samples, **{str(k): x.labels.rename(None) for k, x in self.divisions.items()}}
        coords = with_last_axis({}, coords, last)[1]
        draws = xr.DataArray(values.reshape(*map(len, coords.values())), coords, list(coords), name)
        return draws if areas is None else with_area_dim(draws, str(areas))

    def only_place(self, names: Iterable[Hashable], terms: Iterable[Term]) -> Hashable | None:
        """The one among these columns that is not of times, if just one is."""
        effects = (x for term in terms for x in term.effects if isinstance(x, Series))
        times = {name for effect in effects for name in effect.sources}
        times |= {name for name, x in self.divisions.items() if Layers.of(name, x.labels).are_dates}
        others = [name for name in names if name not in times]
        return others[0] if len(others) == 1 else None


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
