"""Models that are more than one likelihood of one field: sums, Potentials, gaps, several parts."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import linalg, special, stats

import pymc_lattice as pml
from pymc_lattice.diagnostics import block_cv, check_fit, loo, residual_moran, with_log_likelihood
from pymc_lattice.diagnostics.scores.holding_out import without
from tests import dense
from tests.diagnostics.families import FAMILIES
from tests.diagnostics.oracles import along, at_one_draw, by_importance
from tests.results import elpd, result

GRAPH = pml.datasets.columbus().graph
N, OWN = GRAPH.n_nodes, np.eye(GRAPH.n_nodes)[:, None] / 3
Q = 0.7 * dense.laplacian(GRAPH.adjacency.toarray()) + 0.3 * np.eye(N)
X = np.random.default_rng(0).multivariate_normal(np.zeros(N), np.linalg.inv(Q))
Y = np.random.default_rng(1).poisson(6 * np.exp(X))
ZERO_INFLATED = FAMILIES["zero-inflated"]

pytestmark = [
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),  # the oracles take logs of 0
    pytest.mark.filterwarnings("ignore:Data in .* contains missing values"),
]


def poisson(y, x):
    return stats.poisson.logpmf(y, 6 * np.exp(x))


def near_the_truth(count=100):
    return result(x=X + np.random.default_rng(2).normal(0, 0.01, (2, count, N)))


def test_bym2_under_a_censoring_of_nothing_equals_the_tuned_integral():
    rng, graph = np.random.default_rng(0), dense.islands()
    area, y, found = rng.integers(10, size=25), rng.poisson(4, 25), []
    for wrap in False, True:
        with pm.Model() as model:
            mean = 4 * pm.math.exp(pml.BYM2("e", graph, pm.HalfNormal("sigma"), 0.7)[area])
            if wrap:
                pm.Censored("y", pm.Poisson.dist(mean), None, 1000, observed=y)
            else:
                pm.Poisson("y", mean, observed=y)
        found.append(at_one_draw(model, sigma=0.5, e_spatial=np.zeros(10), e_iid=np.zeros(10)))
    np.testing.assert_allclose(found[1][0], found[0][0], atol=0.01)
    assert found[1][1] == found[0][1]


def test_counts_summed_over_cells_move_an_areas_cells_together():
    """Averaged over exact draws, that is leave-one-out. Importance sampling finds both."""
    grid, area = pml.Grid((2, 4)), np.array([0, 0, 1, 1] * 2)
    cells, y = np.eye(2)[area].T, np.array([14, 6])
    precision = 0.9 * dense.laplacian(grid.adjacency.toarray()) + 0.1 * np.eye(8)
    with pm.Model() as model:
        pm.Poisson("y", cells @ pm.math.exp(pml.Leroux("x", grid, 0.9)).ravel(), observed=y)

    def logp(x):
        return stats.poisson.logpmf(y, np.exp(x) @ cells.T)

    rng, covariance = np.random.default_rng(0), np.linalg.inv(precision)
    prior = rng.normal(size=(400_000, 8)) @ np.linalg.cholesky(covariance).T
    x = rng.choice(prior, 600, p=special.softmax(logp(prior).sum(axis=1)))
    found = with_log_likelihood(result(x=x.reshape(1, -1, 2, 4)), model)["log_likelihood"]["y"][0]
    errors = -np.log(np.exp(-found.values).mean(axis=0)) - by_importance(logp, covariance)
    assert abs(errors).max() < 0.15
    assert found.attrs["method"] == "integrated over x"


@pytest.mark.long
@pytest.mark.parametrize("term", ["Potential", "summed Potential", "observed"])
def test_other_terms_of_an_area_inform_its_effect(term):
    z = X + np.random.default_rng(3).laplace(0, 0.3, N)
    with pm.Model() as model:
        x = pm.Normal("x", shape=N)
        pm.Poisson("y", 6 * pm.math.exp(x), observed=Y)
        if term == "observed":
            pm.Logistic("z", x, 0.3, observed=z)
        elif term == "Potential":
            pm.Potential("z", pm.logp(pm.Logistic.dist(x, 0.3), z))
        else:
            pm.Potential("z", -2 * pt.log(pt.cosh((z - x) / 0.6)).sum() + 1)
    terms = np.linspace(-6, 6, 1201)[:, None]
    prior = stats.norm.logpdf(terms) + stats.logistic.logpdf(z, terms, 0.3)
    expected = special.logsumexp(prior + poisson(Y, terms), 0) - special.logsumexp(prior, 0)
    np.testing.assert_allclose(at_one_draw(model, x=X)[0], expected, atol=1e-3)


@pytest.mark.long
def test_of_two_predictors_the_one_that_the_data_pin_down_is_integrated():
    rng = np.random.default_rng(4)
    y, z = Y * (rng.random(N) < 0.8), rng.normal(0, 0.01, (1, 30, N))
    with pm.Model() as model:
        share = pt.sigmoid(1.5 + pm.Normal("z", 0, 0.01, shape=N))
        pm.ZeroInflatedPoisson("y", share, 6 * np.exp(pm.Normal("x", shape=N)), observed=y)
    idata = result(z=z, x=X + rng.normal(0, 0.3, z.shape))
    found = with_log_likelihood(idata, model)["log_likelihood"]["y"].values[0, 0]
    psi, x = special.expit(1.5), stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    expected = np.log(psi * np.exp(poisson(y, x)).mean(axis=0) + (1 - psi) * (y == 0))
    # Where the count is near its mean, the line leans a little towards the other predictor.
    assert np.median(abs(found - expected)[y > 0]) < 0.01


@pytest.mark.long
def test_a_mean_that_is_invalid_in_one_area_leaves_the_others_alone(pins):
    y = np.random.default_rng(5).poisson(3 + X) + 2
    with pm.Model() as model:
        pm.Poisson("y", 3 + pml.Leroux("x", GRAPH, 0.7), observed=y)

    def logp(y, x):
        return np.fmax(stats.poisson.logpmf(y, 3 + x), -1e6)

    np.testing.assert_allclose(at_one_draw(model, x=X)[0], along(OWN, y, logp, X, Q), atol=2e-3)


@pytest.mark.long
@pytest.mark.parametrize("name", ["censored Poisson", "zero-inflated", "probit", "Gamma"])
def test_imputed_values_are_left_out_without_areas(name):
    family, seen = FAMILIES[name], np.arange(N) % 7 != 3
    y, labels = family.draw(X, np.random.default_rng(6)), GRAPH.ids[::-1]
    with pm.Model(coords={"area": labels}) as model:
        x = pml.Leroux("x", GRAPH, 0.7)[::-1]
        family.observe(x, observed=np.ma.array(y, mask=~seen)[::-1], dims="area")
    with pm.Model() as short:
        family.observe(pml.Leroux("x", GRAPH, 0.7)[seen][::-1], observed=y[seen][::-1])
    idata, areas = near_the_truth(200), GRAPH.ids[seen][::-1]
    found = check_fit(idata, GRAPH, model, random_seed=0)
    expected = residual_moran(idata, GRAPH, short, areas=areas, random_seed=0)
    assert np.isnan(found.residuals["residual"]).values.tolist() == (~seen).tolist()
    np.testing.assert_allclose(found.residuals["residual"], expected["residual"], atol=0.3)
    assert found.findings.loc[["residual pattern", "leave-one-out"], "passed"].notna().all()
    assert elpd(loo(idata, model, var_name="y")) == pytest.approx(elpd(loo(idata, short)), abs=1e-3)
    refit = without(model, {"y_observed": np.arange(5)})
    density = refit.compile_logp([*refit.observed_RVs, *refit.potentials], mode="FAST_COMPILE")
    assert density(refit.initial_point() | {"x": X}) == pytest.approx(
        family.logp(y, X)[seen][:-5].sum()
    )
    assert [rv.name for rv in refit.free_RVs] == ["x"]


def test_a_map_with_a_gap_needs_no_areas_and_names_them_as_given():
    y = np.where(np.arange(N) == 3, np.nan, np.where(np.arange(N) == 20, 300, 6))
    with pm.Model(coords={"area": GRAPH.ids}) as model:
        pm.Poisson("y", pm.Gamma("rate", 1, 0.01), observed=y, dims="area")
    rates = np.random.default_rng(0).gamma(1 + np.nansum(y), 1 / (N - 0.99), (4, 250))
    check = check_fit(result(rate=rates), GRAPH, model, random_seed=0)
    assert check.residuals["residual"].to_series().idxmax() == GRAPH.ids[20]
    assert np.isnan(check.residuals["residual"][3])
    assert f"area {GRAPH.ids[20]}" in check.findings.loc["leave-one-out", "found"]


@pytest.fixture(scope="module")
def several():
    """One variable fits, one has a pattern, and one is not on the map."""
    rng = np.random.default_rng(0)
    data = {"fits": rng.normal(size=N), "patterned": np.sort(rng.normal(size=N)), "other": X[:5]}
    with pm.Model() as model:
        level = pm.Normal("level")
        for name, y in data.items():
            pm.Normal(name, level, observed=y)
    y = np.concatenate(list(data.values()))
    levels = rng.normal(y.sum() / (len(y) + 1), (len(y) + 1) ** -0.5, (4, 250))
    return result(level=levels), model, y


def test_several_variables_are_scored_together(several):
    idata, model, y = several
    score = loo(idata, model)
    exact = stats.norm.logpdf(y, (y.sum() - y) / len(y), (1 + 1 / len(y)) ** 0.5)
    assert elpd(score) == pytest.approx(exact.sum(), abs=0.15)
    assert score.pareto_k["observation"].values[[0, -1]].tolist() == ["fits[0]", "other[4]"]


def test_several_variables_are_each_checked(several):
    idata, model, _ = several
    check = check_fit(idata, GRAPH, model, random_seed=0)
    assert check.problems == ["residual pattern"]
    assert check.findings.loc["residual pattern", "advice"].startswith("'patterned': Neighbours")
    assert "'other' has shape (5,)" in check.findings.loc["other residuals", "found"]
    assert check.residuals["variable"].values.tolist() == ["fits", "patterned"]
    found = residual_moran(idata, GRAPH, model, areas={"other": GRAPH.ids[:5]})
    assert found["residual"].count("area").values.tolist() == [N, N, 5]
    with pytest.raises(ValueError, match="areas names 'others'"):
        residual_moran(idata, GRAPH, model, areas={"others": GRAPH.ids[:5]})


@pytest.mark.long
def test_a_block_is_held_out_of_every_variable():
    noise = np.random.default_rng(0).normal(size=(2, N))
    data, blocks = (X + noise).ravel(), pd.Series(np.arange(N) % 2, GRAPH.ids)
    with pm.Model() as model:
        x = pml.Leroux("x", GRAPH, 0.7)
        pm.Normal("first", x, observed=data[:N])
        pm.Censored("second", pm.Normal.dist(x), -50, 50, observed=data[N:])
    table = block_cv(model, GRAPH, blocks, random_seed=1)
    covariance = np.kron(np.ones((2, 2)), np.linalg.inv(Q)) + np.eye(2 * N)
    out = np.tile(blocks == 0, 2)
    gain = linalg.solve(covariance[~out][:, ~out], covariance[~out][:, out]).T
    sd = np.diag(covariance[out][:, out] - gain @ covariance[~out][:, out]) ** 0.5
    errors = table["elpd"][out] - stats.norm.logpdf(data[out], gain @ data[~out], sd)
    assert (errors.abs() < 4 * table["mcse"][out]).all()
    assert table.index.names == ["variable", "observation"]


def not_checked(model, **draws):
    findings = check_fit(result(**draws), GRAPH, model).findings
    return findings["found"][findings["passed"].isna()]


def test_data_in_a_potential_cannot_be_checked():
    with pm.Model() as model:
        pm.Potential("data", -pt.square(X - pm.Normal("level")).sum())
    found = not_checked(model, level=np.random.default_rng(0).normal(size=(2, 50)))
    assert "no observed variable" in found["residuals"]
    assert "no observed variable" in found["leave-one-out"]


@pytest.mark.long
def test_a_density_that_is_no_distribution_has_no_residuals():
    died, times = np.arange(N) % 2, np.exp(X)
    with pm.Model() as model:
        rate = pm.Exponential("rate", 1)
        pm.CustomDist(
            "y", rate, logp=lambda y, rate: died * pt.log(rate) - rate * y, observed=times
        )
    found = not_checked(model, rate=np.random.default_rng(0).gamma(25, 1 / times.sum(), (2, 200)))
    assert "pm.Censored" in found["residuals"]
    assert "leave-one-out" not in found


@pytest.mark.long
def test_a_joint_density_has_residuals_but_no_leave_one_out():
    with pm.Model() as model:
        pm.MvNormal("y", pm.Normal("level") * np.ones(N), tau=Q, observed=X)
    found = not_checked(model, level=np.random.default_rng(0).normal(0, 0.1, (2, 200)))
    assert "one density for several values" in found["leave-one-out"]
    assert "residuals" not in found


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_a_high_pareto_k_is_no_problem_where_the_weights_are_nearly_equal():
    with pm.Model() as model:
        exact = pm.Poisson.dist(np.array([1, 1, 12]) * pt.exp(pm.Logistic("level")))
        pm.Censored("y", exact, 9, None, observed=[9, 9, 9])
    idata = result(level=np.random.default_rng(0).normal(0, 0.35, (2, 1000)))
    assert (loo(idata, model).pareto_k > 0.7).all()
    found = check_fit(idata, model=model).findings.loc["leave-one-out", "found"]
    assert "1 of 3 observations" in found
