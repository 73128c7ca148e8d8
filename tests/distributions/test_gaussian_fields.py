"""Every Gaussian family against its dense precision: density, draws, transforms and gradients."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from scipy import sparse, stats

import pymc_lattice as pml
from pymc_lattice.linalg import pencil
from pymc_lattice.ops.constants import PYTHON_MODE
from tests import dense


def along(grid, axis):
    W = grid.adjacency.toarray()
    position = np.array(np.unravel_index(grid.ids, grid.shape))[axis]
    return W * (position[:, None] != position)


class ZeroSumLeroux(pml.Leroux):
    @classmethod
    def dist(cls, *args, **kwargs):
        return super().dist(*args, constrained=True, **kwargs)


# Each family maps a lattice, its dense W and a parameter t in (0, 1) to arguments and to Q.
FAMILIES = {
    "CAR": (
        lambda G, W, t: (pml.CAR, G, 2 * t - 1),
        lambda G, W, t: np.diag(W.sum(1)) + dense.isolates(W) - (2 * t - 1) * W,
    ),
    "Leroux": (
        lambda G, W, t: (pml.Leroux, G, t),
        lambda G, W, t: dense.leroux(W, t),
    ),
    "zero-sum Leroux": (
        lambda G, W, t: (ZeroSumLeroux, G, t),
        lambda G, W, t: dense.given_zero_sum(dense.leroux(W, t)),
    ),
    "AutoNormal": (
        lambda G, W, t: (pml.AutoNormal, G, t / W.sum(1).max()),
        lambda G, W, t: np.eye(len(W)) - t / W.sum(1).max() * W,
    ),
    "ICAR": (lambda G, W, t: (pml.ICAR, G), lambda G, W, t: dense.icar(W)),
    "scaled ICAR": (
        lambda G, W, t: (pml.ICAR, G, True),
        lambda G, W, t: dense.scaled(dense.icar(W)),
    ),
    "squared": (
        lambda G, W, t: (pml.IGMRF, G, 2, "squared", True),
        lambda G, W, t: dense.scaled(dense.laplacian(W) @ dense.laplacian(W)),
    ),
    "GMRF": (
        lambda G, W, t: (pml.GMRF, [(t, sparse.csr_array(W @ W)), (1 + t * t, np.eye(len(W)))]),
        lambda G, W, t: t * W @ W + (1 + t * t) * np.eye(len(W)),
    ),
}
BY_AXIS = {
    "ICAR by axis": (
        lambda G, W, t: (pml.ICAR, G, False, True, [t, 2 - t]),
        lambda G, W, t: (
            dense.laplacian(t * along(G, 0) + (2 - t) * along(G, 1)) + dense.isolates(W)
        ),
    ),
    "AutoNormal by axis": (
        lambda G, W, t: (pml.AutoNormal, G, [t / 3, -t / 7]),
        lambda G, W, t: np.eye(len(W)) - t / 3 * along(G, 0) + t / 7 * along(G, 1),
    ),
}
LATTICES = {
    "islands": dense.islands(),
    "free": pml.Grid((3, 4)),
    "torus": pml.Grid((4, 5), boundary="torus"),
    "masked": pml.Grid((7, 10), mask=dense.holes()),
    "queen": pml.Grid((3, 4), order=2),
    "queen torus": pml.Grid((5, 3), order=2, boundary="torus"),
    "cube": pml.Grid((2, 3, 4)),
}
CASES = [(f, g) for f in FAMILIES for g in LATTICES if f != "GMRF" or g == "islands"]
CASES += [(f, g) for f in BY_AXIS for g in ("free", "torus", "masked")]
FEW_CASES = [(f, "islands") for f in FAMILIES] + [("Leroux", "free"), ("CAR", "torus")]
FEW_CASES += [
    ("ICAR by axis", "masked"),
    ("AutoNormal by axis", "free"),
    ("zero-sum Leroux", "free"),
]


def arguments(family, lattice, t):
    return (FAMILIES | BY_AXIS)[family][0](lattice, lattice.adjacency.toarray(), t)


def precision(family, lattice, t):
    return (FAMILIES | BY_AXIS)[family][1](lattice, lattice.adjacency.toarray(), t)


def check_logp(family, lattice):
    rng = np.random.default_rng(0)
    x, mu = rng.normal(size=(2, *lattice.field_shape))
    t = pytensor.shared(0.8)
    for parameter in t, 0.8:
        cls, *args = arguments(family, lattice, parameter)
        logp = dense.value(pm.logp(cls.dist(*args, mu=mu, sigma=0.7), x))
        assert logp == pytest.approx(
            dense.logp(x, precision(family, lattice, 0.8) / 0.49, mu), 1e-10
        )


@pytest.mark.parametrize(("family", "lattice"), CASES)
def test_logp_has_its_constant(family, lattice):
    check_logp(family, LATTICES[lattice])


@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=8)
@given(W=dense.weight_matrices())
def test_logp_on_any_graph(family, W):
    check_logp(family, pml.Graph(W))


def test_logp_equals_scipy_and_ignores_the_order_of_the_ids():
    graph = dense.islands()
    x = np.random.default_rng(0).normal(size=graph.n_nodes)
    expected = stats.multivariate_normal(cov=np.linalg.inv(precision("CAR", graph, 0.9))).logpdf(x)
    order = np.argsort(graph.ids)
    for lattice, values in (graph, x), (pml.Graph(graph, ids=graph.ids[order]), x[order]):
        assert dense.value(pm.logp(pml.CAR.dist(lattice, 0.8), values)) == pytest.approx(expected)


@pytest.mark.parametrize("family", ["CAR", "Leroux", "zero-sum Leroux", "AutoNormal"])
def test_interpolated_log_determinant(family, monkeypatch):
    monkeypatch.setattr("pymc_lattice.ops.structure.MOST_SITES_FOR_EIGENVALUES", 0)
    graph, t = pml.datasets.germany_oral().graph, pt.dscalar()
    assert graph.n_nodes < pencil.MOST_SITES_FOR_EIGENVALUES
    cls, *args = arguments(family, graph, t)
    x = np.random.default_rng(0).normal(size=graph.n_nodes)
    logp = pytensor.function([t], pm.logp(cls.dist(*args), x), mode=PYTHON_MODE)
    for point in 1e-4, 0.3, 0.9, 0.99999:
        assert logp(point) == pytest.approx(
            dense.logp(x, precision(family, graph, point)), abs=1e-8
        )


@pytest.mark.parametrize(("family", "lattice"), CASES)
def test_colouring_gives_the_covariance_and_whitening_undoes_it(family, lattice):
    lattice = LATTICES[lattice]
    cls, *args = arguments(family, lattice, 0.8)
    node = cls.dist(*args).owner
    field, theta = node.op.precision, node.inputs[4:]
    root = field.colour(pt.as_tensor(np.eye(field.rank)), *theta)
    root, identity = dense.value([root, field.whiten(root, *theta)])
    expected = dense.covariance(precision(family, lattice, 0.8))
    np.testing.assert_allclose(root.T @ root, expected, atol=1e-9)
    np.testing.assert_allclose(identity, np.eye(field.rank), atol=1e-9)


@pytest.mark.parametrize(
    ("family", "lattice"), [("CAR", "islands"), ("ICAR", "islands"), ("ICAR", "free")]
)
@pytest.mark.compiles_c
def test_compiled_draws_have_the_covariance(family, lattice):
    lattice = LATTICES[lattice]
    cls, *args = arguments(family, lattice, 0.9)
    n_draws = 20_000
    draws = pm.draw(cls.dist(*args, mu=3, sigma=2, size=n_draws), random_seed=0)
    assert draws.shape == (n_draws, *lattice.field_shape)
    r = draws.reshape(n_draws, -1) - 3
    C = 4 * dense.covariance(precision(family, lattice, 0.9))
    error = np.sqrt((C**2 + np.outer(np.diag(C), np.diag(C))) / n_draws)
    assert (abs(r.T @ r / n_draws - C) < 4.5 * error).all()


@pytest.mark.parametrize("centered", [True, False])
@pytest.mark.parametrize(("family", "lattice"), FEW_CASES)
def test_model_gradient(family, lattice, centered):
    lattice = LATTICES[lattice]
    with pm.Model() as model:
        t, sigma, mu = pm.Flat("t"), pm.Flat("sigma"), pm.Flat("mu")
        cls, *args = arguments(family, lattice, t)
        x = cls("x", *args, mu=mu, sigma=sigma, centered=centered)
        pm.Potential("data", pt.sin(x.ravel() + np.arange(lattice.n_nodes)).sum())
    logp = model.logp()
    gradients = pytensor.grad(logp, model.value_vars, disconnected_inputs="ignore")
    f = pytensor.function(model.value_vars, logp, mode=PYTHON_MODE, on_unused_input="ignore")
    g = pytensor.function(model.value_vars, gradients, mode=PYTHON_MODE, on_unused_input="ignore")
    shape = (
        lattice.field_shape if model.rvs_to_transforms[x] is None else (x.owner.op.precision.rank,)
    )
    point = np.r_[0.7, 1.3, 0.2, np.random.default_rng(0).normal(size=shape).ravel()]
    directions = np.c_[np.eye(len(point), 3), np.random.default_rng(1).normal(size=(len(point), 2))]

    def split(p):
        return *p[:3], p[3:].reshape(shape)

    expected = dense.finite_differences(lambda h: f(*split(point + directions @ h)), np.zeros(5))
    gradient = np.concatenate([np.ravel(part) for part in g(*split(point))])
    np.testing.assert_allclose(gradient @ directions, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("family", "lattice"), FEW_CASES)
def test_noncentred_coordinates_are_standard_normal(family, lattice):
    with pm.Model() as model:
        cls, *args = arguments(family, LATTICES[lattice], pytensor.shared(0.6))
        x = cls("x", *args, mu=1.0, sigma=2.5, centered=False)
    z = np.random.default_rng(0).normal(size=x.owner.op.precision.rank)
    logp = pytensor.function(model.value_vars, model.logp(), mode=PYTHON_MODE)
    assert logp(z) == pytest.approx(stats.norm.logpdf(z).sum())


@pytest.mark.parametrize("family", ["CAR", "zero-sum Leroux", "scaled ICAR", "GMRF"])
def test_batches_are_independent_fields(family):
    graph, t, sigma = dense.islands(), np.array([0.2, 0.7]), np.array([[1.0], [2.0], [0.5]])
    x = np.random.default_rng(0).normal(size=(3, 2, graph.n_nodes))
    cls, *args = arguments(family, graph, pytensor.shared(t))
    field = cls.dist(*args, sigma=sigma, shape=x.shape)
    expected = [
        [dense.logp(x[i, j], precision(family, graph, t[j]) / sigma[i] ** 2) for j in range(2)]
        for i in range(3)
    ]
    np.testing.assert_allclose(dense.value(pm.logp(field, x)), expected)
    assert pm.draw(field, mode=PYTHON_MODE).shape == x.shape
