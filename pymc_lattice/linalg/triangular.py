"""Triangular solves with a supernodal factor. Vectors are in elimination order."""

from typing import Any

import numpy as np

from pymc_lattice.linalg.analysis import Plan, panel_shape
from pymc_lattice.linalg.jit import ONE, Vector, inlined, kernel

# Wider supernodes of a large factor copy their rows of x to a buffer, so that the loops vectorise.
_WIDEST_INDIRECT = 3


@kernel
def solve_lower(plan: Plan, L: Vector, x: Vector) -> None:
    """Overwrite x with ``L⁻¹ x``."""
    if len(plan.targets):
        return _lower_by_columns(plan, L, x, 0, len(x))
    rows, buffer = plan.rows, np.empty(len(x))
    for s in range(len(plan.sign)):
        height, width = panel_shape(plan, s)
        if width <= _WIDEST_INDIRECT:
            _lower_by_columns(plan, L, x, np.int64(plan.first[s]), width)
            continue
        top, end = np.uint64(plan.row_start[s]), np.uint64(height)
        for i in range(end):
            buffer[i] = x[rows[top + i]]
        for j in range(width):
            column, own = np.uint64(plan.panel_start[s] + j * height), np.uint64(j)
            value = buffer[own] / L[column + own]
            buffer[own] = value
            for i in range(np.uint64(j + 1), end):
                buffer[i] -= value * L[column + i]
        for i in range(end):
            x[rows[top + i]] = buffer[i]


@kernel
def solve_upper(plan: Plan, L: Vector, x: Vector) -> None:
    """Overwrite x with ``L⁻ᵀ x``."""
    if len(plan.targets):
        return _upper_by_columns(plan, L, x, 0, len(x))
    rows, buffer = plan.rows, np.empty(len(x))
    for s in range(len(plan.sign) - 1, -1, -1):
        height, width = panel_shape(plan, s)
        if width <= _WIDEST_INDIRECT:
            _upper_by_columns(plan, L, x, np.int64(plan.first[s]), width)
            continue
        top, end = np.uint64(plan.row_start[s]), np.uint64(height)
        for i in range(end):
            buffer[i] = x[rows[top + i]]
        for j in range(width - 1, -1, -1):
            column, own = np.uint64(plan.panel_start[s] + j * height), np.uint64(j)
            total = 0.0
            for i in range(np.uint64(j + 1), end):
                total += L[column + i] * buffer[i]
            buffer[own] = (buffer[own] - total) / L[column + own]
            x[rows[top + own]] = buffer[own]


@inlined
def _lower_by_columns(plan: Plan, L: Vector, x: Vector, first: int, count: int) -> None:
    for j in range(np.uint64(first), np.uint64(first + count)):
        slot, at, end = _column(plan, j)
        x[j] = value = x[j] / L[slot]
        while at + ONE < end:
            at += ONE
            slot += ONE
            x[plan.rows[at]] -= value * L[slot]


@inlined
def _upper_by_columns(plan: Plan, L: Vector, x: Vector, first: int, count: int) -> None:
    for k in range(count):
        j = np.uint64(first + count - 1 - k)
        slot, at, end = _column(plan, j)
        scale, value = 1 / L[slot], x[j]
        while at + ONE < end:
            at += ONE
            slot += ONE
            value -= x[plan.rows[at]] * L[slot]
        x[j] = scale * value


@inlined
def _column(plan: Plan, j: Any) -> tuple[Any, Any, Any]:
    """Where column j's diagonal is in L and in `rows`, and where its rows end."""
    s = np.uint64(plan.supernode[j])
    at = np.uint64(plan.row_start[s]) + j - np.uint64(plan.first[s])
    return np.uint64(plan.diagonal[j]), at, np.uint64(plan.row_start[s + ONE])


@kernel
def lower_solution(plan: Plan, L: Vector, b: Vector) -> Vector:
    """``L⁻¹ b[order]``: from the caller's order to elimination order."""
    x = np.empty(len(b))
    for i in range(len(b)):
        x[i] = b[plan.order[i]]
    solve_lower(plan, L, x)
    return x


@kernel
def upper_solution(plan: Plan, L: Vector, z: Vector) -> Vector:
    """The transpose of `lower_solution`: from elimination order to the caller's."""
    work, x = z.copy(), np.empty(len(z))
    solve_upper(plan, L, work)
    for i in range(len(z)):
        x[plan.order[i]] = work[i]
    return x


@kernel
def outer_on_pattern(plan: Plan, u: Vector, v: Vector) -> Vector:
    """``u[order] vᵀ`` at the entries of L."""
    product = np.zeros(plan.panel_start[-1])
    for s in range(len(plan.sign)):
        height, width = panel_shape(plan, s)
        for j in range(width):
            column, weight = plan.panel_start[s] + j * height, v[plan.first[s] + j]
            for i in range(j, height):
                product[column + i] = weight * u[plan.order[plan.rows[plan.row_start[s] + i]]]
    return product
