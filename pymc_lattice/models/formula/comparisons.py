"""Comparisons of a column with a value that is written in the formula."""

import ast
from typing import Any

import pandas as pd

from pymc_lattice._messages import listing, quote
from pymc_lattice.lattice.ids import as_labels
from pymc_lattice.models.tables.levels import find_levels
from pymc_lattice.models.tables.spelling import did_you_mean

_METHODS, _FUNCTIONS = ("eq", "ne", "isin"), ("np.equal", "np.not_equal", "np.isin")


def sides_compared(node: ast.AST) -> list[tuple[ast.expr, ast.expr]]:
    """If the node tests for equality: what may be the column, beside what may be the value."""
    if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
        return [(node.left, node.comparators[0]), (node.comparators[0], node.left)]
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute):
        given = [*node.args, *(word.value for word in node.keywords)]
        if len(given) > 1 and ast.unparse(node.func) in _FUNCTIONS:
            return [(given[0], given[1]), (given[1], given[0])]
        if given and node.func.attr in _METHODS:
            return [(node.func.value, given[0])]
    return []


def as_stored(value: Any, levels: pd.Index | None, text: str) -> Any:
    """A value, or each of a list, in the form that a column has. One of numbers has no `levels`."""
    if pd.api.types.is_list_like(value):
        return [as_stored(x, levels, text) for x in value]
    if levels is None:
        try:
            return float(value)
        except (TypeError, ValueError):
            raise ValueError(
                f"{text} compares numbers with {quote(value)}, which none can equal. Give a number."
            ) from None
    position = -1 if pd.isna(value) else find_levels(levels, as_labels([value]))[0]
    if position < 0:
        raise ValueError(
            f"In {text}, no row can match {quote(value)}: the levels are {listing(levels, 10)}. "
            f"{did_you_mean(value, levels)}If it is a level that this table lacks, list it among "
            "the column's categories with pd.Categorical."
        )
    return levels[position]
