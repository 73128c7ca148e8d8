"""The sparse block sampler's kernels.

Under the quadratic, x given θ is ``M (centre + z)`` for standard normal z, where ``M Mᵀ`` is the
constrained inverse of P. z has one redundant direction for each constraint, which M ignores and
which stays standard normal. The densities here are the true posterior's, in θ and z.
"""

from typing import NamedTuple

import numpy as np

from pymc_lattice.linalg.factorization import factorize, log_determinant
from pymc_lattice.linalg.jit import ONE, Box, Vector, brief_kernel, kernel
from pymc_lattice.linalg.products import dot, multiply
from pymc_lattice.linalg.triangular import solve_lower, solve_upper
from pymc_lattice.sampling.block.layout import Layout, add_up
from pymc_lattice.sampling.block.likelihood import (
    Quadratic,
    derivatives,
    expand,
    log_likelihood,
    log_likelihood_constant,
    strengths,
    taylor_expansion,
)

_EPSILON = 2.0**-52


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
    #: What the change from x to z adds to the log-density.
    log_volume: float
    rounding: float


class Position(NamedTuple):
    """One z, with its unknowns and predictor. `logp` is its log-density, and `joint` is x's."""

    z: Vector
    x: Vector
    eta: Vector
    logp: float
    joint: float
    rounding: float


@kernel
def _condition(layout: Layout, quadratic: Quadratic, pool: Vector) -> Conditional:
    """Factor K at one θ. The volume is NaN if that fails."""
    products = expand(layout.left, layout.right, pool)
    entries, design = add_up(layout.prior, products), add_up(layout.design, products)
    offset, dispersion = add_up(layout.offset, products), add_up(layout.dispersion, products)
    h, w = quadratic.h.copy(), quadratic.w.copy()
    for i, strength in enumerate(strengths(layout.data, dispersion, quadratic.typical)):
        h[i], w[i] = strength * h[i], strength * w[i]
    starts, pairs, done = layout.design_starts, layout.pairs, np.uint64(0)
    for k, (member, row) in enumerate(layout.pooled):
        share = w[len(w) - len(layout.pooled) + k]
        offset[row] += share * offset[member]
        for p in range(starts[member], starts[member + 1]):
            design[layout.pooled_entries[done]] += share * design[p]
            done += ONE
    slope, done = weighted(layout, w, offset), np.uint64(0)
    for i in range(len(h)):
        slope[i] = h[i] - slope[i]
        end = np.uint64(starts[i + 1])
        for p in range(np.uint64(starts[i]), end):
            weight = w[i] * design[p]
            for q in range(p, end):
                entries[pairs[done]] += weight * design[q]
                done += ONE
    columns = layout.design_columns
    for k, (i, j) in enumerate(layout.couplings):
        for p in range(starts[i], starts[i + 1]):
            weight = w[len(h) + k] * design[p]
            for q in range(starts[j], starts[j + 1]):
                entries[pairs[done]] += weight * design[q] * (1 + (columns[p] == columns[q]))
                done += ONE
    L = factorize(layout.plan, entries)
    constant = pool[0] + log_likelihood_constant(layout.data, dispersion)
    volume = -log_determinant(layout.plan, L) / 2
    for entry in layout.copy_entries:
        volume += np.log(entries[entry]) / 2
    rounding = _EPSILON * _magnification(layout, entries, L)
    centre = _pull_back(layout, L, design, slope, np.zeros(len(layout.plan.order)))
    squares = add_up(layout.squares, products)
    return Conditional(
        L, centre, squares, design, offset, dispersion, h, w, constant, volume, rounding
    )


@kernel
def _magnification(layout: Layout, entries: Vector, L: Vector) -> float:
    """About how many times the entries' relative rounding error reaches the log-determinant.

    That is ``Σ K_jj Var(x_j)``. The pivots give a lower bound. If it is large, a draw tells more.
    """
    diagonal, total = layout.diagonal_entries, 0.0
    for j in range(len(diagonal)):
        total += entries[diagonal[j]] / L[layout.plan.diagonal[j]] ** 2
    if not total > 100 * len(diagonal):
        return total
    x = np.empty(len(diagonal))
    for j in range(len(x)):
        x[j] = 1.0 if j * 0.618034 % 1 < 0.5 else -1.0
    _colour(layout, L, x)
    drawn = 0.0
    for j in range(len(x)):
        drawn += entries[diagonal[j]] * x[j] ** 2
    return max(total, drawn)


@kernel
def locate(box: Box, given: Conditional, z: Vector) -> Position:
    """The position at z. Here and below, the box holds the `Layout`."""
    layout = box.content
    x, eta, redundant = _push_forward(layout, given, z)
    return _position(layout, given, z, x, eta, redundant)


@kernel
def propose(
    box: Box, quadratic: Quadratic, pool: Vector, z: Vector
) -> tuple[Conditional, Position]:
    """What one θ fixes, and the position at z under it."""
    given = _condition(box.content, quadratic, pool)
    return given, locate(box, given, z)


@kernel
def laplace(
    box: Box, quadratic: Quadratic, pool: Vector, best: float, most_steps: int
) -> tuple[float, float, Quadratic]:
    """Laplace's approximation, its rounding error and its quadratic, by Newton's method.

    The given quadratic must touch the log-likelihood at its typical predictor. Unless θ is far
    below the best, it is replaced at least once, or the determinant would favour its own θ.
    """
    layout, z = box.content, np.zeros(len(box.content.plan.order))
    for step in range(most_steps):
        given, at = propose(box, quadratic, pool, z)
        deficit = max(best - at.logp, 0.0)
        if step or deficit > 30 + len(at.eta) / 20:
            force = _force(layout, given, at.eta)
            if not dot(force, force) / 2 > 0.01 + 0.1 * deficit and np.isfinite(at.logp):
                break
        if np.isnan(given.log_volume):
            break
        eta = quadratic.typical.copy()
        for i in range(len(eta)):  # no exponential is asked to grow by more than e² at once
            eta[i] += min(max(at.eta[i] - eta[i], -2.0), 2.0)
        quadratic = taylor_expansion(layout.data, given.dispersion, eta)
    return at.logp, at.rounding, quadratic


@brief_kernel
def in_model_order(box: Box, x: Vector) -> Vector:
    """The model's own unknowns."""
    return multiply(box.content.to_model, x)


@kernel
def predictor_at(box: Box, pool: Vector, x: Vector) -> Vector:
    """The predictor at one θ and x."""
    layout = box.content
    products = expand(layout.left, layout.right, pool)
    return _predictor(layout, add_up(layout.design, products), add_up(layout.offset, products), x)


@kernel
def whiten(box: Box, given: Conditional, x: Vector, noise: Vector) -> Vector:
    """A z with these unknowns, whose redundant part is that of the standard normal noise."""
    layout = box.content
    for row in layout.multipliers.rows:
        noise[row] = 0.0
    gap, Q_gap = _push_forward(layout, given, noise)[0], np.zeros(len(x))
    for j in range(len(x)):
        gap[j] = x[j] - gap[j]
    for p in range(len(given.squares)):
        row, column = layout.square_rows[p], layout.square_columns[p]
        Q_gap[row] += given.squares[p] * gap[column] / 2
        Q_gap[column] += given.squares[p] * gap[row] / 2
    change = _predictor(layout, given.design, np.zeros(len(given.h)), gap)
    slope = weighted(layout, given.w, change)
    z = _pull_back(layout, given.L, given.design, slope, Q_gap)
    for j in range(len(z)):
        z[j] += noise[j]
    return z


@kernel
def rescale(box: Box, old_pool: Vector, x: Vector, pool: Vector) -> tuple[float, Vector]:
    """The unknowns that keep their size in prior units as θ changes, and the log-density of that.

    The copies scale with their own precision, so they add nothing to it.
    """
    layout, (precisions, ranks, fields) = box.content, box.content.scales
    products, logp = expand(layout.left, layout.right, pool), pool[0]
    factors = add_up(precisions, expand(layout.left, layout.right, old_pool))
    for k, precision in enumerate(add_up(precisions, products)):
        if factors[k] == precision:
            factors[k] = 1.0
        else:
            factors[k] = np.sqrt(factors[k] / precision)
            logp += ranks[k] * np.log(factors[k])
    scaled, squares = np.empty(len(x)), add_up(layout.squares, products)
    for j in range(len(x)):
        scaled[j] = factors[fields[j]] * x[j]
    for p in range(layout.n_own_squares):
        logp -= squares[p] * scaled[layout.square_rows[p]] * scaled[layout.square_columns[p]] / 2
    design, dispersion = add_up(layout.design, products), add_up(layout.dispersion, products)
    eta = _predictor(layout, design, add_up(layout.offset, products), scaled)
    logp += log_likelihood_constant(layout.data, dispersion)
    fit, cancelled = log_likelihood(layout.data, dispersion, eta)
    return logp + fit if _EPSILON * cancelled < 1 else np.nan, scaled


@kernel
def trajectory(
    box: Box,
    given: Conditional,
    start: Position,
    momentum: Vector,
    angle: float,
    n_steps: int,
) -> tuple[Position, float]:
    """Hamiltonian steps that rotate the Gaussian part exactly, and their log acceptance ratio.

    Starting and ending with a rotation, not a kick, allows longer steps.
    """
    layout = box.content
    for row in layout.multipliers.rows:
        momentum[row] = 0.0
    energy = dot(momentum, momentum) / 2 - start.logp
    z = start.z.copy()
    for step in range(n_steps + 1):
        turn = angle if 0 < step < n_steps else angle / 2
        cos, sin = np.cos(turn), np.sin(turn)
        for j in range(len(z)):
            z[j], momentum[j] = cos * z[j] + sin * momentum[j], cos * momentum[j] - sin * z[j]
        x, eta, redundant = _push_forward(layout, given, z)
        if step < n_steps:
            force = _force(layout, given, eta)
            for j in range(len(z)):
                momentum[j] += angle * force[j]
    end = _position(layout, given, z, x, eta, redundant)
    return end, energy - (dot(momentum, momentum) / 2 - end.logp)


@kernel
def _position(
    layout: Layout, given: Conditional, z: Vector, x: Vector, eta: Vector, redundant: float
) -> Position:
    rows, columns, own, noise = layout.square_rows, layout.square_columns, 0.0, 0.0
    for p in range(layout.n_own_squares):
        term = given.squares[p] * x[rows[p]] * x[columns[p]]
        own, noise = own + term, noise + term * term
    for p in range(layout.n_own_squares, len(rows)):
        redundant += given.squares[p] * x[rows[p]] * x[columns[p]]
    fit, cancelled = log_likelihood(layout.data, given.dispersion, eta)
    rounding = given.rounding + _EPSILON * (np.sqrt(noise) + cancelled)
    for i in range(len(eta)):
        rounding += given.w[i] * (_EPSILON * eta[i]) ** 2
    joint = given.log_constant - own / 2 + fit
    return Position(z, x, eta, joint + given.log_volume - redundant / 2, joint, rounding)


@kernel
def _force(layout: Layout, given: Conditional, eta: Vector) -> Vector:
    """The gradient in z of what the quadratic leaves out."""
    slope = derivatives(layout.data, given.dispersion, eta)[0]
    for i, pull in enumerate(weighted(layout, given.w, eta)):
        slope[i] += pull - given.h[i]
    return _pull_back(layout, given.L, given.design, slope, np.zeros(len(given.centre)))


@kernel
def weighted(layout: Layout, w: Vector, eta: Vector) -> Vector:
    """``W eta``, for the symmetric matrix of the weights."""
    product = np.empty(len(eta))
    for i in range(len(eta)):
        product[i] = w[i] * eta[i]
    for k, (i, j) in enumerate(layout.couplings):
        product[i] += w[len(eta) + k] * eta[j]
        product[j] += w[len(eta) + k] * eta[i]
    return product


@kernel
def _push_forward(layout: Layout, given: Conditional, z: Vector) -> tuple[Vector, Vector, float]:
    """``x = M (centre + z)``, its predictor, and the squared length of z's redundant part."""
    x = np.empty(len(z))
    for j in range(len(z)):
        x[j] = given.centre[j] + z[j]
    redundant = _colour(layout, given.L, x)
    return x, _predictor(layout, given.design, given.offset.copy(), x), redundant


@kernel
def _colour(layout: Layout, L: Vector, x: Vector) -> float:
    """Overwrite x with ``M x``. Returns the squared length of the part that M ignores."""
    (rows, starts, columns, slots, signs), redundant = layout.multipliers, 0.0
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
    return redundant


@kernel
def _predictor(layout: Layout, design: Vector, eta: Vector, x: Vector) -> Vector:
    """Add ``A x`` to eta, and return it."""
    starts, columns = layout.design_starts, layout.design_columns
    for i in range(len(eta)):
        total = 0.0
        for p in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
            total += design[p] * x[columns[p]]
        eta[i] += total
    return eta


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
