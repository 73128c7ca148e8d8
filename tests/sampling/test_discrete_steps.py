"""The exchange and Gibbs steps against posteriors found by enumeration or by the recursion."""

import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_lattice as pml
from pymc_lattice.ops.constants import PYTHON_MODE
from pymc_lattice.sampling.run.nuts import choose_sampler
from pymc_lattice.sampling.steps.discrete import discrete_steps
from tests import enumeration

TRIANGLE = enumeration.triangle_and_isolate()
GRID = pml.Grid((2, 3))
QUICK = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
QUIET = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}


def run(step, point, n_draws, tune=0):
    draws = []
    for k in range(tune + n_draws):
        if k == tune:
            step.stop_tuning()
        point, _ = step.step(point)
        draws.append(point)
    return {name: np.array([draw[name] for draw in draws[tune:]]) for name in point}


def moments(values, log_weights):
    p = special.softmax(log_weights)
    mean = (p * values).sum()
    return mean, np.sqrt((p * (values - mean) ** 2).sum())


def log_likelihoods(z, lattice, trials, covariate, a, b):
    """``log p(z)`` for alpha = a * covariate and beta = b, at each z, a and b."""
    W, trials = lattice.adjacency.toarray(), np.broadcast_to(trials, lattice.n_nodes)

    def energies(z):
        base = enumeration.energy(z, W, 0, 0, trials)
        parts = base, z @ covariate, enumeration.energy(z, W, 0, 1, trials) - base
        return sum(np.multiply.outer(p, c) for p, c in zip(parts, (a * 0 + 1, a, b), strict=True))

    return energies(z) - special.logsumexp(energies(enumeration.configurations(trials)), axis=0)


@pytest.mark.parametrize(
    ("lattice", "trials", "data"),
    [
        (GRID, 1, [[1, 1, 0, 1, 0, 0], [1, 1, 1, 1, 1, 0]]),
        pytest.param(TRIANGLE, 2, [[2, 1, 0, 1]], marks=pytest.mark.slow),
        (pml.Grid(2), np.inf, [[3, 1]]),
    ],
    ids=["binary batch", "binomial", "poisson"],
)
def test_exchange_posterior_matches_enumeration(lattice, trials, data):
    covariate, data = np.linspace(1, 0.3, lattice.n_nodes), np.array(data)
    is_poisson, observed = np.isinf(trials), data.reshape(-1, *lattice.field_shape)
    with pm.Model() as model:
        a = pm.Normal("a", 0, 0.6)
        b = pm.HalfNormal("b", 0.5) if is_poisson else pm.Normal("b", 0, 0.5)
        alpha = a * covariate.reshape(lattice.field_shape)
        if is_poisson:
            pml.AutoPoisson("z", lattice, alpha, -b, "exchange", observed=observed)
        else:
            pml.Autologistic("z", lattice, alpha, b, "exchange", n=trials, observed=observed)
        step = cloudpickle.loads(cloudpickle.dumps(pml.ExchangeStep(rng=0, proposals=5)))
    draws = run(step, model.initial_point(), 3000, tune=200)
    b_draws = -np.exp(draws["b_log__"]) if is_poisson else draws["b"]

    A, B = np.meshgrid(np.linspace(-3, 3, 60), np.arange(-59.5, 0 if is_poisson else 60) / 24)
    log_posterior = log_likelihoods(data, lattice, trials, covariate, A, B).sum(axis=0)
    log_posterior += stats.norm.logpdf(A, 0, 0.6) + stats.norm.logpdf(B, 0, 0.5)
    enumeration.assert_same_moments(draws["a"][None], *moments(A, log_posterior))
    enumeration.assert_same_moments(b_draws[None], *moments(B, log_posterior))


Y = np.array([0.9, -0.2, 0.4, 1.3, 0.6, 0.1])
VISITS, SEEN = np.array([0, 0, 2, 3, 3]), np.array([0, 1, 0, 0, 0])

# How the field is observed, and the log-likelihood of configurations z.
OBSERVATIONS = {
    "none": (lambda z: None, lambda z: 0),
    "lookup": (
        lambda z: pm.Normal("y", pt.as_tensor([0.2, 1, 1.5])[z], 0.7, observed=Y.reshape(2, 3)),
        lambda z: stats.norm.logpdf(Y, np.array([0.2, 1, 1.5])[z], 0.7).sum(axis=1),
    ),
    "occupancy": (
        lambda z: pm.Bernoulli("y", 0.4 * z.ravel()[VISITS], observed=SEEN),
        lambda z: stats.bernoulli.logpmf(SEEN, 0.4 * z[:, VISITS]).sum(axis=1),
    ),
    "potential": (
        lambda z: pm.Potential("y", (z.T * Y.reshape(3, 2)).sum()),
        lambda z: z @ Y.reshape(3, 2).T.ravel(),
    ),
}


@pytest.mark.parametrize(
    ("observation", "trials"),
    [*((name, 1) for name in OBSERVATIONS), ("occupancy", np.array([[2, 1, 2], [2, 0, 1]]))],
)
def test_gibbs_draws_match_enumeration(observation, trials):
    observe, log_likelihood = OBSERVATIONS[observation]
    with pm.Model() as model:
        observe(pml.Autologistic("z", GRID, -0.8, 0.6, "exchange", n=trials))
        step = pml.DiscreteGibbsStep(rng=0, **QUICK)
    draws = run(step, {"z": np.zeros((2, 3), int)}, 1500, tune=5)["z"]
    trials = np.broadcast_to(trials, (2, 3)).ravel()
    z, log_p = enumeration.log_probabilities(GRID.adjacency.toarray(), -0.8, 0.6, trials)
    log_p = special.log_softmax(log_p + log_likelihood(z))
    assert np.isfinite(log_p[np.ravel_multi_index(draws.reshape(-1, 6).T, trials + 1)]).all()
    assert enumeration.fit_of_draws(draws, z, log_p) > 1e-3
    assert step.vars == model.value_vars


def hidden_field(likelihood):
    with pm.Model() as model:
        b = pm.Normal("b", 0.5, 0.6)
        z = pml.Autologistic("z", GRID, -0.8, b, likelihood)
        pm.Normal("y", z + pm.Normal("shift", 0, 0.4), 0.4, observed=Y.reshape(2, 3))
    return model


def test_a_hidden_field_gets_a_step_for_itself_and_one_for_its_coupling():
    sampler, options = choose_sampler(
        hidden_field("exchange"), {"compile_kwargs": {"mode": "FAST_COMPILE"}}
    )
    steps = {type(step): [var.name for var in step.vars] for step in options["step"]}
    assert (sampler, steps) == ("pymc", {pml.DiscreteGibbsStep: ["z"], pml.ExchangeStep: ["b"]})


@pytest.mark.parametrize(
    "likelihood",
    [
        pytest.param("exchange", marks=pytest.mark.slow),
        pytest.param("exact", marks=pytest.mark.long),
    ],
)
@pytest.mark.compiles_c
def test_a_hidden_field_with_unknown_parameters(likelihood):
    model = hidden_field(likelihood)
    posterior = pml.sample(1500, tune=300, model=model, random_seed=0, **QUIET)["posterior"]
    z, b, shift = enumeration.configurations(np.ones(6)), *np.linspace([-3, -2], [4, 2], 80).T
    prior = log_likelihoods(z, GRID, 1, np.ones(6), b * 0 - 0.8, b) + stats.norm.logpdf(b, 0.5, 0.6)
    fit = stats.norm.logpdf(Y, z[:, None] + shift[:, None], 0.4).sum(axis=-1)
    log_posterior = prior[:, :, None] + (fit + stats.norm.logpdf(shift, 0, 0.4))[:, None]
    enumeration.assert_same_moments(posterior["b"], *moments(b[:, None], log_posterior))
    enumeration.assert_same_moments(posterior["shift"], *moments(shift, log_posterior))
    enumeration.assert_same_moments(
        posterior["z"].sum(posterior["z"].dims[2:]),
        *moments(z.sum(axis=1)[:, None, None], log_posterior),
    )


@pytest.mark.parametrize("step", [lambda: None, pm.Metropolis], ids=["default", "metropolis"])
def test_no_other_step_can_move_the_parameters_of_an_unknown_constant(step):
    with pm.Model():
        pml.Autologistic("z", TRIANGLE, 0.0, pm.Normal("b"), "exchange", observed=[1, 0, 1, 1])
        with pytest.raises(ValueError, match="unknown normalising constant"):
            pm.sample(5, tune=5, step=step(), **QUIET)


@pytest.mark.parametrize(
    "mean",
    [lambda z: z + z[::-1], lambda z: z - z.mean(), lambda z: z @ np.ones((3, 3))],
    ids=["two sites", "mean", "product"],
)
def test_gibbs_refuses_observations_of_several_sites(mean):
    with pm.Model():
        pm.Normal("y", mean(pml.Autologistic("z", GRID, 0.0, 0.5)), observed=Y.reshape(2, 3))
        with pytest.raises(ValueError, match="depend on one site"):
            pml.DiscreteGibbsStep(initial_point={"z": np.zeros((2, 3), int)})


def test_steps_refuse_models_that_do_not_need_them():
    with pm.Model() as model:
        pml.Autologistic("z", TRIANGLE, 0.0, pm.Normal("b"), observed=[1, 0, 1, 1])
        assert discrete_steps(model) == []
        with pytest.raises(ValueError, match="likelihood='exchange'"):
            pml.ExchangeStep()
        with pytest.raises(ValueError, match="latent Autologistic"):
            pml.DiscreteGibbsStep()


@pytest.mark.long
def test_endive_exchange_posterior_agrees_with_the_exact_constant(reference_data):
    plants = pd.read_csv(reference_data("endive.tsv"), sep="\t")
    rot = (plants.pivot(index="row", columns="col", values="disease") == "Y").to_numpy()
    grid = pml.Grid(rot.shape)
    with pm.Model():
        a, b = pm.Normal("a", 0, 3), pm.Normal("b", 0, 1)
        pml.Autologistic("rot", grid, a, b, "exchange", observed=rot)
        posterior = pml.sample(1500, tune=300, random_seed=0, **QUIET)
    draws = np.stack([posterior["posterior"][name] for name in "ab"])

    # A product rule over five standard deviations along the draws' principal axes.
    axis = np.linspace(-5, 5, 11)
    flat = draws.reshape(2, -1)
    nodes = np.linalg.cholesky(np.cov(flat)) @ np.reshape(np.meshgrid(axis, axis), (2, -1))
    nodes += flat.mean(axis=1, keepdims=True)
    theta = pt.dvector()
    exact = pm.logp(pml.Autologistic.dist(grid, theta[0], theta[1]), rot.astype(int))
    f = pytensor.function([theta], exact, mode=PYTHON_MODE)
    log_posterior = [f(node) + stats.norm.logpdf(node, 0, [3, 1]).sum() for node in nodes.T]
    for found, values in zip(draws, nodes, strict=True):
        enumeration.assert_same_moments(found, *moments(values, log_posterior))
