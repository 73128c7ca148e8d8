"""The prior over an auto-normal field's valid coefficients."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_lattice as pml
from pymc_lattice.ops.constants import PYTHON_MODE
from tests import enumeration
from tests.distributions.test_discrete_axes import layers

GRIDS = {
    "path": pml.Grid(5),
    "plane": pml.Grid((2, 7)),
    "box": pml.Grid((2, 3, 4)),
    "torus": pml.Grid((4, 6), boundary="torus"),
}


def margins(grid, phi):
    """The least eigenvalue of the precision, for each row of phi."""
    return np.linalg.eigvalsh(np.eye(grid.n_nodes) - np.tensordot(phi, layers(grid), 1))[..., 0]


def draw(grid, count):
    rv = pml.AutoNormalCoefficients.dist(grid, size=count)
    return pm.draw(rv, random_seed=0, mode=PYTHON_MODE)


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_it_is_uniform_on_the_positive_definite_precisions(grid):
    box = np.random.default_rng(0).uniform(-1, 1, (10_000, grid.ndim))
    is_valid = margins(grid, box) > 0
    logp = pm.logp(pml.AutoNormalCoefficients.dist(grid), box).eval(mode=PYTHON_MODE)
    assert (np.isfinite(logp) == is_valid).all()
    assert np.ptp(logp[is_valid]) == 0
    share = np.exp(-logp.max()) / 2**grid.ndim
    assert stats.binomtest(is_valid.sum(), len(box), share).pvalue > 1e-3
    draws = draw(grid, 2000)
    for statistic in lambda x: margins(grid, x), lambda x: x[:, -1], lambda x: x.prod(axis=1):
        assert stats.ks_2samp(statistic(draws), statistic(box[is_valid])).pvalue > 1e-3


@pytest.mark.parametrize(
    "grid", [pml.Grid((3, 5), boundary="torus"), pml.Grid((3, 4), mask=np.eye(3, 4) == 0)]
)
def test_it_stays_valid_on_other_grids(grid):
    assert margins(grid, draw(grid, 2000)).min() > 0


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_the_transform_and_its_jacobian(grid):
    with pm.Model() as model:
        phi = pml.AutoNormalCoefficients("phi", grid)
    transform, inputs, x = model.rvs_to_transforms[phi], phi.owner.inputs, pt.dvector()
    value = transform.backward(x, *inputs)
    outputs = [value, transform.forward(value, *inputs), transform.log_jac_det(x, *inputs)]
    f = pytensor.function([x], outputs, mode=PYTHON_MODE)
    points = np.random.default_rng(0).normal(0, 3, (20, grid.ndim))
    for point in [*points, 0 * points[0], *(12 * np.tri(grid.ndim))]:
        found, again, log_jacobian = f(point)
        assert margins(grid, found) > 0
        np.testing.assert_allclose(again, point, atol=1e-4)
        J = [(f(point + h)[0] - f(point - h)[0]) / 2e-3 for h in 1e-3 * np.eye(grid.ndim)]
        assert log_jacobian == pytest.approx(np.linalg.slogdet(J)[1], abs=1e-2)


@pytest.mark.parametrize(
    ("grid", "options"),
    [
        (pml.Grid((3, 4), order=2), {}),
        (pml.Grid((1, 4)), {}),
        (np.ones((2, 2)), {}),
        (pml.Grid((3, 4)), {"shape": 3}),
    ],
)
def test_refusals(grid, options):
    with pytest.raises(ValueError, match=r"Grid of order 1|must end in the grid's 2 axes"):
        pml.AutoNormalCoefficients.dist(grid, **options)


@pytest.mark.slow
def test_wheat_has_no_divergences_and_the_posterior_of_a_grid():
    wheat = pml.datasets.mercer_hall_wheat()
    grid = pml.Grid(wheat.shape)
    with pm.Model():
        phi, mu = pml.AutoNormalCoefficients("phi", grid), pm.Flat("mu")
        pml.AutoNormal("y", grid, phi, mu=mu, sigma=pm.HalfFlat("sigma"), observed=wheat)
        idata = pml.sample(chains=4, cores=1, random_seed=1, progressbar=False)
    assert not idata["sample_stats"]["diverging"].any()

    # mu and sigma integrate out by hand.
    phi = np.reshape(np.meshgrid(*np.linspace([0.2, -0.05], [0.5, 0.3], 150).T), (2, -1)).T
    paths = [np.linalg.eigvalsh(pml.Grid(n).adjacency.toarray()) for n in wheat.shape]
    eigenvalues = 1 - phi @ np.reshape(np.meshgrid(*paths), (2, -1))
    phi, eigenvalues = (x[eigenvalues.min(axis=1) > 0] for x in (phi, eigenvalues))
    V = np.c_[wheat.ravel(), np.ones(wheat.size)]
    G = V.T @ V - np.tensordot(phi, V.T @ layers(grid) @ V, 1)
    squares = np.linalg.det(G) / G[:, 1, 1]
    logp = np.log(eigenvalues).sum(axis=1) - np.log(G[:, 1, 1]) - (wheat.size - 2) * np.log(squares)
    p = special.softmax(logp / 2)
    for axis, x in enumerate(phi.T):
        sd = np.sqrt(p @ x**2 - (p @ x) ** 2)
        enumeration.assert_same_moments(idata["posterior"]["phi"][..., axis], p @ x, sd)


@pytest.mark.slow
def test_a_latent_field_stays_with_the_block_sampler():
    grid, y = pml.Grid((3, 4)), np.sin(np.arange(12.0))
    with pm.Model():
        x = pml.AutoNormal("x", grid, pml.AutoNormalCoefficients("phi", grid))
        pm.Normal("y", x, 0.5, observed=y.reshape(3, 4))
        idata = pml.sample(sampler="block", chains=2, random_seed=1, progressbar=False)
    phi = np.reshape(np.meshgrid(*[np.arange(-49.5, 50) / 70] * 2), (2, -1)).T
    phi = phi[margins(grid, phi) > 0]
    V = np.linalg.inv(np.eye(12) - np.tensordot(phi, layers(grid), 1)) + np.eye(12) / 4
    p = special.softmax(-(np.linalg.slogdet(V)[1] + np.linalg.inv(V) @ y @ y) / 2)
    for axis, x in enumerate(phi.T):
        sd = np.sqrt(p @ x**2 - (p @ x) ** 2)
        enumeration.assert_same_moments(idata["posterior"]["phi"][..., axis], p @ x, sd)
