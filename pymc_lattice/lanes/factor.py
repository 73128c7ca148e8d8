"""A sparse factor in each lane, laid out by one `Plan`. Vectors are in elimination order.

A small factor's columns are a few entries long, so its time goes on indices, which lanes share.
A large one has a single lane, and fills the vector unit with its dense panels, or with several
vectors that it solves for at once.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from pymc_lattice.lanes import panel_inverse, panel_solves, panels
from pymc_lattice.lanes.frames import PART_OPTIONS, Frame, part
from pymc_lattice.lanes.spans import Span, aligned_zeros
from pymc_lattice.lanes.tracing import less_product, traced
from pymc_lattice.linalg.analysis import Plan, count_twigs, ranges, update_targets
from pymc_lattice.linalg.jit import fixed_indices

_sqrt = traced(np.sqrt)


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


def room_for(plan: Plan, width: int = 1) -> Frame:
    """The scratch space for vectors of this width. Threads must not share one."""
    if has_lanes(plan):
        return Frame()
    if width > 1:
        return Frame(own=aligned_zeros(int(np.diff(plan.row_start).max()), width))
    return panels.room_for_panels(plan)


def room_to_invert(plan: Plan) -> Frame:
    """The scratch space of `invert`."""
    return Frame() if has_lanes(plan) else panel_inverse.room_for_fronts(plan)


def _if_large(narrow: Any, wide: Any = None) -> Callable[..., None]:
    """A function for a large factor's other supernodes, which is not even compiled for a small.

    The `wide` one is for a last argument with several lanes.
    """

    def calling(rest: Any) -> Callable[..., None]:
        def call(pattern: Frame, room: Frame, *spans: Span) -> None:
            rest(pattern.panels, room, *spans)

        return call

    def nothing(pattern: Frame, room: Frame, *spans: Span) -> None:
        pass

    def choose(pattern: Any, room: Any, *spans: Any) -> Any:
        if "panels" not in pattern.places:
            return nothing
        last = spans[-1][-1] if hasattr(spans[-1], "types") else spans[-1]
        return calling(wide if last.stored.width > 1 else narrow)

    overload(call := calling(narrow), jit_options=PART_OPTIONS, strict=False)(choose)
    return call


_factorize_panels = _if_large(panels.factorize_panels)
_lower_by_panels = _if_large(panels.lower_by_panels, panel_solves.lower_in_lanes)
_upper_by_panels = _if_large(panels.upper_by_panels, panel_solves.upper_in_lanes)
_invert_panels = _if_large(panel_inverse.invert_panels)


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
                    L[p] = less_product(L[p], weight, L[p - back])
            scale = sign / _sqrt(sign * L[top])
            for p in range(top, end):
                L[p] *= scale
        # The outer product of the rows below, two columns at once, since the store is what costs.
        for a in range(top + 1, end):
            weight, first_target = sign * L[a], done - a
            if width & 1:
                for b in range(a, end):
                    target = pattern.targets[first_target + b]
                    L[target] = less_product(L[target], weight, L[b])
            for k in range(width & 1, width, 2):
                back, further = k * height, (k + 1) * height
                weight, other = sign * L[a - back], sign * L[a - further]
                for b in range(a, end):
                    target = pattern.targets[first_target + b]
                    value = less_product(L[target], weight, L[b - back])
                    L[target] = less_product(value, other, L[b - further])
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
            x[row] = less_product(x[row], value, L[p])
    _lower_by_panels(pattern, room, L, x)


@part
def solve_upper(pattern: Frame, room: Frame, L: Span, x: Span) -> None:
    """Overwrite x with ``L⁻ᵀ x``."""
    _upper_by_panels(pattern, room, L, x)
    for k in range(len(pattern.ends)):
        j = len(pattern.ends) - 1 - k
        top, value, p = pattern.diagonal[j], x[j], pattern.ends[j] - 1
        while p > top:  # the nearest row is the last to be ready
            value, p = less_product(value, x[pattern.rows[p]], L[p]), p - 1
        x[j] = value * (1.0 / L[top])


@part
def invert(pattern: Frame, room: Frame, L: Span, S: Span) -> None:
    """Set S to ``A⁻¹`` at the entries of L, by the recursion of Takahashi, Fagan and Chin (1973).

    Each column of S is the block of S below it times that column of L, so the last comes first.
    """
    _invert_panels(pattern, room, L, S)
    done = len(pattern.targets)
    for s in range(len(pattern.signs) - 1, -1, -1):
        first, height = pattern.first[s], pattern.heights[s]
        width = pattern.first[s + 1] - first
        done -= (height - width) * (height - width + 1) // 2
        for j in range(width - 1, -1, -1):
            top, end, target = pattern.diagonal[first + j], pattern.ends[first + j], done
            for p in range(top + 1, end):
                S[p] = 0.0
            for a in range(top + 1, top + width - j):
                ahead, weight = (a - top) * height, L[a]
                total = less_product(S[a], weight, S[a + ahead])
                for b in range(a + 1, end):
                    known = S[b + ahead]
                    total = less_product(total, known, L[b])
                    S[b] = less_product(S[b], known, weight)
                S[a] = total
            for a in range(top + width - j, end):
                weight = L[a]
                total = less_product(S[a], weight, S[pattern.targets[target]])
                for b in range(a + 1, end):
                    known = S[pattern.targets[target + b - a]]
                    total = less_product(total, known, L[b])
                    S[b] = less_product(S[b], known, weight)
                S[a], target = total, target + end - a
            scale = 1.0 / L[top]
            total = pattern.signs[s] * scale
            for p in range(top + 1, end):
                S[p] = value = scale * S[p]
                total = less_product(total, value, L[p])
            S[top] = scale * total
