"""Leave-one-out and block cross-validation for precise data at points, against dense kriging."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_lattice as pml
from pymc_lattice._compat import IS_PYMC_6, groups_of, inference_result
from pymc_lattice.diagnostics import block_cv, loo, loo_pit, with_log_likelihood
from pymc_lattice.diagnostics.rows.interpolation import at_all_draws
from pymc_lattice.diagnostics.scores.blocks import blocks_of_points
from pymc_lattice.diagnostics.scores.predictions import prediction_scores
from tests.results import result

N, NOISE = 40, 0.05
XY = np.random.default_rng(0).random((N, 2))
MESH = pml.Mesh.from_points(XY, max_edge=0.15, margin=0.4)
A = np.asarray(MESH.project(np.eye(MESH.n_nodes), XY)).T
PRIOR = A @ np.linalg.solve(pml.fields.precision_matrix(pml.Matern.dist(MESH, 0.5)).toarray(), A.T)
Y = np.linalg.cholesky(PRIOR + NOISE**2 * np.eye(N)) @ np.random.default_rng(1).normal(size=N)


def model_with(sigma):
    with pm.Model() as model:
        pm.Normal("y", MESH.project(pml.Matern("x", MESH, 0.5, sigma()), XY), NOISE, observed=Y)
    return model


@pytest.fixture(scope="module")
def exact():
    """A result with quantiles of sigma's posterior, its model, and each row's logp and PIT."""
    sigmas, logs, scores = np.linspace(0.4, 2.5, 600), [], []
    for sigma in sigmas:
        P = np.linalg.inv(sigma**2 * PRIOR + NOISE**2 * np.eye(N))
        logs.append((np.linalg.slogdet(P)[1] - Y @ P @ Y) / 2 - sigma)
        z = P @ Y / np.sqrt(P.diagonal())
        scores.append([stats.norm.logpdf(z) + np.log(P.diagonal()) / 2, stats.norm.cdf(z)])
    posterior, (logp, pit) = special.softmax(logs), np.moveaxis(scores, 1, 0)
    weights = posterior[:, None] / np.exp(logp)
    draws = np.interp((np.arange(1000) + 0.5) / 1000, posterior.cumsum() - posterior / 2, sigmas)
    draws = np.random.default_rng(0).permutation(draws).reshape(2, -1)
    idata = result(sigma=draws, x=np.zeros((2, 500, MESH.n_nodes)), doubled=2 * draws)
    model = model_with(lambda: pm.Exponential("sigma", 1))
    return idata, model, -np.log(weights.sum(axis=0)), np.average(pit, 0, weights)


def test_leave_one_out_and_its_pit_equal_kriging_without_each_point(exact):
    idata, model, logp, pit = exact
    score = loo(idata, model)
    errors = abs((score.elpd_i if IS_PYMC_6 else score.loo_i).values - logp)
    assert np.sort(errors)[-2] < 0.002  # The last is an outlier, whose weights are smoothed.
    assert errors.sum() < 0.15
    np.testing.assert_allclose(loo_pit(idata, model), pit, atol=0.003)


def test_the_result_with_a_log_likelihood_keeps_all_else(exact):
    new = np.random.default_rng(0).normal(size=(2, 500, N))
    groups = groups_of(exact[0]) | groups_of(result("posterior_predictive", y=new))
    groups["posterior_predictive"] = groups["posterior_predictive"].rename(axis_0_of_40="y_dim_0")
    found = with_log_likelihood(inference_result(groups), exact[1])
    assert "doubled" in found["posterior"]
    assert (az.loo_pit(found)["y"] if IS_PYMC_6 else az.loo_pit(found, y="y")).size == N


def test_interpolation_saves_work_only_where_it_is_accurate():
    places, calls = np.random.default_rng(0).normal(size=(2000, 2)), []
    smooth = np.column_stack([np.sin(places[:, 0] / 2), -0.1 * places.sum(axis=1) ** 2])
    found = at_all_draws(lambda k: calls.append(k) or smooth[k], places)
    assert len(calls) < 100
    assert (found - smooth).std() < 0.005
    rough = np.sin(30 * places)
    np.testing.assert_array_equal(at_all_draws(rough.__getitem__, places), rough)


def normal_crps(y, mean, sd):
    z = (y - mean) / sd
    return sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)


def test_the_scores_of_normal_draws_have_their_closed_forms():
    y, draws = np.array([0.0, 1, 3]), stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    found = prediction_scores(y, np.tile(draws[:, None], 3), 0.9)
    np.testing.assert_allclose(found["crps"], normal_crps(y, 0, 1), atol=1e-3)
    np.testing.assert_allclose(found["upper"], 1.645, atol=2e-3)
    assert found["covered"].tolist() == [1, 1, 0]


def test_blocks_of_points_are_even_and_compact():
    line = np.column_stack([np.arange(30), np.arange(30) % 2])
    blocks = blocks_of_points(np.vstack([line, line[:4]]), 3)
    assert np.bincount(blocks[:30]).tolist() == [10, 10, 10]
    assert np.count_nonzero(np.diff(blocks[:30])) == 2
    assert blocks[30:].tolist() == blocks[:4].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("approximate", [False, True])
def test_block_cv_makes_its_blocks_and_predicts_as_kriging_does(approximate):
    model, covariance = model_with(lambda: 1.0), PRIOR + NOISE**2 * np.eye(N)
    table = block_cv(model, blocks=2, points=XY, approximate=approximate, random_seed=1)
    mean, sd = np.empty((2, N))
    for out in table["block"].to_numpy() == [[0], [1]]:
        gain = np.linalg.solve(covariance[~out][:, ~out], covariance[~out][:, out]).T
        mean[out] = gain @ Y[~out]
        sd[out] = np.diag(covariance[out][:, out] - gain @ covariance[~out][:, out]) ** 0.5
    assert (abs(table["mean"] - mean) < 0.12 * sd).all()
    np.testing.assert_allclose(table["sd"], sd, rtol=0.1)
    expected = {
        "rmse": np.mean((Y - mean) ** 2) ** 0.5,
        "crps": normal_crps(Y, mean, sd).mean(),
        "coverage": np.mean(abs(Y - mean) < 1.96 * sd),
    }
    pd.testing.assert_series_equal(
        pd.Series(table.attrs).drop("elpd"), pd.Series(expected), atol=0.03
    )


@pytest.mark.slow
def test_censored_values_are_not_predicted_from_their_own_limits():
    table = pd.DataFrame(XY, columns=["a", "b"]).assign(y=Y.clip(0), is_low=Y < 0)
    table.index = [f"well {k}" for k in table.index]
    model = pml.models.regression(
        "censored(y, left=is_low) ~ matern(a, b, max_edge=0.3)", table, family="normal"
    )
    found = block_cv(
        model, blocks=table["a"].sort_values() > 0.5, draws=300, chains=2, random_seed=1
    )
    assert found["block"].tolist() == (table["a"] > 0.5).tolist()
    assert np.isfinite(found["elpd"]).all()
    assert found["mean"].isna().all()


def test_an_option_that_the_approximation_lacks_is_refused():
    with pytest.raises(ValueError, match="takes no 'tune'"):
        block_cv(model_with(lambda: 1.0), points=XY, approximate=True, tune=10)
