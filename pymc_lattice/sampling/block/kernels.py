"""The sparse block sampler's kernels.

Under the quadratic, x given θ is ``M (centre + z)`` for standard normal z, where ``M Mᵀ`` is the
constrained inverse of P. z has one redundant direction for each constraint, which M ignores and
which stays standard normal. The densities here are the true posterior's, in θ and z.
"""

from typing import NamedTuple

import numpy as np

from pymc_lattice.linalg.factorization import factorize, log_determinant
from pymc_lattice.linalg.jit import ONE, Box, Vector, kernel
from pymc_lattice.linalg.products import dot
from pymc_lattice.linalg.triangular import solve_lower, solve_upper
from pymc_lattice.sampling.block.layout import Layout, add_up
from pymc_lattice.sampling.block.likelihood import (
    Quadratic,
    derivatives,
    expand,
    log_likelihood,
    log_likelihood_constant,
    strengths,
)


class Conditional(NamedTuple):
    """What one value of θ fixes."""

    L: Vector
    centre: Vector
    squares: Vector
    design: Vector
    offset: Vector
    dispersion: Vector
    h: Vector
    w: Vector
    log_constant: float


class Position(NamedTuple):
    """One value of z, with its unknowns, predictor and log-density."""

    z: Vector
    x: Vector
    eta: Vector
    logp: float


@kernel
def _condition(layout: Layout, quadratic: Quadratic, pool: Vector) -> Conditional:
    """Factor K at one θ. The constant is NaN if that fails."""
    products = expand(layout.left, layout.right, pool)
    entries, design = add_up(layout.prior, products), add_up(layout.design, products)
    offset, dispersion = add_up(layout.offset, products), add_up(layout.dispersion, products)
    w = strengths(layout.data, dispersion, quadratic.typical)
    h, slope = np.empty(len(w)), np.empty(len(w))
    starts, pairs, done = layout.design_starts, layout.pairs, np.uint64(0)
    for i in range(len(w)):
        h[i], w[i] = w[i] * quadratic.h[i], w[i] * quadratic.w[i]
        slope[i] = h[i] - w[i] * offset[i]
        end = np.uint64(starts[i + 1])
        for p in range(np.uint64(starts[i]), end):
            weight = w[i] * design[p]
            for q in range(p, end):
                entries[pairs[done]] += weight * design[q]
                done += ONE
    L = factorize(layout.plan, entries)
    constant = pool[0] + log_likelihood_constant(layout.data, dispersion)
    constant -= log_determinant(layout.plan, L) / 2
    for k in layout.copy_taus:
        constant += np.log(products[k]) / 2
    centre = _pull_back(layout, L, design, slope, np.zeros(len(layout.plan.order)))
    squares = add_up(layout.squares, products)
    return Conditional(L, centre, squares, design, offset, dispersion, h, w, constant)


@kernel
def locate(box: Box, given: Conditional, z: Vector) -> Position:
    """The position at z. Here and below, the box holds the `Layout`."""
    layout = box.content
    x, eta, redundant = _push_forward(layout, given, z)
    return Position(z, x, eta, _log_density(layout, given, x, eta, redundant))


@kernel
def propose(
    box: Box, quadratic: Quadratic, pool: Vector, z: Vector
) -> tuple[Conditional, Position]:
    """What one θ fixes, and the position at z under it."""
    given = _condition(box.content, quadratic, pool)
    return given, locate(box, given, z)


@kernel
def whiten(box: Box, given: Conditional, at: Position) -> Vector:
    """The z that has this position's unknowns: ``Mᵀ P x − centre``."""
    layout, x = box.content, at.x
    Qx, slope = np.zeros(len(x)), np.empty(len(at.eta))
    for p in range(len(given.squares)):
        row, column = layout.square_rows[p], layout.square_columns[p]
        Qx[row] += given.squares[p] * x[column] / 2
        Qx[column] += given.squares[p] * x[row] / 2
    for i in range(len(slope)):
        slope[i] = given.w[i] * at.eta[i] - given.h[i]
    return _pull_back(layout, given.L, given.design, slope, Qx)


@kernel
def trajectory(
    box: Box,
    given: Conditional,
    start: Position,
    momentum: Vector,
    angle: float,
    n_steps: int,
) -> tuple[Position, float]:
    """Hamiltonian steps that rotate the Gaussian part exactly, and their log acceptance ratio."""
    layout = box.content
    for row in layout.multipliers.rows:
        momentum[row] = 0.0
    energy = dot(momentum, momentum) / 2 - start.logp
    z, x, eta, redundant = start.z.copy(), start.x, start.eta, 0.0
    cos, sin = np.cos(angle), np.sin(angle)
    for step in range(n_steps + 1):
        slope = derivatives(layout.data, given.dispersion, eta)[0]
        kick = angle if 0 < step < n_steps else angle / 2
        for i in range(len(slope)):
            slope[i] = kick * (slope[i] - given.h[i] + given.w[i] * eta[i])
        force = _pull_back(layout, given.L, given.design, slope, np.zeros(len(z)))
        for j in range(len(z)):
            momentum[j] += force[j]
        if step < n_steps:
            for j in range(len(z)):
                z[j], momentum[j] = cos * z[j] + sin * momentum[j], cos * momentum[j] - sin * z[j]
            x, eta, redundant = _push_forward(layout, given, z)
    logp = _log_density(layout, given, x, eta, redundant)
    return Position(z, x, eta, logp), energy - (dot(momentum, momentum) / 2 - logp)


@kernel
def _log_density(
    layout: Layout, given: Conditional, x: Vector, eta: Vector, redundant: float
) -> float:
    squares = redundant
    for p in range(len(given.squares)):
        squares += given.squares[p] * x[layout.square_rows[p]] * x[layout.square_columns[p]]
    return given.log_constant - squares / 2 + log_likelihood(layout.data, given.dispersion, eta)


@kernel
def _push_forward(layout: Layout, given: Conditional, z: Vector) -> tuple[Vector, Vector, float]:
    """``x = M (centre + z)``, its predictor, and the squared length of z's redundant part."""
    (rows, starts, columns, slots, signs), L = layout.multipliers, given.L
    x, redundant = np.empty(len(z)), 0.0
    for j in range(len(z)):
        x[j] = given.centre[j] + z[j]
    # These values make the multipliers' rows of L S x vanish, which is to say C x = 0.
    for k in range(len(rows)):
        total = 0.0
        for p in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
            total += signs[p] * L[slots[p]] * x[columns[p]]
        x[rows[k]] = total / L[layout.plan.diagonal[rows[k]]]
        redundant += x[rows[k]] ** 2
    solve_upper(layout.plan, L, x)
    for row in rows:
        x[row] = 0.0
    eta, starts, columns = given.offset.copy(), layout.design_starts, layout.design_columns
    for i in range(len(eta)):
        total = 0.0
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            total += given.design[p] * x[columns[p]]
        eta[i] += total
    return x, eta, redundant


@kernel
def _pull_back(layout: Layout, L: Vector, design: Vector, slope: Vector, g: Vector) -> Vector:
    """``Mᵀ (Aᵀ slope + g)``, which overwrites g."""
    starts, columns = layout.design_starts, layout.design_columns
    for i in range(len(slope)):
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            g[columns[p]] += design[p] * slope[i]
    solve_lower(layout.plan, L, g)
    rows, starts, columns, slots, signs = layout.multipliers
    for k in range(len(rows) - 1, -1, -1):
        share = g[rows[k]] / L[layout.plan.diagonal[rows[k]]]
        for p in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
            g[columns[p]] += signs[p] * L[slots[p]] * share
        g[rows[k]] = 0.0
    return g
