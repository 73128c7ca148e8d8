"""The sampler's large factor, against dense linear algebra."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import pymc_lattice as pml
from pymc_lattice.lanes import factor
from pymc_lattice.lanes.frames import buffers
from pymc_lattice.lanes.spans import BLOCK
from pymc_lattice.linalg import analysis
from pymc_lattice.linalg.cholesky import union_pattern
from pymc_lattice.linalg.laplacian import laplacian
from pymc_lattice.linalg.ordering import fill_reducing_order


def random_graph(n, density):
    upper = sparse.triu(sparse.random_array((n, n), density=density, rng=n), 1)
    return sparse.csr_array(upper + upper.T)


GRAPHS = {
    "runs of rows": pml.Grid((26, 31), order=5).adjacency,
    "twigs": pml.Grid((30, 33)).adjacency,
    "scattered rows": sparse.block_diag([random_graph(n, 0.03) for n in (201, 350)], "csr"),
    "several strips": random_graph(203, 1.0),
}


@numba.njit(error_model="numpy")
def factor_and_solve(pattern, room, own):
    factor.factorize(pattern, room, own.L)
    factor.solve_lower(pattern, room, own.L, own.lower)
    factor.solve_upper(pattern, room, own.L, own.upper)


def results(K, order, signs, b):
    """L, both solutions, and the order. What lies beyond L must not matter."""
    plan = analysis.analyse(union_pattern([K]), order, signs, twigs_first=True)
    assert not factor.has_lanes(plan)
    size, n = int(plan.panel_start[-1]), len(order)
    own, lower = buffers(1, L=size + BLOCK, lower=n, upper=n), sparse.tril(K)
    rank = np.argsort(plan.order)
    own.L[analysis.slots_of(plan, rank[lower.row], rank[lower.col]), 0] = lower.data
    own.L[size:], own.lower[:, 0], own.upper[:, 0] = np.nan, b, b
    factor_and_solve(factor.pattern_of(plan), factor.room_for(plan), own)
    L = np.zeros((n, n))
    for s in range(len(plan.sign)):
        rows, columns = plan.rows[slice(*plan.row_start[s : s + 2])], slice(*plan.first[s : s + 2])
        L[rows, columns] = own.L[slice(*plan.panel_start[s : s + 2])].reshape(-1, len(rows)).T
    return L, own.lower[:, 0], own.upper[:, 0], plan.order


@pytest.fixture(autouse=True)
def all_factors_are_large(monkeypatch):
    monkeypatch.setattr(analysis, "_SMALL_WORK_PER_ENTRY", 0)
    monkeypatch.setattr(analysis, "_COLUMNS_IN_CACHE", 100)


def constrained(W, n_constraints):
    """K, an order and the signs."""
    n, rng = W.shape[0], np.random.default_rng(0)
    Q = sparse.csr_array(laplacian(W) + sparse.eye_array(n))
    order, C = fill_reducing_order(Q), np.zeros((n_constraints, n))
    C[:, order[: n - 40]] = rng.normal(size=(n_constraints, n - 40))
    K = sparse.csr_array(np.block([[Q.toarray(), C.T], [C, np.zeros((n_constraints,) * 2)]]))
    order = np.insert(order, n - 40, n + np.arange(n_constraints))
    return K, order, np.repeat([1, -1], [n, n_constraints])


@pytest.mark.parametrize("n_constraints", [0, 11])
@pytest.mark.parametrize("name", GRAPHS)
def test_the_factor_and_its_solves_equal_dense(name, n_constraints):
    K, order, signs = constrained(GRAPHS[name], n_constraints)
    b = np.random.default_rng(1).normal(size=len(order))

    L, lower, upper, order = results(K, order, signs, b)

    assert not np.triu(L, 1).any()
    assert_allclose(L * signs[order] @ L.T, K.toarray()[np.ix_(order, order)], atol=1e-10)
    assert_allclose(lower, linalg.solve_triangular(L, b, lower=True), atol=1e-10)
    assert_allclose(upper, linalg.solve_triangular(L.T, b), atol=1e-10)


@numba.njit(error_model="numpy")
def factor_and_invert(pattern, room, fronts, own):
    factor.factorize(pattern, room, own.L)
    factor.invert(pattern, fronts, own.L, own.S)


@numba.njit(error_model="numpy")
def solve_in_lanes(pattern, room, own, vectors):
    factor.solve_lower(pattern, room, own.L, vectors.x)
    factor.solve_upper(pattern, room, own.L, vectors.x)


@pytest.mark.parametrize("width", [1, 4])
@pytest.mark.parametrize("name", GRAPHS)
def test_the_selected_inverse_and_solves_in_lanes_equal_dense(name, width, monkeypatch):
    if width > 1:
        monkeypatch.setattr(analysis, "_SMALL_WORK_PER_ENTRY", 1000)
        monkeypatch.setattr(analysis, "_MOST_SMALL_UPDATES", 10**8)
    K, order, signs = constrained(GRAPHS[name], 11)
    plan = analysis.analyse(union_pattern([K]), order, signs, twigs_first=True)
    assert factor.has_lanes(plan) == (width > 1)
    size, lower, rank = int(plan.panel_start[-1]), sparse.tril(K), np.argsort(plan.order)
    own, pattern = buffers(width, L=size + BLOCK, S=size), factor.pattern_of(plan)
    slots, scales = analysis.slots_of(plan, rank[lower.row], rank[lower.col]), 1 + np.arange(width)
    own.L[slots] = np.outer(lower.data, scales)

    factor_and_invert(pattern, factor.room_for(plan), factor.room_to_invert(plan), own)

    inverse = np.linalg.inv(K.toarray())
    assert_allclose(own.S[slots], np.outer(inverse[lower.row, lower.col], 1 / scales), atol=1e-10)
    if width == 1:
        vectors, b = (
            buffers(BLOCK, x=len(order)),
            np.random.default_rng(0).normal(size=(len(order), BLOCK)),
        )
        vectors.x[:] = b
        solve_in_lanes(pattern, factor.room_for(plan, BLOCK), own, vectors)
        L = results(K, order, signs, b[:, 0])[0]
        assert_allclose(vectors.x, np.linalg.solve(L @ L.T, b), atol=1e-9)


def test_a_pivot_of_the_wrong_sign_leaves_nan_on_the_diagonal():
    W = GRAPHS["runs of rows"]
    K, n = sparse.csr_array(laplacian(W) - 0.01 * sparse.eye_array(W.shape[0])), W.shape[0]
    L = results(K, fill_reducing_order(K), np.ones(n), np.ones(n))[0]
    assert np.isnan(L.diagonal()).any()
