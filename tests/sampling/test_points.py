"""Posteriors of Matérn fields: against kriging, against NUTS, and as published."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_lattice as pml
from tests import meshes
from tests.sampling.test_general_analyses import fit

RNG = np.random.default_rng(0)
POINTS, NEW = RNG.random((60, 2)), RNG.random((40, 2))
SURFACE = np.linalg.cholesky(meshes.correlation(POINTS, POINTS, 0.6)) @ RNG.normal(size=60)


@pytest.mark.slow
def test_kriging_agrees_with_the_continuous_process():
    y, mesh = SURFACE + 0.3 * np.sin(np.arange(60)), pml.Mesh.from_points(POINTS, max_edge=0.04)
    with pm.Model():
        pm.Normal("y", mesh.project(pml.Matern("x", mesh, 0.6), POINTS), 0.3, observed=y)
        idata = pml.sample(1500, tune=1, chains=2, sampler="block", random_seed=1, quiet=True)
    found, across = mesh.project(idata["posterior"]["x"], NEW), meshes.correlation(NEW, POINTS, 0.6)
    weights = across @ np.linalg.inv(meshes.correlation(POINTS, POINTS, 0.6) + 0.09 * np.eye(60))
    sd = np.sqrt(1 - (weights * across).sum(axis=1))
    shift = abs(found.mean(["chain", "draw"]).values - weights @ y) / sd
    assert shift.max() < 0.15
    assert found.std(["chain", "draw"]).values == pytest.approx(sd, rel=0.1)


def counts(field):
    pm.Poisson(
        "y", pt.exp(field(POINTS)), observed=np.random.default_rng(1).poisson(np.exp(SURFACE))
    )


def counts_summed_over_cells(field):
    area = (3 * POINTS).astype(int) @ [3, 1]
    cases = np.random.default_rng(1).poisson(np.bincount(area, 5 * np.exp(SURFACE)))
    pm.Poisson("y", pt.zeros(9)[area].inc(5 * pt.exp(field(POINTS))), observed=cases)


@pytest.mark.long
@pytest.mark.parametrize("observe", [counts, counts_summed_over_cells])
def test_the_block_sampler_agrees_with_nuts(observe, like_nuts):
    mesh = pml.Mesh.from_points(POINTS, max_edge=0.2, margin=0.5)
    with pm.Model() as model:
        range_, sigma = pm.InverseGamma("range", 4, 2), pm.Exponential("sigma", 1)
        x, level = pml.Matern("x", mesh, range_, sigma, centered=False), pm.Normal("intercept")
        observe(lambda points: level + mesh.project(x, points))
    ours = pml.sample(4000, model=model, sampler="block", chains=2, random_seed=1, quiet=True)
    like_nuts(model, ["range", "sigma", "intercept", "x"], draws=10_000)(ours)


@pytest.mark.long
def test_swiss_rainfall(reference_data):
    """Blangiardo, Cameletti, Baio and Rue's table 3, from a coarser mesh and INLA's priors."""
    table = pd.read_csv(reference_data("../analyses/swiss_rain/table.csv"))
    train, test = table[table["train"] == 1], table[table["train"] == 0]
    priors = {
        "matern_x_y_range": pm.LogNormal.dist(np.log(70), 3.2),
        "matern_x_y_sigma": pm.LogNormal.dist(0, 3.2),
        "noise_tau": pm.Gamma.dist(1, 5e-5),
        "intercept": pm.Flat.dist(),
    }
    for chosen in None, priors:
        formula = "sqrt(rain) ~ matern(x, y)"
        model = pml.models.regression(formula, train, family="normal", priors=chosen)
        idata = fit(model)
        found = pml.models.predict(idata, model, test, summary=True)["mean"]
        error = np.sqrt(np.mean((found - test["rain"] ** 0.5) ** 2))
        range_ = float(idata["posterior"]["matern_x_y_range"].mean())
        assert range_ == pytest.approx(61.5, abs=10.3)  # one published standard deviation
        assert error == pytest.approx(2.30, abs=0.1)


@pytest.mark.slow
def test_a_few_normal_observations_keep_a_proposal_with_heavy_tails():
    """Their posterior is exact, but skewed."""
    rng = np.random.default_rng(2)
    xy = rng.random((40, 2))
    x = np.linalg.cholesky(meshes.correlation(xy, xy, 0.5)) @ rng.normal(size=40)
    table = {"east": xy[:, 0], "north": xy[:, 1], "y": rng.normal(x, 0.1)}
    formula = "y ~ matern(east, north, max_edge=0.12, margin=0.5, name='f')"
    model = pml.models.regression(formula, table, family="normal")
    idata = pml.sample(model=model, chains=4, random_seed=1, quiet=True)
    assert az.ess(idata, var_names=["f_range"])["f_range"] > 400
