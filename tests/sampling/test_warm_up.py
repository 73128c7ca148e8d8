"""The warm-up finds every mode in any units, and says so when it cannot be trusted."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_lattice as pml
from pymc_lattice.inference.adapt import warm_up
from pymc_lattice.inference.mcmc.chain import Proposed
from pymc_lattice.inference.mcmc.crank_nicolson import CrankNicolson
from pymc_lattice.inference.search import population
from pymc_lattice.inference.search.valleys import find_valleys
from tests import dense, grids
from tests.posteriors import assert_moments, mean_and_error

DATA, COLUMBUS = pml.datasets.columbus()
COVARIANCE = dense.covariance(dense.icar(COLUMBUS.adjacency.toarray()))
GRID, MAP = pml.Grid((4, 5)), dense.islands()
COUNTS = np.array([0, 3, 0, 7, 1, 0, 2, 5, 0, 1])
RUN = {"chains": 4, "cores": 1, "random_seed": 1, "quiet": True, "sampler": "block"}

pytestmark = pytest.mark.filterwarnings("error:.*(rounding hides|disagree|seldom cross|its limit)")


def inla_priors(y):
    with pm.Model() as model:
        x = pml.ICAR("x", COLUMBUS, tau=pm.Gamma("tau", 1, 5e-5))
        pm.Normal("y", pm.Flat("a") + x, tau=pm.Gamma("noise", 1, 5e-5), observed=y)
    return model


@pytest.fixture(scope="module")
def two_modes():
    """Data that a field or noise alone can explain, and the share of the mode without a field."""
    y = DATA["CRIME"].values + 6 * np.random.default_rng(1).normal(size=49)
    t = np.arange(-12, 14, 0.1)
    a, b = (x.ravel() for x in np.meshgrid(t, t, indexing="ij"))
    logs = grids.normal_evidence(y, COVARIANCE, np.ones((49, 1)))(np.exp(-a), np.exp(-b))
    share = special.softmax(logs + a + b - 5e-5 * (np.exp(a) + np.exp(b)))[a > 0].sum()
    assert 0.03 < share < 0.97
    return inla_priors(y), share


def test_two_distant_modes_get_their_shares_and_are_reported(two_modes):
    model, share = two_modes
    idata = pml.sample(model=model, **RUN)
    found, error = mean_and_error(idata["posterior"]["tau"].values[..., None] > 1)
    assert abs(found - share) < 4 * error < 0.05
    check = pml.diagnostics.check_fit(idata, model=model)
    assert "modes" in check.problems
    assert check.findings.loc["warm-up", "passed"]
    text = check.findings.loc["modes", "found"]
    assert f"tau has 2 modes: {1 - found[0]:.0%} near 0.00" in text
    assert "Its prior, Gamma(1, 5e-05), pulls it to the one near 1." in text


@pytest.mark.slow
def test_columbus_under_default_and_under_scaled_priors():
    """The sd has mean 27.56 by integration, with 2.8% of its mass near zero."""
    idata = pml.sample(model=inla_priors(DATA["CRIME"].values), **RUN)
    found, error = mean_and_error(idata["posterior"]["tau"].values[..., None] ** -0.5)
    assert abs(found - 27.56) < 4 * error < 0.6
    assert pml.diagnostics.check_fit(idata).problems == ["modes"]
    with pm.Model():
        x = pml.ICAR("x", COLUMBUS, sigma=pm.HalfNormal("sd", 30))
        pm.Normal("y", pm.Flat("a") + x, pm.HalfNormal("noise", 30), observed=DATA["CRIME"].values)
        idata = pml.sample(**RUN)
    assert pml.diagnostics.check_fit(idata).problems == []


def test_chains_that_do_not_cross_are_reported(two_modes, monkeypatch):
    async def creep(self, target, index, theta, settings, rng):
        return Proposed(theta + rng.normal(0, 0.1, 2), 0.0)

    monkeypatch.setattr(CrankNicolson, "propose", creep)
    with pytest.warns(UserWarning, match="'tau', 'noise' has several modes, and the chains seldom"):
        idata = pml.sample(model=two_modes[0], tune=0, **RUN)
    assert "warm-up" in pml.diagnostics.check_fit(idata).problems


def test_populations_that_disagree_are_reported(two_modes, monkeypatch):
    """Each is led astray to a narrow place of its own."""
    find_start = population.find_start

    def misled(landscape, theta, n_rows, rng):
        start, summit = find_start(landscape, theta, n_rows, rng), rng.normal(-5, 1, 2)
        return start._replace(ranges=0 * start.ranges + summit + [[-1e-9], [1e-9]], summit=summit)

    monkeypatch.setattr(population, "find_start", misled)
    monkeypatch.setattr(population, "_MOST_STAGES", 6)
    with pytest.warns(UserWarning, match="searches of the hyperparameters disagree"):
        pml.sample(10, tune=0, model=two_modes[0], **RUN)


def test_default_tuning_goes_on_to_its_limit_and_then_warns(two_modes, monkeypatch):
    monkeypatch.setattr(warm_up.WarmUp, "correlation_times", lambda self: np.full(2, 1e3))
    monkeypatch.setattr(warm_up, "MOST_SWEEPS", 2)
    options = RUN | {"model": two_modes[0], "chains": 1, "discard_tuned_samples": False}
    with pytest.warns(UserWarning, match="Warm-up reached its limit of 1,300 iterations"):
        idata = pml.sample(10, **options)
    assert idata["posterior"].attrs["tuning_steps"] == 1300
    assert idata["warmup_posterior"].sizes["draw"] == 50
    assert (idata["sample_stats"]["n_sweeps"] == 2).all()
    assert pml.sample(10, tune=70, **options)["posterior"].attrs["tuning_steps"] == 70


def test_mass_that_rounding_hides_is_reported():
    """The noise's mode is 20 digits below the two effects that share the data."""
    with pm.Model(), pytest.warns(UserWarning, match="rounding hides"):
        x = pml.ICAR("x", COLUMBUS, sigma=1e8) + pm.Normal("v", 0, 1e8, shape=49)
        noise = pm.Gamma("noise", 1, 5e-5, initval=1e-16)
        pm.Normal("y", x, tau=noise, observed=1e7 * (DATA["CRIME"].values - 35))
        pml.sample(50, **RUN)


@pytest.mark.parametrize("unit", [1e-7, 1e7])
@pytest.mark.slow
def test_a_location_among_the_hyperparameters_in_any_unit(unit):
    y = unit * (1000 + np.random.default_rng(0).normal(size=49))
    with pm.Model():
        level = pm.StudentT("a", nu=3, sigma=2000 * unit)
        pm.Normal("y", level + pml.ICAR("x", COLUMBUS, sigma=unit), unit, observed=y)
        idata = pml.sample(**RUN)
    assert_moments(idata, "a", y.mean(), unit / 7)


@pytest.mark.slow
def test_flat_priors_on_two_sds():
    y, t = DATA["CRIME"].values, np.arange(-8, 6, 0.05)
    with pm.Model():
        x = pml.ICAR("x", COLUMBUS, sigma=pm.HalfFlat("sd"))
        pm.Normal("y", pm.Flat("a") + x, pm.HalfFlat("noise"), observed=y)
        idata = pml.sample(**RUN)
    a, b = (np.exp(x.ravel()) for x in np.meshgrid(t, t))
    logs = grids.normal_evidence(y, COVARIANCE, np.ones((49, 1)))(a**2, b**2)
    p = special.softmax(logs + np.log(a * b))
    assert_moments(idata, "sd", p @ a, np.sqrt(p @ a**2 - (p @ a) ** 2))


@pytest.mark.slow
def test_a_random_walk_in_large_units_under_a_vague_prior():
    """At the prior's mode, the walk's level is 14 digits below its steps' precision."""
    rng, T, unit = np.random.default_rng(0), 49, 1e5
    y = unit * (10 + rng.normal(size=T).cumsum() + 0.5 * rng.normal(size=T))
    with pm.Model():
        tau, first = pm.Gamma("tau", 1, 5e-5), pm.Normal.dist(0, 10 * unit)
        walk = pm.GaussianRandomWalk("walk", sigma=tau**-0.5, init_dist=first, shape=T)
        mean = pm.Flat("a") + walk + pml.ICAR("x", COLUMBUS, sigma=0.1 * unit)
        pm.Normal("y", mean, 0.5 * unit, observed=y)
        pm.Deterministic("sd", tau**-0.5 / unit)
        idata = pml.sample(**RUN)
    sd, steps = np.arange(0.2, 3, 0.005), np.diff(np.eye(T), axis=0)
    rest = steps @ (0.01 * COVARIANCE + 0.25 * np.eye(T)) @ steps.T
    logs = [
        stats.multivariate_normal(cov=rest + s**2 * np.eye(T - 1)).logpdf(steps @ y / unit)
        for s in sd
    ]
    p = special.softmax(logs - 3 * np.log(sd))
    assert_moments(idata, "sd", p @ sd, np.sqrt(p @ sd**2 - (p @ sd) ** 2))


@pytest.mark.slow
def test_both_signs_of_a_loading():
    with pm.Model():
        x = pm.Normal("loading", 0, 1000) * pml.ICAR("x", COLUMBUS)
        pm.Normal("y", 35 + x, 5, observed=DATA["CRIME"].values)
        signs = pml.sample(**RUN)["posterior"]["loading"].values[..., None] > 0
    share, error = mean_and_error(signs)
    assert abs(share - 0.5) < 4 * error < 0.08


def test_valleys_are_found_where_there_are_some():
    rng = np.random.default_rng(0)
    for _ in range(20):
        for one in rng.normal, rng.uniform, rng.gumbel, rng.standard_cauchy, rng.exponential:
            assert len(find_valleys(np.repeat(one(size=1000), 4), 1000)) == 0
    three = 1e-9 * np.r_[rng.normal(size=3400), rng.normal(6, 1, 500), rng.normal(1e4, 9, 100)]
    first, second = 1e9 * find_valleys(three, 4000)
    assert 2 < first < 5
    assert 10 < second < 9900


def poisson(eta):
    pm.Poisson("y", pm.math.exp(eta), observed=COUNTS)


def on_a_grid(mean):
    pm.Normal("y", mean, pm.HalfNormal("noise"), observed=np.arange(20.0).reshape(4, 5) % 3)


def with_field(eta):
    return eta + pml.ICAR("x", MAP)


@pytest.mark.usefixtures("without_compiling")
@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: on_a_grid(pm.Flat("a") + pml.ICAR("x", GRID, constrained=False)), "'a', 'x' can"),
        (
            lambda: on_a_grid(
                pm.Flat("b") * np.arange(5) * 1e9 + pml.IGMRF("x", GRID, constrained=False)
            ),
            "'b', 'x' can move",
        ),
        (lambda: poisson(with_field(pm.Flat("a") + 1e-9 * pm.Flat("b"))), "'a', 'b' can move"),
        (lambda: poisson(with_field(pm.Flat("a", shape=3)[COUNTS % 2])), "'a' can move"),
        (lambda: poisson(with_field(pm.Flat("b") * (COUNTS == 0))), "the further 'b' goes"),
        (lambda: poisson(with_field(pm.Flat("a") + pm.Flat("b") * (COUNTS > 0))), "'a', 'b' goes"),
        (lambda: poisson(pml.ICAR("w", MAP, constrained=False)), "the further 'w' goes"),
        (
            lambda: pm.Bernoulli(
                "y", logit_p=with_field(pm.Flat("b") * (COUNTS - 1.5)), observed=COUNTS > 1
            ),
            "the further 'b' goes",
        ),
        (lambda: on_a_grid(1 + pml.ICAR("x", GRID, tau=pm.math.exp(pm.Flat("t")))), "'t' runs off"),
    ],
)
def test_an_improper_posterior_is_refused(build, reason):
    with pm.Model(), pytest.raises(ValueError, match=f"improper.*{reason}"):
        build()
        pml.sample(**RUN | {"sampler": "auto"})


@pytest.mark.usefixtures("without_compiling")
@pytest.mark.parametrize(
    "build",
    [
        lambda: poisson(with_field(pm.Flat("a") + pm.Flat("b") * (1e4 + np.arange(10)))),
        lambda: poisson(with_field(pm.Flat("b") * (COUNTS == 0) * (np.arange(10) - 3))),
        lambda: pm.Bernoulli("y", logit_p=with_field(pm.Flat("a")), observed=COUNTS > 6),
        lambda: poisson(
            with_field(pm.Flat("a") + pm.math.exp(-60 * np.arange(10) / pm.Uniform("r")))
        ),
    ],
)
def test_a_proper_posterior_with_flat_priors_is_not(build):
    with pm.Model():
        build()
        assert np.isfinite(pml.sample(5, tune=0, **RUN)["sample_stats"]["lp"]).all()


@pytest.mark.usefixtures("without_compiling")
def test_nearly_collinear_flat_coefficients_are_not_called_improper():
    with pm.Model(), pytest.raises(ValueError, match=r"cannot sample.*centring the covariates"):
        poisson(with_field(np.vander(np.arange(2010.0, 2020), 4) @ pm.Flat("b", shape=4)))
        pml.sample(**RUN)


class HandedOver(Exception):
    pass


@pytest.mark.usefixtures("without_compiling")
@pytest.mark.parametrize(
    ("effects", "is_funnel"),
    [
        (lambda s: pm.StudentT("e", 3, sigma=s, shape=5), True),
        (lambda s: pm.Laplace("e", 0, s, shape=5), True),
        (lambda s: pm.math.log(pm.LogNormal("e", 0, s, shape=5)), True),
        (lambda s: s * pm.StudentT("e", 3, shape=5), False),
        (lambda s: pm.Normal("e", 0, pm.HalfNormal("own", s, shape=5)), False),
    ],
)
def test_a_funnel_goes_to_nuts(effects, is_funnel, monkeypatch, caplog):
    def stop(*args):
        raise HandedOver

    caplog.set_level("INFO", "pymc.lattice")
    monkeypatch.setattr("pymc_lattice.sampling.run.driver.sample_with", stop)
    monkeypatch.setattr("pymc_lattice.sampling.run.driver._run", stop)
    with pm.Model(), pytest.raises(HandedOver):
        poisson(with_field(effects(pm.HalfNormal("s"))[np.arange(10) % 5]))
        pml.sample()
    assert ("'e' is not Gaussian and has a random scale" in caplog.text) == is_funnel
    assert ("Sampling with the block sampler" in caplog.text) != is_funnel
