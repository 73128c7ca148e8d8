"""Whole runs with a compiled likelihood that has no tuned family."""

from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.exceptions import ImputationWarning
from scipy import stats

import pymc_lattice as pml
from tests.posteriors import assert_moments, draws_of, mean_and_error
from tests.sampling import general_models

PAIR = pml.Graph.from_edges([0], [1])
OPTIONS = {"chains": 2, "random_seed": 0, "quiet": True}


@pytest.fixture(scope="module")
def with_a_gap():
    """The field is (u, -u), with u ~ N(0, 1/4)."""
    with pm.Model() as model, pytest.warns(ImputationWarning):
        mean = 3 * pt.exp(pml.ICAR("x", PAIR, scaled=False)[[0, 0, 1, 1, 0]])
        psi = pm.Beta("psi", 2, 2)
        pm.ZeroInflatedPoisson("y", psi, mean, observed=np.array([0, 7, 1, 0, np.nan]))
    return model


def assert_exact(idata):
    u, psi = np.meshgrid(np.linspace(-3, 3, 301), np.linspace(0, 1, 201))

    def chance(y, u):
        return (1 - psi) * (y == 0) + psi * stats.poisson.pmf(y, 3 * np.exp(u))

    p = stats.norm.pdf(u, 0, 0.5) * psi * (1 - psi)
    p *= chance(0, u) * chance(7, u) * chance(1, -u) * chance(0, -u)
    for name, values in ("x", u), ("psi", psi):
        mean = np.average(values, weights=p)
        assert_moments(idata, name, mean, np.average((values - mean) ** 2, weights=p) ** 0.5)
    shares, errors = mean_and_error(draws_of(idata, "y_unobserved") == np.arange(8))
    assert (
        abs(shares - [np.average(chance(y, u), weights=p) for y in range(8)]) < 4 * errors
    ).all()


@pytest.mark.slow
def test_zero_inflated_counts_with_a_gap_against_a_grid(with_a_gap):
    assert_exact(pml.sample(2000, model=with_a_gap, sampler="block", **OPTIONS))


def test_an_executor_predicts_the_same_values_for_a_gap(with_a_gap, brief_search):
    idata = pml.sample(50, tune=100, model=with_a_gap, sampler="block", **OPTIONS)
    with ThreadPoolExecutor(2) as pool:
        again = pml.sample(50, tune=100, model=with_a_gap, executor=pool, **OPTIONS)
    np.testing.assert_array_equal(again["posterior"]["y"], idata["posterior"]["y"])
    assert len(np.unique(idata["posterior"]["y_unobserved"])) > 3


@pytest.mark.slow
def test_the_step_method_survives_pickling(with_a_gap):
    step = cloudpickle.loads(cloudpickle.dumps(pml.BlockStep(model=with_a_gap)))
    options = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
    assert_exact(pm.sample(2000, tune=300, step=step, model=step._model, **options))


@pytest.mark.usefixtures("without_compiling")
def test_a_prediction_is_not_drawn_again_for_an_infinite_result():
    with pm.Model():
        x = pml.ICAR("x", PAIR, sigma=1e-3)
        pm.Normal("y", x, observed=[0.0, 0.0])
        pm.Deterministic("log", pt.log(pm.Poisson("new", 4.6 * pt.exp(x[0]))))
        posterior = pml.sample(700, sampler="block", **OPTIONS | {"chains": 8})["posterior"]
    zeros = int(np.isinf(posterior["log"]).sum())
    assert zeros == (posterior["new"] == 0).sum()
    assert stats.binomtest(zeros, 5600, np.exp(-4.6)).pvalue > 0.01


def test_a_mode_that_a_chain_cannot_reach_is_reported():
    """One chain alone would look fine."""
    with pm.Model() as model:
        root = pm.Normal("a", 0.2, 2) + pml.ICAR("x", PAIR, sigma=0.1)
        pm.Normal("y", root**2, 0.5, observed=[8.0, 10.0])
    with pytest.warns(UserWarning, match="'a' has several modes"):
        pml.sample(100, model=model, **OPTIONS | {"chains": 1})


@pytest.mark.slow
def test_the_only_mode_is_not_reported_though_it_lies_far_from_the_draws():
    grid, rng = pml.Grid((40, 40)), np.random.default_rng(0)
    counts = rng.poisson(np.exp(rng.normal(0, 2, grid.n_nodes)))
    with pm.Model() as model:
        eta = pm.Normal("a") + pml.Leroux("x", pml.Graph(grid.adjacency), 0.01, sigma=2)
        pm.Censored("y", pm.Poisson.dist(pt.exp(eta)), 4, None, observed=counts.clip(4))
    assert not pml.sample(10, model=model, **OPTIONS | {"chains": 1})["posterior"].attrs["doubts"]


def test_a_start_outside_the_support(recwarn):
    """PyMC's initial point has no density. A wide scatter finds one near, and initvals one afar."""

    def model(least):
        with pm.Model() as model:
            rate = pm.Normal("a", 0, least) + pml.ICAR("x", PAIR, sigma=0.1) - least
            pm.Poisson("y", rate, observed=[400, 400])
        return model

    with pytest.raises(ValueError, match="cannot be computed near the initial point"):
        pml.sample(model=model(1000.0), sampler="block")
    for least, initvals in (1000.0, {"a": 1100.0}), (50.0, None):
        idata = pml.sample(200, model=model(least), initvals=initvals, sampler="block", **OPTIONS)
        a = least + np.linspace(200, 600, 1000)
        p = stats.norm.pdf(a, 0, least) * stats.poisson.pmf(400, a - least) ** 2
        mean, error = mean_and_error(draws_of(idata, "a"))
        assert abs(mean - np.average(a, weights=p)) < 4 * error
    assert not [w for w in recwarn if "initvals" in str(w.message)]


@pytest.mark.filterwarnings("error::RuntimeWarning:pymc_lattice")
def test_an_infinite_term_gives_no_numpy_warning():
    model = general_models.build("wall")
    idata = pml.sample(20, model=model, sampler="block", **OPTIONS)
    assert (idata["posterior"]["x"].values[..., 12] <= 0).all()
