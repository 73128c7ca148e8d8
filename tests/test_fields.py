import numpy as np
import pymc as pm
import pytest

import pymc_lattice as pml
from tests import dense

MASKED = pml.Grid((7, 10), mask=dense.holes())


@pytest.mark.parametrize(
    ("field", "site", "row"),
    [
        (pml.CAR.dist(dense.islands(), 0.8, sigma=2), "c", 4),
        (pml.ICAR.dist(dense.islands(), scaled=True), "b", 1),
        (pml.ICAR.dist(MASKED, tau=3), (1, 0), 9),
        (pml.IGMRF.dist(pml.Grid((4, 6))), (1, 2), 8),
        (pml.IGMRF.dist(pml.Grid((4, 6)), stencil="mixed"), (1, 2), 8),
        (pml.AutoNormal.dist(pml.Grid((4, 6)), [0.3, -0.1]), (3, 5), 23),
        (pml.Leroux.dist(pml.Grid(7, boundary="torus"), 0.5), 3, 3),
    ],
)
def test_against_the_dense_inverse(field, site, row):
    Q = pml.fields.precision_matrix(field).toarray()
    x = np.random.default_rng(0).normal(size=field.type.shape)
    assert dense.value(pm.logp(field, x)) == pytest.approx(dense.logp(x, Q))
    C = dense.covariance(Q)
    np.testing.assert_allclose(pml.fields.variances(field).ravel(), np.diag(C), atol=1e-10)
    expected = C[row] / np.sqrt(np.diag(C) * C[row, row])
    np.testing.assert_allclose(pml.fields.correlations(field, site).ravel(), expected, atol=1e-10)
    weights, variance = pml.fields.full_conditional(field, site)
    assert variance == pytest.approx(1 / Q[row, row])
    np.testing.assert_allclose(weights.ravel(), np.eye(len(Q))[row] - Q[row] * variance, atol=1e-12)


def test_circular_autoregression(reference):
    field = pml.AutoNormal.dist(pml.Grid(10, boundary="torus"), 0.45)
    covariances = pml.fields.correlations(field, 0) * pml.fields.variances(field)
    np.testing.assert_allclose(
        covariances, reference["circular_ar.autocovariance"]["value"], atol=1e-9
    )
    directed = reference["circular_ar.directed_coefficient"]["value"]
    distances = reference["circular_ar.distance_from_ar1"]["value"]
    for phi, alpha, distance in zip([0.9, 0.99, 0.999, 0.9999], directed, distances, strict=True):
        short, long = (
            pml.fields.correlations(pml.AutoNormal.dist(pml.Grid(n, boundary="torus"), phi / 2), 0)
            for n in (100, 5000)
        )
        assert long[1] == pytest.approx(alpha, abs=1e-9)
        assert abs(short[:51] - alpha ** np.arange(51)).max() == pytest.approx(distance, rel=1e-3)


def test_torus_autoregression(reference):
    field = pml.AutoNormal.dist(pml.Grid((29, 29), boundary="torus"), 0.2496)
    r, variance = pml.fields.correlations(field, (0, 0)), pml.fields.variances(field)[0, 0]
    ours = {"adjacent": r[0, 1], "minimum": r.min(), "variance": variance}
    assert ours == pytest.approx(reference["autonormal.torus_29"]["value"], abs=1e-8)


def test_anisotropic_icar(reference):
    expected = reference["icar.anisotropic"]["value"]
    field = pml.ICAR.dist(pml.Grid((5, 7)), axis_weights=[4 * 0.35, 4 * 0.15])
    weights, variance = pml.fields.full_conditional(field, (2, 3))
    assert 1 / variance == pytest.approx(expected["interior_diag"])
    assert weights[1, 3] == pytest.approx(expected["weight_up_down"])
    assert weights[2, 4] == pytest.approx(expected["weight_left_right"])
    log_determinant = 2 * dense.value(pm.logp(field, np.zeros((5, 7)))) + 34 * np.log(2 * np.pi)
    assert log_determinant == pytest.approx(expected["log_gen_det"], abs=1e-10)


def test_refusals():
    grid = pml.Grid((4, 5))
    with pytest.raises(ValueError, match="random"):
        pml.fields.variances(pml.ICAR.dist(grid, sigma=pm.HalfNormal.dist()))
    with pytest.raises(ValueError, match="no variances"):
        pml.fields.variances(pml.ICAR.dist(grid, constrained=False))
    with pytest.raises(ValueError, match="not a position"):
        pml.fields.correlations(pml.ICAR.dist(grid), (4, 0))
    with pytest.raises(ValueError, match="flat"):
        pml.fields.full_conditional(pml.IGMRF.dist(grid, stencil="laplacian"), (0, 0))
