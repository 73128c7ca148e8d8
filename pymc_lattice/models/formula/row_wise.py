"""Whether an expression gives each row a value from that row alone."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_lattice.models.formula.functions import BASES, FUNCTIONS

#: Functions and methods that pair their arguments row by row, as NumPy's ufuncs do.
_IN_ALL = {"I", "abs", "as_number", "between", "clip", "eq", "ne", "round", "select", "where"}
#: Those that do so in their first argument, once any state is learnt.
_IN_FIRST = {
    *BASES,
    *("center", "scale", "standardize"),
    *("astype", "digitize", "interp", "isin", "map", "to_numpy"),
}
_BY_ROW = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple)


def uses_column(tree: ast.AST) -> bool:
    """Whether it has a name in backticks."""
    return any(isinstance(x, ast.Name) and x.id.startswith("`") for x in ast.walk(tree))


def is_row_wise(tree: ast.AST) -> bool:
    """Whether each column passes only through operations that are known to keep rows apart."""
    if isinstance(tree, ast.Name) or not uses_column(tree):
        return True
    if isinstance(tree, _BY_ROW) and not isinstance(getattr(tree, "op", None), ast.MatMult):
        return all(map(is_row_wise, ast.iter_child_nodes(tree)))
    if isinstance(tree, ast.Attribute):
        return tree.attr == "values" and is_row_wise(tree.value)
    if not isinstance(tree, ast.Call):
        return False
    given, function = [*tree.args, *(word.value for word in tree.keywords)], None
    name = getattr(tree.func, "id", getattr(tree.func, "attr", ""))
    if isinstance(tree.func, ast.Name):
        function = FUNCTIONS.get(name)
    elif isinstance(tree.func, ast.Attribute) and uses_column(tree.func):
        given.insert(0, tree.func.value)
    elif ast.unparse(tree.func) == f"np.{name}":
        function = getattr(np, name, None)
    if name in _IN_ALL or (isinstance(function, np.ufunc) and function.signature is None):
        return all(map(is_row_wise, given))
    is_known = name in _IN_FIRST or (name == "apply" and isinstance(given[-1], ast.Lambda))
    return is_known and is_row_wise(given[0]) and not any(map(uses_column, given[1:]))


def as_rows(value: Any) -> np.ndarray:
    """A factor's values as a matrix, before any levels are coded."""
    value = getattr(value, "__wrapped__", value)
    rows = np.column_stack(list(value.values())) if isinstance(value, dict) else np.asarray(value)
    return rows.reshape(len(rows), -1)


def same_rows(rows: np.ndarray) -> Callable[[int, np.ndarray], bool]:
    """A test of whether a matrix is just row k of these, but for rounding."""
    is_real = rows.dtype.kind == "f"
    slack = 1e-9 * abs(np.nan_to_num(rows, posinf=0, neginf=0)).max(axis=0) if is_real else 0

    def is_same(k: int, alone: np.ndarray) -> bool:
        if alone.shape != rows[:1].shape:
            return False
        if (alone == rows[k]).all() or alone[0].astype(str).tolist() == list(map(str, rows[k])):
            return True
        return is_real and np.allclose(alone, rows[k], rtol=0, atol=slack, equal_nan=True)

    return is_same
