"""The model's functions in NumPy, at many points at once, equal PyTensor's at each."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special

import pymc_lattice as pml
from pymc_lattice.model_reader.functions import BatchedFunctions, ModelFunctions
from pymc_lattice.model_reader.graph import ModelGraph
from pymc_lattice.model_reader.initial_point import initial_point
from pymc_lattice.model_reader.latent_model import read_model
from tests.sampling.test_block_density import COUNTS, MAP, MODELS

pytestmark = [
    pytest.mark.usefixtures("without_compiling"),
    pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning"),
]


@pytest.mark.parametrize("build", MODELS)
def test_pools_and_variables(build):
    with pm.Model() as model:
        build()
    latent = read_model(ModelGraph(model, point := initial_point(model, None)))
    rng, start, graph = np.random.default_rng(0), latent.theta(point), latent.graph
    thetas, x = start + rng.normal(0, 0.5, (3, len(start))), rng.normal(size=(3, latent.n_unknowns))
    batched, single = BatchedFunctions(latent), ModelFunctions(latent)
    density = latent.log_prior({}) + latent.log_normaliser()
    expected = list(map(single.pool(density), thetas))
    np.testing.assert_allclose(batched.pools(density)(thetas), expected, rtol=1e-6, atol=1e-9)

    outputs = [x for x in model.unobserved_RVs if not graph.sources(x) & {*latent.predictions}]
    found, one = batched.with_predictions(outputs)(thetas, x, rng), single.with_predictions(outputs)
    for k in range(3):
        for ours, theirs in zip(found, one(thetas[k], x[k], rng), strict=True):
            np.testing.assert_allclose(ours[k], theirs, rtol=1e-6, atol=1e-9)


def test_a_point_that_raises_spoils_no_other_point_of_a_batch(monkeypatch):
    monkeypatch.setattr("pymc_lattice.model_reader.functions._VALUES_AT_ONCE", 8)
    with pm.Model() as model:
        pm.Normal("y", pml.ICAR("x", MAP, sigma=(s := pm.Uniform("s", 0, 2))), observed=COUNTS)
    latent = read_model(ModelGraph(model, initial_point(model, None)))
    # At θ = 0, s is 1, and the inverse does not exist.
    corner = pt.linalg.inv(pt.eye(2) + s * (1 - pt.eye(2)))[0, 0]
    pools, thetas = BatchedFunctions(latent).pools(corner), np.arange(-2.0, 3)[:, None]
    s = 2 * special.expit(thetas[:, 0])
    np.testing.assert_allclose(pools(thetas)[:, 0], 1 / np.where(s == 1, np.nan, 1 - s**2))
    assert pools(thetas[:0]).shape == (0, pools(thetas).shape[1])
