"""The curvature of predictors that meet in a sum."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_lattice as pml
from pymc_lattice.inference.laplace.pooling import Pools
from pymc_lattice.model_reader.linear_form import LinearForm
from tests.sampling.test_general_analyses import fit


def test_a_diagonal_and_a_mean_are_told_apart():
    rng, n = np.random.default_rng(0), 60
    groups = np.r_[0, 1, np.full(n, 2), np.full(600, 3)]
    pools = Pools(LinearForm.of_unknowns(0, groups.shape), groups, np.arange(4) > 1)
    assert pools.members.tolist() == list(range(2, 2 + n))  # the last group is too wide
    diagonal, shares = rng.uniform(0, 0.1, n), rng.dirichlet(np.ones(n))
    steps = pools.contrasts(np.r_[rng.uniform(0.3, 0.5, len(groups)), 0.05])
    # Two directions fix a pure mean. Beside a diagonal, they leave one degree of freedom.
    for size, tolerance in (0, 1e-9), (1, 0.02):
        H = size * np.diag(diagonal) + 200 * np.outer(shares, shares)
        own, (weight,), found = pools.split(H.sum(axis=1), H @ steps / steps, steps)
        error = np.diag(own) + weight * np.outer(found, found) - H
        assert np.linalg.norm(error) < tolerance * np.linalg.norm(H)


@pytest.mark.long
def test_hundreds_of_cells_in_each_area_mix_at_the_defaults():
    rng = np.random.default_rng(0)
    cells = rng.random((8000, 2))
    area, people = (6 * cells).astype(int) @ [6, 1], rng.gamma(1, 0.2, len(cells))
    covariate, mesh = rng.normal(size=len(cells)), pml.Mesh.from_points(cells, max_edge=0.06)
    truth = 0.5 * np.sin(6 * cells).sum(axis=1) + 0.3 * covariate
    with pm.Model() as model:
        x = pml.Matern("x", mesh, pm.InverseGamma("range", 1, 0.3), pm.Exponential("sigma", 2))
        eta = pm.Normal("a") + pm.Normal("b", 0.3, 0.1) * covariate + mesh.project(x, cells)
        cases = rng.poisson(np.bincount(area, people * np.exp(truth)))
        pm.Poisson("y", pt.zeros(36)[area].inc(people * pt.exp(eta)), observed=cases)
    assert fit(model)["sample_stats"]["n_sweeps"].max() <= 3
