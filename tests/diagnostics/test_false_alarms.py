"""How often `check_fit` objects to a model that is right, and to one that is wrong."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_lattice as pml
from pymc_lattice.diagnostics import check_fit, loo
from tests import dense
from tests.diagnostics.families import FAMILIES, POISSON, counts
from tests.results import elpd

GRAPH = pml.datasets.nc_sids().graph
N = GRAPH.n_nodes
Q = (0.9 * dense.laplacian(GRAPH.adjacency.toarray()) + 0.1 * np.eye(N)) / 0.6**2
X = np.random.default_rng(0).multivariate_normal(np.zeros(N), np.linalg.inv(Q))
TREND = np.linalg.eigh(Q)[1][:, 1] * np.sqrt(N)  # from one end of the map to the other
UNLIKE = ["censored Poisson", "censored Weibull", "zero-inflated", "beta-binomial", "Student t"]
RESIDUAL_CHECKS, NOMINAL, N_DATA_SETS = ["residual pattern", "residual spread"], 0.05, 30

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the oracles take logs of 0


def fitted(observe, y, seed, has_field=True, draws=250):
    with pm.Model() as model:
        x = pml.Leroux("x", GRAPH, 0.9, sigma=pm.HalfNormal("sigma")) if has_field else np.zeros(N)
        observe(pm.Normal("level") + x, observed=y)
    return pml.sample(draws, tune=250, chains=2, model=model, random_seed=seed, quiet=True), model


def checked(observe, y, seed, has_field=True):
    idata, model = fitted(observe, y, seed, has_field)
    return check_fit(idata, GRAPH, model, random_seed=seed)


def simulated_from_a_fit(family):
    rng = np.random.default_rng(1)
    posterior = fitted(family.observe, family.draw(X, rng), 0)[0]["posterior"]
    truths = rng.choice((posterior["level"] + posterior["x"]).values.reshape(-1, N), N_DATA_SETS)
    return [family.draw(eta, rng) for eta in truths]


@cache
def alarms(name, n_data_sets):
    """Which checks fail, for each data set that is simulated from a fit and then fitted itself."""
    family = FAMILIES[name]
    data_sets = simulated_from_a_fit(family)[:n_data_sets]
    checks = [checked(family.observe, y, k) for k, y in enumerate(data_sets)]
    # Zeros are checked only in the data sets that have some.
    return ~pd.DataFrame([check.findings["passed"] for check in checks]).fillna(True).astype(bool)


@pytest.mark.parametrize(
    ("name", "n"),
    [pytest.param(UNLIKE[0], 10, marks=pytest.mark.slow)]
    + [pytest.param(name, N_DATA_SETS, marks=pytest.mark.long) for name in UNLIKE],
)
def test_no_family_raises_more_false_alarms_than_it_should(name, n):
    counted = alarms(name, n).sum()
    print(f"{name}, of {n}: {counted.to_dict()}")
    assert counted[RESIDUAL_CHECKS].sum() <= stats.binom.ppf(0.99, n, NOMINAL)
    assert counted[["leave-one-out", "modes"]].max() <= stats.binom.ppf(0.99, n, NOMINAL)
    assert counted["divergences"] == 0


@pytest.mark.long
def test_pareto_k_seldom_objects_at_the_default_number_of_draws():
    """Of the families above, this one has the highest values of k."""
    family, count = FAMILIES["zero-inflated"], 0
    for k, y in enumerate(simulated_from_a_fit(family)):
        idata, model = fitted(family.observe, y, k, draws=1000)
        count += "leave-one-out" in check_fit(idata, model=model).problems
    print(f"{count} of {N_DATA_SETS}")
    assert count <= stats.binom.ppf(0.99, N_DATA_SETS, NOMINAL)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=pytest.mark.slow if x == UNLIKE[0] else pytest.mark.long)
        for x in UNLIKE
    ],
)
def test_a_missing_trend_is_noticed(name):
    family = FAMILIES[name]
    check = checked(family.observe, family.draw(TREND, np.random.default_rng(2)), 0, False)
    assert "residual pattern" in check.problems
    assert "Add a spatial effect" in str(check)


@pytest.mark.long
def test_smoothed_counts_are_noticed_in_spite_of_a_field():
    check = checked(POISSON.observe, counts(TREND).round().astype(int), 0)
    assert "vary less than" in check.findings.loc["residual spread", "advice"]


@pytest.mark.long
def test_a_field_can_hide_extra_zeros_but_not_from_a_comparison():
    family = FAMILIES["zero-inflated"]
    y = family.draw(X + 1, np.random.default_rng(3))
    right, wrong = (elpd(loo(*fitted(f.observe, y, 0))) for f in (family, POISSON))
    print(f"elpd {right:.1f} against {wrong:.1f}")
    assert right > wrong + 10


@pytest.mark.long
def test_a_censoring_of_nothing_changes_no_verdict():
    def wrapped(eta, observed):
        pm.Censored("y", pm.Poisson.dist(counts(eta)), None, 1000, observed=observed)

    y = POISSON.draw(X, np.random.default_rng(4))
    fits = [fitted(observe, y, 0, draws=1000) for observe in (POISSON.observe, wrapped)]
    plain, censored = (check_fit(idata, GRAPH, model, random_seed=0) for idata, model in fits)
    of_the_fit = [*RESIDUAL_CHECKS, "leave-one-out"]
    assert plain.findings.loc[of_the_fit, "passed"].tolist() == [True] * 3
    assert censored.findings.loc[of_the_fit, "passed"].tolist() == [True] * 3
    same_draws = check_fit(fits[0][0], GRAPH, fits[1][1], random_seed=0)
    np.testing.assert_allclose(
        same_draws.residuals["observed"], plain.residuals["observed"], atol=1e-6
    )
