"""Multiplies out the operators of a formula. What they would drop in silence is refused."""

import itertools
from collections import deque
from collections.abc import Iterable
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term, Token

from pymc_lattice.models.formula import limits
from pymc_lattice.models.formula.code import Code, column_of, factor_of
from pymc_lattice.models.formula.quoting import Hidden

EXAMPLE = "'cases ~ offset(log(expected)) + smoking + bym2(county)'"
INTERCEPT = Term([Factor("1", eval_method="literal")])

#: Without repeats, in the order in which they were written.
Terms = dict[Term, None]


class Nested(Term):
    """The product in ``a/b``, which stands for ``a + a:b``. Its `origin` is a."""


def expand(formula: str) -> tuple[Factor, list[Term]]:
    """The response, and the terms in order of their degree."""
    hidden = Hidden(formula, texts=True)
    limits.require_shallow(hidden.text)
    try:
        tree = DefaultFormulaParser().get_ast(hidden.text)
        if _symbol(tree) != "~" or len(tree.args) != 2 or _symbol(tree.args[1]) == "|":  # type: ignore
            raise ValueError(f"A formula has one response, a ~, and then terms, as in {EXAMPLE}.")
        left, right = tree.args  # type: ignore[union-attr]
        if not isinstance(left, Token) or left.kind is Token.Kind.VALUE:
            raise ValueError(
                f"The formula {formula!r} needs one response before the ~. Put arithmetic in "
                "I(...). For a binomial, name the column of trials in trials=."
            )
        expansion = _Expansion(hidden)
        return expansion.factor(left), sorted(expansion.of(right), key=lambda term: term.degree)
    except (RecursionError, MemoryError):  # which is how Python's parser says "too deep"
        raise limits.too_many_operations() from None
    except (FormulaicError, SyntaxError) as error:
        reason = hidden.restore(str(error).splitlines()[0])
        advice = " For (1 | group), write iid(group)." if "|" in formula else ""
        if isinstance(error, SyntaxError):
            reason = "what is in its brackets must be Python."
            advice = (
                " Put a name such as `pm2.5` or `class` in backticks and a chain of methods in "
                "I(...), and write iid(a):iid(b) for pairs."
            )
        raise ValueError(f"The formula {formula!r} cannot be read: {reason}{advice}") from None


class _Expansion:
    def __init__(self, hidden: Hidden) -> None:
        self._hidden, self._factors = hidden, {x.expr: x for x in INTERCEPT.factors}

    def of(self, tree: ASTNode | Token) -> Terms:
        # Without recursion, since a long sum is a deep tree.
        nodes = [tree]
        for node in nodes:
            nodes += _operands(node)
        outermost, node = set(), tree
        while _symbol(node) in ("+", "-"):
            outermost.add(id(node))
            node = _operands(node)[0]
        done: deque[Terms] = deque()
        for node in reversed(nodes):
            operands = [done.popleft() for _ in _operands(node)][::-1]
            done.append(self._apply(node, operands, id(node) in outermost))
        return done.pop()

    def factor(self, token: Token) -> Factor:
        source = self._hidden.restore(token.token)
        if token.kind is Token.Kind.VALUE or source.lstrip("rR")[:1] in ("'", '"'):
            raise ValueError(
                f"The formula has {source} among its terms. Put arithmetic in I(...), as in "
                "I(x / 100), and a column's name in `backticks`."
            )
        is_plain = token.kind is Token.Kind.NAME and source == token.token
        factor = Factor(source, eval_method="lookup") if is_plain else factor_of(source)
        if self._factors.setdefault(factor.expr, factor).eval_method is not factor.eval_method:
            raise ValueError(f"The column `{factor.expr}` has the name of another term. Rename it.")
        return factor

    def _apply(self, node: Any, operands: list[Terms], is_outermost: bool) -> Terms:
        if isinstance(node, Token):
            return {INTERCEPT if node.token == "1" else Term([self.factor(node)]): None}
        if not operands:
            raise ValueError("A formula has no '.' for all other columns. Join their names by +.")
        symbol = _symbol(node)
        if symbol in ("**", "^"):
            return _power(operands[0], node.args[1])
        left, right = operands if len(operands) == 2 else ({}, operands[0])
        if symbol == "+":
            return _sum(left, right)
        if symbol == "-":
            return _difference(left, right, is_outermost)
        _require_other_factors(left, right)
        if symbol == "*":
            return _few(itertools.chain(left, right, _products(left, right)))
        if symbol == ":":
            return _few(_products(left, right))
        outer, inner = (left, right) if symbol == "/" else (right, left)
        common = _product(*outer)
        nested = [_product(common, x) for x in inner]
        return _few([*outer, *(Nested(x.factors, common) if symbol == "/" else x for x in nested)])


def _symbol(node: Any) -> str | None:
    return node.operator.symbol if isinstance(node, ASTNode) else None


def _operands(node: Any) -> list[Any]:
    """Those that are terms, which an exponent is not."""
    arguments = list(node.args) if isinstance(node, ASTNode) else []
    return arguments[:1] if _symbol(node) in ("**", "^") else arguments


def _sum(left: Terms, right: Terms) -> Terms:
    for term in right:
        if term in left and _is_offset(term):
            raise ValueError(f"The formula has {term} twice. Give it once, or multiply inside it.")
    left.update(right)
    limits.require_few_terms(len(left))
    return left


def _difference(left: Terms, right: Terms, is_outermost: bool) -> Terms:
    for term in right:
        if term in left:
            del left[term]
        elif _is_offset(term):
            raise ValueError(
                f"A minus sign removes a term, so - {term} subtracts nothing. Put the sign inside, "
                "as in + offset(-log(effort))."
            )
        elif term != INTERCEPT:
            raise ValueError(
                f"A minus sign removes a term, but there is no {term} before it. Leave it out; for "
                "a difference of two columns, write I(a - b)."
            )
        elif not is_outermost:
            raise ValueError(
                "A 0 or a - 1 inside brackets or a product removes no intercept. Start the terms "
                "with 0 +, or put arithmetic in I(...), as in I(x - 1)."
            )
    return left


def _power(base: Terms, exponent: Any) -> Terms:
    written = exponent.token if isinstance(exponent, Token) else ""
    terms = [term for term in base if term != INTERCEPT]
    if len(terms) < 2 or not written.isdecimal() or float(written) < 1:
        raise ValueError(
            "Outside I(...), ** and ^ make the products of different terms, as in (a + b + c)**2. "
            f"For a power of {_shown(terms[0]) if terms else 'x'}, write it as in I(x**2)."
        )
    power = base
    for _ in range(int(min(float(written), len(base))) - 1):
        power, lower = _few(_products(power, base)), power
        if len(power) == len(lower):
            break
    return power


def _require_other_factors(left: Terms, right: Terms) -> None:
    own, other = ({x for term in side for x in term.factors} for side in (left, right))
    if min(len(left), len(right)) == 1 and (shared := own & other - set(INTERCEPT.factors)):
        name = _shown(Term([min(shared)]))
        raise ValueError(
            f"In a formula, {name} times itself is only {name}. Write a square as I({name}**2)."
        )


def _products(left: Terms, right: Terms) -> Iterable[Term]:
    return itertools.starmap(_product, itertools.product(left, right))


def _product(*terms: Term) -> Term:
    return Term([x for term in terms if term.degree for x in term.factors] or INTERCEPT.factors)


def _few(terms: Iterable[Term]) -> Terms:
    distinct: Terms = {}
    for term in terms:
        distinct[term] = None
        limits.require_few_terms(len(distinct))
    return distinct


def _is_offset(term: Term) -> bool:
    return Code(term.factors[0]).function == "offset"


def _shown(term: Term) -> str:
    column = column_of(term.factors[0]) if term.degree == 1 else None
    return f"`{column}`" if column and not column.isidentifier() else str(term)
