"""Chooses the map on which each outcome's results are given."""

from collections.abc import Sequence

import pandas as pd

from pymc_lattice.models.building.arguments import Request
from pymc_lattice.models.effects.areas import Areas, is_of_areas
from pymc_lattice.models.effects.naming import Dimensions, term_name
from pymc_lattice.models.formula.code import column_of
from pymc_lattice.models.tables.columns import Columns


def maps_by_outcome(
    requests: Sequence[Request],
    maps: dict[str, Areas],
    tables: Sequence[pd.DataFrame],
    dimensions: Dimensions,
) -> list[Areas | None]:
    """That of its first spatial term, or else the model's first if its table is on that."""
    if not maps:
        return [None] * len(requests)
    first, found = next(iter(maps.values())), list[Areas | None]()
    every = [term for request in requests for x in request.formulas for term in x.random]
    columns = [Columns(table, table.index) for table in tables]
    main_table = next(k for k, own in enumerate(columns) if first.column in own.names)
    for request in requests:
        terms = [term for formula in request.formulas for term in formula.random]
        copied = [name for formula in request.formulas for name in formula.copies]
        terms += [term for name in copied for term in every if name.endswith(term_name(term))]
        calls = [call for term in terms for call in term.calls]
        used = [column_of(call.argument) for call in calls if is_of_areas(call)]
        if request.table == main_table or _is_on(first, columns[request.table]):
            used.append(first.column)
        own = maps[str(used[0])] if used else None
        if own is not None and not own.graph.ids.equals(first.graph.ids):
            own = own._replace(dim=dimensions.name(str(own.column), "map", own.graph.ids))
        found.append(own)
    return found


def _is_on(areas: Areas, columns: Columns) -> bool:
    """A further table may have an unrelated column of the map's name."""
    if areas.column not in columns.names or columns.blanks(areas.column, areas.graph.ids).any():
        return False
    return bool((columns.codes(areas.column, areas.graph.ids) < areas.graph.n_nodes).all())
