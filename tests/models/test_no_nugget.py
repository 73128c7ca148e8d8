"""Normal data with noise_sigma = 0, against dense linear mixed models."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_lattice as pml
from pymc_lattice.diagnostics.checks import influence
from pymc_lattice.diagnostics.rows.left_out import Fit, GivenTheOtherSites
from pymc_lattice.diagnostics.rows.observed import observed_variables
from pymc_lattice.inference.explore.atlas import MOST_LANES
from pymc_lattice.inference.explore.landscape import LOG_PRIOR
from pymc_lattice.inference.problem import Problem
from pymc_lattice.ops.constants import PYTHON_MODE
from tests import enumeration
from tests.models import trials
from tests.models.trials import FIELD, NAMES, without_nugget

PLOTS = trials.plots()
SEEN = PLOTS.dropna()
X, Y = trials.design(SEEN), SEEN["yield"].to_numpy()
THETA = [0.5, 0.3, 1.1, 0.6, -0.4]
FIXED = dict(zip(NAMES, THETA, strict=True))
FLAT = {"intercept": pm.Flat.dist(), "beta": pm.Flat.dist()}
PROPER = {"intercept": pm.Normal.dist(20, 3), "beta": pm.Normal.dist(0, 3)}
QUIET = {"random_seed": 1, "quiet": True, "progressbar": False}


def marginal_covariance(theta):
    """Under the PROPER priors."""
    return trials.covariance(SEEN, theta) + 9 * X @ X.T


def flat(idata, name):
    draws = idata["posterior"][name].to_numpy()
    return draws.reshape(-1, *draws.shape[2:])


@cache
def fitted():
    """With one unknown correlation."""
    priors = PROPER | {k: x for k, x in FIXED.items() if k != NAMES[3]}
    model = without_nugget(PLOTS, priors=priors)
    return pml.approximate(2000, model=model, **QUIET), model


def by_correlation():
    """A grid of that correlation, and the joint log-density of the data and it."""
    rho = np.arange(-199.5, 200) / 200
    laws = (
        stats.multivariate_normal(0 * Y + 20, marginal_covariance([*THETA[:3], r, THETA[4]]))
        for r in rho
    )
    return rho, np.array([law.logpdf(Y) for law in laws]) - np.log(2)


def log_marginal(model):
    """From θ to the engine's marginal likelihood, its log-posterior, and the gradient of that."""
    problem = Problem(model, model.initial_point(), MOST_LANES, 1, np.inf)
    marginal = problem.atlas().marginal
    sites = np.zeros(2 * marginal.space.layout.n_weights)

    def at(theta):
        (found,) = marginal(np.array([theta], float), [sites])
        return found.value - problem.pool(found.theta)[LOG_PRIOR], found.value, found.gradient

    return at


def test_the_density_is_that_of_the_whole_field():
    model = without_nugget(
        PLOTS, "yield ~ variety + row + ar1(row):ar1(col)", FLAT | dict(list(FIXED.items())[2:])
    )
    b, gaps = np.array([19, 1, -0.5, 0.1]), np.array([0.3, -1, 0.5, 2])
    point = {"intercept": b[0], "beta": b[1:], f"{FIELD}_gaps": gaps}
    missing = pd.DataFrame({"row": [1, 2, 2, 4], "col": [1, 3, 4, 4]})
    V = trials.covariance(pd.concat([SEEN, missing]), [0, 0, *THETA[2:]])
    expected = stats.multivariate_normal(cov=V).logpdf(np.r_[Y - X @ b, gaps])
    assert model.compile_logp(mode=PYTHON_MODE)(point) == pytest.approx(expected, abs=1e-9)
    assert pml.models.prior_table(model)["noise_sigma"] == "fixed at 0"


@pytest.mark.parametrize("theta", [THETA, [2, 0.01, 0.5, -0.9, 0.995]])
def test_with_flat_coefficients_the_marginal_is_the_restricted_likelihood(theta):
    free = np.r_[np.log(theta[:3]), 2 * np.arctanh(theta[3:])]
    at = log_marginal(without_nugget(PLOTS, priors=FLAT))
    found, _, gradient = at(free)
    slopes = [(at(free + h)[1] - at(free - h)[1]) / 2e-4 for h in 1e-4 * np.eye(5)]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-4)
    assert found == pytest.approx(trials.least_squares(PLOTS, theta).log_reml, abs=1e-6)


GRAPH = pml.Graph(pml.Grid((3, 4)).adjacency)
W = GRAPH.adjacency.toarray()
D, LAGS = np.diag(W.sum(axis=1)), abs(np.subtract.outer(range(12), range(12)))
# The number of parameters, and the covariance over e² when all are 1 on the sampler's scale.
OTHERS = {
    "iid(area)": (1, np.eye(12)),
    "ar1(area)": (2, np.tanh(0.5) ** LAGS),
    "car(area)": (2, np.linalg.inv(D - special.expit(1) * W)),
    "leroux(area, zero_sum=False)": (
        2,
        np.linalg.inv(special.expit(1) * (D - W) + special.expit(-1) * np.eye(12)),
    ),
}


@pytest.mark.parametrize("term", OTHERS)
def test_other_terms_as_the_residual(term):
    (count, V), seen = OTHERS[term], np.delete(np.arange(12), [4, 9])
    table = pd.DataFrame({"area": seen, "y": Y[:10]})[::-1]
    priors = {"intercept": PROPER["intercept"]}
    model = without_nugget(table, f"y ~ {term}", priors, W={"area": GRAPH})
    law = stats.multivariate_normal(np.full(10, 20), np.e**2 * V[np.ix_(seen, seen)] + 9)
    assert log_marginal(model)(np.ones(count))[0] == pytest.approx(law.logpdf(Y[:10]), abs=1e-7)
    if term == "car(area)":
        means = flat(pml.approximate(20, model=model, **QUIET), "area_mean")
        np.testing.assert_allclose(means[:, seen], np.tile(Y[:10], (20, 1)))


@pytest.mark.parametrize("engine", [pml.approximate, pml.sample])
def test_variety_means_are_those_of_generalised_least_squares(engine):
    model = without_nugget(PLOTS, priors=FLAT | FIXED)
    options = {"sampler": "block", "chains": 2} if engine is pml.sample else {}
    idata = engine(3000, model=model, **QUIET | options)
    assert "handed_over" not in idata["posterior"].attrs
    found = pml.models.marginal_means(idata, model, "variety")
    means, sed = trials.variety_means(PLOTS, trials.least_squares(PLOTS, THETA))
    assert (abs(found.table["mean"] - means) < 4 * found.table["sd"] / 3000**0.5).all()
    np.testing.assert_allclose(found.sed, sed, rtol=4 / 6000**0.5, atol=1e-7)


def test_the_posterior_and_the_marginal_likelihood():
    (idata, model), (rho, logp) = fitted(), by_correlation()
    assert "handed_over" not in idata["posterior"].attrs
    p = special.softmax(logp)
    moments = p @ rho, np.sqrt(p @ rho**2 - (p @ rho) ** 2)
    enumeration.assert_same_moments(idata["posterior"][NAMES[3]], *moments)
    found = pml.diagnostics.marginal_likelihood(idata, model, random_seed=1)
    assert abs(found["log_ml"] - special.logsumexp(logp) + np.log(200)) < 4 * found["se"] < 0.1
    assert list(pml.models.summary(idata, model).index[-2:]) == ["beta[row]", NAMES[3]]


@pytest.mark.parametrize(
    "sampler",
    [pytest.param("block", marks=pytest.mark.slow), pytest.param("nuts", marks=pytest.mark.long)],
)
def test_exact_samplers_have_that_posterior(sampler):
    (rho, logp), model = by_correlation(), fitted()[1]
    draws = pml.sample(1000, model=model, sampler=sampler, chains=2, cores=1, **QUIET)["posterior"]
    p = special.softmax(logp)
    enumeration.assert_same_moments(draws[NAMES[3]], p @ rho, np.sqrt(p @ rho**2 - (p @ rho) ** 2))


def test_predictions_are_the_data_and_kriging_elsewhere():
    model = without_nugget(PLOTS, priors=PROPER | FIXED)
    idata = pml.approximate(3000, model=model, **QUIET)
    same = pml.models.predict(idata, model, SEEN, kind="observation", random_seed=1)
    np.testing.assert_allclose(same[0], np.tile(Y, (3000, 1)))
    new = pd.DataFrame({"row": [1, 2, 7], "col": [1, 3, 2], "variety": list("abc")})
    found = pml.models.predict(idata, model, new, kind="observation", random_seed=1)
    both, n = pd.concat([SEEN, new]), len(SEEN)
    V = trials.covariance(both, THETA) + 9 * trials.design(both) @ trials.design(both).T
    weights = np.linalg.solve(V[:n, :n], V[:n, n:])
    sd = np.sqrt(np.diag(V[n:, n:] - V[n:, :n] @ weights))
    for k, mean in enumerate(20 + (Y - 20) @ weights):
        enumeration.assert_same_moments(found[..., k], mean, sd[k])


def test_leave_one_out_is_that_of_refitting():
    (idata, model), (rho, logp) = fitted(), by_correlation()
    inverses = [np.linalg.inv(marginal_covariance([*THETA[:3], r, THETA[4]])) for r in rho]
    own = [stats.norm.logpdf(P @ (Y - 20) / np.diag(P), 0, np.diag(P) ** -0.5) for P in inverses]
    expected = special.logsumexp(logp) - special.logsumexp(logp[:, None] - own, axis=0)
    found = pml.diagnostics.loo(idata, model)
    np.testing.assert_allclose(
        found.elpd_i if hasattr(found, "elpd_i") else found.loo_i, expected, atol=0.05
    )


def test_rows_given_all_the_unknowns():
    idata, model = fitted()
    (observed,) = observed_variables(model, None)
    point = observed.point(draws := observed.draws(idata), 0)
    found = GivenTheOtherSites(observed, draws).logp(point)
    cells = pd.DataFrame(np.indices((6, 5)).reshape(2, -1).T + 1, columns=["row", "col"])
    Q = np.linalg.inv(trials.covariance(cells, [0, 0, 1.1, flat(idata, NAMES[3])[0], -0.4]))
    own = stats.norm.logpdf(Q @ flat(idata, FIELD)[0].ravel() / np.diag(Q), 0, np.diag(Q) ** -0.5)
    np.testing.assert_allclose(found, own[SEEN.index])


def test_a_row_that_alone_sets_a_flat_coefficient_cannot_be_left_out():
    table = SEEN.assign(variety=["z", *SEEN["variety"][1:]])
    model = without_nugget(table, priors=FLAT | FIXED)
    idata = pml.approximate(50, model=model, **QUIET)
    with pytest.raises(ValueError, match=f"say nothing of the rows {table.index[0]}, as when"):
        pml.diagnostics.loo(idata, model)


@pytest.mark.slow
def test_draws_from_the_prior_share_one_field():
    model = without_nugget(PLOTS, priors=PROPER | FIXED)
    y, field = pm.draw([model["yield"], model[FIELD]], 1500, random_seed=1, mode=PYTHON_MODE)
    white = np.linalg.solve(np.linalg.cholesky(marginal_covariance(THETA)), (y - 20).T)
    assert abs(np.cov(white) - np.eye(len(Y))).max() < 5 * (2 / 1500) ** 0.5
    # A gap, and the plot beside it.
    assert np.corrcoef(field[:, 0, :2].T)[0, 1] == pytest.approx(THETA[4], abs=0.09)


@pytest.mark.slow
def test_checks_pass_a_true_model_and_fail_one_without_correlation():
    rng, shape = np.random.default_rng(0), (14, 12)
    row, col = np.indices(shape).reshape(2, -1)
    table = pd.DataFrame({"row": row, "col": col, "variety": rng.permutation(row).astype(str)})
    table["variety"] = "v" + table["variety"]
    table["yield"] = rng.multivariate_normal(0 * row, trials.covariance(table, [0, 0, 1, 0.8, 0.7]))
    table = table.sample(frac=0.8, random_state=0)
    for priors, is_true in ({}, True), (dict.fromkeys(NAMES[3:], 0), False):
        model = without_nugget(table, "yield ~ variety + ar1(row):ar1(col)", priors)
        idata = pml.approximate(model=model, **QUIET)
        check = pml.diagnostics.check_fit(idata, model=model, random_seed=1)
        assert check.findings.loc["residual pattern", "passed"] == is_true
        assert check.findings.loc["leave-one-out", "passed"]
        assert not (is_true and check.problems)


def test_the_advice_on_outliers_names_a_score_that_takes_the_fit(monkeypatch):
    monkeypatch.setattr(influence, "judged", lambda *_: False)
    idata, model = fitted()
    (finding,) = influence.influence_findings(observed_variables(model, None), Fit(idata))
    assert finding.advice.endswith("by marginal_likelihood.")
    assert np.isfinite(pml.diagnostics.marginal_likelihood(idata, model, random_seed=1)).all()


def test_a_saved_fit_predicts_the_same(tmp_path):
    pml.save(tmp_path / "trial.nc", *fitted())
    ours, loaded = (
        pml.models.predict(*fit, PLOTS, random_seed=1)
        for fit in (fitted(), pml.load(tmp_path / "trial.nc"))
    )
    np.testing.assert_array_equal(ours, loaded)
    with_noise = without_nugget(PLOTS, priors=FIXED | {"noise_sigma": 1e-9})
    with pytest.raises(ValueError, match="not from this model"):
        pml.models.predict(fitted()[0], with_noise, PLOTS)


@pytest.mark.parametrize(
    ("check", "message"),
    [
        (pml.diagnostics.criteria, "no nugget"),
        (lambda idata, model: pml.diagnostics.block_cv(model=model, blocks=3), "no nugget"),
        (pml.diagnostics.sensitivity, "the cells without data"),
    ],
)
def test_scores_that_need_independent_rows_refuse(check, message):
    with pytest.raises(ValueError, match=message):
        check(*fitted())


def test_one_of_two_outcomes():
    table = SEEN.assign(height=np.cos(Y))
    priors = {f"yield_{k}": x for k, x in PROPER.items()} | FIXED | {"yield_noise_sigma": 0}
    priors |= {"height_intercept": pm.Normal.dist(), "height_noise_sigma": pm.HalfNormal.dist()}
    model = pml.models.regression(
        [trials.FORMULA, "height ~ 1"], table, family="normal", priors=priors
    )
    expected = stats.multivariate_normal(0 * Y + 20, marginal_covariance(THETA)).logpdf(Y)
    expected += stats.multivariate_normal(cov=np.eye(len(Y)) + 1).logpdf(np.cos(Y))
    assert log_marginal(model)([0.0])[0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("yield ~ variety", {}, "there is none. Add one, such as ar1"),
        ("yield ~ ar1(row)", {}, "'ar1_row' has one value for the rows"),
        (
            trials.FORMULA,
            {"table": pd.concat([SEEN, SEEN.loc[[3]].set_axis([99])])},
            f"'{FIELD}' has one value for the rows 3.* 99",
        ),
        ("yield ~ rw1(row):ar1(col)", {}, "is intrinsic"),
        ("yield ~ ar1(row, zero_sum=True):ar1(col)", {}, "zero_sum=False"),
        ("yield ~ w + center(w):ar1(row):ar1(col)", {}, "varying slope"),
        ("yield ~ matern(row, col)", {}, "is not made of ar1"),
        (trials.FORMULA, {"weights": "w"}, "Drop weights="),
        (trials.FORMULA, {"link": "log"}, "identity link"),
        (trials.FORMULA, {"family": "student_t"}, "needs family='normal'"),
        ("censored(`yield`, left=w == 2) ~ ar1(row):ar1(col)", {}, "no censored values"),
        (trials.FORMULA, {"standard_errors": "w"}, "no parameter 'noise_sigma'"),
        ([trials.FORMULA, f"w ~ copy('{FIELD}')"], {}, "is copied"),
    ],
)
def test_refusals(formula, options, message):
    table = SEEN.assign(w=1 + SEEN.index % 2)
    with pytest.raises(ValueError, match=message):
        without_nugget(**{"table": table, "formula": formula} | options)


def test_a_precision_of_zero_is_not_a_scale_of_zero():
    with pytest.raises(ValueError, match="noise_tau must be positive"):
        pml.models.regression(trials.FORMULA, SEEN, family="normal", priors={"noise_tau": 0})
