"""On random maps, in any units and under the usual priors, the posterior is right or in doubt."""

import logging
import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import spatial
from scipy.sparse import csgraph

import pymc_lattice as pml
from tests import dense, grids

GAMMAS = {"INLA": (1, 5e-5), "BUGS": (0.5, 5e-4), "vague": (0.001, 0.001)}
PRIORS = ["HalfNormal", "Exponential", *GAMMAS]
LEVELS = np.r_[0.005, 0.02, np.arange(0.05, 1, 0.05), 0.98, 0.995]


def random_map(n, rng):
    """A triangulation with some edges cut, which may leave islands."""
    W = np.zeros((n, n))
    triangles = spatial.Delaunay(rng.random((n, 2))).simplices
    W[triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()] = 1
    W = np.triu(np.maximum(W, W.T) * (rng.random((n, n)) < rng.choice([1, 0.45])))
    return W + W.T


def prior(kind, scale):
    """A function that adds an sd to a model, and the log-density of the log of that sd."""
    if kind in GAMMAS:
        a, b = GAMMAS[kind]
        return (
            lambda name: pm.Deterministic(name, pm.Gamma(f"tau_{name}", a, b) ** -0.5),
            lambda s: -2 * a * s - b * np.exp(-2 * s),
        )
    if kind == "HalfNormal":
        return lambda name: pm.HalfNormal(name, scale), lambda s: s - (np.exp(s) / scale) ** 2 / 2
    return lambda name: pm.Exponential(name, 1 / scale), lambda s: s - np.exp(s) / scale


def random_case(seed):
    """A model, and the marginal distributions of the logs of its two sds."""
    rng, is_poisson = np.random.default_rng(seed), seed % 2
    n, unit = rng.integers(*((8, 17) if is_poisson else (10, 80))), 10 ** rng.uniform(-4, 6)
    W, constrained = random_map(n, rng), rng.random() < 0.5
    covariance, labels = dense.covariance(dense.icar(W)), csgraph.connected_components(W)[1]
    pieces = np.eye(labels.max() + 1)[labels][:, np.bincount(labels) > 1]
    flat = np.ones((n, 1)) if constrained else pieces
    values, vectors = np.linalg.eigh(covariance)
    effect = 10 ** rng.uniform(-1, 0) * vectors @ (np.sqrt(values.clip(0)) * rng.normal(size=n))
    effect += 10 ** rng.uniform(-1.3, 0) * rng.normal(size=n)
    # An unconstrained field has no level at an isolate.
    is_level = flat.sum(axis=1)
    size = (1 if is_poisson or rng.random() < 0.25 else unit) * 10 ** rng.uniform(-0.3, 1)
    kinds = [
        PRIORS[seed // 2 % 5],
        PRIORS[rng.integers(5) if rng.random() < 0.3 else seed // 2 % 5],
    ]
    (field_sd, field_prior), (other_sd, other_prior) = (prior(kind, size) for kind in kinds)

    with pm.Model() as model:
        x = pml.ICAR("x", W, sigma=field_sd("field"), constrained=constrained)
        x = x + pm.Flat("a") if constrained else x
        if is_poisson:
            expected = 10 ** rng.uniform(0.3, 3) * rng.lognormal(0, 0.5, n)
            y, exposure = rng.poisson(expected * np.exp(effect)), expected * unit**is_level
            y[flat.argmax(axis=0)] += y @ flat == 0  # or the posterior would be improper
            risk = pm.math.exp(x + pm.Normal("v", 0, other_sd("other"), shape=len(W)))
            pm.Poisson("y", exposure * risk, observed=y)
            evidence = grids.poisson_evidence(y, exposure, covariance, flat)
        else:
            y = unit * (effect + is_level * rng.choice([0, -1, 1]) * 10 ** rng.uniform(0, 4))
            pm.Normal("y", x, other_sd("other"), observed=y)
            evidence = grids.normal_evidence(y, covariance, flat)

    def log_density(s, t):
        return field_prior(s) + other_prior(t) + evidence(np.exp(2 * s), np.exp(2 * t))

    reach = (np.arange(-14, 5, 0.5), 0.03) if is_poisson else (np.arange(-25, 25, 0.15), 0.01)
    return model, dict(zip(["field", "other"], grids.marginals(log_density, *reach), strict=True))


def largest_error(draws, nodes, cdf):
    """Over many quantiles, the error in the share of draws below, in units of what is allowed."""
    errors = []
    for level, quantile in zip(LEVELS, np.interp(LEVELS, cdf, nodes), strict=True):
        is_below = (draws < quantile).astype(float)
        size = min(az.ess(is_below, method="mean"), draws.size)
        allowed = 4.5 * np.sqrt(level * (1 - level) / size) + 0.003
        errors.append(abs(is_below.mean() - level) / allowed)
    return max(errors)


def outcome(seed, caplog):
    """Whether the user was warned, and the largest error."""
    model, marginals = random_case(seed)
    caplog.clear()
    with warnings.catch_warnings(record=True) as caught, caplog.at_level(logging.INFO):
        warnings.simplefilter("always")
        idata = pml.sample(
            model=model, chains=4, cores=1, random_seed=seed, sampler="block", progressbar=False
        )
    has_warned = any(w.category is UserWarning for w in caught) or any(
        record.levelno > logging.INFO or "convergence" in record.name for record in caplog.records
    )
    draws = idata["posterior"]
    return has_warned, max(largest_error(np.log(draws[k].values), *m) for k, m in marginals.items())


@pytest.mark.parametrize("seed", [5, 8])
@pytest.mark.slow
def test_a_few_random_cases(seed, caplog):
    has_warned, error = outcome(seed, caplog)
    assert not has_warned
    assert error < 1


@pytest.mark.long
@pytest.mark.parametrize("first", [0, 100])
def test_many_random_cases(first, caplog):
    outcomes = {seed: outcome(seed, caplog) for seed in range(first, first + 100)}
    warned = [seed for seed, (has_warned, _) in outcomes.items() if has_warned]
    errors = {seed: error for seed, (_, error) in outcomes.items() if seed not in warned}
    print(f"Warned: {warned}. Largest error: {max(errors.values()):.2f} of what is allowed.")
    assert [seed for seed, error in errors.items() if error >= 1] == []
    assert len(warned) <= 2
