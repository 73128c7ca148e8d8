"""When a high Pareto k counts as a problem, on a model whose refits are known exactly.

Waiting times are exponential, with a Gamma prior on the rate. The true k of one is its share of
the posterior's rate parameter.
"""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

from pymc_lattice._compat import IS_PYMC_6
from pymc_lattice.diagnostics import check_fit, loo
from pymc_lattice.diagnostics.checks.influence import judged, pareto_limit
from pymc_lattice.diagnostics.scores.leave_one_out import scored
from tests.results import result

pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")


def checked(share, n, n_draws=4000):
    """The report when the first of n times has this k, and the error of its leave-one-out."""
    y = np.r_[share, np.full(n - 1, (1 - share) / n)]
    with pm.Model() as model:
        pm.Exponential("y", pm.Gamma("rate", 1, 1 - y.sum()), observed=y)
    # Quantiles have the posterior's tail, without the luck of a seed.
    rates = stats.gamma.ppf((np.arange(n_draws) + 0.5) / n_draws, n + 1)
    idata = result(rate=np.random.default_rng(0).permutation(rates).reshape(4, -1))
    score, refit = loo(idata, model), stats.lomax.logpdf(share, n, scale=1 - share)
    error = (score.elpd_i if IS_PYMC_6 else score.loo_i).values[0] - refit
    return check_fit(idata, model=model), abs(error)


@pytest.mark.parametrize(("share", "n"), [(0.9, 3), (0.5, 30), (0.8, 30)])
def test_an_estimate_far_from_the_refit_is_a_problem(share, n):
    check, error = checked(share, n)
    finding = check.findings.loc["leave-one-out"]
    assert error > 0.5
    assert not finding["passed"]
    assert f"1 of {n} observations" in finding["found"]


@pytest.mark.parametrize("n_draws", [100, 500, 4000])
def test_the_limit_is_arvizs(n_draws):
    values = np.random.default_rng(0).normal(size=(2, n_draws // 2, 3))
    values = xr.DataArray(values, dims=("chain", "draw", "row"), name="y")
    assert pareto_limit(n_draws) == scored(values.isel(row=0).to_dataset(), values).good_k


@pytest.mark.parametrize("n_draws", [5, 30, 100, 500, 2000, 4000, 10**6])
def test_no_k_over_the_limit_passes_and_one_over_1_always_fails(n_draws):
    assert not judged(pareto_limit(n_draws) + 0.01, n_draws)
    assert judged(1.01, n_draws) is False
    assert judged(0.3, n_draws) is (True if n_draws >= 100 else None)


def test_with_few_draws_a_doubtful_k_is_undecided():
    check, _ = checked(0.62, 2, n_draws=200)
    assert "leave-one-out (undecided)" in str(check)
    assert "leave-one-out" not in check.problems
    assert checked(0.62, 2)[0].findings.loc["leave-one-out", "passed"]
