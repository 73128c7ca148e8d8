"""The pieces of Python in a formula: which columns they use, and the calls that they make."""

import ast
import builtins
from collections.abc import Collection, Iterator
from typing import Any

from formulaic.parser.types import Factor

from pymc_lattice._messages import listing
from pymc_lattice.models.formula import limits
from pymc_lattice.models.formula.comparisons import sides_compared
from pymc_lattice.models.formula.functions import FUNCTIONS
from pymc_lattice.models.formula.quoting import Hidden
from pymc_lattice.models.tables.spelling import did_you_mean

_MODULES = ("np", "contr")


class Code:
    """One factor of a formula, as Python's syntax `tree`. Nothing is evaluated.

    In the tree, a name that was written in backticks still has them.
    """

    def __init__(self, factor: Factor) -> None:
        self.text = factor.expr
        is_column = column_of(factor) is not None
        self.tree = ast.Name(f"`{self.text}`", ast.Load()) if is_column else _parse(self.text)

    @property
    def function(self) -> str | None:
        """The name of the function, if the whole factor is a call."""
        return called(self.tree)

    def arguments(self) -> tuple[list[Factor], dict[str, Factor]]:
        """The call's arguments by position and by name, each as a factor."""
        assert isinstance(self.tree, ast.Call)
        named = {str(word.arg): _factor(word.value) for word in self.tree.keywords}
        if len(named) < len(self.tree.keywords):
            raise ValueError(f"{self.text} has an option twice. Give each one value.")
        return list(map(_factor, self.tree.args)), named

    def constant(self) -> Any:
        """The value of a number, a text, True or False, or a list of them."""
        try:
            return ast.literal_eval(self.tree)
        except ValueError:
            raise ValueError(
                f"An option in a formula must be written out, as 12, True or [1, 2, 5] are, but "
                f"one is {self.text}. Put its value into the formula with an f-string."
            ) from None

    def columns(self, known: Collection[Any], terms: Collection[str] = ()) -> Iterator[tuple]:
        """Each use of a column, and whether it is one of levels. `terms` are for advice.

        A use of levels is as in ``C(column)`` or ``column == 'text'``.
        """
        of_levels = set()
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Call) and called(node) == "C":
                of_levels.update(node.args[:1])
            of_levels.update(own for own, other in sides_compared(node) if _is_text(other))
        for node, name in self.column_nodes(known, terms).items():
            yield name, node in of_levels

    def column_nodes(self, known: Collection[Any], terms: Collection[str] = ()) -> dict[Any, Any]:
        """The column that each node stands for, among those that stand for one."""
        nodes = list(ast.walk(self.tree))
        functions = {node.func for node in nodes if isinstance(node, ast.Call)}
        owners = {node.value for node in nodes if isinstance(node, ast.Attribute)}
        local = {node.arg for node in nodes if isinstance(node, ast.arg)} | {
            node.id
            for node in nodes
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        # As in x.astype(int)
        types = {x for node in nodes if isinstance(node, ast.Call) for x in _types_given(node)}
        found: dict[Any, Any] = {}
        for node in nodes:
            if isinstance(node, ast.Attribute) and (dotted := ast.unparse(node)) in known:
                raise ValueError(f"In {self.text}, put the column's name in backticks: `{dotted}`.")
            if isinstance(node, ast.Call) and called(node) == "Q" and node.args:
                found[node] = Code(_factor(node.args[0])).constant()
            if not isinstance(node, ast.Name) or node.id in local or node in types:
                continue
            if node in owners and node.id == "pd" and "pd" not in known:
                raise ValueError(
                    f"{self.text} uses pandas, which a formula does not see. Compute a column "
                    "first, or make bins with C(np.digitize(x, [20, 40]))."
                )
            if node in functions:
                self._require_function(node.id, terms)
            elif not (node in owners and node.id in _MODULES) and (
                node.id in known or node is self.tree or node.id not in FUNCTIONS
            ):
                found[node] = _name(node)
        return found

    def _require_function(self, name: str, terms: Collection[str]) -> None:
        if name in terms:
            raise ValueError(
                f"In {self.text}, {name}(...) is inside another expression. Write it as a term of "
                f"its own, as in y ~ x + {name}(...)."
            )
        if name not in FUNCTIONS and not hasattr(builtins, name):
            suggestion = did_you_mean(name.lower(), [*terms, *FUNCTIONS])
            raise ValueError(
                f"There is no term or function {name!r}, in {self.text}. {suggestion}"
                f"The terms are {listing(terms, 30)}. NumPy's functions are written as np.sin."
            )


def factor_of(source: str) -> Factor:
    """A piece of Python as a factor, which is spelt the same however the source was spaced."""
    return _factor(_parse(source))


def column_of(factor: Factor) -> str | None:
    """The name of the column, if the factor is no more than one."""
    return factor.expr if factor.eval_method is Factor.EvalMethod.LOOKUP else None


def called(node: ast.AST) -> str | None:
    """The name of the function, if the node calls one by a plain name."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _parse(source: str) -> ast.expr:
    hidden = Hidden(source, texts=False)
    tree = ast.parse(hidden.text, mode="eval").body
    level: list[ast.AST] = [tree]
    for _ in range(limits.MOST_OPERATIONS + 3):  # a call, a name and its context are three more
        for node in level:
            if isinstance(node, ast.Name):
                node.id = hidden.restore(node.id)
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        if not level:
            return tree
    raise limits.too_many_operations()


def _name(node: ast.Name) -> str:
    return node.id[1:-1] if node.id.startswith("`") else node.id


def _factor(node: ast.expr) -> Factor:
    if isinstance(node, ast.Name):
        return Factor(_name(node), eval_method="lookup")
    return Factor(ast.unparse(node), eval_method="python")


def _is_text(node: ast.AST) -> bool:
    if isinstance(node, ast.List | ast.Tuple | ast.Set):
        return any(map(_is_text, node.elts))
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _types_given(call: ast.Call) -> list[ast.expr]:
    return call.args if isinstance(call.func, ast.Attribute) and call.func.attr == "astype" else []
