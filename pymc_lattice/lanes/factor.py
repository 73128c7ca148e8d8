"""A sparse factor in each lane, laid out by one `Plan`. Vectors are in elimination order.

A small factor's columns are a few entries long, so its time goes on indices, which lanes share.
A large one has a single lane, and fills the vector unit with its dense panels.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from pymc_lattice.lanes import panels
from pymc_lattice.lanes.frames import PART_OPTIONS, Frame, part
from pymc_lattice.lanes.spans import Span
from pymc_lattice.lanes.tracing import traced
from pymc_lattice.linalg.analysis import Plan, count_twigs, ranges, update_targets
from pymc_lattice.linalg.jit import fixed_indices

_sqrt = traced(np.sqrt)
_less_product = traced(lambda total, a, b: (-a).times_plus(b, total))


def has_lanes(plan: Plan) -> bool:
    """Whether the factor is small enough for more than one lane."""
    return len(plan.targets) > 0


def pattern_of(plan: Plan) -> Frame:
    """The first argument of the functions here. A large plan must have its twigs first."""
    count = len(plan.sign) if has_lanes(plan) else count_twigs(plan)
    heights, supernode = np.diff(plan.row_start), plan.supernode[: plan.first[count]]
    lengths = heights[supernode].astype(int)
    return Frame(
        # What is done column by column.
        first=plan.first,
        heights=heights,
        signs=plan.sign[:count],
        diagonal=plan.diagonal,
        ends=fixed_indices(np.cumsum(lengths)),
        rows=plan.rows[ranges(plan.row_start[supernode], lengths)],  # of each slot
        targets=plan.targets if has_lanes(plan) else update_targets(plan, count),
        **{} if has_lanes(plan) else {"panels": panels.panels_of(plan, count)},
    )


def room_for(plan: Plan) -> Frame:
    """The scratch space of the functions here. Threads must not share one."""
    return Frame() if has_lanes(plan) else panels.room_for_panels(plan)


def _if_large(rest: Any) -> Callable[..., None]:
    """A function for a large factor's other supernodes, which is not even compiled for a small."""

    def call(pattern: Frame, room: Frame, *spans: Span) -> None:
        rest(pattern.panels, room, *spans)

    def nothing(pattern: Frame, room: Frame, *spans: Span) -> None:
        pass

    def choose(pattern: Any, room: Any, *spans: Any) -> Any:
        return call if "panels" in pattern.places else nothing

    overload(call, jit_options=PART_OPTIONS, strict=False)(choose)
    return call


_factorize_panels = _if_large(panels.factorize_panels)
_lower_by_panels = _if_large(panels.lower_by_panels)
_upper_by_panels = _if_large(panels.upper_by_panels)


@part
def factorize(pattern: Frame, room: Frame, L: Span) -> None:
    """Turn A, stored as L is, into L. A pivot of the wrong sign leaves a NaN on the diagonal."""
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
                    L[p] = _less_product(L[p], weight, L[p - back])
            scale = sign / _sqrt(sign * L[top])
            for p in range(top, end):
                L[p] *= scale
        # The outer product of the rows below, two columns at once, since the store is what costs.
        for a in range(top + 1, end):
            weight, first_target = sign * L[a], done - a
            if width & 1:
                for b in range(a, end):
                    target = pattern.targets[first_target + b]
                    L[target] = _less_product(L[target], weight, L[b])
            for k in range(width & 1, width, 2):
                back, further = k * height, (k + 1) * height
                weight, other = sign * L[a - back], sign * L[a - further]
                for b in range(a, end):
                    target = pattern.targets[first_target + b]
                    value = _less_product(L[target], weight, L[b - back])
                    L[target] = _less_product(value, other, L[b - further])
            done += end - a
    _factorize_panels(pattern, room, L)


@part
def solve_lower(pattern: Frame, room: Frame, L: Span, x: Span) -> None:
    """Overwrite x with ``L⁻¹ x``."""
    for j in range(len(pattern.ends)):
        top = pattern.diagonal[j]
        x[j] = value = x[j] * (1.0 / L[top])
        for p in range(top + 1, pattern.ends[j]):
            row = pattern.rows[p]
            x[row] = _less_product(x[row], value, L[p])
    _lower_by_panels(pattern, room, L, x)


@part
def solve_upper(pattern: Frame, room: Frame, L: Span, x: Span) -> None:
    """Overwrite x with ``L⁻ᵀ x``."""
    _upper_by_panels(pattern, room, L, x)
    for k in range(len(pattern.ends)):
        j = len(pattern.ends) - 1 - k
        top, value, p = pattern.diagonal[j], x[j], pattern.ends[j] - 1
        while p > top:  # the nearest row is the last to be ready
            value, p = _less_product(value, x[pattern.rows[p]], L[p]), p - 1
        x[j] = value * (1.0 / L[top])
