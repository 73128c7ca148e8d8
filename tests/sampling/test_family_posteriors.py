"""SAR, MCAR and Kronecker models under `pml.sample`, against dense quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_lattice as pml
from tests import dense, posteriors

GRAPH = dense.islands()
W = GRAPH.adjacency.toarray()
NEAREST = pml.Graph.from_knn(np.random.default_rng(0).random((15, 2)), 2, directed=True)
QUIET = {"chains": 2, "cores": 1, "random_seed": 0, "quiet": True}


def multiplier(rho):
    return np.linalg.inv(np.eye(15) - rho * NEAREST.adjacency.toarray() / 2)


def path(n):
    return pml.Grid(n).adjacency.toarray()


def pair(t):
    return np.eye(2) + t * (1 - np.eye(2))


def interaction(kind, in_time, in_space, order=1):
    return (
        lambda t: pml.SpaceTime("x", GRAPH, 4, kind, order, sigma=2 * t),
        lambda t: (np.zeros(40), 4 * t**2 * dense.covariance(np.kron(in_time, in_space))),
    )


SECOND_DIFFERENCES = np.diff(np.eye(4), 2, axis=0)
BLOCKS = np.kron(np.eye(8, k=1), [[0.2, 0.3], [0, 0.2]])
BLOCKS = BLOCKS + BLOCKS.T

# Each case maps t in (0, 1) to a latent field, and to its mean and covariance.
CASES = {
    "SAR error": (
        lambda t: pml.SAR("x", NEAREST, t, mu=0.3),
        lambda t: (np.full(15, 0.3), multiplier(t) @ multiplier(t).T),
    ),
    "SAR lag": (
        lambda t: pml.SAR("x", NEAREST, t, "lag", mu=pm.Normal("level", 0.5, 0.3)),
        lambda t: (
            np.full(15, 0.5 / (1 - t)),
            multiplier(t) @ multiplier(t).T + 0.09 / (1 - t) ** 2,
        ),
    ),
    "proper MCAR": (
        lambda t: pml.MCAR("x", GRAPH, pair(t), t),
        lambda t: (np.zeros(20), np.linalg.inv(np.kron(dense.icar(W) + (1 - t) * W, pair(t)))),
    ),
    "intrinsic MCAR": (
        lambda t: pml.MCAR("x", GRAPH, pair(t)),
        lambda t: (np.zeros(20), dense.covariance(np.kron(dense.icar(W), pair(t)))),
    ),
    "general MCAR": (
        lambda t: pml.MCAR("x", pml.Grid(8), np.eye(2), blocks=BLOCKS, sigma=2 * t),
        lambda t: (np.zeros(16), 4 * t**2 * np.linalg.inv(np.eye(16) - BLOCKS)),
    ),
    "type I": interaction("I", np.eye(4), np.eye(10)),
    "type II": interaction("II", SECOND_DIFFERENCES.T @ SECOND_DIFFERENCES, np.eye(10), order=2),
    "type III": interaction("III", np.eye(4), dense.icar(W)),
    "type IV": interaction("IV", dense.icar(path(4)), dense.icar(W)),
    "Kronecker": (
        lambda t: pml.Kronecker("x", pml.AutoNormal.dist(pml.Grid(3), t / 2), pml.ICAR.dist(GRAPH)),
        lambda t: (
            np.zeros(30),
            dense.covariance(np.kron(np.eye(3) - t / 2 * path(3), dense.icar(W))),
        ),
    ),
}


def assert_mixture(draws, log_weights, means, variances=0.0):
    """Draws by chain, against a mixture with one component for each quadrature node."""
    p = special.softmax(log_weights)
    mean = np.tensordot(p, means, 1)
    variance = np.tensordot(p, (means - mean) ** 2 + variances, 1)
    for values, expected in (draws, mean), ((draws - mean) ** 2, variance):
        found, error = posteriors.mean_and_error(values)
        assert (abs(found - expected) < 4.5 * error).all()
        assert (error < 0.25 * values.std(axis=(0, 1))).all()


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[pytest.mark.long] * (c != "type IV")) for c in CASES]
)
def test_latent_fields_use_the_block_sampler(case):
    build, law = CASES[case]
    mean, C = law(0.6)
    noise = 0.25 * np.eye(len(C))
    y = np.random.default_rng(0).multivariate_normal(mean, C + noise, method="cholesky")
    with pm.Model():
        pm.Normal("y", build(pm.Uniform("t")).ravel(), 0.5, observed=y)
        idata = pml.sample(2000, sampler="block", **QUIET)

    nodes, log_weights, means, variances = np.arange(0.5, 200) / 200, [], [], []
    for mean, C in map(law, nodes):
        gain = np.linalg.solve(C + noise, C).T
        log_weights.append(stats.multivariate_normal(mean, C + noise).logpdf(y))
        means.append(mean + gain @ (y - mean))
        variances.append(np.diag(C - gain @ C))
    assert_mixture(posteriors.draws_of(idata, "t"), log_weights, nodes)
    assert_mixture(
        posteriors.draws_of(idata, "x"), log_weights, np.array(means), np.array(variances)
    )


@pytest.mark.long
def test_mcar_with_an_lkj_prior_and_counts_agrees_with_nuts(like_nuts):
    counts = np.random.default_rng(0).poisson(20 * np.exp(np.linspace([-0.6, -0.3], 0.6, 10)))
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov("cov", n=2, eta=2, sd_dist=pm.Gamma.dist(4, 8))
        x = pml.MCAR("x", GRAPH, chol=chol, scaled=True, centered=False)
        pm.Poisson("y", 20 * pm.math.exp(pm.Normal("level", shape=2) + x), observed=counts)
        block = pml.sample(4000, sampler="block", **QUIET)
    like_nuts(model, ["cov", "level", "x"])(block)


@pytest.mark.long
def test_barley_trial_with_a_fertility_walk_along_each_column(reference_data):
    plots = pd.read_csv(reference_data("barley_trial.tsv"), sep="\t").dropna()
    variety, place = pd.factorize(plots["gen"])[0], (75 * plots["col"] + plots["row"] - 76).values
    y = plots["yield"].to_numpy()
    with pm.Model():
        log_sd = pm.Normal("log_sd", -1.5, 1, shape=2)
        fertility = pml.ICAR("fertility", pml.Grid(75), sigma=pm.math.exp(log_sd[0]), size=3)
        mean = pm.Normal("column", 9, 2, shape=3)[:, None] + fertility
        effect = pm.Normal("variety", 0, 0.7, shape=75)
        pm.Normal("y", mean.ravel()[place] + effect[variety], pm.math.exp(log_sd[1]), observed=y)
        idata = pml.sample(2000, sampler="block", **QUIET)

    walk = np.kron(np.eye(3), dense.covariance(dense.icar(path(75))))[np.ix_(place, place)]
    X = np.eye(75)[variety]
    rest = 4 * np.equal.outer(place // 75, place // 75) + 0.49 * X @ X.T
    nodes = np.array(
        [(a, b) for a in np.linspace(-2.6, -0.6, 25) for b in np.linspace(-5, -0.5, 50)]
    )
    log_weights, means, variances = [], [], []
    for a, b in nodes:
        C = np.exp(2 * a) * walk + rest + np.exp(2 * b) * np.eye(len(y))
        gain = 0.49 * np.linalg.solve(C, X).T
        evidence = -(np.linalg.slogdet(C)[1] + (y - 9) @ np.linalg.solve(C, y - 9)) / 2
        log_weights.append(evidence + stats.norm.logpdf([a, b], -1.5).sum())
        means.append(gain @ (y - 9))
        variances.append(0.49 * (1 - np.diag(gain @ X)))
    assert_mixture(posteriors.draws_of(idata, "log_sd"), log_weights, nodes)
    assert_mixture(
        posteriors.draws_of(idata, "variety"), log_weights, np.array(means), np.array(variances)
    )


@pytest.mark.long
def test_competition_trial(reference_data):
    plots = pd.read_csv(reference_data("competition_trial.tsv"), sep="\t").sort_values(
        ["row", "col"]
    )
    variety, y = pd.factorize(plots["gen"])[0], plots["yield"].to_numpy()
    rows = np.kron(np.eye(3), path(36))
    with pm.Model():
        rho, sigma = pm.Uniform("rho", -0.5, 0.5), pm.HalfFlat("sigma")
        mu = pm.Flat("variety", shape=36)[variety]
        pml.SAR("y", rows, rho, "lag", standardize=False, mu=mu, sigma=sigma, observed=y)
        idata = pml.sample(2000, **QUIET)

    nodes, log_weights = np.linspace(-0.499, 0.499, 400), []
    for value in nodes:
        A = np.eye(108) - value * rows
        squares = np.linalg.lstsq(np.eye(36)[variety], A @ y)[1][0]
        log_weights.append(np.linalg.slogdet(A)[1] - (108 - 36 - 1) / 2 * np.log(squares))
    assert_mixture(posteriors.draws_of(idata, "rho"), log_weights, nodes)
