"""Integrated leave-one-out, against real refits."""

import warnings

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pymc_lattice as pml
from pymc_lattice._compat import IS_PYMC_6
from pymc_lattice.diagnostics import block_cv, check_fit, loo
from tests import dense, meshes
from tests.diagnostics.families import FAMILIES
from tests.results import elpd

GRAPH = pml.Graph(pml.Grid((5, 5)).adjacency)
N = GRAPH.n_nodes

pytestmark = [
    pytest.mark.long,
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # the oracles take logs of 0
]


def plain_psis(idata, model):
    with warnings.catch_warnings(action="ignore"):
        pm.compute_log_likelihood(idata, model=model, progressbar=False)
        return az.loo(idata, pointwise=True)


def describe(**scores):
    for name, score in scores.items():
        k = score.pareto_k.values
        print(f"{name}: elpd {elpd(score):.2f}, {(k > 0.7).sum()} k over 0.7, up to {k.max():.2f}")


@pytest.mark.parametrize("name", ["censored Poisson", "zero-inflated"])
def test_it_agrees_with_a_refit_without_each_area(name):
    family, rng = FAMILIES[name], np.random.default_rng(0)
    covariance = dense.covariance(dense.icar(GRAPH.adjacency.toarray()))
    # A grid has repeated eigenvalues, so an SVD would give other data on another processor.
    x = rng.multivariate_normal(np.zeros(N), covariance + 1, method="cholesky")
    y = family.draw(x - x.mean(), rng)

    def fit(rows, seed):
        with pm.Model() as model:
            eta = pm.Normal("level") + pml.ICAR("x", GRAPH, sigma=pm.HalfNormal("sigma"))
            family.observe(eta[rows], observed=y[rows])
        return pml.sample(2500, chains=2, model=model, random_seed=seed, quiet=True), model

    refits = np.empty(N)
    for i in range(N):
        posterior = fit(np.delete(np.arange(N), i), i)[0]["posterior"]
        logp = family.logp(y[i], posterior["level"].values + posterior["x"].values[..., i])
        refits[i] = special.logsumexp(logp) - np.log(logp.size)
    idata, model = fit(np.arange(N), N)
    integrated = loo(idata, model)
    plain = plain_psis(idata, model)
    describe(integrated=integrated, plain=plain)
    for score, label in (integrated, "integrated"), (plain, "plain"):
        errors = (score.elpd_i if IS_PYMC_6 else score.loo_i).values - refits
        print(f"{name}, {label}: off by {errors.sum():.2f}, and at most {abs(errors).max():.2f}")
        assert (abs(errors.sum()) < 0.5 and abs(errors).max() < 0.25) == (score is integrated)


def at_points(family, seed, n=40):
    rng = np.random.default_rng(seed)
    xy = rng.random((n, 2))
    x = np.linalg.cholesky(meshes.correlation(xy, xy, 0.5)) @ rng.normal(size=n)
    values = {
        "normal": rng.normal(x, 0.1),
        "binomial": rng.binomial(50, special.expit(x - 0.5)),
        "poisson": rng.poisson(np.exp(2.5 + x)),
    }
    table = pd.DataFrame(xy, columns=["east", "north"]).assign(y=values[family], n=50)
    return pml.models.regression(
        "y ~ matern(east, north, max_edge=0.12, margin=0.5)",
        table,
        family=family,
        **{"trials": "n"} if family == "binomial" else {},
    )


@pytest.mark.parametrize("family", ["normal", "binomial", "poisson"])
def test_few_points_have_a_high_pareto_k(family):
    k = []
    for model in (at_points(family, seed) for seed in range(20)):
        idata = pml.sample(model=model, chains=4, random_seed=1, quiet=True)
        k += list(loo(idata, model).pareto_k.values)
    share = 1 - np.mean(np.array(k) <= 0.7)
    print(f"{family}: {share:.2%} of k over 0.7")
    assert share < 0.03


@pytest.mark.parametrize("family", ["normal", "binomial", "poisson"])
def test_it_agrees_with_a_refit_without_each_point(family):
    model = at_points(family, 0)
    refits = block_cv(model, blocks=np.arange(40), draws=1500, chains=2, cores=1, random_seed=1)
    idata = pml.sample(model=model, chains=2, random_seed=1, quiet=True)
    integrated = loo(idata, model)
    describe(integrated=integrated, plain=plain_psis(idata, model))
    errors = (integrated.elpd_i if IS_PYMC_6 else integrated.loo_i).values - refits["elpd"]
    error = np.sqrt(refits["mcse"] @ refits["mcse"])
    print(f"{family}: refits {refits.attrs['elpd']:.2f} ({error:.2f}), off by {errors.sum():.2f}")
    assert abs(errors.sum()) < 0.3 + 3 * error
    assert (abs(errors) < 0.15 + 3 * refits["mcse"]).all()
    assert (integrated.pareto_k > 0.69).mean() < 0.03


def test_georgias_suppressed_deaths_need_no_refits(reference_data):
    table, edges = (
        pd.read_csv(reference_data(f"../analyses/georgia_mortality/{name}.csv"))
        for name in ("table", "edges")
    )
    graph = pml.Graph.from_edges(edges["source"], edges["target"], ids=table["GEOID"])
    deaths, at_risk = table["deaths.female"], table["pop.at.risk.female"].to_numpy()
    with pm.Model() as model:
        level = pm.Normal("level", np.log(deaths / at_risk).mean(), 5)
        x = pml.CAR("x", graph, pm.Uniform("rho", -1, 1), sigma=pm.HalfStudentT("scale", 10, 3))
        counts = pm.Poisson.dist(at_risk * pm.math.exp(level + x))
        bound = np.where(deaths.isna(), 9, -1)
        pm.Censored("deaths", counts, bound, None, observed=deaths.fillna(9).to_numpy(int))
    idata = pml.sample(chains=2, model=model, random_seed=1, quiet=True)
    integrated, check = loo(idata, model), check_fit(idata, graph, model, random_seed=0)
    describe(integrated=integrated, plain=plain_psis(idata, model))
    assert (integrated.pareto_k > 0.7).sum() == 0
    assert check.problems == []
