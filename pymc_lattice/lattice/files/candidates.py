"""The pairings of a table's columns that might be the ends of its edges."""

from collections import defaultdict
from itertools import combinations

import numpy as np
import pandas as pd

from pymc_lattice.lattice.files.column_names import plain
from pymc_lattice.lattice.files.links import Options
from pymc_lattice.lattice.files.pairing import MISSING, Pairing
from pymc_lattice.lattice.files.table import Table

# The work grows with the square of the number of columns compared.
_MOST_COLUMNS = 24


def candidates(table: Table, options: Options) -> list[Pairing]:
    """Each pair of columns, and each column of sites with a group of columns of neighbours."""
    columns = _free_columns(table, options)
    series = _series(table, columns)
    grouped = {k for group in series for k in group}
    single = sorted(set(columns) - grouped, key=lambda k: (not table.names[k].is_familiar, k))
    single = sorted(single[:_MOST_COLUMNS])
    # Two full columns named neighbour1 and neighbour2 may be the ends themselves.
    twins = [group for group in series if len(group) == 2 and not _has_gaps(table, *group)]
    found = [_oriented(table, a, b, options) for a, b in [*combinations(single, 2), *twins]]
    for site in filter(table.is_unique, single if len(columns) > 2 else ()):
        for group in series or _groups_within(table, site, columns):
            ends = Pairing(table, site, group, options)
            is_doubtful = table.labels_rows(site) and (group in twins or not series)
            if (series or ends.is_sound) and (ends.is_mirrored or not is_doubtful):
                found.append(ends)
    return found


def _free_columns(table: Table, options: Options) -> list[int]:
    """The columns that the header does not give another job."""
    weights = plain(options.weights) if isinstance(options.weights, str) else None
    columns = [
        k
        for k, name in enumerate(table.names)
        if not name.is_weight and "".join(name.words) != weights
    ]
    kept = [k for k in columns if not (table.names[k].is_size and table.is_numeric(k))]
    return kept if len(kept) > 1 else columns


def _series(table: Table, columns: list[int]) -> list[tuple[int, ...]]:
    """Columns named neighbour1, neighbour2 and so on, or that run on from one named neighbours."""
    series, last = defaultdict(list), len(table.header) - 1
    for k in columns:
        runs_on = k > last >= 0 and table.names[last].is_plural
        series[table.names[last if runs_on else k].series].append(k)
    return [tuple(group) for stem, group in series.items() if stem and len(group) > 1]


def _groups_within(table: Table, site: int, columns: list[int]) -> list[tuple[int, ...]]:
    """All the columns whose cells are among the sites, but for one kind of filler."""
    _, owners, codes = table.filled
    is_stranger = ~np.isin(codes, table.values(site))
    kinds = pd.unique(owners[is_stranger] * len(table.texts) + codes[is_stranger])
    n_kinds = np.bincount(kinds // len(table.texts), minlength=table.width)
    n_sites = np.bincount(owners[~is_stranger], minlength=table.width)
    others = [k for k in columns if k != site and not table.labels_rows(k)]
    inside = tuple(k for k in others if n_kinds[k] <= 1 and n_sites[k])
    # The first of them may count the rest.
    return [group for group in (inside, inside[1:]) if len(group) > 1]


def _oriented(table: Table, a: int, b: int, options: Options) -> Pairing:
    """Two columns in the order that their names or their contents give, or else as they stand."""
    first, second = table.names[a], table.names[b]
    if first.is_second_end != second.is_second_end:
        is_turned = first.is_second_end
    else:
        is_gapped = table.width > 2 and _has_gaps(table, a) and not _has_gaps(table, b)
        is_turned = second.is_twin_of(first) or (is_gapped and table.is_unique(b))
    a, b = (b, a) if is_turned else (a, b)
    ends = Pairing(table, a, (b,), options)
    if not ends.is_list and ends.overlap < 1 and table.is_unique(b):
        turned = Pairing(table, b, (a,), options)
        return turned if turned.is_list or (turned.doubt and not ends.n_shared) else ends
    return ends


def _has_gaps(table: Table, *columns: int) -> bool:
    return any({"", *MISSING} & {*table.texts[pd.unique(table.column(k))]} for k in columns)
