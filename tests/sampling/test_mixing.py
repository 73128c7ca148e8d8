"""At the default settings, four chains give an effective size of 400 in every hyperparameter."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_lattice as pml

pytestmark = pytest.mark.long


def simulated(graph):
    rng, n = np.random.default_rng(0), graph.n_nodes
    u = pm.draw(pml.ICAR.dist(graph, scaled=True), random_seed=0, mode="FAST_COMPILE")
    population = rng.lognormal(9, 1, n).round()
    risk = np.exp(0.3 * u + 0.2 * rng.normal(size=n))
    return rng.poisson(population * risk / 1000), population


def north_carolina():
    data, graph = pml.datasets.nc_sids()
    return graph, data["SID74"].to_numpy(), data["BIR74"].to_numpy()


def germany():
    """The populations are made up, in proportion to the expected counts."""
    data, graph = pml.datasets.germany_oral()
    return graph, data["cases"].to_numpy(), (5000 * data["expected"]).round().to_numpy()


def us_counties():
    graph = pml.datasets.us_counties().graph
    return graph, *simulated(graph)


def least_size(model):
    names = [rv.name for rv in model.free_RVs if rv.ndim == 0]
    idata = pml.sample(
        model=model, chains=4, cores=1, random_seed=1, sampler="block", var_names=names, quiet=True
    )
    least = min(az.ess(idata["posterior"][name].values) for name in names)
    print(f"Least ESS {least:.0f}, in {idata['posterior'].attrs['sampling_time']:.0f} s.")
    assert not idata["posterior"].attrs["doubts"]
    return least


@pytest.mark.parametrize("likelihood", ["poisson", "binomial", "negative_binomial"])
@pytest.mark.parametrize("field", ["bym2", "icar", "leroux", "car"])
@pytest.mark.parametrize("load", [north_carolina, germany, us_counties])
def test_disease_maps(load, field, likelihood):
    graph, cases, population = load()
    data = {"area": graph.ids, "cases": cases, "population": population}
    options = {"cases": "cases", "population": "population", "ids": "area"}
    model = pml.models.disease_map(data, graph, field=field, likelihood=likelihood, **options)
    assert least_size(model) >= 400


def space_time(interaction, periods=8):
    """Knorr-Held's model on the map of North Carolina, with counts simulated from it."""
    graph, _, births = north_carolina()
    rng, expected = np.random.default_rng(1), births / 500
    truths = [
        pml.ICAR.dist(graph, sigma=0.4),
        pml.SpaceTime.dist(graph, periods, interaction, sigma=0.15),
    ]
    u, delta = pm.draw(truths, random_seed=1, mode="FAST_COMPILE")
    trend = np.cumsum(rng.normal(0, 0.1, periods))[:, None]
    cases = rng.poisson(expected * np.exp(u + rng.normal(0, 0.1, 100) + trend + delta))
    with pm.Model() as model:
        tau = [pm.Gamma(f"tau_{k}", 1, 5e-4) for k in range(5)]
        space = pml.ICAR("u", graph, tau=tau[0]) + pm.Normal("v", tau=tau[1], shape=100)
        time = pml.IGMRF("walk", pml.Grid(periods), order=1, tau=tau[2])
        time += pm.Normal("shock", tau=tau[3], shape=periods)
        both = pml.SpaceTime("both", graph, periods, interaction, tau=tau[4])
        risk = pm.math.exp(pm.Flat("intercept") + space + time[:, None] + both)
        pm.Poisson("cases", expected * risk, observed=cases)
    return model


@pytest.mark.parametrize("interaction", ["I", "II", "III", "IV"])
def test_space_time_with_five_precisions(interaction):
    assert least_size(space_time(interaction)) >= 400
