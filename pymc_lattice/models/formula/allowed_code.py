"""The part of Python that the formula of a saved fit may use.

Only listed names and attributes can be reached. None of them touches a file, imports anything, or
calls a method that is named by a text, as ``apply`` and ``agg`` do.
"""

import ast
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from pymc_lattice.models.formula.code import Code

_FUNCTIONS = """I C Q abs bs cc center cr cs exp exp2 exp10 hashed log log1p log2 log10 logit max
    min poly round scale sqrt standardize Diff Helmert Poly Sum Treatment bool float int str"""
_OF_NUMPY = """clip digitize e inf interp isin max mean median min nan percentile pi quantile round
    select std sum var where"""
_METHODS = """abs astype between cat clip codes contains endswith eq fillna ge gt isin isna le len
    lower lt map mask max mean median min ne notna quantile replace round startswith std str strip
    sum to_numpy upper values var where"""
_UFUNCS = [name for name, x in vars(np).items() if isinstance(x, np.ufunc)]
_MODULES = {
    "np": {*_OF_NUMPY.split(), *_UFUNCS},
    "contr": {"SAS", "custom", "diff", "helmert", "poly", "sum", "treatment"},
}
_SYNTAX = (
    *(ast.Constant, ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Subscript, ast.Slice, ast.Load),
    *(ast.Call, ast.BinOp, ast.UnaryOp, ast.Compare, ast.unaryop, ast.cmpop),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.BitAnd, ast.BitOr, ast.BitXor),
)
_IS_LIMITED = ContextVar("is_limited", default=False)


class CodeNotAllowed(ValueError):
    """A formula uses something that is not listed."""


@contextmanager
def only_allowed_code() -> Iterator[None]:
    """Inside, no other is evaluated."""
    token = _IS_LIMITED.set(True)
    try:
        yield
    finally:
        _IS_LIMITED.reset(token)


def check_code(code: Code, columns: Collection[ast.AST]) -> None:
    """Call this on the very tree that is to be evaluated, with its nodes that are columns."""
    nodes = list(ast.walk(code.tree)) if _IS_LIMITED.get() else []
    owners = {node.value for node in nodes if isinstance(node, ast.Attribute)}
    for node in nodes:
        if node not in columns and not _is_allowed(node, node in owners):
            raise CodeNotAllowed(
                f"{code.text} uses {ast.unparse(node) or type(node).__name__}, which the formula "
                "of a saved fit may not, since loading it must run no one's code."
            )


def _is_allowed(node: ast.AST, has_attribute: bool) -> bool:
    if isinstance(node, ast.Name):
        return node.id in (_MODULES if has_attribute else _FUNCTIONS.split())
    if isinstance(node, ast.Attribute):
        return node.attr in _MODULES.get(getattr(node.value, "id", ""), _METHODS.split())
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_")
    return isinstance(node, _SYNTAX)
