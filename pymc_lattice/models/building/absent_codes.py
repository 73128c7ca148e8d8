"""Refuses a yes or no that is the same in every row because it looks for the wrong code.

A column of status may hold 0 and 1, or 1 and 2, and ``status == 0`` finds nothing in the second. A
limit that no row reaches, or a column with one value, is no sign of such a mistake.
"""

import ast
from collections.abc import Iterator
from typing import Any

import numpy as np
from formulaic.parser.types import Factor
from numpy.typing import NDArray

from pymc_lattice._messages import listing
from pymc_lattice.models.formula.code import Code
from pymc_lattice.models.formula.comparisons import sides_compared
from pymc_lattice.models.tables.columns import Columns


def refuse_absent_code(
    factor: Factor, answers: NDArray[np.float64], columns: Columns, remedy: str, unless: Any = ()
) -> None:
    """`answers` are the factor's values. The columns in `unless` hold measurements, not codes."""
    if len(np.unique(answers)) != 1:
        return
    for name, codes in _numbers_sought(Code(factor), columns):
        # A column of categories refuses a level that it lacks, or else has declared it.
        if name in unless or columns.holds_categories(name):
            continue
        values = columns.numbers(name, "Make it a categorical column.")
        found = np.unique(values[~np.isnan(values)])
        if len(found) > 1 and not np.isin(codes, found).any():
            raise ValueError(
                f"{factor.expr} is the same in every row, since {name!r} holds "
                f"{listing(found)} and never {listing(codes)}. "
                f"Check how it is coded. {remedy}"
            )


def _numbers_sought(code: Code, columns: Columns) -> Iterator[tuple[Any, NDArray[np.float64]]]:
    """Each column that is tested for equality with written numbers, and those numbers."""
    names = code.column_nodes(columns.names)
    for own, other in (pair for node in ast.walk(code.tree) for pair in sides_compared(node)):
        try:
            yield names[own], np.ravel(ast.literal_eval(other)).astype(float)
        except (KeyError, TypeError, ValueError):
            continue
