"""Sorts the terms of a formula into its response, fixed part, offsets and random terms."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

from formulaic.parser.types import Factor, Term

from pymc_lattice._messages import listing
from pymc_lattice.models.formula.code import Code, column_of
from pymc_lattice.models.formula.expansion import EXAMPLE, INTERCEPT, expand
from pymc_lattice.models.formula.limits import require_short

# What R's users write, and what it is here.
_FROM_R = {
    r"(as\.)?factor\(": "C(column)",
    r"relevel\(": "C(column, contr.treatment('level'))",
    r"ns\(": "cr(x, df=4, constraints='center')",
    r"(s|te)\(": "rw2(x)",
    r"f\(": "the model's name, as in bym2(area) or rw2(x)",
    r"cbind\(": "the successes alone, and name the column of trials in trials=",
    r"TRUE\b": "True",
    r"FALSE\b": "False",
}
_SIDES, _OF_TIMES = ("left", "right"), ("entry", "breaks")
_QUOTED = re.compile("`[^`]*`|'[^']*'|\"[^\"]*\"")


class Call(NamedTuple):
    """A random effect as it was written, such as ``rw2(age, knots=20)``."""

    kind: str
    arguments: list[Factor]
    options: dict[str, Any]
    text: str

    @property
    def argument(self) -> Factor:
        """The first, which for most effects is the only one."""
        return self.arguments[0]


class RandomTerm(NamedTuple):
    """One effect or the product of two, times any covariates."""

    calls: list[Call]
    slope: list[Factor]
    text: str


class Parts(NamedTuple):
    """`censoring` has the expression that marks the rows censored on the left, or on the right.

    `follow_up` has any ``entry`` and ``breaks`` of a survival time, and `copies` the names in
    ``copy(...)``.
    """

    response: Factor
    censoring: dict[str, Factor]
    follow_up: dict[str, Factor]
    has_intercept: bool
    fixed: list[Term]
    offsets: list[Factor]
    random: list[RandomTerm]
    copies: list[str]


def parts_of(
    formula: Any, kinds: Mapping[Any, int], columns: Collection[Any], on_grids: Collection[str] = ()
) -> Parts:
    """`kinds` has each random effect's number of columns, and `columns` the table's names.

    The effects in `on_grids` may have two columns in any case.
    """
    _require_python(formula, columns)
    left, right = expand(formula)
    response, named = _response(left)
    censoring, follow_up = ({x: named[x] for x in named if x in own} for own in (_SIDES, _OF_TIMES))
    parts = Parts(response, censoring, follow_up, INTERCEPT in right, [], [], [], [])
    for term in right:
        codes = {factor: Code(factor) for factor in term.factors}
        calls = [
            _call(x, kinds[x.function], columns if x.function in on_grids else None)
            for x in codes.values()
            if x.function in kinds
        ]
        others = [factor for factor, code in codes.items() if code.function not in kinds]
        if any(code.function == "offset" for code in codes.values()):
            parts.offsets.append(_offset(term))
        elif any(code.function == "copy" for code in codes.values()):
            parts.copies.append(_copied(term))
        elif calls:
            parts.random.append(RandomTerm(calls, others, str(term)))
        elif term != INTERCEPT:
            parts.fixed.append(term)
    _check_columns(parts, set(columns), [*kinds, "offset", "copy"])
    return parts


def _check_columns(parts: Parts, known: Collection[Any], terms: Collection[str]) -> None:
    def used(factors: Iterable[Factor]) -> set[Any]:
        return {name for x in factors for name, _ in Code(x).columns(known, terms)}

    right = [*parts.offsets, *(factor for term in parts.fixed for factor in term.factors)]
    for random in parts.random:
        right += [*random.slope, *(x for call in random.calls for x in call.arguments)]
    used([*parts.censoring.values(), *parts.follow_up.values()])
    response, explaining = used([parts.response]), used(dict.fromkeys(right))
    # A part of the response may explain the whole, as in I(after - before) ~ before.
    if response and response <= explaining & set(known):
        raise ValueError(
            f"The response {parts.response.expr} would explain itself, since the terms use "
            f"{listing(sorted(response, key=str))} too. Leave that out of them; an earlier value "
            "of the response goes in a column of its own."
        )


def _require_python(formula: Any, columns: Collection[Any]) -> None:
    if not isinstance(formula, str):
        raise TypeError(f"The formula must be text, such as {EXAMPLE}.")
    require_short(formula)
    for pattern, ours in _FROM_R.items():
        found = re.search(rf"(?<![\w.]){pattern}", _QUOTED.sub("", formula))
        if found and found[0] not in columns:
            raise ValueError(f"In place of R's {found[0].rstrip('(')}, write {ours}.")


def _response(factor: Factor) -> tuple[Factor, dict[str, Factor]]:
    code = Code(factor)
    if code.function not in ("censored", "Surv"):
        return factor, {}
    values, sides = code.arguments()
    if (
        code.function == "Surv"
        or len(values) != 1
        or not sides
        or set(sides) - {*_SIDES, *_OF_TIMES}
    ):
        raise ValueError(
            f"In place of {code.text}, give the values and say which rows are censored, as in "
            "censored(time, right=died == 0, entry=start) or censored(level, left=is_below_limit)."
        )
    return values[0], sides


def _offset(term: Term) -> Factor:
    values, named = Code(term.factors[0]).arguments() if len(term.factors) == 1 else ([], {})
    if len(values) != 1 or named:
        raise ValueError(
            f"In place of {term}, give an offset one expression and add it by itself, as in "
            "offset(log(expected))."
        )
    return values[0]


def _copied(term: Term) -> str:
    values, named = Code(term.factors[0]).arguments() if len(term.factors) == 1 else ([], {})
    name = column_of(values[0]) or Code(values[0]).tree if len(values) == 1 and not named else None
    if not isinstance(name := getattr(name, "value", name), str):
        raise ValueError(
            f"In place of {term}, give copy the name of one term of another formula, and add it "
            "by itself, as in copy('bym2_area')."
        )
    return name


def _call(code: Code, n_columns: int, grid_columns: Collection[Any] | None) -> Call:
    """`grid_columns` are the table's, if the effect may lie on a grid of two of them."""
    values, named = code.arguments()
    or_grid, strays = "", []
    if grid_columns is not None:
        known, or_grid = set(map(str, grid_columns)), " or the two of a grid,"
        if len(values) == 2:
            strays = [x.expr for x in values if known.isdisjoint(dict(Code(x).columns(known)))]
            n_columns = n_columns if strays else 2
    if code.function == "matern" and len(values) == 1:  # a column of points
        n_columns = 1
    if n_columns == 2 and len(values) != 2:
        raise ValueError(
            f"{code.text} needs two columns of coordinates, as in {code.function}(x, y), and its "
            "options by name."
            + " Or name a GeoDataFrame's column of points. A mesh is given in W=."
            * (grid_columns is None)
        )
    if len(values) != n_columns:
        example = column_of(values[0]) if values else None
        raise ValueError(
            f"{code.text} needs one column, as in {code.function}({example or 'column'}),"
            f"{or_grid} and its options by name. A graph is given in W=."
            + f" The table has no column {listing(strays)}."
            * bool(strays)
        )
    options = {name: Code(factor).constant() for name, factor in named.items()}
    return Call(str(code.function), values, options, code.text)
