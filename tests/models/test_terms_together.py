"""Products are completed, and formulas that the data cannot support are refused."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_lattice as pml
from tests import dense
from tests.models.panel import TABLE, design_of, log_density, regression, result_of, walk


def added(formula):
    return [x.name for x in design_of(regression(f"count ~ {formula}")).terms if x.implied_by]


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("iid(group):rw2(year, name='f')", ["f_level", "f_trend"]),
        ("iid(group) * rw2(year)", ["iid_group_rw2_year_trend"]),
        ("group + iid(group):rw1(year, name='f')", []),
        ("group * year + iid(group):rw2(year, name='f')", []),
        ("center(year) * iid(group) + iid(group):rw2(year, name='f')", []),
        ("iid(group):rw2(year, name='f', cyclic=7)", ["f_level"]),
        ("iid(group):rw2(year, name='f', trend=False)", ["f_level"]),
        ("iid(group):rw2(year, name='f', margins=False)", []),
        ("ar1(year):icar(zone, name='f')", ["f_level"]),
        ("year + ar1(year):icar(zone, name='f')", []),
        ("ar1(year):leroux(zone)", []),
        ("rw1(year):icar(zone, name='f')", ["f_level_zone", "f_level_year"]),
        ("rw1(year) + bym2(zone) + rw1(year):icar(zone)", []),
        ("x:iid(group):rw1(year, name='f') + iid(group)", ["f_level"]),
    ],
)
def test_a_product_gets_only_what_the_formula_lacks(formula, names):
    assert added(formula) == names


@pytest.mark.parametrize(
    ("term", "shape"),
    [("iid(a):rw2(b)", (4, 5)), ("rw1(a):rw2(b)", (4, 5)), ("rw2(a):rw2(b)", (4, 5))],
)
def test_a_completed_product_can_take_any_values_in_exactly_one_way(term, shape):
    table = pd.DataFrame(np.argwhere(np.ones(shape)), columns=["a", "b"]).assign(y=range(20))
    model = regression(f"y ~ {term}", table, "normal")
    ranks = [getattr(getattr(rv.owner.op, "precision", None), "rank", 0) for rv in model.free_RVs]
    n_lines = sum(rv.name.endswith("_trend") and rv.ndim == 0 for rv in model.free_RVs)
    # Independent levels overlap with the intercept.
    assert sum(ranks) + n_lines + ("iid" not in term) == 20


def test_each_groups_curve_has_a_level_and_a_line_in_the_density_and_in_a_forecast():
    model = regression("count ~ iid(group):rw2(year, name='f')", priors={"intercept": 1})
    Q = np.kron(np.eye(3), dense.scaled(walk(np.arange(5), 2)))
    bends = (0.1 * dense.covariance(Q) @ np.random.default_rng(0).normal(size=15)).reshape(3, 5)
    level, trend = np.array([0.3, -0.2, 0.1]), np.array([0.8, 0, -0.5])
    group, line = TABLE["group"].map("uvw".index).to_numpy(int), (TABLE["year"] - 2003) / 4
    eta = 1 + bends[group, TABLE["year"] - 2001] + level[group] + trend[group] * line
    values = {"f": bends, "f_level": level, "f_trend": trend}
    values |= {"f_sigma": 0.7, "f_level_sigma": 0.5, "f_trend_sigma": 0.9}
    expected = stats.poisson.logpmf(TABLE["count"], np.exp(eta)).sum()
    expected += dense.logp(bends.ravel(), Q / 0.49) + stats.halfnorm.logpdf([0.7, 0.5]).sum()
    expected += stats.norm.logpdf(level, 0, 0.5).sum() + stats.norm.logpdf(trend, 0, 0.9).sum()
    expected += stats.halfnorm.logpdf(0.9, 0, 1 / np.std(line))
    assert log_density(model, values) == pytest.approx(expected)
    idata = result_of(model, {name: [x, x] for name, x in values.items()})
    curves = [line.get_ydata() for line in pml.plots.plot_term(idata, model, "f").lines[:3]]
    assert curves == pytest.approx(bends + level[:, None] + np.outer(trend, np.arange(-2, 3) / 4))
    new, end = {"group": list("uvw"), "year": 2008}, 1 + bends[:, -1] + level + trend / 2
    for extend, steps in ("constant", 0), ("linear", 3):
        found = pml.models.predict(idata, model, new, kind="linear", extend=extend)[0, 0]
        assert found.values == pytest.approx(end + steps * (np.diff(bends)[:, -1] + trend / 4))


def test_a_stored_fit_without_margins_predicts_without_them():
    model = regression("count ~ iid(group):rw2(year, name='f')", priors={"intercept": 0})
    f = np.arange(15.0).reshape(3, 5)
    idata, new = result_of(model, {"f": [f], "f_sigma": [1]}), {"group": ["v"], "year": [2002]}
    assert pml.models.predict(idata, model, new, kind="linear").item() == f[1, 1]


def test_a_slope_is_measured_from_its_origin():
    model = regression("count ~ year:iid(group, origin=2003, name='f')", priors={"intercept": 0})
    idata = result_of(model, {"f": [[0.1, 0.2, 0.3]], "f_sigma": [1.0]})
    found = pml.models.predict(idata, model, {"group": ["u", "w"], "year": 2005}, kind="linear")
    assert found.values[0, 0] == pytest.approx([0.2, 0.6])


def cohorts(formula):
    table = pd.DataFrame(np.argwhere(np.ones((6, 5))), columns=["age", "period"])
    table = table.assign(cohort=1950 + 5 * (table["period"] - table["age"]), y=range(30))
    return regression(f"y ~ {formula}", table)


@pytest.mark.parametrize(
    "formula",
    [
        "rw2(age) + rw2(period) + rw2(cohort)",
        "rw1(age) + rw1(period) + rw1(cohort)",
        "C(age) + rw2(period) + rw1(cohort)",
        "cohort + rw2(age) + rw2(period)",
    ],
)
def test_age_period_and_cohort_cannot_each_have_a_line(formula):
    with pytest.raises(ValueError, match="trend=False"):
        cohorts(formula)


def test_cohorts_in_bands_are_no_better():
    table = pd.DataFrame(np.argwhere(np.ones((60, 15))), columns=["age", "period"]).assign(y=3)
    with pytest.raises(ValueError, match="trend=False"):
        regression("y ~ rw2(age) + rw2(period) + rw2((period - age) // 5)", table)


@pytest.mark.parametrize(
    ("third", "n_lines"),
    [
        ("rw2(cohort, trend=False)", 2),
        ("rw2(cohort, trend=True)", 3),
        ("iid(cohort)", 2),
        ("rw1(age)", 2),
    ],
)
def test_a_cohort_without_a_line_is_taken(third, n_lines):
    model = cohorts(f"rw2(age) + rw2(period) + {third}")
    assert sum(rv.name.endswith("_trend") for rv in model.free_RVs) == n_lines


def in_time(term, values):
    return regression(f"y ~ {term}", {"t": values, "y": np.arange(len(values))}, "normal")


MONTHS = pd.period_range("2020-01", periods=24, freq="M")


@pytest.mark.parametrize(
    "term", ["rw1(t)", "ar1(t)", "rw2(scale(t))", "t", "bs(t, df=4)", "I(t - t.min())"]
)
@pytest.mark.parametrize(
    ("codes", "unit"),
    [
        (100 * MONTHS.year + MONTHS.month, "month"),
        (100 * (MONTHS.year - 2000) + MONTHS.month, "month"),
        (MONTHS.year + MONTHS.month / 100, "month"),
        (10 * MONTHS.year + MONTHS.quarter, "quarter"),
        (MONTHS.year + MONTHS.quarter / 10, "quarter"),
        (10 * (MONTHS.year - 2000) + MONTHS.quarter, "quarter"),
        (100 * (2000 + 5 * (MONTHS.year - 2020)) + MONTHS.month, "month"),
        (
            pd.date_range("2020-01-20", periods=30, freq="h").strftime("%Y%m%d%H").astype(int),
            "date",
        ),
        ([202150, 202151, 202152, 202201, 202202, 202203], "week"),
        (pd.date_range("2020-01-20", periods=30).strftime("%Y%m%d").astype(int), "date"),
        (pd.date_range("2020-12-20", periods=30).strftime("%Y%j").astype(int), "day"),
    ],
)
def test_period_codes_are_not_distances(term, codes, unit):
    with pytest.raises(ValueError, match=f"codes for a year and a {unit}"):
        in_time(term, list(codes))


@pytest.mark.parametrize(
    "values",
    [
        [2001, 2002, 2003, 2005, 2011, 2012],
        [1998, 1999, 2001, 2004],
        [202001, 202101, 202301, 202401],
        2020 + np.r_[0:6, 7:12] / 4,
        2020 + np.r_[0:6, 7:24] / 10,
        18300 + np.array([0, 7, 21, 28, 42]),
        [2019.25, 2019.5, 2020.25, 2020.5],
        [1, 2, 3, 11, 12, 13, 21],
    ],
)
def test_times_with_gaps_are_not_taken_for_codes(values):
    labels = np.array(in_time("ar1(t)", values).coords["t"])
    assert np.isin(np.round(values, 6), labels.round(6)).all()


def test_other_codes_and_their_numbering():
    with pytest.raises(ValueError, match="a month and a year"):
        in_time("rw1(t)", list(10_000 * MONTHS.month + MONTHS.year))
    with pytest.raises(ValueError, match="two years"):
        in_time("rw1(t)", [199798, 199899, 199900, 200001])
    codes = list(100 * MONTHS.year + MONTHS.month)
    assert dense.value(in_time("ar1(12 * (t // 100) + t % 100, name='f')", codes)["f"].shape) == [
        24
    ]
    assert len(in_time("C(t // 100) + iid(t)", codes).coords["t"]) == 24


def test_the_codes_of_one_year_cannot_be_carried_into_the_next():
    model = in_time("rw1(t)", range(202001, 202013))
    idata = result_of(
        model, {"intercept": [0], "noise_sigma": [1], "rw1_t_sigma": [1], "rw1_t": [[0] * 12]}
    )
    with pytest.raises(ValueError, match="codes for a year and a month"):
        pml.models.predict(idata, model, {"t": [202101]})


def test_a_product_of_too_many_values():
    table = {"a": range(3000), "b": range(3000), "y": np.arange(3000) % 7}
    with pytest.raises(ValueError, match=r"9,000,000 values.*up to 5,000,000"):
        regression("y ~ iid(a):iid(b)", table)


COUNTIES = pd.DataFrame(pml.datasets.nc_sids().data)[["SID74", "BIR74"]]
COUNTIES = COUNTIES.assign(size=np.log(COUNTIES["BIR74"]), log_E=COUNTIES["BIR74"] / 500)


@pytest.mark.parametrize("offset", ["log_E", "BIR74 / 1000", "I(BIR74 / 1000)", "BIR74"])
def test_an_offset_that_the_counts_show_to_lack_its_log(offset):
    with pytest.raises(ValueError, match=r"write offset\(log"):
        regression(f"SID74 ~ offset({offset})", COUNTIES)


def test_a_log_is_taken_where_the_smallest_strata_have_the_most_cases():
    rng, age = np.random.default_rng(0), np.tile(np.arange(0, 90, 10), 30)
    n = 1000 * rng.lognormal(0, 0.1, len(age)) * np.exp(-0.02 * age)
    table = {"y": rng.poisson(n * np.exp(0.08 * age - 7)), "age": age, "size": np.log(n)}
    assert regression("y ~ offset(size) + age", table)["exposure"].get_value() == pytest.approx(n)


def test_a_column_named_as_a_log_is_taken_though_the_exposure_matters_little():
    rng = np.random.default_rng(0)
    log_n = rng.uniform(3, 10, 20_000)
    table = {"y": rng.poisson(np.exp(0.59 * log_n - 5)), "log_n": log_n}
    model = regression("y ~ offset(log_n)", table)
    assert model["exposure"].get_value() == pytest.approx(np.exp(log_n))


@pytest.mark.parametrize("offset", ["size", "I(size)", "np.log(BIR74)", "size + 0"])
def test_a_log_is_taken_under_any_name(offset):
    model = regression(f"SID74 ~ offset({offset})", COUNTIES)
    assert model["exposure"].get_value() == pytest.approx(COUNTIES["BIR74"])
