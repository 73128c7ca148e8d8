"""Posteriors of a Matérn field with a barrier and an unknown anisotropy."""

import numpy as np
import pymc as pm
import pytest
import shapely
from scipy import stats

import pymc_lattice as pml
from tests import coasts, meshes
from tests.sampling.test_calibration import LEVEL, N_DRAWS, THIN, least_p_value, normal

MESH, LAND = coasts.squares(0.25, 1), shapely.box(0, -9, 0.25, 0)
PLACES = np.random.default_rng(0).uniform(-1, 1, (160, 2))
PLACES = PLACES[~shapely.contains_xy(LAND, *PLACES.T)]
A, NOISE = meshes.projection(MESH, PLACES), 0.2


def precision(range_, ratio, angle):
    return coasts.precision(
        MESH, range_, 1, ratio, angle, lambda x, y: 0.1 if 0 < x < 0.25 and y < 0 else 1
    )


def regression(y, family="normal", **priors):
    return pml.models.regression(
        "y ~ 0 + matern(east, north, barrier='land', anisotropy=True, name='f')",
        {"east": PLACES[:, 0], "north": PLACES[:, 1], "y": y},
        family=family,
        W={("east", "north"): MESH, "land": LAND},
        priors={"f_sigma": 1} | priors,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "engine", ["block", "approximate", pytest.param("nuts", marks=pytest.mark.long)]
)
def test_each_engine_agrees_with_integration_on_a_grid(engine):
    rng = np.random.default_rng(1)
    y = rng.normal(A @ normal(rng, precision(1, 2.5, 0.5)), NOISE)
    grid = np.reshape(np.meshgrid(*[np.linspace(-1.8, 1.8, 25)] * 2), (2, -1)).T
    logs = stats.norm(0, 0.5).logpdf(grid).sum(axis=1)
    for k, (u, v) in enumerate(grid):
        Q = precision(1, np.exp(np.hypot(u, v)), np.arctan2(v, u) / 2)
        P, b = Q + A.T @ A / NOISE**2, A.T @ y / NOISE**2
        logs[k] += (
            np.linalg.slogdet(Q)[1] - np.linalg.slogdet(P)[1] + b @ np.linalg.solve(P, b)
        ) / 2
    weights = np.exp(logs - logs.max())
    mean = np.average(grid, 0, weights)
    sd = np.average((grid - mean) ** 2, 0, weights) ** 0.5
    run = {"model": regression(y, f_range=1, noise_sigma=NOISE), "random_seed": 1, "quiet": True}
    if engine == "approximate":
        idata = pml.approximate(2000, **run)
    else:
        idata = pml.sample(1000, chains=2, cores=1, sampler=engine, **run)
    draws = idata["posterior"]["f_anisotropy"].values.reshape(-1, 2)
    assert (abs(draws.mean(axis=0) - mean) < 0.15 * sd).all()
    assert draws.std(axis=0) == pytest.approx(sd, rel=0.1)


def truths_and_draws(seed):
    """For the ratio, the angle and the range, the truth and then the draws."""
    rng = np.random.default_rng(seed)
    truth = {"f_ratio": np.exp(rng.rayleigh(0.5)), "f_angle": rng.uniform(0, np.pi)}
    truth["f_range"] = rng.lognormal(0, 0.3)
    x = normal(rng, precision(truth["f_range"], truth["f_ratio"], truth["f_angle"]))
    model = regression(rng.poisson(np.exp(A @ x)), "poisson", f_range=pm.LogNormal.dist(0, 0.3))
    run = {"tune": 100, "chains": 1, "sampler": "block", "quiet": True}
    idata = pml.sample(N_DRAWS * THIN, model=model, random_seed=seed, **run)
    ratio, angle, range_ = (
        np.r_[x, idata["posterior"][name].values[0, ::THIN]] for name, x in truth.items()
    )
    return np.log(ratio), angle, np.cos(2 * angle), np.sin(2 * angle), np.log(range_)


@pytest.mark.long
def test_the_ratio_and_the_angle_are_calibrated():
    found = np.array([truths_and_draws(seed) for seed in range(200)])
    print(f"least p {least_p_value(found):.3f}")
    assert least_p_value(found) > LEVEL
    # The test has the power to see a halved sd in any one quantity.
    for k in range(found.shape[1]):
        narrow = found.copy()
        narrow[:, k, 1:] = (found[:, k, 1:] + found[:, k, 1:].mean(axis=1, keepdims=True)) / 2
        assert least_p_value(narrow) < LEVEL
