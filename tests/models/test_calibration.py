"""Simulation-based calibration of formulas, whose data NumPy and SciPy draw from the priors."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

import pymc_lattice as pml
from tests import dense
from tests.compound import Tweedie
from tests.models.panel import AREA, TABLE, W, regression
from tests.sampling.test_calibration import LEVEL, N_DRAWS, THIN, least_p_value, normal

ICAR = dense.scaled(dense.icar(W))
PRIORS = {"intercept": pm.Normal.dist(0, 0.5), "icar_zone_sigma": pm.LogNormal.dist(-0.3, 0.5)}


def field(rng, truth, name):
    truth[f"{name}_sigma"] = sigma = rng.lognormal(-0.3, 0.5)
    truth[name] = sigma * normal(rng, ICAR)
    return truth[name][AREA]


def tweedie(rng, truth):
    truth |= {"intercept": rng.normal(0, 0.5), "dispersion": rng.lognormal(0, 0.5)}
    truth["power"] = rng.uniform(1.1, 1.9)
    mean = np.exp(truth["intercept"] + field(rng, truth, "icar_zone"))
    y = Tweedie(mean, truth["dispersion"], truth["power"]).rvs(rng)
    priors = {"dispersion": pm.LogNormal.dist(0, 0.5), "power": pm.Uniform.dist(1.1, 1.9)}
    return regression("y ~ icar(zone)", TABLE.assign(y=y), "tweedie", priors=PRIORS | priors)


def hurdle(rng, truth):
    etas = []
    for part in "presence", "positive":
        truth[f"{part}_intercept"] = level = rng.normal(0, 0.5)
        etas.append(level + field(rng, truth, f"{part}_icar_zone"))
    truth["positive_shape"] = shape = rng.lognormal(0.5, 0.5)
    y = rng.binomial(1, special.expit(etas[0])) * rng.gamma(shape, np.exp(etas[1]) / shape)
    priors = PRIORS | {"shape": pm.LogNormal.dist(0.5, 0.5)}
    return regression("y ~ icar(zone)", TABLE.assign(y=y), "hurdle_gamma", priors=priors)


def joint(rng, truth):
    """Counts and measurements, with a copy, and a tie between the two outcomes."""
    truth |= {"y_intercept": rng.normal(0, 0.5), "z_intercept": rng.normal(0, 0.5)}
    truth["copy_icar_zone_loading"] = loading = rng.normal(0.5, 0.5)
    shared = field(rng, truth, "icar_zone")
    y = rng.poisson(TABLE["E"] * np.exp(truth["y_intercept"] + shared))
    z = rng.normal(truth["z_intercept"] + loading * shared, truth["icar_zone_sigma"])
    priors = {"copy_icar_zone_loading": pm.Normal.dist(0.5, 0.5), "noise_sigma": "icar_zone_sigma"}
    return regression(
        ["y ~ offset(log(E)) + icar(zone)", "z ~ copy('icar_zone')"],
        TABLE.assign(y=y, z=z),
        ["poisson", "normal"],
        priors=PRIORS | priors,
        trust="counts",
    )


def truths_and_draws(simulate, seed):
    """For each scalar and one value of each field, the truth and then the draws."""
    model, rows = simulate(np.random.default_rng(seed), truth := {}), []
    idata = pml.sample(
        N_DRAWS * THIN,
        tune=100,
        chains=1,
        model=model,
        random_seed=seed,
        sampler="block",
        quiet=True,
    )
    for name, value in truth.items():
        x = np.r_[
            np.ravel(value)[0],
            idata["posterior"][name].values[0, ::THIN].reshape(N_DRAWS, -1)[:, 0],
        ]
        rows.append(np.log(x) if name.endswith(("sigma", "shape", "dispersion")) else x)
    return rows


@pytest.mark.long
@pytest.mark.parametrize("simulate", [tweedie, hurdle, joint])
def test_ranks_are_uniform(simulate):
    fits = np.array([truths_and_draws(simulate, seed) for seed in range(300)])
    print(f"{simulate.__name__}: {fits.shape[1]} quantities, least p {least_p_value(fits):.3f}")
    assert least_p_value(fits) > LEVEL
    # The test has the power to see a halved sd in any one quantity.
    for k in range(fits.shape[1]):
        narrow = fits.copy()
        narrow[:, k, 1:] = (fits[:, k, 1:] + fits[:, k, 1:].mean(axis=1, keepdims=True)) / 2
        assert least_p_value(narrow) < LEVEL
