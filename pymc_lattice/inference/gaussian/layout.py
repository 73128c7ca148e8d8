"""Lays a latent Gaussian model out for the sparse kernels.

The unknowns x have precision ``P = Q(θ) + A(θ)ᵀ W A(θ)`` and constraints ``C x = 0``. We
factor ``K = [[P, Cᵀ], [C, 0]] = L S Lᵀ`` with S = ±1, so a constraint costs one sparse row.
`prior_entries` says which unknowns are added to the model's.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_lattice._messages import listing
from pymc_lattice.inference.gaussian.elimination import elimination_order
from pymc_lattice.inference.gaussian.likelihood import Data
from pymc_lattice.inference.gaussian.prior_entries import (
    Entries,
    constraints,
    copy_entries,
    free_levels,
    joined,
    own_entries,
    walk_basis,
)
from pymc_lattice.likelihoods.table import is_gaussian
from pymc_lattice.linalg.analysis import Plan, analyse, ranges, slots_of
from pymc_lattice.linalg.cholesky import union_pattern
from pymc_lattice.linalg.jit import Indices, Vector, fixed, fixed_indices
from pymc_lattice.model_reader.errors import NotUnderstood
from pymc_lattice.model_reader.general import General
from pymc_lattice.model_reader.latent_model import LatentModel
from pymc_lattice.model_reader.linear_form import OFFSET

_MOST_PAIRS, _PAIRS_IN_A_BATCH = 100_000_000, 2_000_000
_MOST_COEFFICIENTS = 16


class Multipliers(NamedTuple):
    """The rows of L that belong to multipliers, without their diagonals, as in CSR."""

    rows: Indices
    starts: Indices
    columns: Indices
    slots: Indices
    signs: Vector


class Scatter(NamedTuple):
    """A vector, to whose entry ``targets[p]`` goes ``constants[p] · products[ids[p]]``."""

    length: int
    targets: Indices
    constants: Vector
    ids: Indices

    def values(self, products: Vector) -> Vector:
        """The vector."""
        terms = self.constants * products[self.ids]
        return np.bincount(self.targets, terms, self.length).astype(float, copy=False)


class Layout(NamedTuple):
    """All that the kernels need. Unknowns are in elimination order, and tuned rows follow them."""

    plan: Plan
    products: Callable[[Vector], Vector]  # from the pool
    n_products: int
    prior: Scatter  # Q and C, stored as L is
    squares: Scatter  # the coefficients of xᵀQx, whose two factors follow
    square_rows: Indices
    square_columns: Indices
    n_own_squares: int  # the rest are the copies'
    design: Scatter  # the entries of A, whose CSR pattern follows
    design_starts: Indices
    design_columns: Indices
    pairs: Indices  # for each row of A, the slot of K that each pair of its entries adds to
    couplings: Indices  # the two rows of each entry of W off its diagonal, whose pairs come last
    pooled: Indices  # each row of A that has a share in an added row, and that row
    pooled_entries: Indices  # where each entry of those rows goes
    offset: Scatter
    dispersion: Scatter
    copies: Indices
    to_model: sparse.csr_array  # gives the model's own unknowns
    coefficients: Indices  # the unknowns of short vectors, such as an intercept
    multipliers: Multipliers
    data: Data
    row_order: np.ndarray  # the model's predictor in each row of A

    @property
    def n_weights(self) -> int:
        """The length of the sites' w."""
        return self.offset.length + len(self.couplings) + len(self.pooled)

    @property
    def is_exact(self) -> bool:
        """Whether all data are Normal, so that there is nothing to approximate."""
        return not self.data.general.value and bool(self.data.is_exact.all())

    @property
    def work(self) -> tuple[float, float]:
        """About the multiplications in a factorisation, and those of them that a solve shares."""
        heights, widths = np.diff(self.plan.row_start).astype(float), np.diff(self.plan.first)
        # Indices and memory cost far more for each entry than a dense product does.
        indexed = 25.0 * float(widths @ heights + len(self.pairs))
        return float(widths @ heights**2 / 4) + indexed, indexed

    def dispersions(self, pool: Vector) -> Vector:
        """Those of the tuned rows, and then the other parameters, as in `Data`."""
        return self.dispersion.values(self.products(pool))

    def predictor(self, pool: Vector) -> tuple[sparse.csr_array, Vector]:
        """A and the offset, without the values of pooled rows."""
        products, shape = self.products(pool), (self.offset.length, len(self.plan.order))
        A = self.design.values(products), self.design_columns, self.design_starts
        return sparse.csr_array(A, shape), self.offset.values(products)


def lay_out(latent: LatentModel, couplings: np.ndarray, pooled: np.ndarray) -> Layout:
    """Analyse the model's sparsity, once. The levels follow x, then multipliers, then copies."""
    if dear := [rv.name for rv, own in latent.unknowns.items() if not own.is_worth_factoring]:
        raise NotUnderstood(
            f"the torus of {listing(dear)} is too large for a sparse factor at its order; less "
            "padding may bring it within reach"
        )
    levels = sparse.block_diag(list(map(free_levels, latent.unknowns.values())), format="csr")
    basis = sparse.block_diag(list(map(walk_basis, latent.unknowns.values())), format="csr")
    to_model = sparse.hstack([basis, levels], format="csr")
    C, pins = constraints(latent)
    n, k, observations = to_model.shape[1], len(pins), latent.observations
    size, signs = n + 2 * k, np.repeat([1, -1, 1], [n, k, k])
    y = observations.y
    n_own = int(latent.predictor.shape[0])
    n_rows = max(n_own, int(pooled.max(initial=-1)) + 1)
    own, copies = own_entries(latent), copy_entries(latent, pins, n + k)
    links = C.tocoo()
    Q = joined([own, copies])
    prior = joined([Q, Entries(n + links.row, links.col, links.data, np.zeros(C.nnz, int))])

    rows, constants, columns, ids = latent.predictor.entries()
    form = Entries(rows, columns, constants, ids)
    offset = Entries(*(part[form.columns == OFFSET] for part in form))
    form = Entries(*(part[form.columns != OFFSET] for part in form))
    spread = sparse.csr_array(to_model)[form.columns].tocoo()
    cells, entry = np.unique(form.rows[spread.row] * size + spread.col, return_inverse=True)
    cells, pooled_entries = _with_pooled_rows(cells, pooled, (n_rows, size))
    A = _pattern(cells, (n_rows, size))
    lengths = np.diff(A.indptr).astype(float)
    if lengths @ lengths / 2 + lengths[couplings].prod(axis=1).sum() > _MOST_PAIRS:
        raise NotUnderstood("its design matrix is too large and dense")

    lower = sparse.csr_array((np.ones(len(prior.rows), bool), prior[:2]), (size, size))
    coupled = A[couplings[:, 0]].T @ A[couplings[:, 1]]
    pattern = union_pattern([lower, sparse.csr_array(A.T @ A + coupled + coupled.T)])
    order = elimination_order(
        pattern, C, pins, sparse.csc_array(levels), coefficient_places(latent)
    )
    plan = analyse(pattern, order, signs, twigs_first=True)
    rank = np.argsort(plan.order)
    slots = slots_of(plan, rank[prior.rows], rank[prior.columns])
    in_order, tuned = np.argsort(slots, kind="stable"), _by_first_unknown(A, rank, len(y))
    row_order = np.r_[tuned, len(y) : n_rows]
    entry = np.argsort(ranges(A.indptr[row_order], np.diff(A.indptr)[row_order]))[entry]
    A = A[row_order]
    data, dispersion = _data_and_dispersions(latent, tuned)
    twice_off_diagonal = Q.constants * (1 + (Q.rows != Q.columns))
    return Layout(
        plan=plan,
        products=latent.products.evaluator(),
        n_products=len(latent.products),
        prior=_terms(plan.panel_start[-1], *(x[in_order] for x in (slots, *prior[2:]))),
        squares=_one_each(twice_off_diagonal, Q.ids),
        square_rows=fixed_indices(rank[Q.rows]),
        square_columns=fixed_indices(rank[Q.columns]),
        n_own_squares=len(own.ids),
        design=_terms(
            len(cells), entry, form.constants[spread.row] * spread.data, form.ids[spread.row]
        ),
        design_starts=fixed_indices(A.indptr),
        design_columns=fixed_indices(rank[A.indices]),
        pairs=np.concatenate([slots_of(plan, rank[i], rank[j]) for i, j in _pairs(A, couplings)]),
        couplings=fixed_indices(couplings),
        pooled=fixed_indices(pooled),
        pooled_entries=fixed_indices(pooled_entries),
        offset=_terms(n_rows, np.argsort(row_order)[offset.rows], offset.constants, offset.ids),
        dispersion=dispersion,
        copies=fixed_indices(rank[n + k :]),
        to_model=sparse.csr_array(
            (to_model.data, rank[to_model.indices], to_model.indptr), (latent.n_unknowns, size)
        ),
        coefficients=fixed_indices(rank[coefficient_places(latent)]),
        multipliers=_multipliers(plan, signs[plan.order]),
        data=data,
        row_order=row_order,
    )


def _data_and_dispersions(latent: LatentModel, order: np.ndarray) -> tuple[Data, Scatter]:
    rows, n = latent.observations, len(order)
    distinct, power = np.unique(rows.power.ids + 1j * rows.power.constants, return_inverse=True)
    own = [part[order] for part in rows.dispersion], [distinct.imag, distinct.real.astype(int)]
    families = fixed_indices(rows.family[order])
    data = Data(
        family=families,
        y=fixed(rows.y[order]),
        weight=fixed(rows.weight[order]),
        power=fixed_indices(n + power[order]),
        is_exact=is_gaussian(families).view(np.uint8),
        n_predictors=int(latent.predictor.shape[0]),
        first_parameter=n + len(distinct),
        general=General(),
    )
    return data, _one_each(*map(np.concatenate, zip(*own, *latent.parameters, strict=True)))


def _terms(length: int, targets: np.ndarray, constants: np.ndarray, ids: np.ndarray) -> Scatter:
    return Scatter(length, fixed_indices(targets), fixed(constants), fixed_indices(ids))


def _one_each(constants: np.ndarray, ids: np.ndarray) -> Scatter:
    return _terms(len(ids), np.arange(len(ids)), constants, ids)


def _pattern(cells: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(cells), bool), np.divmod(cells, shape[1])), shape)


def _with_pooled_rows(
    cells: np.ndarray, pooled: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """The flat places of A's entries with the added rows', and where each member's entries go."""
    own = _pattern(cells, shape)[pooled[:, 0]].tocoo()
    added, entry = np.unique(pooled[own.row, 1] * shape[1] + own.col, return_inverse=True)
    return np.r_[cells, added], len(cells) + entry


def coefficient_places(latent: LatentModel) -> np.ndarray:
    """The unknowns of short vectors, such as an intercept, in the model's order."""
    unknowns = latent.unknowns.values()
    is_short = [u.structure.n == 1 and u.size <= _MOST_COEFFICIENTS for u in unknowns]
    return np.flatnonzero(np.repeat(is_short, [u.size for u in unknowns]))


def _multipliers(plan: Plan, signs: np.ndarray) -> Multipliers:
    found = np.flatnonzero(signs[plan.rows] < 0)
    found = found[np.argsort(plan.rows[found], kind="stable")]
    s = np.searchsorted(plan.row_start, found, side="right") - 1
    depths, own = found - plan.row_start[s], np.flatnonzero(signs < 0)
    counts = np.minimum(depths, np.diff(plan.first)[s])
    columns, rows = ranges(plan.first[s], counts), np.repeat(plan.rows[found], counts)
    starts = np.searchsorted(rows, np.r_[own, len(signs)])
    indices = own, starts, columns, slots_of(plan, rows, columns)
    return Multipliers._make(
        [*(fixed_indices(np.asarray(x)) for x in indices), fixed(signs[columns])]
    )


def _by_first_unknown(A: sparse.csr_array, rank: np.ndarray, count: int) -> np.ndarray:
    """An order for the first rows, in which they pass through x and K once."""
    entries, firsts = A[:count].tocoo(), np.full(count, len(rank))
    np.minimum.at(firsts, entries.row, rank[entries.col])
    return np.argsort(firsts, kind="stable")


def _pairs(A: sparse.csr_array, couplings: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The columns of each pair of entries in a row, and then across coupled rows, in batches."""
    lengths, (i, j) = np.diff(A.indptr), np.c_[[np.arange(A.shape[0])] * 2, couplings.T]
    first, other = ranges(A.indptr[i], lengths[i]), np.repeat(j, lengths[i])
    starts = np.r_[first[: A.nnz], A.indptr[other[A.nnz :]]]
    counts = A.indptr[other + 1] - starts
    for own in np.array_split(np.arange(len(first)), 1 + counts.sum() // _PAIRS_IN_A_BATCH):
        second = ranges(starts[own], counts[own])
        yield A.indices[np.repeat(first[own], counts[own])], A.indices[second]
