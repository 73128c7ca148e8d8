"""The SAR against dense algebra, and against the fits of R's spatialreg."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import optimize, stats

import pymc_lattice as pml
from pymc_lattice.ops.constants import PYTHON_MODE
from tests import dense


def nearest(n, k=3):
    return pml.Graph.from_knn(np.random.default_rng(0).random((n, 2)), k, directed=True)


def leaky(n):
    """Weighted one-way links, and a site that depends on nobody."""
    W = nearest(n).adjacency.toarray() * np.random.default_rng(0).uniform(0.5, 2, (n, n))
    W[0] = 0
    return pml.Graph(W, directed=True)


LATTICES = {
    "islands": dense.islands(),
    "free": pml.Grid((3, 4)),
    "torus": pml.Grid((3, 4), boundary="torus"),
    "nearest": nearest(12),
    "leaky": leaky(12),
    "river": pml.Graph(np.eye(5, k=1), directed=True),
}


def weights(lattice, standardize=True):
    W = lattice.adjacency.toarray()
    return W / np.where(standardize & W.any(axis=1), W.sum(axis=1), 1)[:, None]


def law(W, rho, kind, mu, sigma):
    inverse = np.linalg.inv(np.eye(len(W)) - rho * W)
    mean = inverse @ mu.ravel() if kind == "lag" else mu.ravel()
    return stats.multivariate_normal(mean, sigma**2 * inverse @ inverse.T)


@pytest.mark.parametrize(("kind", "standardize"), [("error", False), ("lag", True)])
@pytest.mark.parametrize("lattice", LATTICES)
def test_logp_and_its_gradient(lattice, kind, standardize):
    lattice = LATTICES[lattice]
    W, r = weights(lattice, standardize), pt.dscalar()
    x, mu = np.random.default_rng(0).normal(size=(2, *lattice.field_shape))
    rho = 0.8 / W.sum(axis=1).max()
    random, fixed = (
        pm.logp(pml.SAR.dist(lattice, p, kind, standardize, mu=mu, sigma=0.7), x) for p in (r, rho)
    )
    found = pytensor.function([r], [random, fixed, pytensor.grad(random, r)], mode=PYTHON_MODE)(rho)

    def expected(p):
        return law(W, p[0], kind, mu, 0.7).logpdf(x.ravel())

    assert found[:2] == pytest.approx([expected([rho])] * 2, abs=1e-8)
    assert found[2] == pytest.approx(dense.finite_differences(expected, np.array([rho]))[0], 1e-6)


def triangles(n):
    """Directed cycles of three: eigenvalues as far from the real line as they can be."""
    return pml.Graph(np.kron(np.eye(n // 3), np.roll(np.eye(3), 1, 0)), directed=True)


@pytest.mark.parametrize(
    ("build", "standardize"),
    [(nearest, True), (leaky, False), (triangles, True), (lambda n: pml.Grid((12, 25)), True)],
)
def test_tabulated_log_determinant(build, standardize, monkeypatch):
    monkeypatch.setattr("pymc_lattice.linalg.directed.MOST_SITES_FOR_EIGENVALUES", 0)
    monkeypatch.setattr("pymc_lattice.ops.structure.MOST_SITES_FOR_EIGENVALUES", 0)
    lattice, r = build(300), pt.dscalar()
    W, zero = weights(lattice, standardize), np.zeros(lattice.field_shape)
    radius = abs(np.linalg.eigvals(W)).max()
    logp = pm.logp(pml.SAR.dist(lattice, r, standardize=standardize), zero)
    f = pytensor.function([r], [logp, pytensor.grad(logp, r)], mode=PYTHON_MODE)
    for rho in np.array([-0.999, -0.4, 1e-3, 0.55, 0.99999]) / radius:
        expected = np.linalg.slogdet(np.eye(300) - rho * W)[1] - 150 * np.log(2 * np.pi)
        slope = -np.linalg.solve(np.eye(300) - rho * W, W).trace()
        assert f(rho)[0] == pytest.approx(expected, abs=1e-8)
        assert f(rho)[1] == pytest.approx(slope, rel=1e-6, abs=1e-6)
    fixed = pml.SAR.dist(lattice, rho, standardize=standardize)
    assert dense.value(pm.logp(fixed, zero)) == pytest.approx(expected, abs=1e-8)
    with pytest.raises(ValueError, match="nonsingular"):
        pml.SAR.dist(lattice, 1.0001 / radius, standardize=standardize)


@pytest.mark.parametrize("lattice", ["torus", "nearest", "islands"])
def test_rho_is_valid_on_the_whole_regular_interval_only(lattice):
    lattice = LATTICES[lattice]
    eigenvalues = np.linalg.eigvals(weights(lattice))
    low = 1 / eigenvalues.real[abs(eigenvalues.imag) < 1e-9].min()
    with pm.Model() as model:
        pml.SAR("x", lattice, pm.Flat("rho"), "lag", observed=np.ones(lattice.field_shape))
    logp = model.compile_logp(mode="FAST_COMPILE")
    points = [1.001 * low, 0.999 * low, 0.999, 1.0, 1.001, 5.0]
    with np.errstate(all="ignore"):
        found = [logp({"rho": rho}) for rho in points]
    assert [value == -np.inf for value in found] == [True, False, False, True, True, True]
    with pytest.raises(ValueError, match="positive definite"):
        pml.SAR.dist(lattice, 1.0)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("error", [0.5208877, 61.05362, -0.9954727, -0.3079794, 99.97991, -184.1552]),
        ("lag", [0.4038897, 46.85143, -1.073533, -0.2699971, 99.16398, -183.1683]),
        ("autonormal", [0.1611104, 56.04691, -1.028082, -0.2953162, 92.64229, -183.4190]),
    ],
)
def test_columbus_maximum_likelihood(kind, expected):
    data, graph = pml.datasets.columbus()
    X, scale = np.c_[np.ones(49), data[["INC", "HOVAL"]]], np.array([0.01, 10, 0.3, 0.1, 20])
    z = pt.dvector()
    rho, b, tau = z[0] * scale[0], (z * scale)[1:4], 1 / (z[4] * scale[4])
    if kind == "autonormal":
        field = pml.AutoNormal.dist(graph, rho, mu=X @ b, tau=tau)
    else:
        field = pml.SAR.dist(graph, rho, kind, mu=X @ b, tau=tau)
    loss = -pm.logp(field, data["CRIME"].to_numpy())
    f = pytensor.function([z], [loss, pytensor.grad(loss, z)], mode=PYTHON_MODE)
    bounds = [(0, 16.3 if kind == "autonormal" else 99), *[(None, None)] * 3, (1, None)]
    fit = optimize.minimize(f, [5, 3, 0, 0, 6], jac=True, bounds=bounds, tol=1e-14)
    np.testing.assert_allclose([*(fit.x * scale), -fit.fun], expected, rtol=1e-5)


@pytest.mark.parametrize("kind", ["error", "lag"])
def test_batched_draws_have_the_mean_and_covariance(kind):
    lattice, rho, n_draws = LATTICES["leaky"], np.array([0.7, -0.5]), 5000
    mu = np.linspace(-1, 2, 12)
    field = pml.SAR.dist(lattice, rho, kind, mu=mu, sigma=2, shape=(n_draws, 2, 12))
    draws = pm.draw(field, random_seed=0, mode=PYTHON_MODE)
    for k in range(2):
        expected = law(weights(lattice), rho[k], kind, mu, 2)
        z = np.linalg.solve(np.linalg.cholesky(expected.cov), (draws[:, k] - expected.mean).T)
        assert abs(z.mean(axis=1)).max() < 4 / np.sqrt(n_draws)
        assert abs(z @ z.T / n_draws - np.eye(12)).max() < 5 / np.sqrt(n_draws)
        found = dense.value(pm.logp(field, draws[:1]))[0, k]
        assert found == pytest.approx(expected.logpdf(draws[0, k]))


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("lattice", ["islands", "nearest", "leaky", "river"])
def test_effects_are_averages_of_the_dense_multiplier(lattice, standardize):
    lattice = LATTICES[lattice]
    W = weights(lattice, standardize)
    rho = xr.DataArray(np.array([-0.3, 0, 0.8]) / W.sum(axis=1).max(), dims="draw")
    beta = xr.DataArray([2.0, -1.0], dims="covariate")
    effects = pml.SAR.effects(lattice, rho, beta, standardize)
    for k, value in enumerate(rho.values):
        M = np.linalg.inv(np.eye(len(W)) - value * W) / len(W)
        expected = np.outer([M.trace(), M.sum() - M.trace(), M.sum()], beta)
        np.testing.assert_allclose([e.isel(draw=k) for e in effects], expected, atol=1e-10)
    np.testing.assert_allclose(pml.SAR.effects(lattice, value, [2, -1], standardize), expected)


def test_missing_values_are_imputed_under_the_joint_density():
    lattice, x = LATTICES["nearest"], np.linspace(0, 1, 12)
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        pml.SAR("x", lattice, 0.6, "lag", mu=1.0, observed=np.where(x == 0, np.nan, x))
    model = cloudpickle.loads(cloudpickle.dumps(model))
    found = model.compile_logp(mode="FAST_COMPILE")({"x_unobserved": [0.0]})
    assert found == pytest.approx(law(weights(lattice), 0.6, "lag", np.ones(12), 1).logpdf(x))


def test_refusals():
    graph = dense.islands()
    with pytest.raises(ValueError, match="kind must be"):
        pml.SAR.dist(graph, 0.5, "durbin")
    with pytest.raises(TypeError, match="standardize"):
        pml.SAR.dist(graph, 0.5, "lag", "rows")
    with pytest.raises(ValueError, match=r"but got 1\.2"):
        pml.SAR.effects(graph, [0.5, 1.2], 1.0)
