import numpy as np
import pymc as pm
import pytest
from scipy import sparse, stats

import pymc_lattice as pml
from pymc_lattice import theory
from tests import dense

SAR_COEFFICIENTS = np.array([[0, 0.4, 0], [0.2, 0, 0.3], [0.1, -0.5, 0]])
SAR_VARIANCES = np.array([1, 2, 0.5])


def test_reference_values(reference):
    car = theory.sar_to_car(SAR_COEFFICIENTS, SAR_VARIANCES)
    expected = reference["convert.sar_to_car"]["value"]
    np.testing.assert_allclose(car.coefficients, expected["B"], atol=1e-10)
    np.testing.assert_allclose(car.variances, expected["kappa"], atol=1e-10)
    covariance = np.linalg.inv(theory.car_to_precision(*car))
    np.testing.assert_allclose(covariance, expected["Sigma"], atol=1e-10)

    sar = theory.car_to_sar(*car)
    expected = reference["convert.car_to_sar"]["value"]
    np.testing.assert_allclose(sar.coefficients, expected["Bt"], atol=1e-10)
    np.testing.assert_allclose(sar.variances, expected["lam"], atol=1e-10)


def test_a_dense_precision_gives_the_sar_of_its_cholesky_factor():
    W = pml.datasets.columbus().graph.adjacency.toarray()
    Q = np.diag(W.sum(axis=1)) - 0.9 * W
    L = np.linalg.cholesky(Q)
    sar = theory.precision_to_sar(Q)
    np.testing.assert_allclose(sar.coefficients, np.eye(49) - (L / np.diag(L)).T, atol=1e-12)
    np.testing.assert_allclose(sar.variances, np.diag(L) ** -2)


def test_sparse_round_trips_stay_sparse():
    W = pml.Grid((40, 40)).adjacency
    Q = sparse.diags_array(W.sum(axis=1)) - 0.9 * W
    sar, car = theory.precision_to_sar(Q), theory.precision_to_car(Q)
    assert sar.coefficients.nnz < 20 * 1600
    assert car.coefficients.nnz == W.nnz
    assert abs(theory.sar_to_precision(*sar) - Q).max() < 1e-12
    assert abs(theory.car_to_precision(*car) - Q).max() < 1e-12


def test_a_field_from_conditionals_has_those_conditionals():
    B, variances = theory.sar_to_car(SAR_COEFFICIENTS, SAR_VARIANCES)
    field = pml.GMRF.dist([(1, theory.car_to_precision(B, variances))])
    x = np.array([[0.3, -1.0, 0.5], [0.3, 2.0, 0.5]])
    expected = stats.norm.logpdf(x[:, 1], B[1] @ x[0], np.sqrt(variances[1]))
    assert np.diff(dense.value(pm.logp(field, x))) == pytest.approx(np.diff(expected))


def test_block_conditionals_give_back_their_precision():
    root = np.random.default_rng(0).normal(size=(6, 9))
    Q = root @ root.T
    own = np.kron(np.eye(3), np.ones((2, 2)))
    B = (np.eye(6) - np.linalg.solve(own * Q, Q)) * (1 - own)
    precisions = [Q[k : k + 2, k : k + 2] for k in (0, 2, 4)]
    np.testing.assert_allclose(theory.block_car_to_precision(B, precisions), Q)
    B[0, 5] += 0.1
    with pytest.raises(ValueError, match=r"incompatible: that of site 0 .* site 2"):
        theory.block_car_to_precision(B, precisions)


def test_intrinsic_conditionals_are_not_passed_by_rounding():
    W = pml.datasets.germany_oral().graph.adjacency
    with pytest.raises(ValueError, match="not positive definite"):
        theory.car_to_precision(W / W.sum(axis=1)[:, None], 1 / W.sum(axis=1))


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (theory.car_to_precision, ([[0, 0.2], [0.4, 0]], 1), "incompatible: that of site 0"),
        (theory.car_to_precision, ([[0, 2], [2, 0]], 1), "not positive definite"),
        (theory.car_to_precision, ([[0.1, 0], [0, 0]], 1), "site 0 on itself"),
        (theory.car_to_precision, ([[0, 0], [0, 0]], [1, -1]), "positive number"),
        (theory.car_to_precision, ([[0, np.nan], [0, 0]], 1), "NaN"),
        (theory.sar_to_precision, ([[0, 1], [1, 0]], 1), "singular"),
        (theory.sar_to_precision, ([0, 1], 1), "square"),
        (theory.precision_to_car, ([[1, 2], [2, 1]],), "not positive definite"),
        (theory.precision_to_sar, ([[0, 1], [1, 0]],), "not positive definite"),
        (theory.precision_to_sar, ([[1, 0.5], [0, 1]],), "not symmetric"),
        (theory.block_car_to_precision, (np.zeros((3, 3)), [np.eye(2)] * 2), r"need \(4, 4\)"),
    ],
)
def test_refusals(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)
