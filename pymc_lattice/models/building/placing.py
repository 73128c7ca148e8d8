"""What a formula and its table say of each row's place and time, for the checks of the fit."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from pymc_lattice.diagnostics.rows.layers import MOST_OUTCOMES, ORDERED_KINDS, Layers
from pymc_lattice.diagnostics.rows.placement import Placement
from pymc_lattice.diagnostics.rows.source_table import SourceTable
from pymc_lattice.models.design import Design
from pymc_lattice.models.effects.areas import Spatial
from pymc_lattice.models.effects.base import Effect, Planar
from pymc_lattice.models.effects.groups import Independent
from pymc_lattice.models.effects.series import Series
from pymc_lattice.models.tables.columns import Columns, Mask

_FEWEST_ROWS_IN_A_PERIOD, _LEAST_SHARE_OF_CELLS, _MOST_OF_A_KIND = 8, 0.7, 3
# Of the rows, in cells of the usual size.
_LEAST_SHARE_EVEN = 0.9
_KINDS_OF_IDS = ("integer", "string", "categorical")


def placement_of(design: Design, columns: Columns, area: np.ndarray, counted: Mask) -> Placement:
    """That of the `counted` rows. `area` is each row's site."""
    effects = [effect for term in design.terms for effect in term.effects]
    series = {
        x.column: x.quantity.values(columns, counted) for x in effects if isinstance(x, Series)
    }
    labelled = [x.column for x in effects if isinstance(x, Series) and not x.quantity.is_number]
    surface = next((x for x in effects if isinstance(x, Planar)), None)
    axes = [x.values(columns, counted) for x in surface.quantities] if surface else []
    if not (surface or design.areas) and len(series) == 2 and _is_a_grid(pd.DataFrame(series)):
        axes = list(series.values())
    points = np.column_stack(axes)[counted] if axes else None
    is_alone = not (axes or design.areas)
    layers = {
        name: columns.cells(name) if name in labelled else pd.Series(values)
        for name, values in series.items()
        if is_alone or counted.sum() >= _FEWEST_ROWS_IN_A_PERIOD * len(np.unique(values[counted]))
    }
    for term in design.terms:
        if any(isinstance(x, Spatial | Planar) for x in term.effects):
            groups = (x for x in term.effects if isinstance(x, Independent) and x.areas is None)
            layers |= {x.column: columns.cells(x.column) for x in groups}
    sites = area if design.areas else None if axes else _finest_groups(effects, columns, counted)
    places = pd.MultiIndex.from_arrays(axes).factorize()[0] if sites is None and axes else sites
    if places is not None:
        layers |= {k: x for k, x in _crossed_with(places, columns) if k not in layers}
    found = {name: Layers.of(name, values[counted]) for name, values in layers.items()}
    found = {
        name: own for name, own in found.items() if len(own.labels) > 1 and own.codes.min() >= 0
    }
    periods = [
        name
        for name, own in found.items()
        if len(own.labels) > (2 if own.is_ordered else MOST_OUTCOMES)
    ]

    def likeness_to_time(name: str) -> tuple[bool, bool, int]:
        own = found[name]
        return own.are_dates, name in series or own.are_evenly_spaced, len(own.labels)

    periods.sort(key=likeness_to_time, reverse=True)
    ids = [] if design.areas else [x.copy() for x in _distinct_columns(columns) if _may_be_ids(x)]
    return Placement(
        lattice=design.areas.graph if design.areas else None,
        sites=None if sites is None else sites[counted],
        points=points,
        periods=[found[name] for name in periods][:_MOST_OF_A_KIND],
        outcomes=[own for name, own in found.items() if name not in periods][:_MOST_OF_A_KIND],
        table=SourceTable(pd.Series(counted, columns.table.index), True, ids),
    )


def _finest_groups(effects: Sequence[Effect], columns: Columns, counted: Mask) -> np.ndarray | None:
    """Without a map, they are the sites of a panel. An effect for each row is no such group."""
    codes = [
        pd.factorize(columns.cells(x.column))[0] for x in effects if isinstance(x, Independent)
    ]
    repeated = [x for x in codes if 2 * len(np.unique(x[counted])) <= counted.sum()]
    return max(repeated, key=np.max, default=None)


def _is_a_grid(places: pd.DataFrame) -> bool:
    """As the rows and columns of a field trial are."""
    places = places.dropna()
    is_full = len(places) >= _LEAST_SHARE_OF_CELLS * places.nunique().prod()
    return bool(is_full and not places.duplicated().any())


def _distinct_columns(columns: Columns) -> Iterator[pd.Series]:
    names = pd.Index(columns.names, tupleize_cols=False)
    return map(columns.cells, names[~names.duplicated(keep=False)])


def _may_be_ids(values: pd.Series) -> bool:
    return pd.api.types.infer_dtype(values) in _KINDS_OF_IDS and not values.hasnans


def _crossed_with(sites: np.ndarray, columns: Columns) -> Iterator[tuple[str, pd.Series]]:
    """The columns whose values recur evenly at most sites, as years do and results do not."""
    counts = np.bincount(sites + 1)
    n_sites, fullest = np.count_nonzero(counts), sites + 1 == counts.argmax()
    if len(sites) < 2 * n_sites or n_sites < _FEWEST_ROWS_IN_A_PERIOD:
        return
    for values in _distinct_columns(columns):
        kind = pd.api.types.infer_dtype(values[fullest])
        if kind not in (*ORDERED_KINDS, *_KINDS_OF_IDS) or values[fullest].nunique() < 2:
            continue
        codes, labels = pd.factorize(values)
        if _LEAST_SHARE_OF_CELLS * n_sites * len(labels) <= len(sites):
            sizes = np.unique((sites + 1) * (len(labels) + 1) + codes, return_counts=True)[1]
            is_even = np.bincount(sizes, sizes).max() >= _LEAST_SHARE_EVEN * len(sites)
            if is_even and len(sizes) >= _LEAST_SHARE_OF_CELLS * n_sites * len(labels):
                yield str(values.name), values
