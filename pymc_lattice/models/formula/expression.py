"""The value of one factor of a formula, in the fitted rows or in new ones."""

import ast
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from pymc_lattice.lattice.ids import as_labels
from pymc_lattice.models.formula.allowed_code import check_code
from pymc_lattice.models.formula.code import Code, called, column_of
from pymc_lattice.models.formula.comparisons import as_stored, sides_compared
from pymc_lattice.models.formula.functions import BASES, FUNCTIONS, require_sound_basis
from pymc_lattice.models.formula.row_wise import as_rows, is_row_wise, same_rows, uses_column

_ADVICE = {
    "'invert'": " For the opposite of a column, write column == 0.",
    "truth value": " Join conditions as in (a > 0) & (a < 5), and list levels in .isin([...]).",
    "Unordered Categoricals": " Levels have no order here: list them in .isin([...]).",
    "extend beyond": " A bs spline ends with its data: give it lower_bound and upper_bound.",
}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.FloorDiv, ast.Mod, ast.USub)


@contextmanager
def computing(text: str) -> Iterator[None]:
    """Any error inside becomes a refusal that names `text`."""
    try:
        with np.errstate(all="ignore"):
            yield
    except MemoryError:
        raise
    except Exception as error:  # A formula is Python, so it may raise anything.
        advice = "".join(x for sign, x in _ADVICE.items() if sign in str(error))
        raise ValueError(f"{text} cannot be computed from the table.{advice} {error}") from None


class Expression:
    """A function of one row. Whatever it needs of the others, it learns from the fitted `frame`.

    That is the state of a spline or of ``scale``, and any summary, such as ``x.median()``.
    `levels_of` gives all the levels that a column of categories could have.
    """

    def __init__(
        self, factor: Factor, frame: pd.DataFrame, levels_of: Callable[[Any], pd.Index]
    ) -> None:
        code = Code(factor)
        check_code(code, nodes := code.column_nodes(frame.columns))
        self._text, self._columns = code.text, list(dict.fromkeys(nodes.values()))
        self._is_column = column_of(factor) is not None
        learner = _Learner(code.text, nodes, frame, levels_of)
        self._tree, self._learnt = learner.visit(code.tree), learner.learnt
        self._checked: pd.DataFrame | None = None

    def values(self, frame: pd.DataFrame) -> Any:
        """What formulaic codes as columns. The frame's rows are numbered from 0."""
        if self._is_column:
            return frame[self._text]
        frame = frame[self._columns]
        with computing(self._text):
            value = _evaluate(self._tree, frame, self._learnt)
            if np.isscalar(value) or (isinstance(value, np.ndarray) and value.ndim == 0):
                return np.full(len(frame), value, float)
            rows = as_rows(value)
        if len(rows) != len(frame):
            raise ValueError(f"{self._text} must have one value for each row. Compute a column.")
        if not frame.equals(self._checked):
            self._require_each_row_alone(frame, rows)
        return pd.Series(value, dtype=object) if _is_plain_text(value) else value

    def _require_each_row_alone(self, frame: pd.DataFrame, rows: np.ndarray) -> None:
        if is_row_wise(self._tree):
            suspects = np.arange(len(frame))[:1]
        else:
            both = pd.concat([frame, pd.DataFrame(rows)], axis=1, ignore_index=True)
            suspects, self._checked = np.flatnonzero(~both.duplicated()), frame
        is_same = same_rows(rows)
        for k in suspects:
            try:
                with computing(self._text):
                    row = frame[k : k + 1].set_axis(range(1))
                    if is_same(k, as_rows(_evaluate(self._tree, row, self._learnt))):
                        continue
            except ValueError:
                pass
            self._checked = None
            raise ValueError(
                f"A row's value of {self._text} depends on the other rows or on their order, so "
                "new rows would get it wrong. Compute it as a column of the table first."
            )


class _Learner(ast.NodeTransformer):
    """Rewrites a tree from its leaves, with a name in `learnt` for each value to remember."""

    def __init__(
        self,
        text: str,
        columns: dict[Any, Any],
        frame: pd.DataFrame,
        levels_of: Callable[[Any], pd.Index],
    ) -> None:
        self._text, self._columns, self._levels_of = text, columns, levels_of
        self._frame = frame[list(dict.fromkeys(columns.values()))]
        self._by_id = {_id(name): name for name in columns.values()}
        self.learnt: dict[str, Any] = {}

    def visit(self, node: Any) -> Any:
        if node in self._columns:
            return ast.Name(_id(self._columns[node]), ast.Load())
        self.generic_visit(node)
        self._refuse_misleading(node)
        self._match_levels(node)
        if isinstance(node, ast.Call):
            self._prepare_call(node)
        if isinstance(node, ast.BinOp) and isinstance(node.op, _ARITHMETIC):
            node.left, node.right = _counting(node.left), _counting(node.right)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, _ARITHMETIC):
            node.operand = _counting(node.operand)
        is_product = isinstance(getattr(node, "op", None), ast.MatMult)
        may_summarise = is_product or isinstance(node, ast.Call | ast.Attribute | ast.Subscript)
        if may_summarise and uses_column(node) and self._is_summary(value := self._value(node)):
            return self._remembered(value)
        return node

    def _value(self, node: ast.expr) -> Any:
        """None if it has none by itself, as inside a lambda."""
        with computing(self._text):
            try:
                return _evaluate(node, self._frame, self.learnt)
            except NameError:
                return None

    def _is_summary(self, value: Any) -> bool:
        if type(value) in (np.ndarray, pd.Series, pd.Index, pd.Categorical, list, tuple):
            return getattr(value, "ndim", 1) == 0 or len(value) != len(self._frame)
        return isinstance(value, Number | str | np.generic)

    def _remembered(self, value: Any) -> ast.Name:
        name = f"learnt {len(self.learnt)}"
        self.learnt[name] = value
        return ast.Name(name, ast.Load())

    def _prepare_call(self, node: ast.Call) -> None:
        if (name := called(node)) in BASES:
            check = ast.Name("require_sound_basis", ast.Load())
            self._value(ast.Call(check, [ast.Constant(name), *node.args], node.keywords))
        function = None if uses_column(node.func) else self._value(node.func)
        if isinstance(function, np.ufunc) and len(node.args) > function.nin:
            raise ValueError(
                f"In {self._text}, {ast.unparse(node.func)} has too many arguments. For a log to "
                "another base, write log10(x), log2(x) or I(log(x) / log(5))."
            )
        if getattr(function, "__is_stateful_transform__", False):
            node.keywords.append(ast.keyword("_state", self._remembered({})))

    def _match_levels(self, node: Any) -> None:
        for own, other in sides_compared(node):
            if not uses_column(own) or uses_column(other):
                continue
            cells, value = self._value(own), self._value(other)
            if not isinstance(cells, pd.Series | np.ndarray) or value is None:
                continue
            if cells.dtype.kind in "biuf":
                levels = None
            elif isinstance(own, ast.Name):
                levels = self._levels_of(self._by_id[own.id])
            else:
                levels = as_labels(pd.Series(cells).dropna().unique())
            _replace(node, other, self._remembered(as_stored(value, levels, self._text)))

    def _refuse_misleading(self, node: Any) -> None:
        if isinstance(getattr(node, "op", None), ast.BitXor):
            sides = [self._value(node.left), self._value(node.right)]
            if any(np.asarray(x).dtype != bool for x in sides):
                raise ValueError(f"In {self._text}, ^ is not a power. Write one as x**2.")
        if isinstance(getattr(node, "op", None), ast.Pow) and not uses_column(node):
            base, exponent = self._value(node.left), self._value(node.right)
            if isinstance(base, int) and isinstance(exponent, int) and exponent > 0:
                with computing(self._text):
                    math.pow(base, exponent)  # overflows, where whole numbers would take hours
        if isinstance(node, ast.Compare):
            is_in = isinstance(node.ops[0], ast.In | ast.NotIn)
            is_is = isinstance(node.ops[0], ast.Is | ast.IsNot)
            sides = [node.left] * is_is + node.comparators * (is_in or is_is)
            if any(isinstance(self._value(x), pd.Series) for x in sides):
                raise ValueError(
                    f"In {self._text}, 'in' and 'is' ask about a whole column. For each row, use "
                    "== or .isin([...])."
                )


def _id(column: Any) -> str:
    """A name that no function has, so that a column may be called log."""
    return f"`{column}`"


def _evaluate(tree: ast.expr, frame: pd.DataFrame, learnt: dict[str, Any]) -> Any:
    names = FUNCTIONS | learnt | {_id(name): frame[name] for name in frame}
    names |= {"require_sound_basis": require_sound_basis, "as_number": _as_number}
    code = compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval")
    return eval(code, names)


def _counting(node: ast.expr) -> ast.expr:
    """An operand of arithmetic, in which NumPy would take True + True as True."""
    if isinstance(node, ast.Name | ast.Constant) or isinstance(getattr(node, "op", 0), _ARITHMETIC):
        return node
    return ast.Call(ast.Name("as_number", ast.Load()), [node], [])


def _as_number(value: Any) -> Any:
    return value.astype(float) if getattr(value, "dtype", None) == np.bool_ else value


def _replace(parent: ast.AST, old: ast.expr, new: ast.expr) -> None:
    for node in [parent, *getattr(parent, "keywords", ())]:
        for field, value in ast.iter_fields(node):
            if isinstance(value, list):
                value[:] = [new if x is old else x for x in value]
            elif value is old:
                setattr(node, field, new)


def _is_plain_text(value: Any) -> bool:
    return type(value) is np.ndarray and value.dtype.kind == "U"
