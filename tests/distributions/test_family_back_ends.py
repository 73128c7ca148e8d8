"""The SAR, Matérn, product and discrete fields agree on C, numba and JAX, after pickling."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
from pytensor.compile.mode import Mode

import pymc_lattice as pml
from tests import dense, enumeration, meshes

GRAPH, TRIANGLE = dense.islands(), enumeration.triangle_and_isolate()
PLACES = np.random.default_rng(0).random((10, 2))
MODES = {"C": Mode("cvm", "fast_run"), "numba": "NUMBA", "JAX": "JAX"}


def nearest():
    return pml.Graph.from_knn(PLACES, 3, directed=True)


def sar_fields(t, monkeypatch):
    pml.SAR("symmetric", GRAPH, t, "lag", mu=t, observed=np.arange(10.0))
    x = pml.SAR("eigenvalues", nearest(), t, "lag", mu=t, centered=False)
    monkeypatch.setattr("pymc_lattice.linalg.directed.MOST_SITES_FOR_EIGENVALUES", 0)
    pml.SAR("table", nearest(), t, mu=x)


def matern_fields(t, monkeypatch):
    mesh = meshes.jittered(4)
    pml.Matern("grid", pml.Grid((3, 4)), 4 * t, t)
    x = pml.Matern("eigenvalues", mesh, t, centered=False)
    pm.Poisson("y", pm.math.exp(mesh.project(x, PLACES) / 5), observed=np.arange(10))
    monkeypatch.setattr("pymc_lattice.ops.structure.MOST_SITES_FOR_EIGENVALUES", 0)
    pml.Matern("table", mesh, t, mu=x)


def product_fields(t, monkeypatch):
    chol, _, _ = pm.LKJCholeskyCov("cov", n=2, eta=2, sd_dist=pm.HalfNormal.dist())
    pml.MCAR("pair", GRAPH, chol=chol, alpha=t)
    pml.SpaceTime("change", GRAPH, 3, sigma=t)
    factors = pml.CAR.dist(pml.Grid(3), t), pml.ICAR.dist(GRAPH)
    pm.Potential("data", pm.math.cos(pml.Kronecker("x", *factors, centered=False)).sum())


def discrete_fields(t, monkeypatch):
    pml.Autologistic("exact", TRIANGLE, -t, t, observed=[1, 0, 1, 1])
    pml.AutoPoisson("pseudo", TRIANGLE, t, -t, "pseudo", observed=[3, 0, 1, 2])


@pytest.mark.parametrize(
    "back_end",
    [
        pytest.param(name, marks=pytest.mark.slow if name == "JAX" else pytest.mark.long)
        for name in MODES
    ],
)
@pytest.mark.parametrize("add_fields", [sar_fields, matern_fields, product_fields, discrete_fields])
def test_logp_and_gradient(add_fields, back_end, monkeypatch):
    if back_end == "JAX":
        pytest.importorskip("jax")
    with pm.Model() as model:
        add_fields(pm.Beta("t", 2, 2), monkeypatch)
    model, rng = cloudpickle.loads(cloudpickle.dumps(model)), np.random.default_rng(0)
    inputs, logp = model.value_vars, model.logp()
    start = model.initial_point()
    point, direction = ([rng.normal(size=start[v.name].shape) for v in inputs] for _ in range(2))

    plain = pm.compile(inputs, logp, mode="FAST_COMPILE")
    slope = dense.finite_differences(
        lambda h: plain(*(x + h[0] * d for x, d in zip(point, direction, strict=True))), np.zeros(1)
    )
    compiled = pm.compile(inputs, [logp, *pytensor.grad(logp, inputs)], mode=MODES[back_end])
    value, *gradient = compiled(*point)
    assert float(value) == pytest.approx(float(plain(*point)), abs=1e-8)
    assert sum(map(np.vdot, gradient, direction)) == pytest.approx(slope[0], 1e-6)


@pytest.mark.filterwarnings("ignore:Skipping CheckAndRaise", "ignore:The RandomType Shared")
@pytest.mark.slow
def test_draws_under_jax(monkeypatch):
    pytest.importorskip("jax")
    ising = pml.Autologistic.dist(TRIANGLE, -0.5, 0.6, size=3000)
    draws = np.asarray(pm.draw(ising, random_seed=0, mode="JAX"))
    law = enumeration.log_probabilities(TRIANGLE.adjacency.toarray(), -0.5, 0.6, np.ones(4))
    assert enumeration.fit_of_draws(draws, *law) > 1e-3

    monkeypatch.setattr("pymc_lattice.ops.sweeps.MOST_UPDATES", 10**6)
    frozen = pml.Autologistic.dist(pml.Grid((20, 20), boundary="torus"), -8.0, 4.0)
    assert (np.asarray(pm.draw(frozen, random_seed=0, mode="JAX")) == -1).all()

    mesh = meshes.jittered(3)
    x = pm.draw(pml.Matern.dist(mesh, pytensor.shared(0.7), size=3000), random_seed=0, mode="JAX")
    z = np.asarray(x) @ np.linalg.cholesky(meshes.precision(mesh, 0.7))
    assert abs(z.T @ z / 3000 - np.eye(9)).max() < 5 / np.sqrt(3000)

    y = pm.draw(pml.SAR.dist(nearest(), 0.6, "lag", mu=1.0, size=3000), random_seed=0, mode="JAX")
    noise = np.asarray(y) @ (np.eye(10) - 0.2 * nearest().adjacency.toarray()).T - 1
    assert abs(noise.T @ noise / 3000 - np.eye(10)).max() < 5 / np.sqrt(3000)
