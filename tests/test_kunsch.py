import numpy as np
import pytest

import pymc_lattice as pml
from tests import dense


def differences(shape):
    identity = np.eye(np.prod(shape)).reshape(*shape, -1)
    return [np.diff(identity, axis=a).reshape(-1, identity.shape[-1]) for a in range(len(shape))]


def test_closed_slopes_are_the_increments_of_an_icar(reference):
    expected, shape = reference["kunsch.finite_grid"]["value"], (4, 5)
    beta, sigma, weights = pml.kunsch.parameters([1, np.sqrt(3)])
    assert (beta, sigma**2) == pytest.approx((expected["beta"], expected["sigma2"]))
    field = pml.ICAR.dist(pml.Grid(shape), axis_weights=weights)
    variance = pml.fields.full_conditional(field, (2, 2)).variance
    assert variance == pytest.approx(expected["interior_cond_var"])
    sd = np.sqrt(pml.fields.variances(field)).ravel()
    correlations = [pml.fields.correlations(field, site).ravel() for site in np.ndindex(shape)]
    D = np.vstack(differences(shape))
    ours = D @ (np.outer(sd, sd) * correlations) @ D.T
    names = "var_Y1_at_00", "var_Y2_at_00", "cov_Y1_Y2_at_00"
    np.testing.assert_allclose(
        ours[[0, 15, 0], [0, 15, 15]], [expected[n] for n in names], atol=1e-10
    )

    edges, S = np.eye(31), np.diag(np.repeat([1.0, 3.0], [15, 16]))
    around = np.diff(edges[:15].reshape(3, 5, 31), axis=1) - np.diff(
        edges[15:].reshape(4, 4, 31), axis=0
    )
    C = around.reshape(12, 31)
    np.testing.assert_allclose(ours, S - S @ C.T @ np.linalg.solve(C @ S @ C.T, C @ S), atol=1e-10)


def test_a_torus_needs_two_winding_constraints_more(reference):
    expected, sites = reference["kunsch.finite_grid"]["value"], np.eye(20).reshape(4, 5, 20)
    field = pml.ICAR.dist(pml.Grid((4, 5), boundary="torus"), axis_weights=[1, 1 / 3])
    D = np.vstack([(np.roll(sites, -1, axis) - sites).reshape(20, 20) for axis in (0, 1)])
    ours = D @ dense.covariance(pml.fields.precision_matrix(field).toarray()) @ D.T
    down, across = np.eye(40).reshape(2, 4, 5, 40)
    C = (np.roll(down, -1, 1) - down - np.roll(across, -1, 0) + across).reshape(20, 40)
    S = np.diag(np.repeat([1.0, 3.0], 20))
    difference = S - S @ C.T @ dense.covariance(C @ S @ C.T) @ C @ S - ours
    assert abs(difference).max() == pytest.approx(expected["max_cov_diff_torus"])
    assert np.linalg.matrix_rank(difference, 1e-9) == expected["rank_diff_torus"]


def test_variogram(reference):
    for beta, values in reference["kunsch.increment_variance"]["value"].items():
        lags = [tuple(map(int, key.split(","))) for key in values]
        np.testing.assert_allclose(
            pml.kunsch.variogram(lags, float(beta)), list(values.values()), atol=1e-9
        )


def test_variogram_far_along_the_diagonal():
    expected = 8 / np.pi * (1 / (2 * np.arange(200) + 1)).sum()
    np.testing.assert_allclose(
        pml.kunsch.variogram([(200, -200), (0, 0)], sigma=2), [4 * expected, 0]
    )


def test_contrast_covariance_is_that_of_a_large_torus():
    a, b = {(0, 0): 1, (1, 0): -2, (2, 1): 1}, {(0, 1): 1, (3, 0): -1}

    def on_torus(n):
        w0, w1 = np.meshgrid(*[2 * np.pi * (np.arange(n) + 0.5) / n] * 2, indexing="ij")
        A, B = (sum(c * np.exp(1j * (u * w0 + v * w1)) for (u, v), c in x.items()) for x in (a, b))
        return np.mean(4 * (A * B.conj()).real / (1 - 0.3 * np.cos(w0) - 0.7 * np.cos(w1)))

    expected = (4 * on_torus(400) - on_torus(200)) / 3  # the error falls as 1 / n²
    assert pml.kunsch.contrast_covariance(a, b, 0.3, 2) == pytest.approx(expected, abs=1e-6)
    with pytest.raises(ValueError, match="sum to zero"):
        pml.kunsch.contrast_covariance(a, {(0, 0): 1})


def test_surface_equals_weighted_least_squares():
    rng = np.random.default_rng(0)
    slopes = [rng.normal(size=(3, 6)), rng.normal(size=(4, 5))]
    slopes[1][2, 3] = np.nan
    y, w = np.concatenate(slopes, axis=None), np.repeat([2.0, 0.5], [18, 20])
    D = (np.vstack(differences((4, 6))) * w[:, None])[~np.isnan(y)]
    surface = pml.kunsch.surface_from_slopes(slopes, [0.5, 2])
    np.testing.assert_allclose(surface.mean.ravel(), np.linalg.pinv(D) @ (y * w)[~np.isnan(y)])
    np.testing.assert_allclose(surface.sd.ravel() ** 2, np.diag(dense.covariance(D.T @ D)))


def test_surface_refusals():
    with pytest.raises(ValueError, match=r"shaped like np\.diff"):
        pml.kunsch.surface_from_slopes([np.zeros((3, 3))] * 2, 1.0)
    with pytest.raises(ValueError, match="2 pieces"):
        pml.kunsch.surface_from_slopes([[1.0, np.nan, 2.0]], 1.0)
