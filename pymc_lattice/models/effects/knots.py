"""Where a random walk or an autoregression has its values, along a covariate."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_lattice.linalg.jit import Vector

#: In steps: how far from a knot rounding may have put a value, as in 2020.083 for February.
ROUNDING = 0.02
_DEFAULT_COUNT, _MOST_WITH_GAPS, _MOST_WITHOUT_GAPS = 50, 200, 1000
# A second-order walk's precision grows as the inverse cube of a gap.
_LEAST_SHARE_OF_RANGE = 1e-3
_MOST_KNOTS, _MOST_IN_ONE_STEP = 10_000, 0.75


def regular_step(distinct: Vector) -> float | None:
    """The step of an even grid that holds all these sorted values, if there is one."""
    gaps = np.diff(distinct)
    if np.array_equal(gaps, gaps.round()) and gaps.max() < 2**53:
        return float(np.gcd.reduce(gaps.astype(np.int64)))
    step = gaps.sum() / (gaps / np.median(gaps[gaps < 1.5 * gaps.min()])).round().sum()
    steps = (distinct - distinct[0]) / step
    return float(step) if abs(steps - steps.round()).max() < ROUNDING else None


def choose_knots(values: Vector, knots: Any, period: float | None, text: str) -> Vector:
    """By default the values themselves, with any gaps in an even grid filled, or 50 even knots."""
    distinct = np.unique(values)
    # On a cycle the first knot is also the last, and is dropped from the end.
    ends = distinct if period is None else np.r_[distinct, distinct[0] + period]
    if np.ndim(knots):
        return _checked(np.asarray(knots), distinct, period)
    if knots is None:
        step = regular_step(ends)
        count = np.inf if step is None else round(np.ptp(ends) / step) + (period is None)
        if count <= max(_MOST_WITH_GAPS, min(2 * len(distinct), _MOST_WITHOUT_GAPS)):
            knots = int(count)
        elif len(distinct) <= _DEFAULT_COUNT and _are_apart(ends):
            return distinct
        else:
            knots = _DEFAULT_COUNT
            _require_resolved(ends, text)
    elif isinstance(knots, bool) or not isinstance(knots, int) or knots < 2:
        raise ValueError(f"knots must be a whole number from 2, or a list, not {knots!r}.")
    elif knots > _MOST_KNOTS:
        raise ValueError(
            f"A walk takes up to {_MOST_KNOTS:,} knots, not {knots:,}. It is linear between them, "
            "so a few hundred follow almost any curve."
        )
    return np.linspace(ends[0], ends[-1], knots, endpoint=period is None)


def knot_labels(knots: Vector) -> NDArray[Any]:
    """The knots, as integers if all are whole, so that a year is not shown as 2020.0."""
    is_whole = np.array_equal(knots, knots.round()) and abs(knots).max() < 2**53
    return knots.astype(np.int64) if is_whole else knots


def _require_resolved(distinct: Vector, text: str) -> None:
    """Refuse even knots between two of which, where the walk is straight, most values lie."""
    counts, edges = np.histogram(distinct, _DEFAULT_COUNT - 1)
    if counts.max() > max(_MOST_IN_ONE_STEP * len(distinct), 3):
        own = distinct[np.digitize(distinct, edges[1:-1]) == counts.argmax()]
        raise ValueError(
            f"{text} runs from {distinct[0]:.10g} to {distinct[-1]:.10g}, but {len(own)} of its "
            f"{len(distinct)} values lie from {own[0]:.10g} to {own[-1]:.10g}, where even knots "
            "would make the curve straight. Correct any mistyped value, take a log, or give knots=."
        )


def _are_apart(knots: Vector) -> bool:
    return bool(np.diff(knots).min() >= _LEAST_SHARE_OF_RANGE * np.ptp(knots) * (1 - 1e-9))


def _checked(knots: NDArray[Any], distinct: Vector, period: float | None) -> Vector:
    if knots.ndim != 1 or knots.dtype.kind not in "iuf" or len(knots) < 2:
        raise ValueError(f"knots must be a list of two or more numbers, not {knots.tolist()}.")
    knots = knots.astype(float)
    ends = knots if period is None else np.r_[knots, knots[0] + period]
    if not (np.ptp(ends) > 0 and _are_apart(ends)):
        raise ValueError(
            "The knots must increase, by at least a thousandth of their range each, and on a cycle "
            "must span less than the period. Sort them, and drop any that nearly coincide."
        )
    if period is None and (distinct[0] < knots[0] or distinct[-1] > knots[-1]):
        raise ValueError(
            f"The knots run from {knots[0]:g} to {knots[-1]:g}, but the values from "
            f"{distinct[0]:g} to {distinct[-1]:g}. Add knots that cover them."
        )
    return knots
