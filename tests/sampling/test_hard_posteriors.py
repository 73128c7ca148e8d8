"""Models on which a careless sampler gives a wrong posterior that looks fine."""

from functools import partial

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
from scipy import special, stats

import pymc_lattice as pml
from pymc_lattice.inference.problem import Problem
from pymc_lattice.sampling.run.convergence import warn_about_convergence
from tests import dense
from tests.posteriors import assert_moments

GRID = pml.Grid((10, 10))
EIGENVALUES, MODES = (
    part[..., 1:] for part in np.linalg.eigh(dense.laplacian(GRID.adjacency.toarray()))
)
QUIET = {"random_seed": 0, "quiet": True, "sampler": "block", "cores": 1}

pytestmark = pytest.mark.usefixtures("without_compiling")


def moments(nodes, log_density):
    p = special.softmax(log_density)
    return p @ nodes, np.sqrt(p @ (nodes - p @ nodes) ** 2)


@pytest.mark.slow
def test_a_vague_coefficient_of_a_group_without_cases():
    in_group = np.arange(100) < 3
    y = np.random.default_rng(0).poisson(3, 100) * ~in_group
    with pm.Model():
        eta = pm.Normal("b", 0, 100) * in_group + pml.ICAR("x", GRID, sigma=0.01).ravel()
        pm.Poisson("y", 3 * pm.math.exp(eta), observed=y)
        # The likelihood is a cliff, so a draw is worth only a part of an independent one.
        idata = pml.sample(4000, chains=12, var_names=["b"], **QUIET)
    b = np.linspace(-600, 5, 10_000)
    assert_moments(idata, "b", *moments(b, stats.norm.logpdf(b, 0, 100) - 9 * np.exp(b)))


@pytest.mark.slow
def test_no_chain_starts_in_the_negligible_mode_of_a_vague_gamma_prior():
    rng = np.random.default_rng(2)
    y = 2.5 * MODES @ (rng.normal(size=99) / np.sqrt(EIGENVALUES)) + rng.normal(size=100)
    with pm.Model():
        x = pml.ICAR("x", GRID, tau=pm.Gamma("tau", 1, 5e-5))
        pm.Normal("y", x, 1, observed=y.reshape(10, 10))
        idata = pml.sample(400, tune=100, chains=8, var_names=["tau"], **QUIET)
    t = np.linspace(-6, 14, 4001)
    variances = 1 + np.exp(-t)[:, None] / EIGENVALUES
    evidence = stats.norm.logpdf(y @ MODES, 0, np.sqrt(variances)).sum(axis=1)
    log_density = t - 5e-5 * np.exp(t) + evidence
    assert log_density[t > 9].max() > log_density[t.searchsorted(6)]  # the trap exists
    assert_moments(idata, "tau", *moments(np.exp(t), log_density))


@pytest.mark.parametrize("constrained", [True, False])
@pytest.mark.parametrize("lattice", [GRID, pml.Graph(GRID.adjacency)], ids=["grid", "graph"])
def test_a_large_level_costs_no_digits(lattice, constrained):
    noise, sigmas = np.random.default_rng(0).normal(0, 0.01, 100), np.array([1e-12, 1e-7, 0.01, 1])
    with pm.Model() as model:
        x = pml.ICAR("x", lattice, sigma=pm.HalfFlat("sigma"), constrained=constrained).ravel()
        pm.Normal("y", x + pm.Flat("a") if constrained else x, 0.01, observed=1e6 + noise)
    problem = Problem(model, model.initial_point())
    pools = list(problem.pools(np.log(sigmas)[:, None]))
    found = [state.logp for state in problem.conditionals.laplace().marginals(pools, -np.inf)]
    sds = np.sqrt(1e-4 + sigmas[:, None] ** 2 / EIGENVALUES)
    assert np.ptp(found - np.log(sigmas) - stats.norm.logpdf(noise @ MODES, 0, sds).sum(1)) < 1e-4


@pytest.mark.parametrize(
    "field",
    [
        partial(pml.ICAR.dist, GRID, scaled=True),
        partial(pml.ICAR.dist, pml.Grid((7, 10), mask=dense.holes()), scaled=True),
        partial(pml.IGMRF.dist, GRID, stencil="thin_plate"),
        partial(pml.IGMRF.dist, GRID, stencil="isotropic"),
        partial(pml.SpaceTime.dist, dense.islands(), 4),
    ],
)
def test_a_free_level_costs_the_density_no_digits(field):
    x = pm.draw(field(sigma=1e-6), random_seed=0, mode="FAST_COMPILE")
    free = field(sigma=1e-6, constrained=False)
    lattice = field.args[0]
    level = 100.0 * (1 if free.owner.op.name != "ICAR" else ~lattice.ids.isin(lattice.isolates))
    shifted = x + np.reshape(level, x.shape if np.ndim(level) else ())
    near, far = (pm.logp(free, value).eval(mode="FAST_COMPILE") for value in (x, shifted))
    assert far == pytest.approx(near, abs=1e-4)


@pytest.mark.parametrize("kind", ["Gibbs", "block"])
def test_steps_follow_new_data(kind):
    with pm.Model() as model:
        x = pml.ICAR("x", GRID, tau=pm.Gamma("tau", 2, 1), constrained=False)
        pm.Normal("y", x, 0.1, observed=pm.Data("data", np.zeros((10, 10))))
        step = pml.GibbsStep(model.free_RVs) if kind == "Gibbs" else pml.BlockStep()
        pm.set_data({"data": np.full((10, 10), 10.0)})
        idata = pm.sample(10, tune=0, chains=1, step=step, random_seed=0, quiet=True)
    assert idata["posterior"]["x"].mean() == pytest.approx(10, abs=0.02)


@pytest.mark.parametrize(
    ("extra", "reason"),
    [
        (lambda: pm.CAR("c", np.zeros(100), GRID.adjacency.toarray(), 0.5, 1), "in 'c'"),
        (lambda: pmd.HalfNormal("s"), "pymc.dims"),
    ],
)
def test_variables_that_are_left_to_nuts(extra, reason):
    with pm.Model(), pytest.raises(ValueError, match=reason):
        extra()
        pm.Normal("y", pml.ICAR("x", GRID), observed=np.zeros((10, 10)))
        pml.sample(**QUIET)


def test_draws_that_are_not_finite_are_reported(caplog):
    with pm.Model():
        pm.Normal("y", pml.ICAR("x", GRID), observed=np.zeros((10, 10)))
        idata = pml.sample(10, tune=0, **QUIET)
    idata["posterior"]["x"].values[:] = np.nan
    warn_about_convergence(idata)
    assert "['x'] are not finite" in caplog.text
