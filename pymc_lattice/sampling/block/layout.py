"""Lays a latent Gaussian model out for the sparse kernels.

The unknowns x have precision ``P = Q(θ) + A(θ)ᵀ diag(w) A(θ)`` and constraints ``C x = 0``. We
factor ``K = [[P, Cᵀ], [C, 0]] = L S Lᵀ`` with S = ±1, so a constraint costs one sparse row.

P may be singular along the constraints. So each pinned site gets an extra unknown, a noisy copy
of it, which is eliminated after the multipliers. That keeps every pivot away from zero, and since
the copy integrates out, it changes no other distribution.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pymc_lattice.linalg.analysis import Plan, analyse, panel_shape
from pymc_lattice.linalg.cholesky import entry_numbers, union_pattern
from pymc_lattice.linalg.jit import Indices, Vector, fixed, fixed_indices, kernel
from pymc_lattice.linalg.ordering import fill_reducing_order
from pymc_lattice.reading.errors import NotUnderstood
from pymc_lattice.reading.latent_model import LatentModel
from pymc_lattice.reading.linear_form import OFFSET, Weights
from pymc_lattice.sampling.block.likelihood import Data

_MOST_PAIRS = 100_000_000


class Multipliers(NamedTuple):
    """The rows of L that belong to multipliers, without their diagonals, as in CSR."""

    rows: Indices
    starts: Indices
    columns: Indices
    slots: Indices
    signs: Vector


class Terms(NamedTuple):
    """A vector, to whose entry ``targets[p]`` goes ``constants[p] · products[ids[p]]``."""

    length: int
    targets: Indices
    constants: Vector
    ids: Indices


class Layout(NamedTuple):
    """All that the kernels need. Unknowns are in elimination order."""

    plan: Plan
    left: Indices
    right: Indices
    prior: Terms  # Q and C, at the plan's slots
    squares: Terms  # the coefficients of xᵀQx, whose two factors follow
    square_rows: Indices
    square_columns: Indices
    design: Terms  # the entries of A, whose CSR pattern follows
    design_starts: Indices
    design_columns: Indices
    pairs: Indices  # for each row of A, the entry of K that each pair of its entries adds to
    offset: Terms
    dispersion: Terms
    copy_taus: Indices  # the product that scales each copy's precision
    multipliers: Multipliers
    data: Data


class _Entries(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    constants: np.ndarray
    ids: np.ndarray


def lay_out(latent: LatentModel) -> Layout:
    """Analyse the model's sparsity, once."""
    n, observations = latent.n_unknowns, latent.observations
    C, pins, copy_scales = _constraints(latent)
    k, n_rows = len(pins), len(observations.y)
    size, signs = n + 2 * k, np.repeat([1, -1, 1], [n, k, k])
    prior = _prior_entries(latent, C, pins, copy_scales)

    rows, constants, columns, ids = observations.predictor.entries()
    in_A = columns != OFFSET
    cells, entry = np.unique((rows * size + columns)[in_A], return_inverse=True)
    A = sparse.csr_array((np.ones(len(cells), bool), np.divmod(cells, size)), (n_rows, size))
    if np.square(np.diff(A.indptr), dtype=float).sum() > 2 * _MOST_PAIRS:
        raise NotUnderstood("its design matrix is too large and dense")

    lower = sparse.csr_array((np.ones(len(prior.rows), bool), prior[:2]), (size, size))
    pattern = union_pattern([lower, sparse.csr_array(A.T @ A)])
    plan = analyse(pattern, _order(sparse.csr_array(pattern[:n, :n]), C, pins), signs)
    rank, pairs = np.argsort(plan.order), _pairs(fixed_indices(A.indptr), fixed_indices(A.indices))
    Q = _Entries(*(part[signs[prior.rows] > 0] for part in prior))
    twice_off_diagonal = Q.constants * (1 + (Q.rows != Q.columns))
    return Layout(
        plan=plan,
        left=fixed_indices(latent.products.left),
        right=fixed_indices(latent.products.right),
        prior=_terms(len(plan.slots), entry_numbers(plan, *prior[:2]), *prior[2:]),
        squares=_terms(len(Q.ids), np.arange(len(Q.ids)), twice_off_diagonal, Q.ids),
        square_rows=fixed_indices(rank[Q.rows]),
        square_columns=fixed_indices(rank[Q.columns]),
        design=_terms(len(cells), entry, constants[in_A], ids[in_A]),
        design_starts=fixed_indices(A.indptr),
        design_columns=fixed_indices(rank[A.indices]),
        pairs=fixed_indices(entry_numbers(plan, *pairs)),
        offset=_terms(n_rows, rows[~in_A], constants[~in_A], ids[~in_A]),
        dispersion=_terms(n_rows, np.arange(n_rows), *observations.dispersion),
        copy_taus=fixed_indices(copy_scales.ids[copy_scales.ids > 0]),
        multipliers=_multipliers(plan, signs[plan.order]),
        data=Data(fixed_indices(observations.family), fixed(observations.y)),
    )


@kernel
def add_up(terms: Terms, products: Vector) -> Vector:
    """The vector that the terms describe."""
    values = np.zeros(terms.length)
    for p in range(len(terms.ids)):
        values[terms.targets[p]] += terms.constants[p] * products[terms.ids[p]]
    return values


def _terms(length: int, targets: np.ndarray, constants: np.ndarray, ids: np.ndarray) -> Terms:
    return Terms(length, fixed_indices(targets), fixed(constants), fixed_indices(ids))


def _constraints(latent: LatentModel) -> tuple[sparse.csr_array, np.ndarray, Weights]:
    """C, its pins, and the precision of each pin's copy."""
    blocks, pins, scales = [], [np.zeros(0, int)], [Weights(np.zeros(0), np.zeros(0, int))]
    for rv, unknown in latent.unknowns.items():
        null, k, n = unknown.structure.null_space, unknown.n_constraints, unknown.structure.n
        if k == 0:
            blocks.append(sparse.csr_array((0, unknown.size)))
            continue
        if null.basis is None:
            raise NotUnderstood(f"{rv.name!r} has too many dense constraints")
        blocks.append(sparse.kron(sparse.eye_array(unknown.n_fields), null.basis.T, format="csr"))
        pins.append(
            np.add.outer(unknown.start + n * np.arange(unknown.n_fields), null.pins).ravel()
        )
        typical = max(abs(term.diagonal()).mean() for term in unknown.structure.terms)
        constants, ids = latent.priors[rv].tau
        scales.append(Weights(np.repeat(typical * constants, k), np.repeat(ids, k)))
    C = sparse.csr_array(sparse.block_diag(blocks, format="csr"))
    return C, np.concatenate(pins), Weights(*map(np.concatenate, zip(*scales, strict=True)))


def _prior_entries(
    latent: LatentModel, C: sparse.csr_array, pins: np.ndarray, copy_scales: Weights
) -> _Entries:
    """The lower triangle of K without the data. Multipliers follow x, and copies come last."""
    parts = []
    for rv, unknown in latent.unknowns.items():
        starts = unknown.start + unknown.structure.n * np.arange(unknown.n_fields)[:, None]
        for term, c in zip(unknown.structure.terms, latent.priors[rv].coefficients, strict=True):
            S = sparse.tril(term, format="coo")
            ids = np.repeat(c.ids, S.nnz)
            parts.append(
                _Entries(starts + S.row, starts + S.col, np.outer(c.constants, S.data), ids)
            )
    (k, n), (scale, ids), C = C.shape, copy_scales, C.tocoo()
    copies = n + k + np.arange(k)
    parts += [
        _Entries(n + C.row, C.col, C.data, np.zeros(C.nnz, int)),
        _Entries(pins, pins, scale, ids),
        _Entries(copies, pins, -scale, ids),
        _Entries(copies, copies, scale, ids),
    ]
    entries = _Entries(*(np.concatenate(part, axis=None) for part in zip(*parts, strict=True)))
    return _Entries(*(part[entries.constants != 0] for part in entries))


def _order(pattern: sparse.csr_array, C: sparse.csr_array, pins: np.ndarray) -> np.ndarray:
    """Each group of constraints that share sites follows its last site, and then its copies."""
    place = np.argsort(fill_reducing_order(pattern)).astype(float)
    (k, n), links = C.shape, C.tocoo()
    bipartite = sparse.csr_array((np.ones(links.nnz), (n + links.row, links.col)), (n + k, n + k))
    group = csgraph.connected_components(bipartite, directed=False)[1]
    last = np.zeros(n + k)
    np.maximum.at(last, group[:n], place)
    return np.argsort(np.r_[place, last[group[n:]] + 0.25, last[group[pins]] + 0.5], kind="stable")


def _multipliers(plan: Plan, signs: np.ndarray) -> Multipliers:
    entries = _entries_in_rows(plan, signs < 0)
    rows, columns, slots = entries[np.argsort(entries[:, 0], kind="stable")].T
    own = np.flatnonzero(signs < 0)
    starts = np.searchsorted(rows, np.r_[own, len(signs)])
    indices = [fixed_indices(np.asarray(part)) for part in (own, starts, columns, slots)]
    return Multipliers._make([*indices, fixed(signs[columns])])


@kernel
def _entries_in_rows(plan: Plan, is_wanted: np.ndarray) -> np.ndarray:
    """The row, column and slot of each entry of L in these rows, left of the diagonal."""
    found = []
    for s in range(len(plan.sign)):
        height, width = panel_shape(plan, s)
        for i in range(height):
            row = np.int64(plan.rows[plan.row_start[s] + i])
            for j in range(min(i, width) if is_wanted[row] else 0):
                found.append(row)
                found.append(plan.first[s] + j)
                found.append(plan.panel_start[s] + j * height + i)
    return np.array(found).reshape(-1, 3)


@kernel
def _pairs(starts: Indices, columns: Indices) -> tuple[np.ndarray, np.ndarray]:
    count = np.int64(0)
    for i in range(len(starts) - 1):
        length = np.int64(starts[i + 1]) - np.int64(starts[i])
        count += length * (length + 1) // 2
    first, second, done = np.empty(count, np.uint32), np.empty(count, np.uint32), 0
    for i in range(len(starts) - 1):
        for p in range(starts[i], starts[i + 1]):
            for q in range(p, starts[i + 1]):
                first[done], second[done] = columns[p], columns[q]
                done += 1
    return first, second
