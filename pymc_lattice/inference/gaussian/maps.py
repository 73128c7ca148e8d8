"""The linear maps between z, the unknowns and the predictor, as parts of the kernels."""

from pymc_lattice.lanes.factor import solve_lower, solve_upper
from pymc_lattice.lanes.frames import Frame, part
from pymc_lattice.lanes.spans import Span
from pymc_lattice.lanes.values import Lanes


@part
def add_up(terms: Frame, products: Span, values: Span) -> None:
    """Add the vector that a `Scatter` describes."""
    for p in range(len(terms.ids)):
        values[terms.targets[p]] += terms.constants[p] * products[terms.ids[p]]


@part
def add_weighted(layout: Frame, w: Span, eta: Span, sign: float, total: Span) -> None:
    """Add ``sign · W eta``, for the symmetric matrix of the weights."""
    for i in range(len(eta)):
        total[i] += sign * w[i] * eta[i]
    for k in range(len(layout.couplings) // 2):
        i, j, weight = layout.couplings[2 * k], layout.couplings[2 * k + 1], sign * w[len(eta) + k]
        total[i] += weight * eta[j]
        total[j] += weight * eta[i]


@part
def put_predictor(layout: Frame, design: Span, offset: Span, x: Span, eta: Span) -> None:
    """Set eta to ``offset + A x``."""
    starts, columns = layout.design_starts, layout.design_columns
    for i in range(len(eta)):
        total = 0.0
        for p in range(starts[i], starts[i + 1]):
            total += design[p] * x[columns[p]]
        eta[i] = offset[i] + total


@part
def gather_constraints(layout: Frame, given: Frame) -> None:
    """Copy the multipliers' rows of L S, which are scattered all over L, over their diagonals."""
    own = layout.multipliers
    for k in range(len(own.rows)):
        scale = 1.0 / given.L[layout.diagonal[own.rows[k]]]
        for p in range(own.starts[k], own.starts[k + 1]):
            given.constraints[p] = own.signs[p] * scale * given.L[own.slots[p]]


@part
def colour(layout: Frame, work: Frame, given: Frame, x: Span) -> Lanes:
    """Overwrite x with ``M x``. Returns the squared length of the part that M ignores."""
    own, redundant = layout.multipliers, 0.0
    # These values make the multipliers' rows of L S x vanish, which is to say C x = 0.
    for k in range(len(own.rows)):
        total = 0.0
        for p in range(own.starts[k], own.starts[k + 1]):
            total += given.constraints[p] * x[own.columns[p]]
        x[own.rows[k]] = total
        redundant += total * total
    solve_upper(layout.factor, work.room, given.L, x)
    for k in range(len(own.rows)):
        x[own.rows[k]] = 0.0
    return redundant


@part
def pull_back(layout: Frame, work: Frame, given: Frame, g: Span) -> None:
    """Overwrite g with ``Mᵀ (Aᵀ work.slope + g)``."""
    starts, columns, own = layout.design_starts, layout.design_columns, layout.multipliers
    for i in range(len(work.slope)):
        value = work.slope[i]
        for p in range(starts[i], starts[i + 1]):
            g[columns[p]] += given.design[p] * value
    solve_lower(layout.factor, work.room, given.L, g)
    for k in range(len(own.rows) - 1, -1, -1):
        share, g[own.rows[k]] = g[own.rows[k]], 0.0
        for p in range(own.starts[k], own.starts[k + 1]):
            g[own.columns[p]] += given.constraints[p] * share
