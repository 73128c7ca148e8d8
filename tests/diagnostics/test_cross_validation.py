import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_lattice as pml
from pymc_lattice._compat import inference_result
from pymc_lattice.diagnostics import block_cv
from tests import dense
from tests.results import result

GRAPH = dense.islands()
N = GRAPH.n_nodes
PRIOR = np.linalg.inv(0.8 * dense.laplacian(GRAPH.adjacency.toarray()) + 0.2 * np.eye(N))
Y = np.random.default_rng(0).multivariate_normal(np.zeros(N), PRIOR)
BLOCKS = pd.Series(["west", "east"] * 4 + ["west", None], GRAPH.ids)


def assert_equals_dense_prediction(table, covariance):
    for name in "west", "east":
        out = (name == BLOCKS).to_numpy()
        gain = np.linalg.solve(covariance[~out][:, ~out], covariance[~out][:, out]).T
        sd = np.diag(covariance[out][:, out] - gain @ covariance[~out][:, out]) ** 0.5
        errors = table["elpd"][out] - stats.norm.logpdf(Y[out], gain @ Y[~out], sd)
        assert (errors.abs() <= 4 * table["mcse"][out] + 1e-9).all()
        assert (table["block"][out] == name).all()
    assert table["mcse"].max() < 0.15
    assert np.isnan(table["elpd"].iloc[-1])


def latent_model():
    with pm.Model() as model:
        x = pml.Leroux("x", GRAPH, 0.8, dims="area")
        pm.Normal("y", pm.Normal("level", initval=0.1) + x, 0.7, observed=Y, dims="area")
    return model


def test_a_latent_field_equals_dense_prediction():
    model = latent_model()
    with ThreadPoolExecutor(2) as pool:
        table = block_cv(model, GRAPH, BLOCKS[::-1], executor=pool, random_seed=1, sampler="block")
    assert_equals_dense_prediction(table, PRIOR + 1 + 0.49 * np.eye(N))
    assert [rv.name for rv in model.observed_RVs] == ["y"]


@pytest.mark.long
def test_processes_give_the_same_scores():
    model, options = latent_model(), {"random_seed": 1, "draws": 300}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        remote = block_cv(model, GRAPH, 2, executor=pool, **options)
    pd.testing.assert_frame_equal(remote, block_cv(model, GRAPH, 2, **options))


@pytest.mark.long
def test_an_observed_field_equals_dense_prediction():
    with pm.Model() as model:
        pml.Leroux("y", GRAPH, 0.8, mu=pm.Normal("level"), observed=Y)
    assert_equals_dense_prediction(block_cv(model, GRAPH, BLOCKS, random_seed=1), PRIOR + 1)


@pytest.mark.long
def test_a_symbolic_likelihood_equals_dense_prediction():
    with pm.Model() as model:
        noisy = pm.Normal.dist(pml.Leroux("x", GRAPH, 0.8), 0.7)
        pm.Censored("y", noisy, lower=-50, upper=50, observed=Y)
    table = block_cv(model, GRAPH, BLOCKS, random_seed=1)
    assert_equals_dense_prediction(table, PRIOR + 0.49 * np.eye(N))


def test_an_observed_field_is_refitted_whole_and_scored_site_by_site(monkeypatch):
    rng, Q = np.random.default_rng(0), np.linalg.inv(PRIOR)

    def exact_draws(model):
        (held_out,) = model.value_vars
        out = BLOCKS.eq({5: "west", 4: "east"}[held_out.type.shape[0]]).to_numpy()
        logp = model.compile_logp(mode="FAST_COMPILE")({held_out.name: Y[out]})
        assert logp == pytest.approx(stats.multivariate_normal(cov=PRIOR).logpdf(Y))
        covariance = np.linalg.inv(Q[out][:, out])
        mean = -covariance @ Q[out][:, ~out] @ Y[~out]
        return result(**{held_out.name: rng.multivariate_normal(mean, covariance, (2, 1000))})

    monkeypatch.setattr(
        "pymc_lattice.diagnostics.scores.cross_validation.sample_many",
        lambda models, **options: {key: exact_draws(build()) for key, build in models.items()},
    )
    with pm.Model() as model:
        pml.Leroux("y", GRAPH, 0.8, observed=Y)
    assert_equals_dense_prediction(block_cv(model, GRAPH, BLOCKS), PRIOR)


def test_bad_requests():
    model = latent_model()
    with pytest.raises(ValueError, match="from 2 to 10"):
        block_cv(model, GRAPH, 1)
    with pytest.raises(ValueError, match="not all of them"):
        block_cv(model, GRAPH, np.zeros(N))
    with pytest.warns(UserWarning, match="fits failed"), pytest.raises(RuntimeError, match="draws"):
        block_cv(model, GRAPH, 2, draws=0)
    with model:
        pm.Normal("z", model["y"], observed=Y)
    with pytest.raises(ValueError, match="give the held-out data away"):
        block_cv(model, GRAPH, 2, var_name="y")


@pytest.fixture
def refits(monkeypatch):
    """Records what block_cv asks of the sampler, and answers with independent draws."""
    calls, rng = [], np.random.default_rng(0)

    def sample_many(models, **options):
        calls.append(options)
        level = xr.DataArray(rng.normal(size=(2, 500)), dims=["chain", "draw"])
        return dict.fromkeys(models, inference_result({"posterior": xr.Dataset({"level": level})}))

    monkeypatch.setattr("pymc_lattice.diagnostics.scores.cross_validation.sample_many", sample_many)
    with pm.Model():
        pm.Normal("y", pm.Normal("level"), observed=Y)
        yield calls


def test_a_data_array_of_blocks_is_joined_by_id(refits):
    blocks = pd.Series(["west"] * 3 + ["east"] * 7, GRAPH.ids)
    table = block_cv(pm.Model.get_context(), GRAPH, xr.DataArray(blocks[::-1]))
    assert list(table["block"]) == list(blocks)


def test_a_progress_bar_is_not_silenced(refits):
    block_cv(pm.Model.get_context(), GRAPH, 2)
    block_cv(pm.Model.get_context(), GRAPH, 2, progressbar=True)
    assert [(c["quiet"], c["progressbar"]) for c in refits] == [(True, False), (False, True)]


@pytest.mark.parametrize(
    "option", [{"var_names": ["y"]}, {"idata_kwargs": {"log_likelihood": True}}]
)
def test_an_option_that_only_shapes_the_fits_gives_a_warning(refits, option):
    with pytest.warns(UserWarning, match=f"{next(iter(option))}.* had no effect"):
        block_cv(pm.Model.get_context(), GRAPH, 2, **option)
    assert refits[0]["var_names"] == ["level"]
    assert "idata_kwargs" not in refits[0]


def test_data_that_cannot_be_held_out_are_kept_only_on_request(refits):
    model = pm.Model.get_context()
    pm.Normal("total", model["level"], observed=Y[:3])
    with pytest.raises(ValueError, match=r"'total' has shape.*areas=.*var_name=: 'y'"):
        block_cv(model, GRAPH, 2)
    assert not refits
    assert np.isfinite(block_cv(model, GRAPH, 2, var_name="y")["elpd"]).all()


def test_refits_whose_chains_disagree(monkeypatch):
    level = np.random.default_rng(0).normal([[0], [3]], 0.3, (2, 500))
    fit = inference_result({"posterior": xr.Dataset({"level": (("chain", "draw"), level)})})
    target = "pymc_lattice.diagnostics.scores.cross_validation.sample_many"
    monkeypatch.setattr(target, lambda models, **options: dict.fromkeys(models, fit))
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("level"), observed=np.zeros(N))
    with pytest.raises(ValueError, match=r"R-hat exceeds.*draws="):
        block_cv(model, GRAPH, 2)
    with pytest.warns(UserWarning, match="R-hat exceeds"):
        table = block_cv(model, GRAPH, 2, draws=500)
    # The score is the log of about half of the first chain's, so it is that uncertain.
    assert (table["mcse"] > 0.5).all()
