"""The numbers in a table's columns, however they were stored."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lattice._messages import listing, quote
from pymc_lattice.lattice.numerals import parse_numerals

_MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "none", "null")
_SHOWN = 5
_PLAIN = "Write plain numbers, without units or thousands separators."


def as_table(data: Any) -> pd.DataFrame:
    """A DataFrame from one, or from a mapping of names to columns."""
    if isinstance(data, Mapping):
        return pd.DataFrame(data)
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"data must be a pandas DataFrame or a dict of columns, not a {type(data).__name__}."
        )
    return data


def as_names(names: Any) -> list[Hashable]:
    """One column's name, or several, as a list."""
    return list(names) if pd.api.types.is_list_like(names) else [names]


def is_blank(cell: Any) -> bool:
    """Whether a cell is empty, or holds a usual word for that."""
    return pd.isna(cell) is True or str(cell).strip().lower() in _MISSING


class Columns:
    """Reads the columns of `table`. Errors name a row by its entry in `labels`."""

    def __init__(self, table: pd.DataFrame, labels: pd.Index) -> None:
        self._table, self._labels = table, labels

    def cells(self, name: Any) -> pd.Series:
        """A column as it is stored."""
        if not pd.api.types.is_hashable(name):
            raise TypeError(f"Give the name of a column of data, not a {type(name).__name__}.")
        names = list(self._table.columns)
        if names.count(name) > 1:
            raise ValueError(f"Several columns are called {name!r}. Rename all but one.")
        if name not in names:
            raise ValueError(f"There is no column {name!r}. Choose one of {listing(names, 30)}.")
        return self._table[name]

    def numbers(self, name: Any, remedy: str, skip: Any = False) -> NDArray[np.float64]:
        """A column as finite floats, with NaN where it is empty. `remedy` is for other text.

        The rows to `skip` are taken as empty.
        """
        cells = self.cells(name)
        if cells.dtype.kind in "biuf":
            values = np.where(skip, np.nan, cells.to_numpy(dtype=float, na_value=np.nan))
        else:
            values = self._parse(name, remedy, skip)
        self.refuse(name, np.isinf(values), "infinite values", "Correct them.")
        return values

    def counts(self, name: Any, skip: Any = False) -> NDArray[np.float64]:
        """A column of whole numbers from 0, with NaN where it is empty."""
        values = self.numbers(name, _PLAIN, skip)
        self.refuse(
            name,
            values < 0,
            "negative counts",
            "If they are a code for unknown, make them NaN. If for suppressed counts, give their "
            "range, as in suppressed={-1: (1, 9)}.",
        )
        self.require_whole(name, values, "Give numbers of cases, not rates or estimates.")
        return values.round()

    def exposures(self, name: Any, cases: NDArray[np.float64]) -> NDArray[np.float64]:
        """A column of populations or expected counts that could have given `cases`."""
        values = self.numbers(name, _PLAIN)
        self.refuse(name, values < 0, "negative values", "An exposure must be 0 or more.")
        self.refuse(
            name,
            np.isnan(values) & ~np.isnan(cases),
            "no value in rows with a count",
            "Fill them in, or drop those rows; their areas are still predicted.",
        )
        self.refuse(
            name,
            (values == 0) & (cases > 0),
            "zero exposure in rows with cases",
            "No risk could give those cases. Correct the exposure, or drop those rows.",
        )
        return values

    def require_whole(self, name: Any, values: NDArray[np.float64], remedy: str) -> None:
        """Refuse values that are further from a whole number than rounding would put them."""
        whole = np.isclose(values, values.round(), rtol=1e-12, atol=1e-9, equal_nan=True)
        self.refuse(name, ~whole, "fractional counts", remedy)

    def refuse(self, name: Any, bad: NDArray[np.bool_], fault: str, remedy: str) -> None:
        """Raise an error that shows the `bad` cells of a column, if there are any."""
        if not bad.any():
            return
        rows, cells = np.flatnonzero(bad), self.cells(name)
        shown = ", ".join(
            f"{quote(cells.iloc[k])} at {quote(self._labels[k])}" for k in rows[:_SHOWN]
        )
        more = f" and {len(rows) - _SHOWN} more" if len(rows) > _SHOWN else ""
        raise ValueError(f"The column {name!r} has {fault}: {shown}{more}. {remedy}")

    def _parse(self, name: Any, remedy: str, skip: Any) -> NDArray[np.float64]:
        cells = self.cells(name).astype(object)
        values = np.full(len(cells), np.nan)
        is_number = np.array([isinstance(c, int | float | np.number | np.bool_) for c in cells])
        values[is_number] = cells[is_number].astype(float)
        texts = np.array([str(cell).strip() for cell in cells], dtype=object)
        is_empty = np.array([is_blank(cell) for cell in cells], dtype=bool) | skip
        values[is_empty] = np.nan
        is_text = ~is_number & ~is_empty
        in_doubt = np.zeros(len(cells), dtype=bool)
        values[is_text], in_doubt[is_text] = parse_numerals(texts[is_text].tolist(), None)
        self.refuse(name, is_text & np.isnan(values), "cells that are not numbers", remedy)
        self.refuse(
            name,
            in_doubt,
            "ambiguous numbers",
            "The mark may separate decimals or thousands. Say which when you read the table, "
            "as in pd.read_csv(..., thousands=',') or decimal=','. In a column that also holds "
            "text, remove the separators with .str.replace.",
        )
        return values
