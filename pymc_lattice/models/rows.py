"""A table of counts, checked and matched to the areas of a graph."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lattice._messages import listing, warn
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.graph import Graph
from pymc_lattice.lattice.ids import column_or_index
from pymc_lattice.models.columns import Columns
from pymc_lattice.models.suppression import read_counts

_DUMMIES = "Code a category as 0/1 columns, with pd.get_dummies(..., drop_first=True)."


class Rows(NamedTuple):
    """Rows of the table: the position of each in it and in the graph, and its numbers.

    A count lies from `lower` to `upper`, which differ only if it was suppressed.
    """

    position: NDArray[np.intp]
    area: NDArray[np.intp]
    lower: NDArray[np.float64]
    upper: NDArray[np.float64]
    exposure: NDArray[np.float64]
    covariates: NDArray[np.float64]

    def where(self, keep: NDArray[np.bool_]) -> "Rows":
        """The rows to `keep`."""
        return Rows._make(part[keep] for part in self)

    def counted(self) -> "Rows":
        """The rows that say something about risk: those with a count and some exposure."""
        return self.where(~np.isnan(self.lower) & (self.exposure > 0))


class Profiles(NamedTuple):
    """The distinct covariate values within each area, and their shares of its exposure."""

    area: NDArray[np.intp]
    covariates: NDArray[np.float64]
    share: NDArray[np.float64]


def read_rows(
    table: pd.DataFrame,
    graph: Graph,
    *,
    ids: Any,
    cases: Hashable,
    suppressed: Any,
    exposure: Hashable,
    covariates: Sequence[Hashable],
    are_trials: bool,
) -> Rows:
    """Every row of `table`. If the exposures `are_trials`, they bound the counts."""
    if len(table) == 0:
        raise ValueError("The table has no rows.")
    labels = column_or_index(table, _id_column(table, graph) if ids is None else ids)
    area, columns = graph.index(labels), Columns(table, labels)
    lower, upper = read_counts(columns, cases, exposure, suppressed)
    exposures = columns.exposures(exposure, lower)
    if are_trials:
        columns.require_whole(exposure, exposures, "For person-years, use the Poisson likelihood.")
        exposures = exposures.round()
        columns.refuse(
            cases,
            lower > exposures,
            f"more cases than {exposure!r} has people",
            "Correct them; if one person can be several cases, use the Poisson likelihood.",
        )
        upper = np.minimum(upper, exposures)
    n = len(table)
    rows = Rows(np.arange(n), area, lower, upper, exposures, np.empty((n, len(covariates))))
    counted = np.isin(rows.position, rows.counted().position)
    if not counted.any():
        raise ValueError(f"No row has both a count in {cases!r} and some {exposure!r}.")
    for k, name in enumerate(covariates):
        rows.covariates[:, k] = _covariate(columns, name, counted)
    return rows


def area_profiles(rows: Rows, graph: Graph) -> Profiles:
    """What the risk of each area is averaged over, in the order of the areas."""
    n, mean = graph.n_nodes, rows.counted().covariates.mean(axis=0)
    if mean.size == 0:
        return Profiles(np.arange(n), np.empty((n, 0)), np.ones(n))
    rows = rows.where(~np.isnan(rows.covariates).any(axis=1))
    absent = np.setdiff1d(np.arange(n), rows.area)
    if absent.size:
        warn(
            f"The areas {listing(graph.ids[absent])} have no covariates, so their relative risk "
            "is predicted at the mean of the others'. To use their own, give each a row with its "
            "covariates and an empty count."
        )
    area = np.r_[rows.area, absent]
    values = np.r_[rows.covariates, np.tile(mean, (len(absent), 1))]
    weight = np.r_[np.nan_to_num(rows.exposure), np.zeros(len(absent))]
    weight[np.bincount(area, weight)[area] == 0] = 1
    distinct, profile = np.unique(np.c_[area, values], axis=0, return_inverse=True)
    share = np.bincount(profile.ravel(), weight / np.bincount(area, weight)[area])
    return Profiles(distinct[:, 0].astype(np.intp), distinct[:, 1:], share)


def _id_column(table: pd.DataFrame, graph: Graph) -> str | None:
    """The column that the graph's ids are named after, or None to use the index."""
    name, index = graph.ids.name, table.index
    if isinstance(name, str) and name in [*table.columns, *index.names]:
        return name
    # pandas numbers the rows of any table, and such numbers can match ids by accident.
    if index.name is None and index.dtype.kind in "iu" and not index.equals(graph.ids):
        raise GraphError(
            f"It is not clear which of the {graph.n_nodes} areas each of the {len(table)} rows "
            f"belongs to. Pass ids=, the column that holds ids such as {listing(graph.ids[:3])}; "
            "or ids=data.index if the index holds them; or ids=graph.ids if there is one row an "
            "area, in the graph's order."
        )
    return None


def _covariate(columns: Columns, name: Hashable, counted: NDArray[np.bool_]) -> NDArray[np.float64]:
    if isinstance(columns.cells(name).dtype, pd.CategoricalDtype):
        raise ValueError(f"The covariate {name!r} is categorical. {_DUMMIES}")
    values = columns.numbers(name, _DUMMIES)
    columns.refuse(
        name,
        np.isnan(values) & counted,
        "no value in rows with a count",
        "Fill them in, or drop those rows.",
    )
    if np.ptp(values[counted]) == 0:
        raise ValueError(
            f"The covariate {name!r} is the same in every row with a count. Leave it out: the "
            "model has an intercept."
        )
    return values
