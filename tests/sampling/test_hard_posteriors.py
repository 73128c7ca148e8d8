"""Models on which a careless sampler gives a wrong posterior that looks fine."""

import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
from scipy import special, stats

import pymc_lattice as pml
from pymc_lattice.sampling.block.chain import Chain
from pymc_lattice.sampling.block.sampler import BlockSampler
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


def test_a_refit_leaves_the_unknowns_where_they_are():
    graph = dense.islands()
    with pm.Model() as model:
        eta = pm.Normal("a") + pml.BYM2("x", graph, pm.HalfNormal("sigma"), 0.7)
        pm.Poisson("y", pm.math.exp(eta), observed=np.arange(10) % 4)
    sampler, rng = BlockSampler(model, model.initial_point(), 0.8), np.random.default_rng(0)
    chain = Chain(sampler, np.zeros(1), rng)
    for _ in range(10):
        chain.step(tuning=True)
    mover, pool = chain.mover, sampler.pool(chain.theta)
    before, quadratic = mover.at(pool), mover.quadratic
    after = mover.refit(before, pool)
    assert not np.allclose(mover.quadratic.w, quadratic.w)
    np.testing.assert_allclose(mover.unknowns(after, rng), mover.unknowns(before, rng), atol=1e-9)


def test_a_vague_coefficient_of_a_group_without_cases():
    in_group = np.arange(100) < 3
    y = np.random.default_rng(0).poisson(3, 100) * ~in_group
    with pm.Model():
        eta = pm.Normal("b", 0, 100) * in_group + pml.ICAR("x", GRID, sigma=0.01).ravel()
        pm.Poisson("y", 3 * pm.math.exp(eta), observed=y)
        # The likelihood is a cliff, so a draw is worth only about a tenth of an independent one.
        idata = pml.sample(4000, chains=12, var_names=["b"], **QUIET)
    b = np.linspace(-600, 5, 10_000)
    assert_moments(idata, "b", *moments(b, stats.norm.logpdf(b, 0, 100) - 9 * np.exp(b)))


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


def test_a_large_level_costs_no_digits():
    def log_densities(level):
        with pm.Model() as model:
            x = pm.Flat("a") + pml.ICAR("x", GRID, sigma=pm.HalfNormal("sigma"))
            noise = np.random.default_rng(0).normal(0, 0.01, (10, 10))
            pm.Normal("y", x, 0.01, observed=level + noise)
        sampler = BlockSampler(model, model.initial_point(), 0.8)
        return [sampler.new_mover().at(sampler.pool(np.array([t]))).logp for t in (-5.0, -4.0)]

    np.testing.assert_allclose(log_densities(1e6), log_densities(0), atol=1e-4)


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
