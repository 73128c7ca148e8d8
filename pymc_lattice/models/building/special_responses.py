"""What only some families read from the left of a formula: classes, follow-up, and a hurdle."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_lattice._messages import listing
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.models.effects.knots import knot_labels
from pymc_lattice.models.formula.code import Code, column_of
from pymc_lattice.models.formula.covariates import Quantity
from pymc_lattice.models.formula.parts import Parts
from pymc_lattice.models.responses.family import Family
from pymc_lattice.models.responses.survival import Cox
from pymc_lattice.models.responses.values import Response
from pymc_lattice.models.tables.columns import Columns, Mask
from pymc_lattice.models.tables.levels import storable

_MOST_CLASSES = 30
_ORDER_THEM = (
    "An ordinal response needs its order. Give whole numbers, or convert the column with "
    "pd.Categorical(values, categories=[lowest, ..., highest], ordered=True)."
)


def classes_of(formula: Parts, columns: Columns, is_used: Mask | bool) -> pd.Index:
    """The categories that an ordinal response declares, or else the numbers in these rows."""
    text = formula.response.expr
    if not formula.has_intercept:
        raise ValueError("The cutpoints take the place of an intercept. Leave out 0 + or - 1.")
    if _is_ordered(formula, columns):
        columns.require_clear_blanks(text, text)
        classes = storable(columns.possible_levels(text))
    else:
        if column_of(formula.response) and columns.holds_categories(text):
            raise ValueError(f"The categories of {text} are not ordered. {_ORDER_THEM}")
        y = _numbers(formula, columns)
        if (
            classes := pd.Index(knot_labels(np.unique(y[~np.isnan(y) & is_used])))
        ).dtype.kind != "i":
            raise ValueError(f"{text} has {listing(classes[classes % 1 > 0])}. {_ORDER_THEM}")
    if not 3 <= len(classes) <= _MOST_CLASSES:
        raise ValueError(
            f"An ordinal response has from 3 to {_MOST_CLASSES} classes, but {text} has "
            f"{len(classes)}. For two, use 'bernoulli'. For more, join some."
        )
    return classes.rename(None)


def class_codes(formula: Parts, classes: pd.Index, columns: Columns) -> Vector:
    """Each row's place among the classes, or NaN."""
    if _is_ordered(formula, columns):
        text = formula.response.expr
        codes = np.where(columns.blanks(text), -1, columns.cells(text).cat.codes)
    else:
        codes = classes.get_indexer(_numbers(formula, columns))
    return np.where(codes < 0, np.nan, codes)


def follow_up_of(
    formula: Parts, family: Family, response: Response, columns: Columns, counted: Mask
) -> tuple[Vector | None, Any]:
    """As `Sample.entry` and `Sample.breaks`."""
    given, entry = formula.follow_up, None
    if not isinstance(family, Cox):
        if given:
            raise ValueError(f"{next(iter(given))}= is for the cox family, not {family.name}.")
        return None, None
    if "left" in formula.censoring:
        raise ValueError(
            "The cox family takes only right=. For a late start of follow-up, give entry=. For an "
            "event before some time, use 'weibull'."
        )
    if "entry" in given:
        quantity = Quantity([given["entry"]], columns, "Give it in the unit of the response.")
        entry = quantity.values(columns, counted)
        if (bad := counted & ~((entry >= 0) & (entry < response.lower))).any():
            raise ValueError(
                f"An entry must be from 0 up to before the row's time, but {quantity.text} is "
                f"{listing(entry[bad])} at {listing(columns.labels[bad])}. Correct those rows."
            )
        entry = entry[counted]
    return entry, Code(given["breaks"]).constant() if "breaks" in given else None


def hurdle_parts(
    formulas: Sequence[Parts], response: Response, counted: Mask
) -> list[tuple[Response, Mask]]:
    """The response and the fitted rows of the presence, and of the positive values."""
    y, text = response.lower, formulas[0].response.expr
    if any(x.censoring for x in formulas) or (y < response.upper).any():
        raise ValueError(
            f"A hurdle takes no censored or suppressed values, but {text} has some. Use a "
            "zero-inflated family for counts, or give the two parts as two outcomes."
        )
    is_above = counted & (y > 0)
    if not is_above.any() or is_above[counted].all():
        raise ValueError(
            f"A hurdle needs both zeros and values above 0, but {text} has only one kind. Choose "
            "a family without a hurdle."
        )
    presence, positive = np.where(counted, is_above, np.nan), np.where(is_above, y, np.nan)
    return [(Response(presence, presence), counted), (Response(positive, positive), is_above)]


def _is_ordered(formula: Parts, columns: Columns) -> bool:
    column = column_of(formula.response)
    return column is not None and getattr(columns.cells(column).dtype, "ordered", False)


def _numbers(formula: Parts, columns: Columns) -> Vector:
    return Quantity([formula.response], columns, _ORDER_THEM).where_given(columns)
