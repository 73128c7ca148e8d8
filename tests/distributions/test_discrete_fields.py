"""Autologistic and AutoPoisson against full enumeration."""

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
from tests import dense, enumeration

TRIANGLE = enumeration.triangle_and_isolate()
CORNERLESS = np.arange(12).reshape(3, 4) > 0

# The lattice, the trials and beta.
CASES = {
    "grid": (pml.Grid((3, 4)), 1, 0.8),
    "repulsive grid": (pml.Grid((4, 3)), 1, -0.9),
    "torus": (pml.Grid((3, 3), boundary="torus"), 1, 0.5),
    "masked queen": (pml.Grid((3, 4), order=2, mask=CORNERLESS), 1, -0.4),
    "path": (pml.Grid(7), 1, 1.5),
    "islands": (dense.islands(), 1, 0.7),
    "frustrated": (TRIANGLE, 1, -1.0),
    "binomial": (TRIANGLE, np.array([3, 2, 0, 5]), 0.2),
    "repulsive binomial": (pml.Grid((2, 3)), 3, -0.3),
    "poisson": (pml.Grid(3), np.inf, -0.3),
    "poisson triangle": (TRIANGLE.subgraph(list("abc")), np.inf, -0.15),
}


def field(lattice, trials, alpha, beta, *args, **kwargs):
    if np.isinf(trials).all():
        return pml.AutoPoisson.dist(lattice, alpha, beta, *args, **kwargs)
    return pml.Autologistic.dist(lattice, alpha, beta, *args, n=trials, **kwargs)


def intercepts(lattice):
    return np.random.default_rng(0).uniform(-1.2, 0.6, lattice.field_shape)


def enumerated(lattice, trials, alpha, beta):
    trials = np.broadcast_to(trials, lattice.n_nodes)
    return enumeration.log_probabilities(lattice.adjacency.toarray(), alpha.ravel(), beta, trials)


@pytest.mark.parametrize("case", [*CASES, "extreme"])
def test_exact_probabilities_and_their_gradient(case):
    lattice, trials, beta = CASES.get(case, (pml.Grid((3, 4)), 1, 400.0))
    alpha = intercepts(lattice) - (570 if case == "extreme" else 0)
    z, log_p = enumerated(lattice, trials, alpha, beta)
    a, b, value = pt.tensor(shape=alpha.shape), pt.dscalar(), pt.tensor(shape=alpha.shape)
    logp = pm.logp(field(lattice, trials, a, b), value)
    f = pytensor.function([a, b, value], [logp, *pytensor.grad(logp, [a, b])], mode=PYTHON_MODE)
    statistics = np.c_[z, (z * (z @ lattice.adjacency)).sum(axis=1) / 2]
    for row in np.linspace(0, len(z) - 1, 7).astype(int):
        found, by_alpha, by_beta = f(alpha, beta, z[row].reshape(alpha.shape))
        assert found == pytest.approx(log_p[row], abs=1e-9)
        score = statistics[row] - np.exp(log_p) @ statistics
        np.testing.assert_allclose(np.r_[by_alpha.ravel(), by_beta], score, atol=1e-9)


def test_reference_values(reference):
    expected = reference["ising.canonical_potential"]["value"]
    z = enumeration.configurations(np.ones(4))
    ising = pml.Autologistic.dist(pml.Grid((2, 2)), -0.3, 0.8)
    logp = dense.value(pm.logp(ising, z.reshape(-1, 2, 2)))
    assert -logp[0] == pytest.approx(expected["log_partition"], abs=1e-10)
    assert np.exp(logp) @ z[:, 0] == pytest.approx(expected["mean"], abs=1e-10)


def test_a_long_strip_matches_its_transfer_matrix():
    columns = enumeration.configurations(np.ones(4))
    within = enumeration.energy(columns, pml.Grid(4).adjacency.toarray(), -1.0, 0.6, np.ones(4))
    message = within
    for _ in range(299):
        message = within + special.logsumexp(message + 0.6 * columns @ columns.T, axis=1)
    strip = pml.Autologistic.dist(pml.Grid((4, 300)), -1.0, 0.6)
    found = dense.value(pm.logp(strip, np.zeros((4, 300), int)))
    assert -found == pytest.approx(special.logsumexp(message), abs=1e-9)


@pytest.mark.parametrize("case", ["grid", "binomial", "poisson"])
def test_pseudo_likelihood_is_the_product_of_the_enumerated_conditionals(case):
    lattice, trials, beta = CASES[case]
    alpha = intercepts(lattice)
    z, log_p = enumerated(lattice, trials, alpha, beta)
    row = np.argsort(log_p)[-9]
    lines = [np.delete(z == z[row], i, axis=1).all(axis=1) for i in range(lattice.n_nodes)]
    expected = sum(log_p[row] - special.logsumexp(log_p[line]) for line in lines)
    logp = pm.logp(field(lattice, trials, alpha, beta, "pseudo"), z[row].reshape(alpha.shape))
    assert dense.value(logp) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("case", "sweeps"), [*((case, None) for case in CASES), ("grid", 20), ("poisson", 20)]
)
@pytest.mark.slow
def test_draws_match_enumeration(case, sweeps):
    lattice, trials, beta = CASES[case]
    alpha = intercepts(lattice)
    rv = field(lattice, trials, alpha, beta, size=30_000, sweeps=sweeps)
    draws = pm.draw(rv, random_seed=1, mode=PYTHON_MODE)
    assert enumeration.fit_of_draws(draws, *enumerated(lattice, trials, alpha, beta)) > 1e-3


@pytest.mark.parametrize("beta", [0.8, -0.8])
def test_draws_on_a_long_strip_have_the_means_of_the_recursion(beta):
    # Each colour spans several of the sweep's chunks.
    grid, n_draws = pml.Grid((4, 600)), 1000
    alpha, a = intercepts(grid) - 2 * beta, pt.tensor(shape=(4, 600))
    logp = pm.logp(pml.Autologistic.dist(grid, a, beta), np.zeros((4, 600), int))
    p = -pytensor.function([a], pytensor.grad(logp, a), mode=PYTHON_MODE)(alpha)
    rv = pml.Autologistic.dist(grid, alpha, beta, size=n_draws)
    means = pm.draw(rv, random_seed=0, mode=PYTHON_MODE).mean(axis=0)
    errors = (means - p) / np.sqrt(p * (1 - p) / n_draws)
    assert abs(errors).max() < 5
    assert errors.std() == pytest.approx(1, abs=0.08)


def test_perfect_draws_are_right_where_a_gibbs_run_is_not():
    lattice, alpha = pml.Grid((3, 3), boundary="torus"), np.full((3, 3), -4.0)
    for sweeps in None, 20:
        rv = pml.Autologistic.dist(lattice, alpha, 2.0, size=4000, sweeps=sweeps)
        draws = pm.draw(rv, random_seed=1, mode=PYTHON_MODE)
        fit = enumeration.fit_of_draws(draws, *enumerated(lattice, 1, alpha, 2.0))
        assert (fit > 1e-3) == (sweeps is None)


@pytest.mark.parametrize(
    ("trials", "law"), [(5000, stats.binom(5000, 0.75)), (np.inf, stats.poisson(900))]
)
def test_large_counts(trials, law):
    alpha = np.log(900 if np.isinf(trials) else 3)
    z = pm.draw(field(pml.Grid(5000), trials, alpha, 0.0), random_seed=0, mode=PYTHON_MODE)
    uniform = law.cdf(z - 1) + np.random.default_rng(0).random(5000) * law.pmf(z)
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3


def test_a_draw_that_does_not_coalesce_is_an_error(monkeypatch):
    monkeypatch.setattr("pymc_lattice.ops.sweeps.MOST_UPDATES", 10**6)
    frozen = pml.Autologistic.dist(pml.Grid((20, 20), boundary="torus"), -8.0, 4.0)
    with pytest.raises(ValueError, match="pass sweeps="):
        pm.draw(frozen, random_seed=0, mode=PYTHON_MODE)


@pytest.mark.compiles_c
def test_batches_dims_and_compiled_predictions():
    beta, alpha = np.array([0.3, -0.8]), intercepts(TRIANGLE)
    data = np.array([[1, 0, 1, 1], [0, 1, 1, 0]])
    with pm.Model(coords={"year": [1, 2]}) as model:
        a = pm.Normal("a", dims="year")
        pml.Autologistic(
            "z", TRIANGLE, a[:, None] + alpha, beta, observed=data, dims=("year", "area")
        )
    model = cloudpickle.loads(cloudpickle.dumps(model))
    assert model.coords["area"] == tuple("adbc")
    expected = [enumerated(TRIANGLE, 1, alpha, beta[k])[1][data[k] @ [8, 4, 2, 1]] for k in (0, 1)]
    found = model.compile_logp(model["z"], sum=False)({"a": np.zeros(2)})[0]
    np.testing.assert_allclose(found, expected)
    draws = pm.draw(model["z"], 20, random_seed=0)
    assert draws.shape == (20, 2, 4)
    assert set(draws.ravel()) == {0, 1}


def test_values_and_random_parameters_out_of_range_have_no_density():
    ising = pml.Autologistic.dist(TRIANGLE, 0.0, 0.5)
    values = np.array([[0, 2, 0, 0], [0, -1, 0, 0], [0, 1, 0, 0]])
    assert np.isfinite(dense.value(pm.logp(ising, values))).tolist() == [False, False, True]
    with pm.Model() as model:
        pml.AutoPoisson("z", TRIANGLE, 0.0, pm.Flat("beta"), "pseudo", observed=[1, 0, 2, 0])
    logp = model.compile_logp(mode="FAST_COMPILE")
    assert logp({"beta": 0.1}) == -np.inf < logp({"beta": -0.1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observed": [0, 1, 2, 0]}, "outside the support: site 'b' holds 2"),
        ({"observed": [0, -1, 1, 1]}, "outside the support"),
        ({"observed": [0, 0.5, 1, 1]}, "outside the support"),
        ({"observed": [0, np.nan, 1, 1], "likelihood": "pseudo"}, "cannot fill in missing"),
        ({"observed": [np.nan] * 4}, "only missing values"),
        ({"observed": pt.as_tensor([0, np.nan, 1, 1])}, "tensor cannot have missing"),
        ({"beta": [0.1, 0.2], "by_axis": True}, "only on a pml.Grid of order 1"),
        ({"W": pml.Grid((2, 3)), "by_axis": True}, "one entry for each of the grid's 2 axes"),
        ({"W": pml.Grid((2, 3)), "beta": [0.1, 0.2], "observed": np.eye(2, 3)}, "pass by_axis"),
        ({"observed": np.ma.masked_equal([0, 9, 2, 1], 9)}, "site 'b' holds 2"),
        ({"observed": [0, 1, 1]}, r"shape \(3,\)"),
        ({"observed": pd.Series([0, 1, 1, 0], list("abcd"))}, "another order"),
        ({"observed": [0, 1, 1, 0], "beta": np.ones(4)}, "one value per field"),
        ({"dims": "sorted"}, "another order"),
        ({"likelihood": "pseudo"}, "needs observed data"),
        ({"likelihood": "full"}, "must be one of"),
        ({"alpha": np.zeros(3)}, "alpha has shape"),
        ({"alpha": np.nan}, "finite"),
        ({"n": 1.5}, "whole numbers"),
        ({"n": [1, 2]}, "n has shape"),
        ({"sweeps": 0}, "positive integer"),
        ({"W": pml.Grid((19, 40))}, "short side of 19"),
    ],
)
def test_autologistic_refusals(arguments, message):
    with pm.Model(coords={"sorted": list("abcd")}), pytest.raises(ValueError, match=message):
        pml.Autologistic("z", **{"W": TRIANGLE, "alpha": 0.0, "beta": 0.5} | arguments)


def test_autopoisson_refusals():
    with pm.Model():
        with pytest.raises(ValueError, match=r"needs beta <= 0, but got 0\.1"):
            pml.AutoPoisson("z", TRIANGLE, 0.0, 0.1)
        with pytest.raises(ValueError, match="its prior is positive"):
            pml.AutoPoisson("z", TRIANGLE, 0.0, pm.HalfNormal("beta"), "exchange")
        with pytest.raises(ValueError, match="outside the support"):
            pml.AutoPoisson("z", TRIANGLE, 0.0, -0.1, observed=[0, -1, 3, 1])
        with pytest.raises(ValueError, match="missing values"):
            pml.AutoPoisson("z", TRIANGLE, 0.0, -0.1, observed=[0, np.nan, 3, 1])
        with pytest.raises(ValueError, match="too wide"):
            pml.AutoPoisson("z", TRIANGLE, pm.Flat("a"), -0.1, observed=[0, 500, 3, 1])
