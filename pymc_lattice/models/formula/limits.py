"""How large a formula may be. The limits are the same on every machine."""

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from formulaic.parser.types import Factor, Term

MOST_CHARACTERS = 100_000
MOST_BRACKETS = 50
#: Python's own tools recurse through an expression, at about three frames for each operation.
MOST_OPERATIONS = 200
MOST_TERMS = 1_000
MOST_COEFFICIENTS = 2_000
#: The time that formulaic takes to code a product grows faster than its number of columns.
MOST_CROSSED = 7
HIGHEST_DEGREE = 100


class Width(NamedTuple):
    """A factor's number of columns or levels, and whether they add up to an intercept."""

    size: int
    has_levels: bool


def require_short(formula: str) -> None:
    """Refuse a formula that is too long to read."""
    if len(formula) > MOST_CHARACTERS:
        raise ValueError(
            f"The formula has {len(formula):,} characters, and the limit is {MOST_CHARACTERS:,}. "
            "Use fewer terms, or compute columns first."
        )


def require_shallow(text: str) -> None:
    """Refuse deep brackets, in text that has nothing quoted."""
    depths = itertools.accumulate((x in "([{") - (x in ")]}") for x in text)
    if (depth := max(depths, default=0)) > MOST_BRACKETS:
        raise ValueError(
            f"The formula has brackets {depth:,} deep, and the limit is {MOST_BRACKETS}. "
            "Compute a column first."
        )


def too_many_operations() -> ValueError:
    """The refusal of an expression such as a very long sum."""
    return ValueError(
        f"An expression in the formula is over the limit of {MOST_OPERATIONS} operations in a "
        "chain. Compute a column first, as in data[names].sum(axis=1)."
    )


def require_few_terms(count: int) -> None:
    """Refuse a formula as soon as it is known to have too many terms."""
    if count > MOST_TERMS:
        raise ValueError(
            f"The formula is over the limit of {MOST_TERMS:,} terms, once each * and ** is "
            "multiplied out. Use fewer; (a + b + c)**2 has only the products of pairs."
        )


def require_few_coefficients(count: float, what: object) -> None:
    """Refuse `what` if it has too many columns."""
    if count > MOST_COEFFICIENTS:
        raise ValueError(
            f"{what} needs {count:,} coefficients or more, and the limit is "
            f"{MOST_COEFFICIENTS:,}. For a factor with many levels use an iid term, and for a "
            "flexible curve rw2."
        )


def count_coefficients(terms: Iterable[Term], widths: Mapping[Factor, Width]) -> int:
    """The columns of these terms, with any intercept that they span. Too many are refused."""
    total = 0
    seen: set[frozenset[Factor]] = set()
    for term in terms:
        coded = [x for x in term.factors if widths[x].has_levels]
        plain = frozenset(term.factors) - set(coded)
        size = math.prod(widths[x].size for x in plain)
        require_few_coefficients(size * math.prod(max(widths[x].size, 2) for x in coded), term)
        if len(coded) > MOST_CROSSED:
            raise ValueError(
                f"{term} crosses {len(coded)} factors, and the limit is {MOST_CROSSED}. Make one "
                "column of their combinations."
            )
        # A product of factors spans each smaller product, which other terms may share.
        for k in range(len(coded) + 1):
            for part in set(map(plain.union, itertools.combinations(coded, k))) - seen:
                total += size * math.prod(widths[x].size - 1 for x in part - plain)
                seen.add(part)
        require_few_coefficients(total, "The formula")
    return total
