"""The Matérn field against dense algebra, and against the continuous process."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.sparse.linalg import splu

import pymc_lattice as pml
from pymc_lattice.ops.constants import PYTHON_MODE
from pymc_lattice.ops.transforms import FastTransform
from tests import dense, meshes

MESH = meshes.jittered(5)
LATTICES = {
    "mesh": (MESH, 0.6),
    "metres": (pml.Mesh(6e6 + 1e4 * MESH.vertices, MESH.triangles), 2e3),
    "grid": (pml.Grid((4, 6)), 3.0),
    "torus": (pml.Grid((4, 5), boundary="torus"), 2.0),
    "mask": (pml.Grid((7, 10), mask=dense.holes()), 4.0),
}


@pytest.mark.parametrize("is_tabulated", [False, True])
@pytest.mark.parametrize("name", LATTICES)
def test_logp_and_its_gradient(name, is_tabulated, monkeypatch):
    if is_tabulated:
        monkeypatch.setattr("pymc_lattice.ops.structure.MOST_SITES_FOR_EIGENVALUES", 0)
    lattice, usual = LATTICES[name]
    x, symbol = np.sin(np.arange(lattice.n_nodes)), pytensor.shared(usual)

    def expected(log_range):
        Q = meshes.precision(lattice, np.exp(log_range[0]), 0.7)
        return stats.multivariate_normal(np.ones(len(x)), np.linalg.inv(Q)).logpdf(x)

    def logp(range_):
        return pm.logp(pml.Matern.dist(lattice, range_, 0.7, mu=1), x.reshape(lattice.field_shape))

    for range_ in usual / 50, usual, 5 * usual:
        symbol.set_value(range_)
        at = np.log([range_])
        assert dense.value(logp(symbol)) == pytest.approx(expected(at), rel=1e-9)
        assert dense.value(logp(range_)) == pytest.approx(expected(at), rel=1e-9)
    symbol.set_value(usual)
    slope = dense.finite_differences(expected, np.log([usual]))[0] / usual
    assert dense.value(pt.grad(logp(symbol), symbol)) == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize("name", ["mesh", "grid", "mask"])
def test_draws_have_the_covariance(name):
    lattice, usual = LATTICES[name]
    field = pml.Matern.dist(lattice, [usual, usual / 3], tau=4, size=(3000, 2))
    x = pm.draw(field, random_seed=0, mode=PYTHON_MODE).reshape(3000, 2, -1)
    for k, range_ in enumerate([usual, usual / 3]):
        Q = meshes.precision(lattice, range_, 0.5)
        z = x[:, k] @ np.linalg.cholesky(Q)
        assert abs(z.T @ z / 3000 - np.eye(len(Q))).max() < 5.5 / np.sqrt(3000)
        single = pml.Matern.dist(lattice, range_, 0.5)
        assert pml.fields.precision_matrix(single).toarray() == pytest.approx(Q)
        assert pml.fields.variances(single).ravel() == pytest.approx(np.linalg.inv(Q).diagonal())


def test_the_non_centred_form_is_standard_normal():
    with pm.Model() as model:
        field = pml.Matern("x", MESH, pm.Data("range", 0.4), 2.0, centered=False)
    z, transform = np.cos(np.arange(25.0)), model.rvs_to_transforms[field]
    logp = model.compile_logp(mode="FAST_COMPILE")({"x_noncentered__": z})
    assert logp == pytest.approx(stats.norm.logpdf(z).sum())
    x = dense.value(transform.backward(pt.as_tensor(z), *field.owner.inputs))
    assert x @ meshes.precision(MESH, 0.4, 2.0) @ x == pytest.approx(z @ z)
    assert dense.value(transform.forward(pt.as_tensor(x), *field.owner.inputs)) == pytest.approx(z)


def test_a_full_grid_uses_fast_transforms():
    field = pml.Matern.dist(pml.Grid((8, 9)), pt.scalar())
    ops = [node.op for node in field.owner.op.fgraph.apply_nodes]
    assert any(isinstance(op, FastTransform) for op in ops)
    assert "Factor" not in " ".join(map(str, ops))


def test_as_a_factor_in_space_and_time():
    field = pml.Kronecker.dist(pml.AR1.dist(3, 0.6), pml.Matern.dist(MESH, 0.5, 2.0), sigma=0.4)
    in_time = 0.6 ** abs(np.subtract.outer(range(3), range(3)))
    covariance = np.kron(in_time, np.linalg.inv(meshes.precision(MESH, 0.5, 0.8)))
    x = np.sin(np.arange(75.0))
    expected = stats.multivariate_normal(cov=covariance).logpdf(x)
    assert dense.value(pm.logp(field, x.reshape(3, 25))) == pytest.approx(expected)
    draws = pm.draw(field, 1500, random_seed=0, mode=PYTHON_MODE).reshape(1500, -1)
    z = np.linalg.solve(np.linalg.cholesky(covariance), draws.T)
    assert abs(z @ z.T / 1500 - np.eye(75)).max() < 5.5 / np.sqrt(1500)


def covariances_at(points, range_, edge):
    mesh = pml.Mesh.from_points(points, max_edge=edge, margin=1.5 * range_)
    Q = pml.fields.precision_matrix(pml.Matern.dist(mesh, range_))
    rows = np.vstack(
        [
            mesh.project(np.eye(min(500, mesh.n_nodes - k), mesh.n_nodes, k), points)
            for k in range(0, mesh.n_nodes, 500)
        ]
    )
    return rows.T @ splu(Q.tocsc()).solve(rows)


def test_it_converges_to_the_continuous_process():
    points, range_ = np.random.default_rng(0).random((150, 2)), 0.5
    exact, errors = meshes.correlation(points, points, range_), []
    for sides in 5, 10, 20:
        covariance = covariances_at(points, range_, range_ / sides)
        sd = np.sqrt(covariance.diagonal())
        errors.append([abs(sd**2 - 1).max(), abs(covariance / np.outer(sd, sd) - exact).max()])
    assert errors[1][0] < 0.1 and errors[1][1] < 0.03
    assert (np.diff(np.log(errors), axis=0) < np.log(0.6)).all()


def test_a_grid_is_close_to_the_continuous_process():
    field, ticks = pml.Matern.dist(pml.Grid((61, 61)), 10.0, 2.0), np.arange(61.0)[:, None]
    assert pml.fields.variances(field)[30, 30] == pytest.approx(4, rel=0.1)
    exact = meshes.correlation(ticks[30:31], ticks, 10.0)[0]
    # Along an axis, the finite differences are least accurate.
    assert pml.fields.correlations(field, (30, 30))[30] == pytest.approx(exact, abs=0.05)


def test_bad_arguments():
    with pytest.raises(TypeError, match="from_points"):
        pml.Matern.dist(dense.islands(), 1.0)
    for grid in pml.Grid(9), pml.Grid((4, 4), order=2), pml.Grid((3, 3, 3)):
        with pytest.raises(ValueError, match="two axes and order=1"):
            pml.Matern.dist(grid, 1.0)
    for range_ in 0, -1, np.inf, np.nan:
        with pytest.raises(ValueError, match="positive, finite range"):
            pml.Matern.dist(MESH, range_)
    with pm.Model(check_bounds=False) as model:
        pml.Matern("x", MESH, pm.Normal("range"))
    assert model.compile_logp(mode="FAST_COMPILE")({"range": -1.0, "x": np.ones(25)}) == -np.inf
