"""The Cox model and survival curves, against SciPy and the hand-split Poisson model."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pymc_lattice as pml
from tests import dense
from tests.models.panel import (
    TABLE,
    last_draw,
    log_density,
    log_likelihood,
    made_up_fit,
    regression,
)

ROWS = TABLE.assign(time=TABLE["n"] / 10, start=0.2 + TABLE["dose"] / 5, lost=TABLE["group"] == "u")
TIME, START, X = (ROWS[name].to_numpy() for name in ("time", "start", "x"))
BREAKS, DIED = np.array([0.2, 1, 2, 2.4, TIME.max()]), ~ROWS["lost"].to_numpy()
FORMULA = "censored(time, right=lost, entry=start, breaks=[0, 1, 2, 2.4, 9]) ~ x"


def survival(at, eta, time):
    steps = np.r_[0, np.cumsum(np.diff(BREAKS) * np.exp(at["baseline"]))]
    return np.exp(-np.exp(eta) * np.interp(time, BREAKS, steps))


def test_it_is_the_poisson_model_of_split_times():
    priors = {"intercept": pm.Normal.dist(), "beta": 0.3, "baseline_sigma": 0.8}
    at = last_draw(made_up_fit(model := regression(FORMULA, ROWS, "cox", priors=priors)))
    expected = 0
    for low, high, level in zip(BREAKS, BREAKS[1:], at["baseline"], strict=False):
        exposure = np.minimum(TIME, high) - np.maximum(START, low)
        deaths, rate = (
            DIED & (low < TIME) & (high >= TIME),
            np.exp(at["intercept"] + 0.3 * X + level),
        )
        terms = stats.poisson.logpmf(deaths, exposure * rate) - deaths * np.log(
            abs(exposure) + 1e-99
        )
        expected += terms[exposure > 0].sum()
    assert log_likelihood(model, at) == pytest.approx(expected)
    walk = dense.scaled(dense.icar(np.eye(4, k=1) + np.eye(4, k=-1))) / 0.8**2
    prior = dense.logp(at["baseline"], walk) + stats.norm.logpdf(at["intercept"])
    point = {name: at[name] for name in ("intercept", "baseline")}
    assert log_density(model, point) == pytest.approx(expected + prior)


def test_curves_means_and_new_times():
    idata = made_up_fit(model := regression(FORMULA, ROWS, "cox"), 2)
    at, times = last_draw(idata), np.linspace(0.2, TIME.max(), 2001)
    expected = survival(at, (at["intercept"] + at["beta"] * X)[:, None], times)
    curves = pml.models.predict(idata, model, ROWS[["x"]], kind="survival", times=times)
    assert curves.dims == ("chain", "draw", "row", "time")
    assert_allclose(curves[-1, -1], expected)
    means = pml.models.predict(idata, model, ROWS)[-1, -1]
    assert_allclose(means, 0.2 + integrate.trapezoid(expected, times), rtol=1e-5)
    average = pml.models.aggregate(idata, model, ROWS, how="mean", kind="survival")
    assert_allclose(average[-1, -1], expected[:, ::40].mean(axis=0))
    many = ROWS.iloc[[0] * 4000]
    new = pml.models.predict(idata, model, many, kind="observation", random_seed=0).values[-1, -1]
    assert_allclose((new[:, None] >= times).mean(axis=0), expected[0], atol=0.03)
    assert new.max() <= TIME.max()


def test_replicates_start_at_entry_and_follow_the_distribution_function():
    priors = {"intercept": -0.5, "beta": 0.1, "baseline_sigma": 1}
    at = {"baseline": np.array([-1, 0.5, 0.8, -0.3])}
    times = pm.do(regression(FORMULA, ROWS, "cox", priors=priors), at)["time"]
    drawn, eta = pm.draw(times, 4000, random_seed=0, mode="FAST_COMPILE"), 0.1 * X - 0.5
    for time in 1.3, 2.2:
        expected = 1 - survival(at, eta, time) / survival(at, eta, START)
        expected[~DIED & (time >= TIME)] = 1
        assert_allclose(np.exp(dense.value(pm.logcdf(times, np.full(40, time)))), expected)
        assert_allclose((drawn <= time).mean(axis=0), expected, atol=0.03)


def test_by_default_the_intervals_share_the_events():
    table = {"time": np.arange(1.0, 301) ** 2, "lost": np.arange(300) % 2 == 0}
    model = regression("censored(time, right=lost) ~ 1", table, "cox")
    assert model.coords["interval"] == tuple(np.arange(0, 300, 20.0) ** 2)


def test_weibull_curves():
    idata = made_up_fit(model := regression("time ~ x", ROWS, "weibull"))
    at, times = last_draw(idata), [0, 0.5, 40]
    scale = np.exp(-(at["intercept"] + at["beta"] * X) / at["shape"])
    found = pml.models.predict(idata, model, ROWS, kind="survival", times=times)
    assert_allclose(found[-1, -1], stats.weibull_min(at["shape"], scale=scale[:, None]).sf(times))


@pytest.mark.parametrize(
    ("left", "family", "message"),
    [
        ("censored(time, entry=time)", "cox", "before the row's time"),
        ("censored(time, entry=-start)", "cox", "from 0 up"),
        ("censored(time, left=lost)", "cox", "only right="),
        ("censored(time, right=time > 0)", "cox", "Every time is censored"),
        ("censored(time, breaks=[365, 730])", "cox", "no break between 0 and 2.9"),
        ("censored(time, breaks=[2, 1])", "cox", "increasing times"),
        ("censored(time, breaks=1000000)", "cox", "from 2 to 200"),
        ("censored(time, entry=start)", "weibull", "entry= is for the cox family"),
    ],
)
def test_bad_input_is_refused(left, family, message):
    with pytest.raises(ValueError, match=message):
        regression(f"{left} ~ x", ROWS, family)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("cox", {"kind": "survival", "times": [1, 365]}, "known from 0 to 2.9"),
        ("weibull", {"kind": "survival", "times": [-1]}, "from 0 up"),
        ("weibull", {"times": [1]}, "kind='survival'"),
        ("gamma", {"kind": "survival"}, "for cox and weibull"),
    ],
)
def test_bad_questions_are_refused(family, options, message):
    model = regression("time ~ x", ROWS, family)
    with pytest.raises(ValueError, match=message):
        pml.models.predict(made_up_fit(model), model, ROWS, **options)
