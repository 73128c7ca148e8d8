"""MCAR, Kronecker and SpaceTime against dense Kronecker products."""

import functools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import linalg, stats

import pymc_lattice as pml
from pymc_lattice.ops.constants import PYTHON_MODE
from tests import dense

GRAPH, GRID = dense.islands(), pml.Grid((2, 3))
W = GRAPH.adjacency.toarray()
PHI = np.array([[2.0, -0.8, 0.3], [-0.8, 1.0, 0.1], [0.3, 0.1, 0.5]])
CHOL = np.linalg.cholesky(np.linalg.inv(PHI))


def car(alpha):
    return np.diag(W.sum(axis=1)) + dense.isolates(W) - alpha * W


def walk(order, periods=5):
    steps = np.diff(np.eye(periods), order, axis=0)
    return steps.T @ steps


def general_form():
    """A precision that is no Kronecker product, with its blocks and conditional precisions."""
    Q = np.kron(np.triu(W), [[-0.3, 0.2], [0, -0.1]])
    own = [np.array([[3 + i, 0.5], [0.5, 2]]) for i in range(10)]
    Q = Q + Q.T + linalg.block_diag(*own)
    return Q, np.linalg.solve(linalg.block_diag(*own), linalg.block_diag(*own) - Q), np.array(own)


def sar(rho):
    A = np.eye(10) - rho * W / np.maximum(W.sum(axis=1, keepdims=True), 1e-9)
    return A.T @ A


def along_path(phi):
    return np.eye(4) - phi * pml.Grid(4).adjacency.toarray()


# Each case maps a parameter t to a field, and to its dense precision.
CASES = {
    "proper MCAR": (
        lambda t, **k: pml.MCAR.dist(GRAPH, PHI + t * np.eye(3), t, **k),
        lambda t: np.kron(car(t), PHI + t * np.eye(3)),
    ),
    "intrinsic MCAR": (
        lambda t, **k: pml.MCAR.dist(GRAPH, chol=t * CHOL, **k),
        lambda t: np.kron(dense.icar(W), PHI / t**2),
    ),
    "scaled MCAR on a grid": (
        lambda t, **k: pml.MCAR.dist(GRID, t * PHI, scaled=True, **k),
        lambda t: np.kron(dense.scaled(dense.icar(GRID.adjacency.toarray())), t * PHI),
    ),
    "general MCAR": (
        lambda t, **k: pml.MCAR.dist(
            GRAPH, general_form()[2], blocks=general_form()[1], tau=t, **k
        ),
        lambda t: t * general_form()[0],
    ),
    "I": (lambda t, **k: pml.SpaceTime.dist(GRAPH, 5, "I", tau=t, **k), lambda t: t * np.eye(50)),
    "II": (
        lambda t, **k: pml.SpaceTime.dist(GRAPH, 5, "II", order=2, tau=t, **k),
        lambda t: t * np.kron(walk(2), np.eye(10)),
    ),
    "III": (
        lambda t, **k: pml.SpaceTime.dist(GRAPH, 5, "III", tau=t, **k),
        lambda t: t * np.kron(np.eye(5), dense.icar(W)),
    ),
    "IV": (
        lambda t, **k: pml.SpaceTime.dist(GRAPH, 5, tau=t, **k),
        lambda t: t * np.kron(walk(1), dense.icar(W)),
    ),
    "scaled IV": (
        lambda t, **k: pml.SpaceTime.dist(GRAPH, 5, order=2, scaled=True, tau=t, **k),
        lambda t: t * np.kron(dense.scaled(walk(2)), dense.scaled(dense.icar(W))),
    ),
    "cyclic IV": (
        lambda t, **k: pml.SpaceTime.dist(GRID, pml.Grid(3, boundary="torus"), tau=t, **k),
        lambda t: t * np.kron(3 * np.eye(3) - 1, dense.icar(GRID.adjacency.toarray())),
    ),
    "AutoNormal by ICAR": (
        lambda t, **k: pml.Kronecker.dist(
            pml.AutoNormal.dist(pml.Grid(4), t / 2, tau=t), pml.ICAR.dist(GRAPH), sigma=2, **k
        ),
        lambda t: t / 4 * np.kron(along_path(t / 2), dense.icar(W)),
    ),
    "SAR by Leroux": (
        lambda t, **k: pml.Kronecker.dist(
            pml.SAR.dist(GRAPH, t), pml.Leroux.dist(pml.Grid(3), t), **k
        ),
        lambda t: np.kron(sar(t), t * walk(1, 3) + (1 - t) * np.eye(3)),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_density_gradient_terms_and_covariance(case):
    build, precision_at = CASES[case]
    t, Q = pt.dscalar(), precision_at(0.7)
    field = build(t, mu=0.3)
    precision, (tau, *theta) = field.owner.op.precision, field.owner.inputs[3:]
    x = np.random.default_rng(0).normal(size=precision.shape)
    logp = pm.logp(field, x)
    root = precision.colour(pt.as_tensor(np.eye(precision.rank)), *theta)
    outputs = [logp, pytensor.grad(logp, t), tau * precision.coefficient_vector(*theta)]
    outputs += [root / pt.sqrt(tau), precision.whiten(root, *theta)]
    logp, slope, c, root, identity = pytensor.function([t], outputs, mode=PYTHON_MODE)(0.7)

    assert precision.rank == np.linalg.matrix_rank(Q)
    assert logp == pytest.approx(dense.logp(x, Q, 0.3), abs=1e-8)
    expected = dense.finite_differences(
        lambda p: dense.logp(x, precision_at(p[0]), 0.3), np.r_[0.7]
    )
    assert slope == pytest.approx(expected[0], 1e-6)
    np.testing.assert_allclose(precision.structure.matrix(c).toarray(), Q, atol=1e-10)
    np.testing.assert_allclose(root.T @ root, dense.covariance(Q), atol=1e-9)
    np.testing.assert_allclose(identity, np.eye(precision.rank), atol=1e-9)
    basis, pins = precision.null_space.basis.toarray(), precision.null_space.pins
    np.testing.assert_allclose(Q @ basis, 0, atol=1e-9)
    assert len(pins) == 0 or abs(np.linalg.svd(basis[pins])[1]).min() > 1e-3


@pytest.mark.parametrize("case", ["proper MCAR", "scaled IV", "AutoNormal by ICAR"])
def test_variances(case):
    node = CASES[case][0](0.7).owner
    found = node.op.precision.variances(*node.inputs[4:]) / dense.value(node.inputs[3])
    np.testing.assert_allclose(found, np.diag(dense.covariance(CASES[case][1](0.7))))


def test_proper_mcar_equals_scipy_in_batches():
    alpha, phi = np.array([0.2, 0.9]), np.array([PHI, np.eye(3)])
    field = pml.MCAR.dist(GRAPH, phi, alpha, mu=[1, 2, 3], size=(3000, 2))
    draws = pm.draw(field, random_seed=0, mode=PYTHON_MODE)
    logp = dense.value(pm.logp(field, draws[:2]))
    for k in range(2):
        Q, x = (
            np.kron(car(alpha[k]), phi[k]),
            draws[:, k].reshape(3000, 30) - np.tile([1, 2, 3], 10),
        )
        expected = stats.multivariate_normal(cov=np.linalg.inv(Q)).logpdf(x[:2])
        np.testing.assert_allclose(logp[:, k], expected, atol=1e-8, rtol=0)
        z = x @ np.linalg.cholesky(Q)
        assert abs(z.T @ z / 3000 - np.eye(30)).max() < 5.5 / np.sqrt(3000)


def test_type_four_keeps_its_constraints_and_labels():
    with pm.Model(coords={"year": [3, 2, 1, 0]}) as model:
        x = pml.SpaceTime("x", GRAPH, 4, dims=("year", "area"))
    assert model.coords["area"] == tuple(GRAPH.ids)
    z = np.random.default_rng(0).normal(size=3 * 7)
    moved = dense.value(model.rvs_to_transforms[x].backward(pt.as_tensor(z), *x.owner.inputs))
    for values in moved, pm.draw(x, random_seed=0, mode=PYTHON_MODE):
        np.testing.assert_allclose(values.sum(axis=0), 0, atol=1e-12)
        sums = np.abs([np.bincount(GRAPH.component_labels, row) for row in values]).max(axis=0)
        assert (sums > 1e-12).tolist() == (np.bincount(GRAPH.component_labels) == 1).tolist()


def test_nested_products_keep_every_parameter():
    alphas, edge = [0.1, 0.3, 0.5, 0.7], pml.Grid(2)
    field = functools.reduce(pml.Kronecker.dist, [pml.CAR.dist(edge, alpha) for alpha in alphas])
    Q = functools.reduce(np.kron, [[[1, -alpha], [-alpha, 1]] for alpha in alphas])
    x = np.random.default_rng(0).normal(size=(2, 2, 2, 2))
    assert dense.value(pm.logp(field, x)) == pytest.approx(dense.logp(x, Q), abs=1e-8)


def test_a_random_precision_that_is_not_positive_definite_has_no_density():
    with pm.Model() as model:
        pml.MCAR(
            "x", GRAPH, np.eye(2) + pm.Flat("r") * (1 - np.eye(2)), 0.5, observed=np.ones((10, 2))
        )
    logp = model.compile_logp(mode="FAST_COMPILE")
    assert logp({"r": 1.5}) == -np.inf < logp({"r": 0.5})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pml.MCAR.dist(GRAPH, [[1, 2], [2, 1]]), "positive definite"),
        (lambda: pml.MCAR.dist(GRAPH, [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: pml.MCAR.dist(GRAPH, chol=CHOL.T), "lower triangular"),
        (lambda: pml.MCAR.dist(GRAPH, chol=np.zeros((2, 2))), "positive definite"),
        (lambda: pml.MCAR.dist(GRAPH, np.ones(3)), "p by p"),
        (lambda: pml.MCAR.dist(GRAPH), "one of precision and chol"),
        (lambda: pml.MCAR.dist(GRAPH, PHI, 1.2), "alpha < 1"),
        (lambda: pml.MCAR.dist(GRAPH, PHI, sigma=2), "Leave out sigma"),
        (lambda: pml.MCAR.dist(GRAPH, PHI, 0.5, scaled=True), "intrinsic"),
        (lambda: pml.MCAR.dist(GRAPH, np.eye(2), blocks=general_form()[1]), "incompatible"),
        (lambda: pml.MCAR.dist(GRAPH, np.eye(1), blocks=0.01 * (1 - np.eye(10))), "not neighbours"),
        (lambda: pml.SpaceTime.dist(GRAPH, 5, "V"), "interaction must be"),
        (lambda: pml.SpaceTime.dist(GRAPH, 2, order=2), "above order=2"),
        (lambda: pml.SpaceTime.dist(GRAPH, 5, shape=(10, 5)), r"has shape \(5, 10\)"),
        (lambda: pml.Kronecker.dist(pml.ICAR.dist(GRAPH, mu=1), pml.ICAR.dist(GRID)), "mean 0"),
        (
            lambda: pml.Kronecker.dist(pm.Normal.dist(size=3), pml.ICAR.dist(GRID)),
            "sparse Gaussian",
        ),
    ],
)
def test_refusals(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
