"""Hamiltonian proposals, on independent fields that each have a scale of their own."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_lattice as pml
from pymc_lattice.model_reader.errors import NotUnderstood
from pymc_lattice.sampling.run import driver
from tests.posteriors import draws_of
from tests.sampling.test_against_grids import largest_error

PAIR = pml.Graph.from_edges([0], [1])
RUN = {"chains": 4, "cores": 1, "random_seed": 0, "quiet": True}
FAMILIES = {
    "Poisson": (
        lambda eta, y: pm.Poisson("y", 6 * pm.math.exp(eta), observed=y),
        lambda eta, y: stats.poisson.pmf(y, 6 * np.exp(eta)),
    ),
    "Normal": (
        lambda eta, y: pm.Normal("y", 6 + 5 * eta, 2, observed=y),
        lambda eta, y: stats.norm.pdf(y, 6 + 5 * eta, 2),
    ),
    "logistic": (
        lambda eta, y: pm.Logistic("y", 6 + 5 * eta, 1, observed=y),
        lambda eta, y: stats.logistic.pdf(y, 6 + 5 * eta),
    ),
}


def model_and_data(family, count):
    """Each field is (u, -u), with u ~ N(0, sigma² / 4)."""
    rng = np.random.default_rng(0)
    y = rng.poisson(6 * np.exp(np.outer(rng.normal(0, 0.6, count), [1, -1])))
    with pm.Model() as model:
        FAMILIES[family][0](pml.ICAR("x", PAIR, sigma=pm.Gamma("sigma", 4, 4, shape=count)), y)
    return model, y


SLOW = [("Poisson", 64), ("Normal", 20), ("logistic", 20)]


@pytest.mark.parametrize(
    ("family", "count"),
    [("Poisson", 10), *(pytest.param(*x, marks=pytest.mark.slow) for x in SLOW)],
)
def test_each_scale_against_a_grid(family, count):
    model, y = model_and_data(family, count)
    draws = np.log(draws_of(pml.sample(500, model=model, sampler="block", **RUN), "sigma"))
    u, t = np.meshgrid(np.linspace(-6, 6, 1201), np.linspace(-3.5, 2.5, 121))
    prior, likelihood = stats.gamma.pdf(np.exp(t), 4, 0, 1 / 4) * np.exp(t), FAMILIES[family][1]
    prior *= stats.norm.pdf(u, 0, np.exp(t) / 2)
    p = np.array([(prior * likelihood(u[0], a) * likelihood(-u[0], b)).sum(axis=1) for a, b in y])
    cdfs = (p.cumsum(axis=1) - p / 2) / p.sum(axis=1, keepdims=True)
    errors = [largest_error(draws[..., k], t[:, 0], cdf) for k, cdf in enumerate(cdfs)]
    assert max(errors) < 1
    assert max(largest_error(draws[..., k] + 0.15, t[:, 0], cdf) for k, cdf in enumerate(cdfs)) > 1


def test_the_draws_do_not_depend_on_where_the_chains_run():
    options = RUN | {"model": model_and_data("Poisson", 10)[0], "tune": 60}
    with ThreadPoolExecutor(2) as executor:
        apart = pml.sample(5, executor=executor, **options | {"cores": None})
    np.testing.assert_array_equal(
        pml.sample(5, **options)["posterior"]["x"], apart["posterior"]["x"]
    )


@pytest.mark.usefixtures("without_compiling")
@pytest.mark.parametrize(
    ("family", "reason"),
    [("logistic", "a likelihood without tuned code"), ("Poisson", "neither Gaussian nor scales")],
)
def test_what_nuts_does_quicker_goes_to_it(family, reason, monkeypatch, caplog):
    def stop(*args):
        raise NotUnderstood

    caplog.set_level("INFO", "pymc.lattice")
    monkeypatch.setattr(driver, "sample_with", stop)
    with pm.Model(), pytest.raises(NotUnderstood):
        effects = pm.StudentT("effects", 3, shape=(10, 2))
        FAMILIES[family][0](effects + pml.ICAR("x", PAIR), np.ones((10, 2)))
        pml.sample()
    assert reason in caplog.text


@pytest.mark.usefixtures("without_compiling")
def test_initvals_that_no_search_could_follow_are_not_dropped():
    model, starts = model_and_data("Poisson", 17)[0], [{"sigma": np.full(17, x)} for x in (1, 2)]
    with pytest.raises(ValueError, match="initvals for each chain"):
        pml.sample(model=model, chains=2, initvals=starts, sampler="block")
