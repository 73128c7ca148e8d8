"""A sparse factor in each lane, laid out by one `Plan`. Vectors are in elimination order.

A small factor's columns are a few entries long, so its time goes on indices, which lanes share.
A large one has a single lane, and fills the vector unit with its dense panels.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from pymc_lattice.lanes.frames import PART_OPTIONS, Frame, part
from pymc_lattice.lanes.spans import Span, as_array
from pymc_lattice.lanes.tracing import traced
from pymc_lattice.linalg import factorization, triangular
from pymc_lattice.linalg.analysis import Plan, count_twigs, ranges, update_targets
from pymc_lattice.linalg.jit import fixed_indices

_sqrt = traced(np.sqrt)


def has_lanes(plan: Plan) -> bool:
    """Whether the factor is small enough for more than one lane."""
    return len(plan.targets) > 0


def pattern_of(plan: Plan) -> Frame:
    """The first argument of the functions here. A large plan must have its twigs first."""
    heights = np.diff(plan.row_start)
    height, top = heights[plan.supernode].astype(int), plan.row_start[plan.supernode]
    columns = {"diagonal": plan.diagonal, "ends": fixed_indices(np.cumsum(height))}
    columns |= {"first": plan.first, "heights": heights}
    if has_lanes(plan):
        rows = plan.rows[ranges(top, height)]  # of each slot
        return Frame(signs=plan.sign, targets=plan.targets, rows=rows, **columns)
    count = count_twigs(plan)
    return Frame(signs=plan.sign[:count], targets=update_targets(plan, count), plan=plan, **columns)


def _or_if_large(large: Callable[..., Any]) -> Callable[[Any], Any]:
    """Only the version for the pattern at hand is compiled."""

    def register(small: Any) -> Any:
        def choose(pattern: Any, *spans: Any) -> Any:
            return large if "plan" in pattern.places else small

        overload(small, jit_options=PART_OPTIONS, strict=False)(choose)
        return small

    return register


def _factorize_large(pattern: Frame, L: Span) -> None:
    _factorize_by_columns(pattern, L)
    values = as_array(L)
    if np.isnan(factorization.multifrontal(pattern.plan, values[:0], values, len(pattern.signs))):
        L[0] = np.nan


def _lower_by_panels(pattern: Frame, L: Span, x: Span) -> None:
    triangular.solve_lower(pattern.plan, as_array(L), as_array(x))


def _upper_by_panels(pattern: Frame, L: Span, x: Span) -> None:
    triangular.solve_upper(pattern.plan, as_array(L), as_array(x))


@_or_if_large(_factorize_large)
def factorize(pattern: Frame, L: Span) -> None:
    """Turn A, stored as L is, into L. A pivot of the wrong sign leaves a NaN on the diagonal."""
    _factorize_by_columns(pattern, L)


@part
def _factorize_by_columns(pattern: Frame, L: Span) -> None:
    """Each supernode that has a sign here subtracts its outer product at the targets."""
    done = top = end = 0
    for s in range(len(pattern.signs)):
        first, height, sign = pattern.first[s], pattern.heights[s], pattern.signs[s]
        width = pattern.first[s + 1] - first
        for j in range(width):
            top, end = pattern.diagonal[first + j], pattern.ends[first + j]
            for k in range(j):
                back = (k + 1) * height
                weight = sign * L[top - back]
                for p in range(top, end):
                    L[p] -= weight * L[p - back]
            scale = sign / _sqrt(sign * L[top])
            for p in range(top, end):
                L[p] *= scale
        for a in range(top + 1, end):
            for b in range(a, end):
                total = L[a] * L[b]
                for k in range(1, width):
                    total += L[a - k * height] * L[b - k * height]
                L[pattern.targets[done]] -= sign * total
                done += 1


@_or_if_large(_lower_by_panels)
def solve_lower(pattern: Frame, L: Span, x: Span) -> None:
    """Overwrite x with ``L⁻¹ x``."""
    for j in range(len(x)):
        top = pattern.diagonal[j]
        x[j] = value = x[j] * (1.0 / L[top])
        for p in range(top + 1, pattern.ends[j]):
            x[pattern.rows[p]] -= value * L[p]


@_or_if_large(_upper_by_panels)
def solve_upper(pattern: Frame, L: Span, x: Span) -> None:
    """Overwrite x with ``L⁻ᵀ x``."""
    for k in range(len(x)):
        j = len(x) - 1 - k
        top, value = pattern.diagonal[j], x[j]
        for p in range(top + 1, pattern.ends[j]):
            value -= x[pattern.rows[p]] * L[p]
        x[j] = value * (1.0 / L[top])
