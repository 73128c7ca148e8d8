"""The kernels of the Gaussian unknowns. They take a `Workspace`'s frames, and work in all lanes.

Under the sites, x given θ is ``M (centre + z)`` for standard normal z, where ``M Mᵀ`` is the
constrained inverse of P. z has one redundant direction for each constraint, which M ignores and
which stays standard normal. The densities here are the true posterior's, in θ and z.

`given` holds what one value of θ fixes, and `at` holds one z with what follows from it.
"""

import numpy as np

from pymc_lattice.inference.gaussian.likelihood import log_likelihood, put_slopes, row_derivatives
from pymc_lattice.inference.gaussian.maps import (
    add_up,
    add_weighted,
    colour,
    gather_constraints,
    pull_back,
    put_predictor,
)
from pymc_lattice.lanes.elementary import cos_and_sin
from pymc_lattice.lanes.factor import factorize
from pymc_lattice.lanes.frames import Frame, lane_kernel, part
from pymc_lattice.lanes.normals import put_normals
from pymc_lattice.lanes.spans import Span, clear, width_of
from pymc_lattice.lanes.tracing import if_over, traced, unless_zero
from pymc_lattice.lanes.values import Lanes
from pymc_lattice.likelihoods import table
from pymc_lattice.linalg.jit import Vector, brief_kernel

_EPSILON = 2.0**-52

_log, _sqrt, _cos_and_sin = traced(np.log), traced(np.sqrt), traced(cos_and_sin, 2)


@lane_kernel
def condition(layout: Frame, work: Frame, given: Frame, touches: bool) -> None:
    """Factor K at the θ of `given.products`. The volume is NaN if that fails.

    The sites are `work`'s, or else each `touches` its likelihood at `work.touched`.
    """
    _fix_weights(layout, given)
    L, offset, h, w = given.L, given.offset, given.h, given.w
    for i in range(len(w)):
        w[i] = work.w[i]
    for i in range(len(h)):
        h[i] = work.h[i]
    for i in range(len(layout.data.y)):
        y, eta, d = layout.data.y[i], work.touched[i], layout.data.weight[i] * given.dispersion[i]
        if layout.data.is_exact[i]:
            h[i], w[i] = d * y, d
        elif touches:
            slope, w[i] = row_derivatives(layout.data, i, eta, given.dispersion)
            h[i] = slope + w[i] * eta
    clear(L)
    add_up(layout.prior, given.products, L)
    _add_data(layout, given)
    for j in range(len(work.pivots)):
        work.pivots[j] = L[layout.diagonal[j]]
    volume = 0.0
    for k in range(len(layout.copies)):
        volume += _log(work.pivots[layout.copies[k]]) / 2
    factorize(layout.factor, work.room, L)
    product, shrinkage = 1.0, 0.0
    for j in range(len(work.pivots)):
        root = L[layout.diagonal[j]]
        product, shrinkage = product * root, shrinkage + work.pivots[j] / (root * root)
        if j & 1:  # more than two could overflow
            volume, product = volume - _log(product), 1.0
    given.log_volume[0] = volume - _log(product)
    gather_constraints(layout, given)
    given.rounding[0] = shrinkage
    given.rounding[0] = _EPSILON * _magnification(layout, work, given)
    for i in range(len(h)):
        work.slope[i] = h[i]
    add_weighted(layout, w, offset, -1.0, work.slope)
    clear(given.centre)
    pull_back(layout, work, given, given.centre)


@part
def _fix_weights(layout: Frame, given: Frame) -> None:
    """What needs only θ: the predictor's weights, the dispersions, and the terms free of x."""
    clear(given.design)
    clear(given.offset)
    clear(given.dispersion)
    add_up(layout.design, given.products, given.design)
    add_up(layout.offset, given.products, given.offset)
    add_up(layout.dispersion, given.products, given.dispersion)
    data, total = layout.data, 0.0
    for i in range(len(data.y)):
        d, power = given.dispersion[i], given.dispersion[data.power[i]]
        total += data.weight[i] * table.dispersion_term(data.family[i], data.y[i], d, power)
    given.log_constant[0] += total


@part
def _add_data(layout: Frame, given: Frame) -> None:
    """Fill in the pooled rows of A, and add ``AᵀWA`` to K."""
    K, design, w, n_rows = given.L, given.design, given.w, len(given.h)
    starts, columns, pairs, done = layout.design_starts, layout.design_columns, layout.pairs, 0
    n_pooled = len(layout.pooled) // 2
    for k in range(n_pooled):
        member, share = layout.pooled[2 * k], w[len(w) - n_pooled + k]
        given.offset[layout.pooled[2 * k + 1]] += share * given.offset[member]
        for p in range(starts[member], starts[member + 1]):
            design[layout.pooled_entries[done]] += share * design[p]
            done += 1
    done = 0
    for i in range(n_rows):
        end = starts[i + 1]
        for p in range(starts[i], end):
            weight = w[i] * design[p]
            for q in range(p, end):
                K[pairs[done]] += weight * design[q]
                done += 1
    for k in range(len(layout.couplings) // 2):
        i, j = layout.couplings[2 * k], layout.couplings[2 * k + 1]
        for p in range(starts[i], starts[i + 1]):
            weight = w[n_rows + k] * design[p]
            for q in range(starts[j], starts[j + 1]):
                K[pairs[done]] += weight * design[q] * (2.0 if columns[p] == columns[q] else 1.0)
                done += 1


@part
def _magnification(layout: Frame, work: Frame, given: Frame) -> Lanes:
    """About how many times the entries' relative rounding error reaches the log-determinant.

    That is ``Σ K_jj Var(x_j)``. The pivots gave a lower bound. If it is large, a draw tells more.
    """
    x, total, drawn, limit = work.force, given.rounding[0], 0.0, 100.0 * len(work.pivots)
    work.kick[0], is_large = total * work.is_active[0], False
    for lane in range(width_of(x)):
        is_large |= work.kick[0, lane] > limit
    if is_large:
        for j in range(len(x)):
            x[j] = 1.0 if j * 40503 & 65535 < 32768 else -1.0  # signs without a short period
        colour(layout, work, given, x)
        for j in range(len(x)):
            drawn += work.pivots[j] * x[j] * x[j]
    return if_over(total, limit, if_over(drawn, total, drawn, total), total)


@lane_kernel
def trajectory(
    layout: Frame, work: Frame, given: Frame, start: Frame, at: Frame, n_steps: int
) -> None:
    """Make `at` the end of Hamiltonian steps from `start.z`. Without steps, z stays as it is.

    The Gaussian part is turned exactly. Starting and ending with a turn, not a kick, allows longer
    steps. A lane that wants fewer than `n_steps` stands still after its own. The steps
    see what the sites leave out to the power `work.beta`, but `at.logp` does not.
    """
    z, x, momentum, force = at.z, at.x, work.momentum, work.force
    gain = redundant = kick = 0.0
    for j in range(len(z)):
        z[j], x[j] = start.z[j], given.centre[j] + start.z[j]
    if n_steps:
        put_normals(work.streams, work.is_active[0], momentum)
        for k in range(len(layout.multipliers.rows)):
            momentum[layout.multipliers.rows[k]] = 0.0
        for j in range(len(z)):
            gain += momentum[j] * momentum[j]
    for step in range(n_steps + 1):
        work.kick[0] = if_over(work.n_steps[0], step, work.angle[0], 0.0)
        cos, sin = _cos_and_sin((kick + work.kick[0]) / 2)
        push = kick * work.beta[0]
        for j in range(len(z) if n_steps else 0):
            own, speed = z[j], momentum[j] + unless_zero(kick, push * force[j], 0.0)
            z[j] = turned = cos * own + sin * speed
            x[j], momentum[j] = given.centre[j] + turned, cos * speed - sin * own
        redundant, kick = colour(layout, work, given, x), work.kick[0]
        put_predictor(layout, given.design, given.offset, x, at.eta)
        if step < n_steps:
            _find_force(layout, work, given, at.eta)
    for j in range(len(z) if n_steps else 0):
        gain -= momentum[j] * momentum[j]
    at.gain[0] = gain / 2
    _evaluate(layout, work, given, at)
    squares, products = layout.squares, given.products
    for p in range(layout.n_own_squares, len(squares.ids)):
        weight = squares.constants[p] * products[squares.ids[p]]
        redundant += weight * x[layout.square_rows[p]] * x[layout.square_columns[p]]
    at.logp[0] = at.joint[0] + given.log_volume[0] - redundant / 2
    rounding = given.rounding[0]
    for i in range(len(at.eta)):
        error = _EPSILON * at.eta[i]
        rounding += given.w[i] * error * error
    at.rounding[0] += rounding


@part
def _evaluate(layout: Frame, work: Frame, given: Frame, at: Frame) -> None:
    """The joint log-density of θ, x and the data, and its rounding error."""
    squares, x, own, noise = layout.squares, at.x, 0.0, 0.0
    for p in range(layout.n_own_squares):
        weight = squares.constants[p] * given.products[squares.ids[p]]
        term = weight * x[layout.square_rows[p]] * x[layout.square_columns[p]]
        own, noise = own + term, noise + term * term
    log_likelihood(layout.data, work, given.dispersion, at.eta, at.joint, at.cancelled)
    at.joint[0] += given.log_constant[0] - own / 2
    at.rounding[0] = _EPSILON * (_sqrt(noise) + at.cancelled[0])


@part
def _find_force(layout: Frame, work: Frame, given: Frame, eta: Span) -> None:
    """The gradient in z of what the sites leave out, for the lanes that kick."""
    put_slopes(layout.data, work, given.dispersion, eta)
    for i in range(len(eta)):
        work.slope[i] -= given.h[i]
    add_weighted(layout, given.w, eta, 1.0, work.slope)
    clear(work.force)
    pull_back(layout, work, given, work.force)


@lane_kernel
def foresee_gain(layout: Frame, work: Frame, given: Frame, at: Frame) -> None:
    """Set `at.gain` to what a further step of Newton's method would add to the log-density."""
    _find_force(layout, work, given, at.eta)
    total = 0.0
    for j in range(len(work.force)):
        total += work.force[j] * work.force[j]
    at.gain[0] = total / 2


@lane_kernel
def whiten(layout: Frame, work: Frame, given: Frame, at: Frame) -> None:
    """Find a z that gives `at.x`. Its redundant part stays that of `at.z`, which is noise."""
    z, gap, Q_gap, squares = at.z, work.momentum, work.force, layout.squares
    for j in range(len(z)):
        gap[j] = given.centre[j] + z[j]
    colour(layout, work, given, gap)
    for j in range(len(z)):
        gap[j] = at.x[j] - gap[j]
    clear(Q_gap)
    for p in range(len(squares.ids)):
        row, column = layout.square_rows[p], layout.square_columns[p]
        weight = squares.constants[p] / 2 * given.products[squares.ids[p]]
        Q_gap[row] += weight * gap[column]
        Q_gap[column] += weight * gap[row]
    clear(work.slope)
    put_predictor(layout, given.design, work.slope, gap, at.eta)
    add_weighted(layout, given.w, at.eta, 1.0, work.slope)
    pull_back(layout, work, given, Q_gap)
    for j in range(len(z)):
        z[j] += Q_gap[j]


@lane_kernel
def copy_lanes(
    work: Frame, trial: Frame, at: Frame, trial_given: Frame, given: Frame, with_theta: bool
) -> None:
    """Make the active lanes' trials their own."""
    is_active = work.is_active[0]
    for k in range(1 + with_theta):
        new, old = (trial_given.whole, given.whole) if k else (trial.whole, at.whole)
        for i in range(len(old)):
            old[i] = unless_zero(is_active, new[i], old[i])


@brief_kernel
def gathered(at: Frame, lane: int, places: np.ndarray, out: Vector) -> None:
    """Copy one lane's unknowns from these places. NumPy would give up the GIL for it."""
    for k in range(len(out)):
        out[k] = at.x[np.int64(places[k]), lane]
