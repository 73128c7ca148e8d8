"""The model's functions in NumPy, at many points at once, equal PyTensor's at each."""

import numpy as np
import pymc as pm
import pytest

from pymc_lattice.model_reader.functions import BatchedFunctions, ModelFunctions
from pymc_lattice.model_reader.graph import ModelGraph
from pymc_lattice.model_reader.initial_point import initial_point
from pymc_lattice.model_reader.latent_model import read_model
from tests.sampling.test_block_density import MODELS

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
