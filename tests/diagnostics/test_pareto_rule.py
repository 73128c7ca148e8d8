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
from pymc_lattice.diagnostics.findings import _could_be_chance
from pymc_lattice.diagnostics.leave_one_out.log_likelihood import scored
from tests.results import result

pytestmark = pytest.mark.filterwarnings("ignore:Estimated shape parameter")


def checked(share, n):
    """The finding when the first of n times has this k, and the error of its leave-one-out."""
    y = np.r_[share, np.full(n - 1, (1 - share) / n)]
    with pm.Model() as model:
        pm.Exponential("y", pm.Gamma("rate", 1, 1 - y.sum()), observed=y)
    # Quantiles have the posterior's tail, without the luck of a seed.
    rates = stats.gamma.ppf((np.arange(4000) + 0.5) / 4000, n + 1)
    idata = result(rate=np.random.default_rng(0).permutation(rates).reshape(4, -1))
    score, refit = loo(idata, model), stats.lomax.logpdf(share, n, scale=1 - share)
    error = (score.elpd_i if IS_PYMC_6 else score.loo_i).values[0] - refit
    return check_fit(idata, model=model).findings.loc["leave-one-out"], abs(error)


@pytest.mark.parametrize(("share", "n"), [(0.9, 3), (0.5, 30), (0.8, 30)])
def test_an_estimate_far_from_the_refit_is_a_problem(share, n):
    finding, error = checked(share, n)
    assert error > 0.5
    assert not finding["passed"]
    assert f"1 of {n} observations" in finding["found"]


def test_a_k_just_over_the_limit_is_named_but_is_no_problem():
    finding, error = checked(0.72, 2)
    assert error < 0.2
    assert finding["passed"]
    assert "1 of 2 observations" in finding["found"]
    assert "could be chance" in finding["found"]


@pytest.mark.parametrize("n_draws", [500, 4000])
def test_a_true_k_on_the_limit_raises_false_alarms_at_the_nominal_rate(n_draws):
    rates = np.random.default_rng(0).gamma(3, size=(2, n_draws // 2, 400))
    values = xr.DataArray(np.log(rates) - 0.7 * rates, dims=("chain", "draw", "fit"), name="y")
    k = scored(values.isel(fit=0).to_dataset(), values).pareto_k.values
    assert (k > 0.7).mean() > 0.4
    alarms = sum(not _could_be_chance(np.array([x]), n_draws, 100) for x in k)
    low, high = stats.binom.interval(0.99, len(k), 0.05)
    assert low <= alarms <= high


def test_many_a_little_over_the_limit_are_no_chance():
    assert _could_be_chance(np.full(2, 0.75), 4000, 100)
    assert not _could_be_chance(np.full(3, 0.75), 4000, 100)
    assert _could_be_chance(np.full(3, 0.75), 4000, 1000)
    assert not _could_be_chance(np.full(1, 0.75), 10**7, 100)
