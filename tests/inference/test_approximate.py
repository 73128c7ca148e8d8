"""`pml.approximate`: its draws, its result, and what it does when it would be wrong."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import sparse, special, stats

import pymc_lattice as pml
from pymc_lattice.inference.ep import marginal
from pymc_lattice.inference.exact import sharing
from pymc_lattice.inference.exact.draws import Drawer
from pymc_lattice.inference.explore import atlas, hyperparameters
from pymc_lattice.linalg import analysis
from pymc_lattice.sampling.run import approximation
from tests import dense, grids
from tests.compiling import compile_once
from tests.inference.outcomes import approximation_or_reason, errors
from tests.sampling import test_block_density as models

pytestmark = pytest.mark.usefixtures("without_compiling", "brief_search")

QUIET = {"random_seed": 1, "quiet": True}
MAP, COUNTS = models.MAP, models.COUNTS
DATA, COLUMBUS = pml.datasets.columbus()
ICAR = dense.covariance(dense.icar(COLUMBUS.adjacency.toarray()))
CRIME = DATA["CRIME"].to_numpy()


def counts():
    with pm.Model() as model:
        x = pml.ICAR("x", MAP, sigma=pm.LogNormal("sigma", 0, 0.3), dims="area")
        pm.Poisson("y", pt.exp(pm.Normal("a") + x), observed=COUNTS, dims="area")
    return model


def as_if_large(monkeypatch):
    monkeypatch.setattr(analysis, "_SMALL_WORK_PER_ENTRY", 0)
    monkeypatch.setattr(analysis, "_TALLEST_TWIG", 5)
    monkeypatch.setattr(atlas, "_MOST_ENTRIES_OF_A_SMALL_FACTOR", 0)
    monkeypatch.setattr(sharing, "_SIZES", {0: 16})


@pytest.mark.parametrize("is_large", [False, True])
def test_skewed_counts_against_weighted_draws_from_the_prior(is_large, monkeypatch):
    if is_large:
        as_if_large(monkeypatch)
    rng, n = np.random.default_rng(0), 1_000_000
    covariance = dense.covariance(dense.icar(MAP.adjacency.toarray()))
    sigma, a = rng.lognormal(0, 0.3, n), rng.normal(size=n)
    eta = a[:, None] + sigma[:, None] * rng.multivariate_normal(np.zeros(10), covariance, n)
    weights, values = (
        special.softmax(eta @ COUNTS - np.exp(eta).sum(1)),
        np.c_[sigma, a, np.exp(eta)],
    )
    mean = weights @ values
    sd = np.sqrt(weights @ (values - mean) ** 2)
    draws = pml.approximate(2000, model=counts(), **QUIET)["posterior"]
    assert draws.attrs["approximation"] == "expectation propagation"
    ours = np.c_[draws["sigma"][0], draws["a"][0], np.exp(draws["a"] + draws["x"])[0]]
    assert (abs(ours.mean(axis=0) - mean) < 0.2 * sd).all()
    assert ours.std(axis=0) == pytest.approx(sd, rel=0.15)
    assert az.ess(draws["sigma"].values) > 1600 and az.ess(draws["a"].values) > 1600


def test_normal_data_with_fixed_hyperparameters_have_the_exact_covariance():
    with pm.Model():
        pm.Normal("y", pml.ICAR("x", COLUMBUS, sigma=2), 3, observed=CRIME - 35)
        x = pml.approximate(4000, **QUIET)["posterior"]["x"].values[0]
    covariance = np.linalg.solve(np.eye(49) + 4 * ICAR / 9, 4 * ICAR)
    largest = covariance.max()
    np.testing.assert_allclose(
        x.mean(0), covariance @ (CRIME - 35) / 9, atol=4.5 * (largest / 4000) ** 0.5
    )
    np.testing.assert_allclose(np.cov(x.T), covariance, atol=4.5 * largest * (2 / 4000) ** 0.5)


PRIORS = {
    "two arms": (lambda name: pm.HalfNormal(name, 30), lambda s: s - np.exp(2 * s) / 1800),
    "far modes": (
        lambda name: pm.Deterministic(name, pm.Gamma(f"tau_{name}", 0.5, 5e-4) ** -0.5),
        lambda s: -s - 5e-4 * np.exp(-2 * s),
    ),
}


def crime(kind, factor=1):
    with pm.Model() as model:
        x = pml.ICAR("x", COLUMBUS, sigma=PRIORS[kind][0]("field"))
        pm.Normal("y", pm.Flat("a") + x, PRIORS[kind][0]("noise"), observed=factor * CRIME)
    return model


@pytest.mark.parametrize("kind", PRIORS)
def test_two_variances_against_a_grid(kind):
    prior, evidence = PRIORS[kind][1], grids.normal_evidence(CRIME, ICAR, np.ones((49, 1)))
    marginals = grids.marginals(
        lambda s, t: prior(s) + prior(t) + evidence(np.exp(2 * s), np.exp(2 * t)),
        np.arange(-12, 6, 0.25),
        0.02,
    )
    draws = pml.approximate(model=crime(kind), **QUIET)["posterior"]
    for name, (nodes, cdf) in zip(["field", "noise"], marginals, strict=True):
        shares = np.interp(np.log(draws[name].values[0]), nodes, cdf)
        assert stats.kstest(shares, "uniform").statistic < 0.06


def test_a_large_problem_with_several_modes_is_handed_over(monkeypatch):
    as_if_large(monkeypatch)
    assert "far from normal" in approximation_or_reason(crime("far modes"), monkeypatch)[1]


def test_a_large_problem_leaves_the_negligible_mode_of_its_prior(monkeypatch):
    as_if_large(monkeypatch)
    with pm.Model() as model:
        x = pml.ICAR("x", COLUMBUS, tau=pm.Gamma("tau", 1, 5e-5))
        pm.Normal("y", pm.Flat("a") + x, 3, observed=CRIME)
    t = np.linspace(-10, 14, 2401)
    evidence = grids.normal_evidence(CRIME, ICAR, np.ones((49, 1)))(np.exp(-t), np.full_like(t, 9))
    p, ours = (
        special.softmax(t - 5e-5 * np.exp(t) + evidence),
        approximation_or_reason(model, monkeypatch)[0],
    )
    assert np.log(ours["posterior"]["tau"].values).mean() == pytest.approx(p @ t, abs=0.04)


def test_a_level_without_cases_does_not_overshoot():
    data, graph = pml.datasets.germany_oral()
    with pm.Model():
        x = pml.ICAR("x", graph, sigma=pm.HalfNormal("sigma"))
        pm.Poisson("y", data["expected"].values * pt.exp(x), observed=data["cases"])
        pm.Poisson("none", pt.exp(pm.Normal("c", 0, 4)), observed=0)
        draws = pml.approximate(**QUIET)["posterior"]
    c = np.linspace(-30, 10, 4001)
    p = special.softmax(-(c**2) / 32 - np.exp(c))
    sd = np.sqrt(p @ (c - p @ c) ** 2)
    assert "approximation" in draws.attrs
    assert [draws["c"].values.mean(), draws["c"].values.std()] == pytest.approx(
        [p @ c, sd], abs=0.12 * sd
    )


def test_the_skew_of_many_rows_does_not_shift_their_intercept():
    rng = np.random.default_rng(0)
    y = rng.poisson(np.exp(rng.normal(0, 0.7, 3000)))
    with pm.Model():
        v = pml.GMRF("v", [(0.7**-2, sparse.eye_array(len(y)))])
        pm.Poisson("y", pt.exp(pm.Flat("a") + v), observed=y)
        idata = pml.approximate(2000, var_names=["a"], **QUIET)
    a, (v, weights) = np.linspace(-0.3, 0.3, 601), special.roots_hermitenorm(60)
    masses = stats.poisson.pmf(np.arange(y.max() + 1), np.exp(a[:, None] + 0.7 * v)[..., None])
    p = special.softmax(np.log(weights @ masses) @ np.bincount(y))
    sd = np.sqrt(p @ (a - p @ a) ** 2)
    assert idata["posterior"]["a"].values.mean() == pytest.approx(p @ a, abs=0.12 * sd)
    assert idata["sample_stats"]["n_steps"].values.max() <= 6  # so no exact move was needed


def test_the_second_path_has_more_steps_where_exact_moves_need_many(monkeypatch):
    start = Drawer.__init__

    def as_on_a_million_areas(self, own, chains, *args):
        chains.steps.count = 40
        start(self, own, chains, *args)

    usual = pml.approximate(model=counts(), **QUIET)["sample_stats"]["n_steps"].values
    monkeypatch.setattr(Drawer, "__init__", as_on_a_million_areas)
    refined = pml.approximate(model=counts(), **QUIET)["sample_stats"]["n_steps"].values
    assert (usual.min(), refined.min()) == (2 + 2, 2 + 8)


def test_one_precise_row_with_a_loading_stops_draws_from_sharing_a_factor(monkeypatch):
    monkeypatch.setattr(sharing, "_SIZES", {0: 16})
    with pm.Model():
        x = pml.ICAR("x", pml.Grid((40, 40)), sigma=pm.LogNormal("sigma"))
        pm.Normal("y", x, observed=np.random.default_rng(0).normal(0, 2, (40, 40)))
        mean = pm.Deterministic("mean", pm.LogNormal("loading", 0, 0.3) * pm.Normal("v", 2))
        pm.Normal("z", mean, 0.05, observed=2.0)
        assert pml.approximate(**QUIET)["posterior"]["mean"].values.std() == pytest.approx(
            0.05, rel=0.12
        )


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (lambda x: pt.log1p(pt.exp(x[0] + 800)), lambda x: x[:, 0] + 800),
        (lambda x: x[x > 0].sum(), lambda x: x.clip(0).sum(axis=1)),
    ],
)
def test_what_numpy_cannot_evaluate_is_compiled(expression, expected, monkeypatch):
    monkeypatch.setattr("pymc_lattice.model_reader.program.compile_pymc", compile_once)
    with counts() as model:
        pm.Deterministic("odd", expression(model["x"]))
        draws = pml.approximate(20, var_names=["x", "odd"], **QUIET)["posterior"]
    assert draws["odd"].values[0] == pytest.approx(expected(draws["x"].values[0]))


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_missing_count_is_drawn_given_its_own_draw_of_the_field():
    with pm.Model():
        x = pml.ICAR("x", MAP, sigma=pm.LogNormal("sigma", 0, 0.3))
        pm.Poisson("y", 5 * pt.exp(x), observed=np.r_[np.nan, COUNTS[1:]])
        draws = pml.approximate(2000, **QUIET)["posterior"]
    rate, y = 5 * np.exp(draws["x"].values[0, :, 0]), draws["y"].values[0, :, 0]
    residuals = (y - rate) / np.sqrt(rate)
    assert [residuals.mean(), residuals.std()] == pytest.approx([0, 1], abs=0.08)


def test_a_loading_gets_both_signs():
    with pm.Model():
        pm.Normal("y", pm.Normal("b", 0, 30) * pml.ICAR("x", COLUMBUS), 5, observed=CRIME - 35)
        b = pml.approximate(**QUIET)["posterior"]["b"].values
    assert (b > 0).mean() == pytest.approx(0.5, abs=0.08)


def test_a_second_peak_hands_over_with_a_warning():
    with pm.Model(), pytest.warns(UserWarning, match="not used, since .* more than one peak"):
        x = pml.Leroux("x", pml.Graph.from_edges([0], [1]), rho=0.5, mu=0.1)
        pm.Normal("y", x**2, 0.1, observed=[1.0, 1.2])
        idata = pml.approximate(20, var_names=["x"], **QUIET)
    assert "peak" in idata["posterior"].attrs["handed_over"]
    assert "approximation" not in idata["posterior"].attrs
    assert "n_sweeps" in idata["sample_stats"] and idata["posterior"].sizes["draw"] == 20


def test_exact_moves_notice_a_biased_marginal(monkeypatch):
    call = marginal.Marginal.__call__

    def tilted(self, *args, **kwargs):
        found = call(self, *args, **kwargs)  # by about half a standard deviation
        return [x._replace(value=x.value + 2 * x.theta[0], gradient=x.gradient + 2) for x in found]

    monkeypatch.setattr(marginal.Marginal, "__call__", tilted)
    assert "misplaces the hyperparameters" in approximation_or_reason(counts(), monkeypatch)[1]


def test_hamiltonian_paths_notice_biased_sites(monkeypatch):
    def shifted(self, thetas, sites_at=atlas.Atlas.sites_at):
        return [x + np.r_[0.4 * x[10:], np.zeros(10)] for x in sites_at(self, thetas)]

    monkeypatch.setattr(atlas.Atlas, "sites_at", shifted)
    assert "misplaces a coefficient" in approximation_or_reason(counts(), monkeypatch)[1]


def test_sweeps_that_do_not_settle_hand_over(monkeypatch):
    monkeypatch.setattr(marginal, "_MOST_SWEEPS", 0)
    assert "did not settle" in approximation_or_reason(counts(), monkeypatch)[1]


def fail_where(is_failure, monkeypatch):
    """Returns the list of the θ at which the sweeps were made to fail."""
    call, failures = marginal.Marginal.__call__, []

    def failing(self, *args, **kwargs):
        found = call(self, *args, **kwargs)
        failures.extend(x.theta for x in found if is_failure(x.theta))
        return [x._replace(value=np.nan) if is_failure(x.theta) else x for x in found]

    monkeypatch.setattr(marginal.Marginal, "__call__", failing)
    return failures


@pytest.mark.parametrize("is_searched", [False, True])
@pytest.mark.parametrize(("limit", "matters"), [(0.3, True), (1.2, False)])
def test_sweeps_that_fail_matter_only_in_the_bulk(limit, matters, is_searched, monkeypatch):
    expected = np.log(pml.approximate(model=counts(), **QUIET)["posterior"]["sigma"].values)
    failures = fail_where(lambda theta: theta[0] < expected.mean() - limit, monkeypatch)
    if is_searched:
        monkeypatch.setattr(hyperparameters, "is_alone", lambda *args: False)
    idata, reason = approximation_or_reason(counts(), monkeypatch)
    assert failures
    if matters:
        assert "did not settle" in reason
    else:
        found = np.log(idata["posterior"]["sigma"].values)
        assert stats.ks_2samp(found[0], expected[0]).statistic < 0.07


def test_guessed_sites_that_cannot_be_factored_are_swept_again(monkeypatch):
    expected = pml.approximate(model=counts(), **QUIET)["posterior"]["x"].values
    start = Drawer.__init__

    def with_useless_guesses(self, own, *args):
        own.sites_at = lambda thetas: [np.full(20, -1e3)] * len(thetas)
        start(self, own, *args)

    monkeypatch.setattr(Drawer, "__init__", with_useless_guesses)
    idata, _ = approximation_or_reason(counts(), monkeypatch)
    assert np.max(errors(idata["posterior"]["x"].values, expected)) < 0.1


def test_a_large_grid_with_normal_data_is_left_to_the_fast_transform(monkeypatch):
    monkeypatch.setattr(approximation, "_LARGE_GRID", 20)
    with pm.Model() as model:
        models.transform_denoising()
    assert "quicker" in approximation_or_reason(model, monkeypatch)[1]


def test_many_hyperparameters_are_left_to_the_exact_sampler(monkeypatch):
    with pm.Model() as model:
        x = pml.ICAR("x", MAP, sigma=pm.HalfNormal("sigma", shape=17))
        pm.Normal("y", x, observed=np.zeros((17, 10)))
    assert "over 16 hyperparameters" in approximation_or_reason(model, monkeypatch)[1]


def test_a_model_that_is_not_latent_gaussian_is_refused():
    with counts(), pytest.raises(ValueError, match=r"'on' is discrete\. Use pml\.sample"):
        pm.Normal("z", pm.Bernoulli("on", 0.5), observed=1.0)
        pml.approximate()


def test_a_seed_fixes_the_draws():
    first, again, other = (
        pml.approximate(3, model=counts(), random_seed=seed, quiet=True)["posterior"]["x"]
        for seed in (1, 1, 2)
    )
    assert first.dims == ("chain", "draw", "area") and first.shape == (1, 3, 10)
    assert first.equals(again) and not first.equals(other)


def test_the_progress_display_names_the_approximation(capsys):
    pml.approximate(3, model=counts(), random_seed=1)
    assert "Approximate draws" in capsys.readouterr().out


def test_moments_and_chosen_variables():
    grid = pml.Grid((25, 40))
    with pm.Model():
        x = pml.ICAR("x", grid, sigma=pm.LogNormal("sigma"))
        pm.Poisson(
            "y",
            5 * pt.exp(x),
            observed=np.random.default_rng(0).poisson(5, grid.shape) + np.arange(40) // 8,
        )
        whole, moments, chosen = (
            pml.approximate(50, **QUIET, **options)
            for options in ({}, {"field_moments": True}, {"var_names": ["sigma"]})
        )
    draws = whole["posterior"]["x"].values[0]
    np.testing.assert_allclose(
        moments["posterior_moments"]["x"][0], [draws.mean(0), draws.var(0, ddof=1)], atol=1e-9
    )
    assert chosen["posterior"]["sigma"].equals(whole["posterior"]["sigma"])
    assert np.isnan(chosen["posterior"]["x"]).all()


def test_the_result_serves_the_checks_tables_and_predictions(tmp_path):
    counties, graph = pml.datasets.nc_sids()
    table = counties[["FIPS", "SID74", "BIR74"]].assign(
        SID74=counties["SID74"].mask(counties.index == 3)
    )
    model = pml.models.regression(
        "SID74 ~ offset(log(BIR74)) + bym2(FIPS)", table, family="poisson", W=graph
    )
    idata = pml.approximate(400, model=model, **QUIET)
    check = pml.diagnostics.check_fit(idata, graph, model, random_seed=1)
    assert check.problems == []
    assert "an approximation, by expectation propagation" in repr(check)
    assert "R-hat" not in check.findings.index
    assert pml.diagnostics.area_table(idata)["mean"].between(0.3, 4).all()
    means = pml.models.predict(idata, model, table).mean(["chain", "draw"])
    assert float(means.sum()) == pytest.approx(counties["SID74"].sum(), rel=0.02)
    idata.to_netcdf(tmp_path / "fit.nc")
    assert "approximation" in az.from_netcdf(tmp_path / "fit.nc")["posterior"].attrs
