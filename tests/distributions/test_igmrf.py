import pickle

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_lattice as pml
from tests import dense

MIXED = np.array([[1.0, -1], [-1, 1]])
INCREMENTS = {
    "thin_plate": [np.array([[1.0, -2, 1]]), np.array([[1.0], [-2], [1]]), np.sqrt(2) * MIXED],
    "laplacian": [np.array([[0.0, 1, 0], [1, -4, 1], [0, 1, 0]])],
    "isotropic": [np.array([[1, 4, 1], [4, -20, 4], [1, 4, 1]]) / 6],
    "mixed": [MIXED],
}
GRIDS = {
    "free": pml.Grid((5, 7)),
    "smallest": pml.Grid((3, 3)),
    "torus": pml.Grid((4, 5), boundary="torus"),
    "masked": pml.Grid((7, 10), mask=dense.holes()),
    "masked torus": pml.Grid((7, 10), mask=dense.holes(), boundary="torus"),
}


def dense_precision(grid, stencil, increments=None):
    """One row for each placement of each increment that covers only sites of the grid."""
    if stencil == "squared":
        return np.linalg.matrix_power(dense.laplacian(grid.adjacency.toarray()), 2)
    exists, rows = np.ones(grid.shape, bool) if grid.mask is None else grid.mask, []
    for increment in increments or INCREMENTS[stencil]:
        room = np.subtract(grid.shape, increment.shape)
        image = np.pad(increment, [(0, extra) for extra in room])
        for shift in np.ndindex(grid.shape if grid.boundary == "torus" else tuple(room + 1)):
            placed = np.roll(image, shift, (0, 1))
            if not placed[~exists].any():
                rows.append(placed[exists])
    return np.reshape(rows, (-1, grid.n_nodes)).T @ np.reshape(rows, (-1, grid.n_nodes))


def rank_and_log_determinant(grid, **keywords):
    """From the density at the mean, for two values of tau."""
    field = pml.IGMRF.dist(grid, tau=[1, np.e], **keywords)
    at_one, at_e = 2 * dense.value(pm.logp(field, np.zeros(grid.field_shape)))
    return round(at_e - at_one, 6), at_one + (at_e - at_one) * np.log(2 * np.pi)


def check(grid, Q, **keywords):
    field = pml.IGMRF.dist(grid, sigma=0.5, **keywords)
    x = np.random.default_rng(0).normal(size=grid.field_shape)
    assert dense.value(pm.logp(field, x)) == pytest.approx(dense.logp(x, 4 * Q), abs=1e-7)
    precision, theta = field.owner.op.precision, field.owner.inputs[4:]
    root = dense.value(precision.colour(pt.as_tensor(np.eye(precision.rank)), *theta))
    np.testing.assert_allclose(root.T @ root, dense.covariance(Q), atol=1e-7)


@pytest.mark.parametrize("stencil", [*INCREMENTS, "squared"])
@pytest.mark.parametrize("grid", GRIDS)
def test_density_and_draws(grid, stencil):
    Q = dense_precision(GRIDS[grid], stencil)
    check(GRIDS[grid], Q, stencil=stencil)
    check(GRIDS[grid], dense.scaled(Q), stencil=stencil, scaled=True)


def weighted_precision(grid, stencil, w):
    if stencil == "thin_plate":
        factors = w[1], w[0], np.sqrt(w[0] * w[1])
        return dense_precision(grid, None, list(map(np.multiply, factors, INCREMENTS[stencil])))
    step = np.array([[1.0, -1]])
    R = dense_precision(grid, None, [np.sqrt(w[0]) * step.T, np.sqrt(w[1]) * step])
    return R @ R if stencil == "squared" else R + np.diag(R.diagonal() == 0)


@pytest.mark.parametrize("stencil", ["thin_plate", "squared", None])
@pytest.mark.parametrize("grid", GRIDS)
def test_axis_weights(grid, stencil):
    grid, w = GRIDS[grid], np.array([0.3, 1.9])
    keywords = {"stencil": stencil} if stencil else {"order": 1}
    field, weights = np.random.default_rng(0).normal(size=grid.field_shape), pt.dvector()
    logp = pm.logp(pml.IGMRF.dist(grid, axis_weights=weights, **keywords), field)
    outputs = [logp, pytensor.grad(logp, weights)]
    value, gradient = pytensor.function([weights], outputs, mode=dense.PYTHON_MODE)(w)

    def expected(w):
        return dense.logp(field, weighted_precision(grid, stencil, w))

    assert value == pytest.approx(expected(w))
    assert gradient == pytest.approx(dense.finite_differences(expected, w, 1e-5), rel=1e-5)
    check(grid, weighted_precision(grid, stencil, w), axis_weights=w, **keywords)


def test_axis_weights_in_three_dimensions():
    """A quadratic's second differences are its second derivatives, wherever they fit."""
    grid, w, H = pml.Grid((3, 4, 5)), np.array([0.5, 1.3, 2]), np.arange(9.0).reshape(3, 3)
    H, sites, n = H + H.T, np.indices(grid.shape), np.array(grid.shape)
    x = np.einsum("a...,ab,b...->...", sites, H, sites) / 2
    shares = np.where(np.eye(3), 1 - 2 / n, np.outer(1 - 1 / n, 1 - 1 / n))
    at_zero, at_x = dense.value(pm.logp(pml.IGMRF.dist(grid, axis_weights=w), np.array([0 * x, x])))
    assert at_zero - at_x == pytest.approx(grid.n_nodes * w @ (shares * H**2) @ w / 2)


@settings(max_examples=30)
@given(
    st.integers(0, 10_000), st.sampled_from(list(INCREMENTS)), st.sampled_from(["free", "torus"])
)
def test_any_mask(seed, stencil, boundary):
    mask = np.random.default_rng(seed).random((6, 7)) < (0.7, 0.85, 0.95)[seed % 3]
    mask[:3, :3] = True
    grid = pml.Grid(mask.shape, mask=mask, boundary=boundary)
    check(grid, dense_precision(grid, stencil), stencil=stencil)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("boundary", ["free", "torus"])
def test_random_walks(order, boundary):
    identity = np.eye(9)
    D = np.diff(
        identity if boundary == "free" else np.r_[identity, identity[:order]], order, axis=0
    )
    check(pml.Grid(9, boundary=boundary), D.T @ D, order=order)


def test_thin_plate_in_three_dimensions_leaves_planes_free():
    assert rank_and_log_determinant(pml.Grid((3, 4, 5)))[0] == 60 - 4


@pytest.mark.parametrize("stencil", ["mixed", "laplacian", "isotropic"])
def test_reference_values(stencil, reference):
    expected = reference[f"igmrf.{stencil}.rank"]["value"]
    for size, nullity in expected["by_grid"].items():
        grid = pml.Grid(tuple(map(int, size.split("x"))))
        rank, log_determinant = rank_and_log_determinant(grid, stencil=stencil)
        assert rank == grid.n_nodes - nullity
        if size == "5x7":
            assert log_determinant == pytest.approx(expected["log_gen_det_5x7"], abs=1e-8)
    rank, _ = rank_and_log_determinant(pml.Grid((12, 12), boundary="torus"), stencil=stencil)
    assert rank == 144 - expected["nullity_torus_12x12"]

    expected = reference[f"igmrf.{stencil}.conditional"]["value"]
    field = pml.IGMRF.dist(pml.Grid((9, 9)), stencil=stencil)
    weights, variance = pml.fields.full_conditional(field, (4, 4))
    assert 1 / variance == pytest.approx(expected["precision"])
    np.testing.assert_allclose(
        weights[2:7, 2:7] * expected["denominator"], expected["numerators"], atol=1e-10
    )


@pytest.mark.parametrize("stencil", [*INCREMENTS, "squared"])
def test_the_transform_keeps_the_constraints_and_lengths(stencil):
    grid = GRIDS["free"]
    with pm.Model() as model:
        x = pml.IGMRF("x", grid, stencil=stencil)
    Q, transform = dense_precision(grid, stencil), model.rvs_to_transforms[x]
    y = np.eye(len(dense.nonzero_eigenvalues(Q)))
    U = dense.value(transform.backward(pt.as_tensor(y), *x.owner.inputs)).reshape(len(y), -1)
    np.testing.assert_allclose(U.T @ U, dense.covariance(Q) @ Q, atol=1e-9)


@pytest.mark.parametrize("stencil", ["laplacian", "isotropic"])
@pytest.mark.parametrize("shape", [(3, 3), (3, 8), (4, 4), (9, 6), (14, 17), (3, 80)])
def test_constraints_on_rectangles(shape, stencil):
    grid, rng = pml.Grid(shape), np.random.default_rng(0)
    Q = dense_precision(grid, stencil)
    check(grid, Q, stencil=stencil)
    with pm.Model() as model:
        x = pml.IGMRF("x", grid, stencil=stencil)
    null, transform = x.owner.op.precision.null_space, model.rvs_to_transforms[x]
    y, field = pt.as_tensor(np.eye(len(null.free))), rng.normal(size=shape)
    U = dense.value(transform.backward(y, *x.owner.inputs)).reshape(len(null.free), -1).T
    projection = dense.covariance(Q) @ Q
    np.testing.assert_allclose(U @ U.T, projection, atol=1e-9)
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(null)).project(field.ravel()),
        projection @ field.ravel(),
        atol=1e-9,
    )
    pinned = np.linalg.slogdet(Q[np.ix_(null.free, null.free)])[1]
    assert null.log_volume + pinned == pytest.approx(np.log(dense.nonzero_eigenvalues(Q)).sum())

    y = pt.zeros(U.shape[1])
    slope = pytensor.grad((transform.backward(y, *x.owner.inputs) * field).sum(), y)
    for found in slope, transform.forward(pt.as_tensor(field), *x.owner.inputs):
        np.testing.assert_allclose(dense.value(found), U.T @ field.ravel(), atol=1e-11)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pml.IGMRF.dist(pml.Grid((2, 9))), "does not fit"),
        (lambda: pml.IGMRF.dist(pml.Grid(2)), "does not fit"),
        (lambda: pml.IGMRF.dist(pml.Grid(9), stencil="mixed"), "two axes"),
        (lambda: pml.IGMRF.dist(dense.islands()), "stencil='squared'"),
        (lambda: pml.IGMRF.dist(pml.Grid(9), stencil="plate"), "must be one of"),
        (lambda: pml.IGMRF.dist(GRIDS["free"], axis_weights=[1, 2, 3]), "one entry for each"),
        (lambda: pml.IGMRF.dist(GRIDS["free"], axis_weights=[-1, -2]), "positive axis_weights"),
        (lambda: pml.IGMRF.dist(GRIDS["free"], scaled=True, axis_weights=[1, 2]), "scaled=False"),
        (lambda: pml.IGMRF.dist(GRIDS["free"], 2, "laplacian", axis_weights=[1, 2]), "null space"),
        (lambda: pml.IGMRF.dist(GRIDS["free"], 2, "mixed", axis_weights=[1, 2]), "only change"),
        (lambda: pml.IGMRF.dist(dense.islands(), 1, axis_weights=[1, 2]), "only on a pml.Grid"),
        (lambda: pml.Grid((3, 4), mask=np.ones((4, 3))), "mask has shape"),
        (lambda: pml.Grid((3, 4), mask=np.zeros((3, 4))), "mask is empty"),
        (lambda: pml.Grid((2, 5), boundary="torus"), "coincide"),
        (lambda: pml.Grid((4, 5), boundary="torus", order=3), "coincide"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
