"""The numbers in a table's columns, however they were stored."""

from collections.abc import Hashable, Iterable, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_lattice._messages import listing, quote
from pymc_lattice.lattice.ids import as_labels
from pymc_lattice.lattice.numerals import is_numeral, parse_numerals
from pymc_lattice.lattice.raster_axes import compass_dims, latitudes
from pymc_lattice.lattice.rasters import with_decoded_variables
from pymc_lattice.models.tables.levels import find_levels
from pymc_lattice.models.tables.spelling import did_you_mean

Mask = NDArray[np.bool_]

_MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "none", "null")
#: What programs print for a gap, and nobody calls a category.
_PRINTED_GAPS = ("", "#N/A", "<NA>", "NaN", "nan")
_SHOWN, _FEW_LEVELS = 5, 10
_NA_AS_LEVEL = (
    " If a word such as NA is a level, read the table with keep_default_na=False and convert the "
    "column with .astype('category')."
)
_PLAIN = "Write plain numbers, without units or thousands separators."


def as_table(data: Any) -> pd.DataFrame:
    """A DataFrame from one, from a mapping of names to columns, or from an xarray Dataset."""
    if isinstance(data, xr.Dataset):
        data = _cells_as_rows(data)
    table = pd.DataFrame(data) if isinstance(data, Mapping) else data
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            "data must be a pandas DataFrame, a dict of columns or an xarray Dataset, not a "
            f"{type(data).__name__}." + " Convert it with .to_pandas()." * _converts(data)
        )
    if len(table) == 0:
        raise ValueError("The table has no rows.")
    return table


def _converts(data: Any) -> bool:
    return hasattr(data, "to_pandas") and hasattr(data, "columns")


def _cells_as_rows(data: xr.Dataset) -> pd.DataFrame:
    # A variable that lacks a dimension would be repeated along it, and a response counted twice.
    if short := [name for name, x in data.items() if 0 < x.ndim < len(data.sizes)]:
        raise ValueError(
            f"In the Dataset, {listing(short)} do not have all the dimensions "
            f"{listing(data.sizes)}, so it is not clear what a row is. Choose the variables of the "
            "formula, and pass data[names].to_dataframe()."
        )
    table = with_decoded_variables(data).to_dataframe()
    # The rows lose the reference system, which alone may tell that y is a latitude.
    raster: Any = data.set_coords([name for name, x in data.items() if not x.ndim])
    if (dims := compass_dims(raster)) and latitudes(raster) is not None:
        table.attrs["latitude"] = dims[0]
    return table


def as_names(names: Any) -> list[Hashable]:
    """One column's name, or several, as a list."""
    return list(names) if pd.api.types.is_list_like(names) else [names]


def is_blank(cell: Any) -> bool:
    """Whether a cell is empty, or holds a usual word for that."""
    return pd.isna(cell) is True or str(cell).strip().lower() in _MISSING


class Columns:
    """Reads the columns of `table`. Errors name a row by its entry in `labels`."""

    def __init__(self, table: pd.DataFrame, labels: pd.Index) -> None:
        self.table, self.labels = table, labels

    @property
    def names(self) -> list[Hashable]:
        """The columns, and then the named levels of the index."""
        index = [name for name in self.table.index.names if name is not None]
        return [*self.table.columns, *(name for name in index if name not in self.table.columns)]

    def take(self, rows: NDArray[np.intp]) -> "Columns":
        """These rows, which are in order."""
        is_all = len(rows) == len(self.labels)
        return self if is_all else Columns(self.table.iloc[rows], self.labels[rows])

    def cells(self, name: Any) -> pd.Series:
        """A column as it is stored."""
        if not pd.api.types.is_hashable(name):
            raise TypeError(f"Give the name of a column of data, not a {type(name).__name__}.")
        names = self.names
        if names.count(name) > 1:
            raise ValueError(f"Several columns are called {name!r}. Rename all but one.")
        if name not in names:
            # A formula can only spell a name such as 2020 as text.
            if len(alike := [x for x in names if str(x) == name]) == 1:
                return self.cells(alike[0])
            raise ValueError(
                f"There is no column {name!r}. {did_you_mean(name, names)}"
                f"Choose one of {listing(names, 30)}."
            )
        is_column = name in self.table.columns
        cells = self.table[name] if is_column else self.table.index.get_level_values(name)
        if isinstance(cells.dtype, pd.ArrowDtype) and cells.dtype.kind not in "iu":
            return cells.array.__arrow_array__().to_pandas().set_axis(self.table.index).rename(name)
        return cells if is_column else cells.to_series()

    def blanks(self, name: Any, levels: pd.Index | None = None) -> Mask:
        """Which cells of a column are empty. None of the known `levels` is.

        Among other words, None is a level. So is a word such as NA in a categorical column.
        """
        cells = self.cells(name)
        if cells.dtype.name == "geometry":
            return cells.array.isna() | cells.array.is_empty
        if cells.dtype.kind != "O":
            return cells.isna().to_numpy()
        codes, distinct = pd.factorize(cells)
        is_empty = np.array([is_blank(cell) for cell in distinct], dtype=bool)
        are_words = not all(is_numeral(str(cell).strip()) for cell in distinct[~is_empty])
        is_declared = isinstance(cells.dtype, pd.CategoricalDtype)
        known = set() if levels is None or not is_empty.any() else {str(x).strip() for x in levels}
        for k in np.flatnonzero(is_empty):
            text = str(distinct[k]).strip()
            is_word = text.lower() == "none" or (is_declared and text not in _PRINTED_GAPS)
            is_empty[k] = text not in known and not (are_words and is_word)
        return np.append(is_empty, True)[codes]

    def require_values(
        self, names: Iterable[Any], required: Mask, levels: pd.Index | None = None
    ) -> None:
        """Refuse an empty cell in the `required` rows of these columns."""
        for name in names:
            if (bad := self.blanks(name, levels) & required).any():
                remedy = "Fill them in, or drop those rows."
                if self.holds_categories(name):
                    remedy += _NA_AS_LEVEL
                self.refuse(name, bad, "no value in rows that need one", remedy)

    def require_clear_blanks(self, name: Any, formula: str) -> None:
        """Refuse a category such as NA where a gap is allowed too, unless `formula` names it."""
        cells = self.cells(name)
        if isinstance(cells.dtype, pd.CategoricalDtype):
            words = [x for x in cells.cat.categories if is_blank(x) and x.lower() != "none"]
            self.refuse(
                name,
                cells.isin([x for x in words if repr(x) not in formula]).to_numpy()
                & ~self.blanks(name),
                "a category that may stand for a missing value",
                "If it does, drop it with .cat.remove_categories. If not, rename it.",
            )

    def holds_categories(self, name: Any) -> bool:
        """Whether a column is categorical, holds bins or tuples, or is text without any number."""
        cells = self.cells(name)
        if cells.dtype.kind != "O" or isinstance(cells.dtype, pd.CategoricalDtype):
            return cells.dtype.kind == "O"
        filled = cells[~self.blanks(name)]
        distinct = pd.unique(filled)
        if len(distinct) and all(isinstance(cell, pd.Interval | tuple) for cell in distinct):
            return True
        is_text = [isinstance(cell, str) and not is_numeral(cell.strip()) for cell in distinct]
        # Text that differs in most rows is more likely numbers with a unit, such as 12%.
        return any(is_text) and all(is_text) and len(distinct) <= max(_FEW_LEVELS, len(filled) / 2)

    def codes(self, name: Any, levels: pd.Index) -> NDArray[np.intp]:
        """Each cell's position in `levels`. Other values are numbered on, and blanks are -1."""
        is_filled = ~self.blanks(name, levels)
        codes, values = np.full(len(is_filled), -1, np.intp), as_labels(self.cells(name)[is_filled])
        found = find_levels(levels, values) if len(values) else codes[:0]
        found[found < 0] = len(levels) + pd.factorize(values[found < 0])[0]
        codes[is_filled] = found
        return codes

    def levels(self, name: Any, rows: Mask) -> pd.Index:
        """The distinct values in these rows: in the order of any categories, or else sorted."""
        cells = self.cells(name)[rows & ~self.blanks(name)]
        try:
            levels = as_labels(pd.factorize(cells, sort=True)[1])
        except TypeError:
            levels = as_labels(pd.unique(cells))
        if (is_twin := pd.Index([str(x).strip() for x in levels]).duplicated(keep=False)).any():
            raise ValueError(
                f"The column {name!r} has one level in several forms: {listing(levels[is_twin])}. "
                "Make them alike, as with .astype(str).str.strip()."
            )
        return levels

    def possible_levels(self, name: Any) -> pd.Index:
        """The levels of all rows, and any other categories that the column declares."""
        cells = self.cells(name)
        if isinstance(cells.dtype, pd.CategoricalDtype):
            return as_labels(cells.cat.categories)
        return self.levels(name, np.ones(len(cells), bool))

    def numbers(self, name: Any, remedy: str, skip: Any = False) -> NDArray[np.float64]:
        """A column as finite floats, with NaN where it is empty. `remedy` is for other text.

        The rows to `skip` are taken as empty.
        """
        cells = self.cells(name)
        if cells.dtype.name == "geometry":
            raise ValueError(
                f"The column {name!r} holds shapes, not numbers. Put what you need in columns of "
                "its own, as in data.assign(x=data.centroid.x, y=data.centroid.y), and name those. "
                f"For a surface over points, write matern({name})."
            )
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

    def has_exposure(self, name: Any) -> Mask:
        """Where a column of populations or expected counts is above 0."""
        return self.numbers(name, _PLAIN) > 0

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
            f"{quote(cells.iloc[k])} at {quote(self.labels[k])}" for k in rows[:_SHOWN]
        )
        more = f" and {len(rows) - _SHOWN} more" if len(rows) > _SHOWN else ""
        raise ValueError(f"The column {name!r} has {fault}: {shown}{more}. {remedy}")

    def _parse(self, name: Any, remedy: str, skip: Any) -> NDArray[np.float64]:
        cells = self.cells(name).astype(object)
        values = np.full(len(cells), np.nan)
        is_number = np.array([isinstance(c, Real | Decimal | np.bool_) for c in cells])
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
