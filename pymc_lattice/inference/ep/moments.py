"""Kernels for the second moments under the sites, which the selected inverse of K holds.

`own` is the frame of a `Marginal`. The rest are as in `gaussian.kernels`, and `at` is the mean.
"""

from pymc_lattice.inference.gaussian.maps import add_weighted, pull_back
from pymc_lattice.lanes.factor import invert
from pymc_lattice.lanes.frames import Frame, lane_kernel, part
from pymc_lattice.lanes.spans import Span, clear


@lane_kernel
def put_covariances(layout: Frame, own: Frame, given: Frame) -> None:
    """Set the variance of each predictor, and then the covariance of each coupled pair."""
    invert(layout.factor, own.fronts, given.L, own.inverse)
    S, design, starts, n_rows = own.inverse, given.design, layout.design_starts, len(given.h)
    done = 0
    for i in range(n_rows):
        total, end = 0.0, starts[i + 1]
        for p in range(starts[i], end):
            share = 0.5 * design[p] * S[layout.pairs[done]]
            for q in range(p + 1, end):
                share += design[q] * S[layout.pairs[done + q - p]]
            total, done = total + design[p] * share, done + end - p
        own.covariances[i] = 2.0 * total
    for k in range(len(layout.couplings) // 2):
        i, j, total = layout.couplings[2 * k], layout.couplings[2 * k + 1], 0.0
        for p in range(starts[i], starts[i + 1]):
            for q in range(starts[j], starts[j + 1]):
                total += design[p] * design[q] * S[layout.pairs[done]]
                done += 1
        own.covariances[n_rows + k] = total


@lane_kernel
def put_decrement(layout: Frame, work: Frame, own: Frame, given: Frame) -> None:
    """Set the squared distance, in standard deviations, by which `work.slope` moves the mean."""
    clear(work.force)
    pull_back(layout, work, given, work.force)
    total = 0.0
    for j in range(len(work.force)):
        total += work.force[j] * work.force[j]
    own.decrement[0] = total


@lane_kernel
def put_gradient(layout: Frame, work: Frame, own: Frame, given: Frame, at: Frame) -> None:
    """Set the gradient of the Gaussian integral in the products, with the sites held still."""
    gradient, squares, x = own.gradient, layout.squares, at.x
    clear(gradient)
    for p in range(layout.n_own_squares):
        square = x[layout.square_rows[p]] * x[layout.square_columns[p]]
        square += own.inverse[own.square_slots[p]]
        gradient[squares.ids[p]] -= 0.5 * squares.constants[p] * square
    for i in range(len(given.h)):
        work.slope[i] = given.h[i]
    add_weighted(layout, given.w, at.eta, -1.0, work.slope)
    _gather(layout.offset, work.slope, gradient)
    _put_design_gradient(layout, work, own, given, x)
    _gather(layout.design, own.design_gradient, gradient)


@part
def _gather(terms: Frame, values: Span, products: Span) -> None:
    """The transpose of `add_up`."""
    for p in range(len(terms.ids)):
        products[terms.ids[p]] += terms.constants[p] * values[terms.targets[p]]


@part
def _put_design_gradient(layout: Frame, work: Frame, own: Frame, given: Frame, x: Span) -> None:
    """``slope xᵀ − W A Σ`` at the entries of A."""
    G, design, starts, n_rows = (
        own.design_gradient,
        given.design,
        layout.design_starts,
        len(given.h),
    )
    done = 0
    for i in range(n_rows):
        end = starts[i + 1]
        for p in range(starts[i], end):
            G[p] = work.slope[i] * x[layout.design_columns[p]]
        for p in range(starts[i], end):
            for q in range(p, end):
                weight, done = given.w[i] * own.inverse[layout.pairs[done]], done + 1
                G[p] -= weight * design[q]
                if q > p:
                    G[q] -= weight * design[p]
    for k in range(len(layout.couplings) // 2):
        i, j = layout.couplings[2 * k], layout.couplings[2 * k + 1]
        for p in range(starts[i], starts[i + 1]):
            for q in range(starts[j], starts[j + 1]):
                weight, done = given.w[n_rows + k] * own.inverse[layout.pairs[done]], done + 1
                G[p] -= weight * design[q]
                G[q] -= weight * design[p]
