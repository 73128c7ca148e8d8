"""The grid whose cells two columns of a table number, or give the centres of."""

import math
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_lattice._messages import listing
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.models.effects.knots import ROUNDING, knot_labels, regular_step
from pymc_lattice.models.formula.covariates import Quantity
from pymc_lattice.models.tables.columns import Columns, Mask

_MOST_CELLS = 5_000_000
# A grid of over this many cells needs rows in this share of them.
_FEW_CELLS, _LEAST_SHARE = 10_000, 0.05
# Coordinates that agree to this share of their size were meant to be equal.
_LAST_DIGITS = 1e-13
_LATITUDE = re.compile(r"lat(itude)?(_.*)?", re.IGNORECASE)
_FOR_POINTS = "For scattered points, use matern(x, y), or round the coordinates to coarser cells."


class GridAxis:
    """Evenly spaced centres, which ascend from the least of the values to the greatest.

    `latitude` is any column that is known to be one, whatever its name.
    """

    def __init__(self, quantity: Quantity, values: Vector, text: str, latitude: Any) -> None:
        self.quantity, self.column, distinct = quantity, quantity.text, np.unique(values)
        if len(distinct):
            size = np.maximum(abs(distinct), np.quantile(abs(distinct), 0.5, method="lower"))
            distinct = distinct[np.diff(distinct, prepend=-np.inf) > _LAST_DIGITS * size]
        if len(distinct) < 2:
            raise ValueError(
                f"{text} needs two or more values of {self.column}. Along one axis, use rw1, rw2 "
                "or ar1."
            )
        # Whole numbers may be rounded centres, whose common divisor is not their step.
        unit = regular_step((distinct - distinct[0]) / np.pi)
        if (step := unit * np.pi if unit else regular_step(distinct)) is None:
            raise ValueError(
                f"{text} needs the evenly spaced centres of cells, but {self.column} has "
                f"{listing(knot_labels(distinct))}. Number the rows and columns, or give their "
                f"centres with more digits. {_FOR_POINTS}"
            )
        self._distinct, self.count = distinct, round(np.ptp(distinct) / step) + 1
        self._step = np.ptp(distinct) / (self.count - 1)
        self.is_latitude = self.column == latitude or bool(_LATITUDE.fullmatch(self.column))

    @cached_property
    def labels(self) -> pd.Index:
        """The table's own numbers where it has them, so that results align with its raster."""
        centres = self._distinct[0] + self._step * np.arange(self.count)
        centres[self.steps(self._distinct).round().astype(np.intp)] = self._distinct
        return pd.Index(knot_labels(centres))

    @property
    def line_at_labels(self) -> Vector:
        """As `line`, for each cell."""
        return np.linspace(-0.5, 0.5, self.count)

    def line(self, columns: Columns, required: Mask) -> Vector:
        """Each row's place on a line that rises by 1 over the grid, and has a mean of 0 there."""
        return self.index(columns, required) / (self.count - 1) - 0.5

    def steps(self, values: Vector) -> Vector:
        """How many cells each value lies beyond the first."""
        return (values - self._distinct[0]) / self._step

    def index(self, columns: Columns, required: Mask) -> Vector:
        """Each row's cell, which may lie off the grid, or NaN."""
        steps = self.steps(values := self.quantity.values(columns, required))
        if (is_off := (abs(steps - steps.round()) > ROUNDING) & self.covers(steps)).any():
            raise ValueError(
                f"The centres of the cells along {self.column} are {self.labels[0]:.10g}, "
                f"{self.labels[1]:.10g} and so on, so there is none at "
                f"{listing(knot_labels(np.unique(values[is_off])))}. Give each row the centre of "
                "its cell. For a surface between the centres, fit matern(x, y)."
            )
        return steps.round()

    def covers(self, steps: Vector) -> Mask:
        """Whether each lies in a cell."""
        return (steps >= -0.5) & (steps <= self.count - 0.5)

    def describe(self) -> str:
        """For a message."""
        first, last = self._distinct[[0, -1]]
        return f"{self.column} from {first:.10g} to {last:.10g} in steps of {self._step:.6g}"


def grid_axes(quantities: Sequence[Quantity], columns: Columns, text: str) -> list[GridAxis]:
    """Those of the least rectangle that holds all the rows, with or without a response."""
    if quantities[0].text == quantities[1].text:
        raise ValueError(f"{text} uses one column twice. Give the grid's rows and its columns.")
    anywhere = np.zeros(len(columns.labels), bool)
    places = np.column_stack([x.values(columns, anywhere) for x in quantities])
    places = places[~np.isnan(places).any(axis=1)]
    latitude = columns.table.attrs.get("latitude")
    axes = [GridAxis(*pair, text, latitude) for pair in zip(quantities, places.T, strict=True)]
    if (count := math.prod(axis.count for axis in axes)) <= _FEW_CELLS:
        return axes
    size = f"{text} would have {count:,} cells, with {' and '.join(x.describe() for x in axes)}"
    if (used := len(pd.DataFrame(places).drop_duplicates())) < _LEAST_SHARE * count:
        raise ValueError(
            f"{size}, but only {used:,} of them have a row. {_FOR_POINTS} Otherwise correct any "
            "mistyped value or, if the grid is meant, add rows without a response for its cells."
        )
    if count > _MOST_CELLS:
        raise ValueError(
            f"{size}, and a grid takes up to {_MOST_CELLS:,}. Use coarser cells, or matern(x, y)."
        )
    return axes
