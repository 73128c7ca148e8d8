"""Joins arguments with a value for each observation to the rows that the user knows."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_lattice._messages import listing
from pymc_lattice.diagnostics.rows.observed import CannotCheck, ObservedModel
from pymc_lattice.lattice.alignment import holds_ids, rows_of_index
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.ids import is_default_index

_LEAST_SHARE_OF_CELLS = 0.9
_GIVE_AREAS = "Give the id of each observation's site in areas=."


class SourceTable(NamedTuple):
    """A formula's table, or the labelled values of a model written by hand."""

    #: Whether each row is observed, under the rows' labels.
    counted: pd.Series
    is_of_a_formula: bool = False
    #: Where the formula has no map, the columns that might name its sites.
    id_columns: Sequence[pd.Series] = ()
    #: Whether it has all of the user's columns, as that of a saved fit has not.
    is_whole: bool = True

    @classmethod
    def of(cls, observed: ObservedModel) -> "SourceTable":
        """For a model written by hand."""
        given = observed.as_given()
        labels = observed.coordinate(given.dims[0]) if given.ndim == 1 else None
        return cls(pd.Series(observed.seen.ravel(), labels))

    @property
    def labels(self) -> pd.Index:
        """Those of the observations."""
        return self.counted.index[self.counted.to_numpy()]

    def take(self, name: str, values: Any, variable: str) -> Any:
        """The observations' values. Labelled ones are joined by label, and may include gaps."""
        counted, labels = self.counted.to_numpy(), self.labels
        if isinstance(values, pd.Series | pd.DataFrame) and self._is_joined_by(values.index, name):
            return values.loc[labels]
        if len(values) not in (len(counted), len(labels)):
            raise ValueError(
                f"{variable!r} has {len(counted)} values, but {name}= has {len(values)} rows. "
                "Give one for each observation."
            )
        return values if len(values) == len(labels) else values[counted]

    def sites_in(self, lattice: Lattice) -> np.ndarray:
        """Of all rows of a formula without a map: by a column of ids, or else by the index."""
        found = {
            x.name: lattice.index(x)
            for x in (self.id_columns if lattice.has_ids else ())
            if _names_sites(x, lattice)
        }
        if len({rows.tobytes() for rows in found.values()}) > 1:
            raise CannotCheck(f"Each of {listing(found)} may name the sites. {_GIVE_AREAS}")
        if found:
            return next(iter(found.values()))
        if not self.is_whole:
            raise CannotCheck(
                f"No column of the saved fit names the sites. {_GIVE_AREAS} Or save the fit with "
                "that column in columns=."
            )
        if len(self.counted) != lattice.n_nodes:
            raise CannotCheck(
                f"The table has {len(self.counted)} rows, on a lattice of {lattice.n_nodes} sites. "
                + _GIVE_AREAS
            )
        try:
            return rows_of_index(lattice, self.counted.index, "The table's index")
        except GraphError:
            raise CannotCheck(
                f"The table's index does not say which site each row is. {_GIVE_AREAS}"
            ) from None

    def _is_joined_by(self, index: pd.Index, name: str) -> bool:
        own, labels = self.counted.index, self.labels
        if index.nlevels != own.nlevels or index.equals(own) or index.equals(labels):
            return False
        # Only in a formula's table are row numbers labels.
        if not self.is_of_a_formula and (is_default_index(index) or _only_count(own, index)):
            return False
        if not (labels.is_unique and index.is_unique and labels.isin(index).all()):
            return False
        if len(index) == len(own) and (is_default_index(index) or is_default_index(own)):
            raise ValueError(
                f"{name}= has the row numbers of the model's table in another order, and one of "
                "them may have been renumbered. Take it from that table, or pass an array in its "
                "order."
            )
        return True


def _only_count(coordinate: pd.Index, index: pd.Index) -> bool:
    is_a_run = coordinate.dtype.kind in "iu" and bool((np.diff(coordinate) == 1).all())
    return is_a_run and index.name is None


def _names_sites(column: pd.Series, lattice: Lattice) -> bool:
    """Numbers must also recur evenly, since a count or a percentage can lie among the ids."""
    counts = column.value_counts().loc[lambda counts: counts > 0]
    is_even = counts.max() * len(counts) * _LEAST_SHARE_OF_CELLS <= len(column)
    is_text = pd.api.types.infer_dtype(np.asarray(counts.index)) == "string"
    is_broad = 2 * len(counts) > lattice.n_nodes
    return bool(is_broad and (is_text or is_even) and holds_ids(lattice, counts.index))
