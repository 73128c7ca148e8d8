"""Groups of a model's own rows."""

from collections.abc import Hashable, Sequence
from functools import cache
from typing import Any

import numpy as np

from pymc_lattice._messages import listing
from pymc_lattice.lattice.ids import find_ids
from pymc_lattice.models.origin import Part
from pymc_lattice.models.questions.groups import Division, Groups
from pymc_lattice.models.tables.area_labels import area_labels
from pymc_lattice.models.tables.columns import Columns, as_table
from pymc_lattice.models.tables.spelling import did_you_mean

_AREA = "area"


class OwnGroups:
    """By the columns of its table, or by those of a table of its `areas`."""

    def __init__(self, part: Part, areas: Any) -> None:
        self._design, self._part = part.design, part
        self._map = self._design.areas
        self._areas = None if areas is None else as_table(areas)
        self._division = cache(self._read_division)
        if areas is not None and self._map is None:
            raise ValueError("The model has no graph, so it has no areas. Leave out areas=.")

    def default_names(self) -> list[Hashable]:
        """The areas."""
        if self._map is None:
            raise ValueError(
                "The outcome is on no graph, so name the columns of the groups in by=."
            )
        return [self._map.source or _AREA]

    def is_area(self, name: Hashable) -> bool:
        """Whether it is the map's column, or the name that its dimension has in a result."""
        if self._map is None:
            return False
        is_free = not self._map.source or _AREA not in self._part.columns.names
        return name == self._map.source or (name == _AREA and is_free)

    def groups(self, names: Sequence[Hashable]) -> Groups:
        """By these columns."""
        return Groups({name: self._division(name) for name in names}, len(self._part.area))

    def layers(self, names: Sequence[Hashable]) -> list[Hashable]:
        """Those of the columns that cut across the areas, as a year does and a region does not."""
        return [x for x in names if not (self._map and self._division(x).follows(self._part.area))]

    def area_column(self, names: Sequence[Hashable]) -> Hashable | None:
        """The one that a map would show."""
        if self._map is None:
            return self.groups(names).only_place(names, self._design.terms)
        layers = self.layers(names)
        places = [name for name in names if name not in layers]
        return max(places, key=lambda name: len(self._division(name).labels), default=None)

    def require_used_areas(self, names: Sequence[Hashable]) -> None:
        """Refuse a table of areas from which none of these columns comes."""
        if self._areas is not None and not any(map(self._is_of_areas, names)):
            raise ValueError("by names no further column of areas. Name one, or leave out areas=.")

    def _is_of_areas(self, name: Hashable) -> bool:
        return self._areas is not None and name in self._areas.columns and not self.is_area(name)

    def _read_division(self, name: Hashable) -> Division:
        columns = self._part.columns
        if self._map and self.is_area(name):
            return Division(self._part.area, self._map.graph.ids)
        if self._areas is not None and self._is_of_areas(name):
            return self._of_areas(Columns(self._areas, self._areas.index), name)
        if name not in columns.names and str(name) not in map(str, columns.names):
            raise ValueError(
                f"The model's table has no column {name!r}. {did_you_mean(name, columns.names)}"
                f"It has {listing(columns.names, 30)}. A saved fit keeps only those that the model "
                "uses, and any in save's columns=. Give a column of the areas in areas=."
            )
        division = Division.of_column(columns, name)
        remedy = "Give every fitted row a group."
        columns.refuse(name, (division.codes < 0) & self._part.counted, "gaps", remedy)
        return division

    def _of_areas(self, areas: Columns, name: Hashable) -> Division:
        assert self._map
        ids = self._map.graph.ids
        column = self._map.column if self._map.column in areas.names else None
        sites = find_ids(ids, area_labels(areas.table, self._map.graph, column))
        codes, labels = Division.of_column(areas.take(np.flatnonzero(sites >= 0)), name)
        sites = sites[sites >= 0]
        of_site = np.full(len(ids), -1)
        of_site[sites] = codes
        is_unclear = np.isin(self._part.area, sites[of_site[sites] != codes])
        is_unclear |= (of_site[self._part.area] < 0) & self._part.counted
        if is_unclear.any():
            raise ValueError(
                f"areas gives {listing(ids[np.unique(self._part.area[is_unclear])])} no value "
                f"of {name!r}, or several. Give each area one."
            )
        return Division(of_site[self._part.area], labels)
