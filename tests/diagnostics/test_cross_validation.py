import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_lattice as pml
from pymc_lattice.diagnostics import block_cv, spatial_blocks
from tests import dense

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


def test_blocks_are_balanced_and_compact():
    graph = pml.datasets.germany_oral().graph
    blocks = spatial_blocks(graph, 6)
    assert blocks.value_counts().between(85, 96).all()
    a, b = graph.adjacency.nonzero()
    assert (blocks.values[a] != blocks.values[b]).mean() < 0.12
    assert blocks.equals(spatial_blocks(graph, 6))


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
