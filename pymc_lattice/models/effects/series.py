"""Effects along time or another covariate: random walks and the autoregression."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_lattice._messages import listing
from pymc_lattice.distributions.gaussian.ar1 import AR1
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.models.effects.base import Effect, FixedField, Line, Noise, Places, Request
from pymc_lattice.models.effects.knots import ROUNDING, choose_knots, regular_step
from pymc_lattice.models.effects.positions import Position
from pymc_lattice.models.formula.covariates import Quantity
from pymc_lattice.models.priors import Default
from pymc_lattice.models.tables.columns import Columns, Mask
from pymc_lattice.structures.walks import walk_structure

_MOST_STEPS, _MOST_EMPTY_PERIODS = 1e9, 100_000


class Series(Effect):
    """Values in the order of a `quantity`."""

    def __init__(self, column: str, quantity: Position, columns: Columns, counted: Mask) -> None:
        self.column, self.quantity = column, quantity
        values = quantity.values(columns, np.zeros(len(columns.labels), bool))
        self._distinct = np.unique(values[~np.isnan(values)])
        if len(self._distinct) < 2:
            raise ValueError(f"{quantity.text} has only one value, so it can have no trend.")
        quantity.refuse_codes(self._distinct)
        fitted = quantity.values(columns, counted)[counted]
        #: The least and the most in the rows with a response.
        self.limits = float(fitted.min()), float(fitted.max())

    @property
    def quantities(self) -> Sequence[Quantity]:
        return [self.quantity]

    def _values(self, columns: Columns, required: Mask) -> Vector:
        values = self.quantity.values(columns, required)
        if ((values < self._distinct[0]) | (values > self._distinct[-1])).any():
            # The codes of one year are evenly spaced until a forecast passes its end.
            self.quantity.refuse_codes(np.r_[self._distinct, values])
        return values


class Autoregression(Series):
    """On an even grid of periods, with any gaps filled."""

    options = ("stationary",)
    defaults: ClassVar = {"rho": Default(pm.Uniform, (-1, 1))}

    def __init__(self, *arguments: Any, stationary: bool = True) -> None:
        super().__init__(*arguments)
        distinct, text = self._distinct, self.quantity.text
        if (step := regular_step(distinct)) is None:
            shown = self.quantity.labels(distinct)
            raise ValueError(
                f"ar1 needs equally spaced periods, but {text} has {listing(shown)}. "
                "Number the periods, or use rw1 or rw2."
            )
        count = round(np.ptp(distinct) / step) + 1
        if count - len(distinct) > _MOST_EMPTY_PERIODS:
            k = int(np.diff(distinct).argmax())
            raise ValueError(
                f"{text} has only {len(distinct):,} of the {count:,} periods that steps of "
                f"{step:g} give, and ar1 fills in up to {_MOST_EMPTY_PERIODS:,}. Its longest gap "
                f"is from {self.quantity.shown(distinct[k])} to "
                f"{self.quantity.shown(distinct[k + 1])}. Correct any mistyped value, or number "
                "the periods."
            )
        self.quantity.require_regular(distinct, step)
        self.stationary, self._step = stationary, step
        self.labels = self.quantity.labels(np.linspace(distinct[0], distinct[-1], count))

    def places(self, columns: Columns, required: Mask) -> Places:
        values = self._values(columns, required)
        steps = ((values - self._distinct[0]) / self._step).clip(-_MOST_STEPS, _MOST_STEPS)
        if (is_off := abs(steps - steps.round()) > ROUNDING).any():
            off = ", ".join(map(self.quantity.shown, np.unique(values[is_off])[:5]))
            first, second = map(self.quantity.shown, self._distinct[0] + np.r_[0, self._step])
            raise ValueError(
                f"The periods of {self.quantity.text} are {first}, {second} and so on, so there is "
                f"none at {off}. Use rw1 or rw2 for a continuous time, or fit with periods in "
                "place of dates, as from .dt.to_period('M')."
            )
        return Places.single(steps.round(), ~np.isnan(steps))

    def unit_field(self, **parameters: Any) -> tuple[Any, dict[str, Any]]:
        return AR1, {"periods": len(self.labels), "stationary": self.stationary, **parameters}

    def settings(self) -> dict[str, float]:
        return {"stationarity": self.stationary}

    def extended(
        self, x: NDArray[np.float64], before: int, after: int, noise: Noise, own: Mapping[str, Any]
    ) -> NDArray[np.float64]:
        if before and not self.stationary:
            raise ValueError(
                f"With stationary=False, {self.quantity.text} starts at {self.labels[0]}. To "
                "predict earlier periods, fit with rows for them that have no response."
            )
        rho = np.reshape(own["rho"], (-1, *[1] * (x.ndim - 2)))
        sd = np.sqrt(1 - rho**2) if self.stationary else 1.0

        def onward(last: NDArray[np.float64], count: int) -> NDArray[np.float64]:
            values = noise(count)
            for k in range(count):
                last = values[..., k] = rho * last + sd * values[..., k]
            return values

        earlier, later = onward(x[..., 0], before), onward(x[..., -1], after)
        return np.concatenate([earlier[..., ::-1], x, later], axis=-1)


class Walk(Series):
    """A random walk over knots, which is linear between them."""

    options, is_intrinsic = ("knots", "cyclic", "scaled", "trend"), True
    order: ClassVar[int]
    #: How it goes on beyond its `limits`, as in `predict`.
    extension = "walk"

    def __init__(
        self,
        *arguments: Any,
        knots: Any = None,
        cyclic: Any = None,
        scaled: bool = True,
        trend: bool | None = None,
        layout: Vector | None = None,
    ) -> None:
        super().__init__(*arguments)
        self.period = None if cyclic is None or cyclic is False else self.quantity.period(cyclic)
        if np.ndim(knots) and not self.quantity.is_number:
            raise ValueError(f"{self.quantity.text} holds no numbers, so give knots as a count.")
        if trend is not None and (self.period or (self.order == 1 and not trend)):
            raise ValueError(
                f"This walk of {self.quantity.text} has no straight line of its own to keep or "
                "leave out. Drop trend=, or use rw2 without cyclic=."
            )
        self.trend, values = trend, self._distinct
        if self.period is not None:
            share = ((values - values[0]) / self.period).round(12) % 1
            values = (values[0] + share * self.period).round(9 - int(np.log10(self.period)))
        if layout is None:
            layout = choose_knots(values, knots, self.period, self.quantity.text)
        self._knots = layout
        least = 3 if self.period else self.order + 1
        if len(self._knots) < least:
            raise ValueError(
                f"This walk needs {least} knots, but {self.quantity.text} gives "
                f"{len(self._knots)}. Use it as a plain covariate."
            )
        self.labels = self.quantity.labels(self._knots)
        self._ends = np.append(self._knots, self._knots[0] + self.period if self.period else [])
        self._step = float(np.diff(self._ends).mean())
        self._gaps = np.diff(self._ends) / self._step
        self._structure = walk_structure(self._gaps, self.order, is_cyclic=bool(self.period))
        self._scale = 1.0
        if scaled:
            self._scale = float(np.exp(np.log(self._structure.variances(np.ones(1))).mean()))
            self._structure = self._structure.scaled(np.full(len(self._knots), self._scale))

    @property
    def layout(self) -> Vector:
        return self._knots

    def places(self, columns: Columns, required: Mask) -> Places:
        values = self._values(columns, required)
        if self.period or self.extension == "walk":
            return self._places_of(values)
        inside = values.clip(*self.limits)
        end = self._places_of(inside)
        if self.order == 1 or self.extension == "constant":
            return end
        # The line through the end of the data and a step before it.
        inner = self._places_of(inside - np.sign(values - inside) * self._step)
        steps = abs(values - inside)[:, None] / self._step
        weights = np.c_[(1 + steps) * end.weight, -steps * inner.weight]
        return Places(np.c_[end.at, inner.at], weights)

    def line(self, columns: Columns, required: Mask) -> Vector:
        """Each row's place on a line that rises by 1 over the knots, and has a mean of 0 there."""
        values = self.quantity.values(columns, required)
        return self._line_at(values.clip(*self.limits) if self.extension == "constant" else values)

    @property
    def line_at_labels(self) -> Vector:
        """As `line`, at each knot."""
        return self._line_at(self._knots)

    def steps_beyond(self, values: Vector) -> Vector:
        """How far each value lies outside the data, in mean gaps between knots."""
        return abs(values - values.clip(*self.limits)) / self._step * (not self.period)

    def settings(self) -> dict[str, float]:
        return {"scaling": self._scale, "cycle": self.period or 0, "order": self.order}

    def _line_at(self, values: Vector) -> Vector:
        return (values - self._knots.mean()) / np.ptp(self._knots)

    def _places_of(self, values: Vector) -> Places:
        ends = self._ends
        if self.period:
            values = ends[0] + (values - ends[0]) % self.period
        beyond = (values - values.clip(ends[0], ends[-1])) / self._step
        steps = np.interp(values, ends, np.arange(len(ends))) + beyond
        steps = steps.clip(-_MOST_STEPS, _MOST_STEPS)
        steps = np.where(abs(steps - steps.round()) < 1e-7, steps.round(), steps)
        left, right = (Places.single(f(steps), ~np.isnan(steps)) for f in (np.floor, np.ceil))
        share = steps % 1
        if np.nan_to_num(share).any():
            left = Places(np.c_[left.at, right.at], np.c_[1 - share, share])
        return left._replace(at=left.at % len(self._knots)) if self.period else left

    def unit_field(self, **parameters: Any) -> tuple[Any, dict[str, Any]]:
        return FixedField, {"structure": self._structure}

    def extended(
        self, x: NDArray[np.float64], before: int, after: int, noise: Noise, own: Mapping[str, Any]
    ) -> NDArray[np.float64]:
        earlier = self._onward(x[..., ::-1], self._gaps[0], noise(before))
        later = self._onward(x, self._gaps[-1], noise(after))
        return np.concatenate([earlier[..., ::-1], x, later], axis=-1)

    def _onward(self, x: NDArray[np.float64], last_gap: float, noise: Vector) -> Vector:
        steps = noise / np.sqrt(self._scale)
        if self.order == 2:
            steps[..., :1] *= np.sqrt((last_gap + 1) / 2)
            steps = (x[..., -1:] - x[..., -2:-1]) / last_gap + steps.cumsum(axis=-1)
        return x[..., -1:] + steps.cumsum(axis=-1)


class FirstOrderWalk(Walk):
    order = 1


class SecondOrderWalk(Walk):
    """Its prior is flat along straight lines, so the line is a parameter of its own."""

    order = 2

    @property
    def lines(self) -> Sequence[Line]:
        return [self] if not self.period and self.trend is not False else []

    def add(self, request: Request) -> TensorVariable:
        if request.held_lines or not self.lines:
            return super().add(request)
        bends = super().add(request._replace(name=f"{request.name}_nonlinear"))
        line = request.trend("trend") * self.line_at_labels
        return pm.Deterministic(request.name, bends + line, dims=request.dims)


SERIES: dict[str, type[Series]] = {
    "rw1": FirstOrderWalk,
    "rw2": SecondOrderWalk,
    "ar1": Autoregression,
}
