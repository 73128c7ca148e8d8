"""Triangular solves with a supernodal factor. Vectors are in elimination order."""

import numpy as np

from pymc_lattice.linalg.analysis import Plan, panel_shape
from pymc_lattice.linalg.jit import Vector, kernel

# Wider supernodes copy their rows of x to a dense buffer, so that the loops vectorise.
_WIDEST_INDIRECT = 3


@kernel
def solve_lower(plan: Plan, L: Vector, x: Vector) -> None:
    """Overwrite x with ``L⁻¹ x``."""
    rows, buffer = plan.rows, np.empty(len(x))
    for s in range(len(plan.sign)):
        height, width = panel_shape(plan, s)
        top, end = np.uint64(plan.row_start[s]), np.uint64(height)
        if width <= _WIDEST_INDIRECT:
            for j in range(width):
                column, own = np.uint64(plan.panel_start[s] + j * height), np.uint64(j)
                value = x[rows[top + own]] / L[column + own]
                x[rows[top + own]] = value
                for i in range(np.uint64(j + 1), end):
                    x[rows[top + i]] -= value * L[column + i]
            continue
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
    rows, buffer = plan.rows, np.empty(len(x))
    for s in range(len(plan.sign) - 1, -1, -1):
        height, width = panel_shape(plan, s)
        top, end = np.uint64(plan.row_start[s]), np.uint64(height)
        if width <= _WIDEST_INDIRECT:
            for j in range(width - 1, -1, -1):
                column, own = np.uint64(plan.panel_start[s] + j * height), np.uint64(j)
                total = 0.0
                for i in range(np.uint64(j + 1), end):
                    total += L[column + i] * x[rows[top + i]]
                x[rows[top + own]] = (x[rows[top + own]] - total) / L[column + own]
            continue
        for i in range(end):
            buffer[i] = x[rows[top + i]]
        for j in range(width - 1, -1, -1):
            column, own = np.uint64(plan.panel_start[s] + j * height), np.uint64(j)
            total = 0.0
            for i in range(np.uint64(j + 1), end):
                total += L[column + i] * buffer[i]
            buffer[own] = (buffer[own] - total) / L[column + own]
            x[rows[top + own]] = buffer[own]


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
