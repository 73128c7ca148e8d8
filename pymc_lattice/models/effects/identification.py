"""What a formula's terms leave to each other: refuses gaps that only the user can fill.

An intrinsic effect sums to zero, and a second-order walk has no slope either. So another term must
hold each of those, and no two may hold the same slope.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_lattice._messages import listing
from pymc_lattice.models.effects.base import Effect
from pymc_lattice.models.effects.groups import Independent
from pymc_lattice.models.effects.series import Series, Walk
from pymc_lattice.models.effects.slopes import Slope
from pymc_lattice.models.effects.term import Term
from pymc_lattice.models.formula.covariates import Quantity
from pymc_lattice.models.formula.span import FixedSpan
from pymc_lattice.models.responses.values import Sample
from pymc_lattice.models.tables.columns import Columns, Mask

_FAR = 3.0  # in standard deviations
# The share of a cohort's variance that rounding it to bands leaves unexplained.
_ROUNDING_SHARE = 0.02


class FittedRows:
    """The terms' values in the rows with a response. X is the fixed part there."""

    def __init__(
        self, columns: Columns, counted: Mask, X: NDArray, span: FixedSpan, sample: Sample
    ) -> None:
        self.columns, self.counted, self.span, self._X = columns, counted, span, X
        self.sample = sample

    def values(self, quantity: Quantity | Slope | None) -> NDArray[np.float64]:
        """Ones, if there is no quantity."""
        if quantity is None:
            return np.ones(self.counted.sum())
        return quantity.values(self.columns, self.counted)[self.counted]

    def held_lines(self, effect: Effect, level: NDArray[np.float64]) -> list[str]:
        """The effect's quantities whose product with these values is in the fixed part."""
        return [x.text for x in effect.quantities if level * self.values(x) in self.span]

    def require_near_zero(self, slope: Slope, text: str) -> None:
        """Refuse a varying slope that would mostly shift the level."""
        x = self.values(slope)
        if abs(x.mean()) > _FAR * x.std() and np.ptp(x) > 0 and x.min() * x.max() > 0:
            raise ValueError(
                f"{slope.text} is far from 0, at about {x.mean():.4g}, so {text} would mostly "
                f"shift the level, which biases the slopes. Write center({slope.text}) in its "
                "place. If the lines do meet at 0, give the effect the option origin=0."
            )

    def require_level(self, term: Term, text: str, terms: Sequence[Term]) -> None:
        """Refuse a term that sums to zero, if nothing else holds its mean."""
        level = self.values(term.slope)
        if not term.is_constrained or level in self.span:
            return
        if term.slope is not None and any(self._holds_slope(x, level) for x in terms):
            return
        lacking, key = "an intercept", "intercept"
        if term.slope is not None:
            lacking, key = term.slope.text, f"beta[{term.slope.text}]"
        raise ValueError(
            f"{text} sums to zero, and nothing else in the formula gives it an overall level. Add "
            f"{lacking}. If that level is known to be 0, pass priors={{{key!r}: 0}} too."
        )

    def require_line(self, source: Term, text: str) -> None:
        """Refuse to copy a curve that left its line to a covariate, unless that is here too."""
        if len(source.effects) > 1 or source.implied_by:
            return
        for x in (line.quantity for line in source.effects[0].lines):
            is_left = x.text in source.held_lines
            if is_left and self.values(source.slope) * self.values(x) not in self.span:
                raise ValueError(
                    f"{text} has only the bends of its curve, since the other formula has "
                    f"{x.text} as a covariate too. Drop that there, or add it here."
                )

    def require_separate_trends(self, terms: Sequence[Term]) -> None:
        """Refuse walks whose straight lines add up to nothing, as in age, period and cohort."""
        known, lines = [np.ones(len(self._X)), *self._X.T], dict[str, NDArray]()
        for term in terms:
            walk = term.effects[0]
            if (
                len(term.effects) > 1
                or term.held_lines
                or not isinstance(walk, Walk)
                or walk.period
            ):
                continue
            line = self.values(term.slope) * self.values(walk.quantity)
            if walk.trend is not None or any(_follows(line, [known[0], x]) for x in lines.values()):
                continue
            if lines and _is_sum(line, known, list(lines.values())):
                text = walk.quantity.text
                raise ValueError(
                    f"{text} is a sum of multiples of {listing(lines)} and any covariates, as a "
                    "cohort is of age and period. So the data cannot tell their straight lines "
                    f"apart. Take the line out of one, as in rw2({text}, trend=False), or give it "
                    "trend=True to let the priors divide it."
                )
            lines[walk.quantity.text] = line

    def is_held(self, effect: Effect, slope: Slope | None, terms: Sequence[Term]) -> bool:
        """Whether the formula already lets this slope, or the level, vary as the effect would."""
        level = self.values(slope)
        for term in terms:
            others = [x for x in term.effects if x.column != effect.column]
            is_free = len(others) < len(term.effects) and not any(x.is_intrinsic for x in others)
            if is_free and (term.slope is None) == (slope is None):
                own, ones = self.values(term.slope), np.ones(len(level))
                if _follows(level, [ones, own] if slope and slope.along else [own]):
                    return True
        if isinstance(effect, Series):
            return level * self.values(effect.quantity) in self.span
        at, weight = effect.places(self.columns, self.counted)
        any_values = np.random.default_rng(0).normal(size=len(effect.labels))
        return level * (weight * any_values[at]).sum(axis=1)[self.counted] in self.span

    def _holds_slope(self, term: Term, x: NDArray[np.float64]) -> bool:
        """Whether a term can follow x as a fixed coefficient would."""
        effect = term.effects[0]
        if term.slope is not None:
            return not term.is_constrained and _follows(x, [self.values(term.slope)])
        if len(term.effects) == 1 and isinstance(effect, Series):
            return _follows(x, [np.ones(len(x)), self.values(effect.quantity)])
        if len(term.effects) == 1 and isinstance(effect, Independent) and effect.areas is None:
            levels = effect.places(self.columns, self.counted).at[self.counted, 0]
            return len(np.unique(np.c_[levels, x], axis=0)) == len(np.unique(levels))
        return False


def _is_sum(x: NDArray[np.float64], fixed: list[NDArray], lines: list[NDArray]) -> bool:
    """Whether the others together explain x but for rounding, and much better than any one does."""
    alone = min(_rest(x, fixed), *(_rest(x, [fixed[0], line]) for line in lines)) ** 2
    return _rest(x, [*fixed, *lines]) ** 2 < min(_ROUNDING_SHARE * len(x) * x.var(), alone / 2)


def _follows(x: NDArray[np.float64], others: Sequence[NDArray[np.float64]]) -> bool:
    """Whether x is a sum of multiples of the others."""
    return bool(_rest(x, others) <= 1e-6 * np.linalg.norm(x - x.mean()) + 1e-12 * np.linalg.norm(x))


def _rest(x: NDArray[np.float64], others: Sequence[NDArray[np.float64]]) -> float:
    basis = np.column_stack([z / (np.linalg.norm(z) or 1) for z in others])
    return float(np.linalg.norm(x - basis @ np.linalg.lstsq(basis, x, rcond=1e-12)[0]))
