"""Poisson BYM2 fits that others have published, under both samplers."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_lattice as pml
from tests.posteriors import assert_moments

SAMPLERS = [
    pytest.param("block", marks=pytest.mark.slow),
    pytest.param("nuts", marks=pytest.mark.long),
]


def bym2(graph, cases, exposure, prior_sd, covariate=None):
    with pm.Model() as model:
        sigma, rho = pm.HalfNormal("sigma", prior_sd), pm.Beta("rho", 0.5, 0.5)
        eta = pm.Normal("intercept", 0, prior_sd) + pml.BYM2("effect", graph, sigma, rho)
        if covariate is not None:
            eta += pm.Normal("slope", 0, prior_sd) * covariate.to_numpy()
        pm.Poisson("y", exposure.to_numpy() * pm.math.exp(eta), observed=cases.to_numpy())
    return model


def fit(graph, cases, exposure, prior_sd, sampler, covariate=None, nuts_draws=3000):
    with bym2(graph, cases, exposure, prior_sd, covariate) as model:
        names, draws = (
            [x.name for x in model.free_RVs if not x.ndim],
            1000 if sampler == "block" else nuts_draws,
        )
        return pml.sample(
            draws, chains=4, random_seed=1, var_names=names, sampler=sampler, quiet=True
        )


def check(idata, **published):
    # The published figures are rounded, and come from about 400 effective draws.
    for name, (mean, sd, digits) in published.items():
        assert_moments(idata, name, mean, sd, allowance=0.5 * 10.0**-digits + 2 * sd / np.sqrt(400))


def read(reference_data, name):
    table, edges = (pd.read_csv(reference_data(f"{name}{part}.csv")) for part in ("", "_edges"))
    return table, pml.Graph.from_edges(edges.iloc[:, 0], edges.iloc[:, 1], ids=table.iloc[:, 0])


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_scotland(reference_data, sampler):
    table, graph = read(reference_data, "scotland")
    idata = fit(graph, table["cases"], table["expected"], 5, sampler, table["aff"] / 10)
    check(
        idata,
        intercept=(-0.217, 0.129, 3),
        slope=(0.365, 0.134, 3),
        sigma=(0.514, 0.089, 3),
        rho=(0.878, 0.144, 3),
    )


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_new_york(reference_data, sampler):
    table, graph = read(reference_data, "nyc")
    assert graph.scaling_factors == pytest.approx([0.7136768], abs=1e-7)
    idata = fit(graph, table["injuries"], table["population"].clip(10), 1, sampler)
    check(idata, intercept=(-6.61, 0.023, 2), sigma=(1.18, 0.034, 2), rho=(0.540, 0.040, 3))


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_germany(sampler):
    table, graph = pml.datasets.germany_oral()
    assert graph.scaling_factors == pytest.approx([0.5611337], abs=1e-7)
    # Under NUTS, rho takes about thirty draws for each effective one.
    idata = fit(graph, table["cases"], table["expected"], 1, sampler, nuts_draws=10_000)
    check(idata, intercept=(-0.056, 0.011, 3), sigma=(0.205, 0.015, 3), rho=(0.896, 0.085, 3))
