"""Joins the columns that a copied term reads from several tables."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from pymc_lattice._messages import listing
from pymc_lattice.models.tables.columns import Columns

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


def stacked(tables: Sequence[Columns], names: Sequence[Any], *, with_shapes: bool) -> Columns:
    """One table after another. Any shapes let a mesh know its reference system."""
    cells = {name: _one_column(name, [own.cells(name) for own in tables]) for name in names}
    shapes = [x for own in tables if with_shapes for x in _shapes(own.table)[:1]]
    if len(systems := dict.fromkeys(x.array.crs for x in shapes)) > 1:
        raise ValueError(
            f"The tables that share a surface are in {listing(map(str, systems))}. Bring them to "
            "one reference system with .to_crs, and take their coordinates from that."
        )
    table = pd.DataFrame(cells)
    if len(shapes) == len(tables):
        table = pd.concat(shapes, ignore_index=True).to_frame(" ").join(table)
    labels = pd.Index([label for own in tables for label in own.labels], tupleize_cols=False)
    return Columns(table, labels)


def _shapes(table: pd.DataFrame) -> list[pd.Series]:
    return [x for _, x in table.items() if getattr(x.array, "crs", None) is not None]


def _one_column(name: Any, parts: list[pd.Series]) -> pd.Series:
    kinds = [pd.api.types.infer_dtype(x.dropna().astype(object)) for x in parts]
    if len({"number" if kind in _NUMBERS else kind for kind in kinds}) > 1:
        raise ValueError(
            f"A copied term reads {name!r}, whose cells are {listing(kinds)} in the different "
            "tables. Convert them to one type."
        )
    if ordered := [x.dtype for x in parts if getattr(x.dtype, "ordered", False)]:
        widest = max(ordered, key=lambda dtype: len(dtype.categories))
        places = [widest.categories.get_indexer(dtype.categories) for dtype in ordered]
        is_nested = all(pd.Index(x).is_monotonic_increasing for x in places)
        if not (is_nested and all(x.dropna().isin(widest.categories).all() for x in parts)):
            raise ValueError(
                f"A copied term reads {name!r}, whose ordered categories differ between the "
                "tables. Declare the same ones in each."
            )
        parts = [x.astype(object).astype(widest) for x in parts]
    return pd.concat(parts, ignore_index=True)
