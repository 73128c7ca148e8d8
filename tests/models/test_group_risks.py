"""`relative_risks`, against the model's own variable and against tables worked by hand."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_lattice as pml
from pymc_lattice.diagnostics import area_table, hot_spots
from pymc_lattice.models import predict, relative_risks
from tests.models.panel import GRAPH, made_up_fit, regression

RNG, YEARS = np.random.default_rng(0), [2001, 2002, 2003, 2004]
PANEL = pd.MultiIndex.from_product(
    [GRAPH.ids, YEARS, ["young", "old"]], names=["zone", "year", "age"]
).to_frame(False)
PANEL = PANEL.assign(people=RNG.integers(50, 500, 80), y=RNG.poisson(4, 80), x=RNG.normal(size=80))
PANEL["region"] = np.where(GRAPH.index(PANEL["zone"]) < 4, "north", "south")
PANEL["income"] = RNG.normal(size=10)[GRAPH.index(PANEL["zone"])]
PANEL = PANEL.sample(frac=1, random_state=1)
MODEL = regression("y ~ offset(log(people)) + age + income + icar(zone) + rw1(year)", PANEL)
FIT = made_up_fit(MODEL)
STANDARD = pd.Series({"old": 30, "young": 70}).rename_axis("age")


def fitted(draw=(1, 2), table=PANEL):
    """One draw's fitted counts, and those that age alone would give."""
    counts = predict(FIT, MODEL, table).values[draw]
    young = FIT["posterior"]["beta"].sel(covariate="age[T.young]").values[draw]
    by_age = table["people"] * np.exp(young * (table["age"] == "young"))
    return table.assign(fitted=counts, expected=by_age * counts.sum() / by_age.sum())


def ratios(by, above="fitted", below="expected"):
    sums = fitted().groupby(by)[[above, below]].sum()
    return sums[above] / sums[below]


def assert_equals(found, expected):
    assert_allclose(found[1, 2].to_series().loc[expected.index], expected)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ offset(log(people)) + age + income + icar(zone) + rw1(year)", {}),
        ("y ~ offset(log(people)) + age * income + iid(region):rw2(year) + bym2(zone)", {}),
        ("y ~ offset(log(people)) + age + x + x:icar(zone)", {"adjust_for": ["age"]}),
        ("y ~ age + offset(x) + icar(zone)", {"family": "binomial", "trials": "people"}),
        ("y ~ age + icar(zone)", {"family": "zero_inflated_poisson", "reference": 2.0}),
        ("people ~ age + icar(zone)", {"family": "weibull"}),
    ],
)
def test_by_area_it_is_the_models_own(formula, options):
    model = regression(formula, PANEL.assign(y=PANEL["y"].mask(PANEL.index < 11)), **options)
    found = relative_risks(idata := made_up_fit(model), model)
    assert found.dims == ("chain", "draw", "zone") and found.get_index("zone").equals(GRAPH.ids)
    assert_allclose(found, idata["posterior"]["relative_risk"])


@pytest.mark.parametrize("likelihood", ["poisson", "binomial"])
def test_a_disease_maps_own_risks_and_rates(likelihood):
    options = {"population": "people", "covariates": "age", "likelihood": likelihood}
    model = pml.models.disease_map(PANEL, GRAPH, cases="y", ids="zone", **options)
    idata = made_up_fit(model)
    assert_allclose(relative_risks(idata, model, "area"), idata["posterior"]["relative_risk"])
    means = predict(idata, model, PANEL).values
    counts = means * PANEL["people"].values if likelihood == "binomial" else means
    rate = relative_risks(idata, model, by=[], per=1000)
    assert_allclose(rate, 1000 * counts.sum(axis=-1) / PANEL["people"].sum())


@pytest.mark.parametrize("by", [["zone", "year"], ["year"], ["year", "region"], ["region"]])
def test_groups_are_adjusted_for_age_and_show_the_trend(by):
    options = {} if "year" in by else {"adjust_for": "age"}  # and not for the years too
    assert_equals(relative_risks(FIT, MODEL, by, **options), ratios(by))


def test_each_disease_is_adjusted_for_its_own_effect_of_age():
    table = pd.concat(PANEL.assign(disease=name) for name in ("asthma", "stroke"))
    model = regression("y ~ offset(log(people)) + age * disease + icar(zone)", table)
    draws = (idata := made_up_fit(model))["posterior"]
    draws["icar_zone"].values[:] = 0
    assert_allclose(relative_risks(idata, model, ["zone", "disease"], within="disease"), 1)
    found = relative_risks(idata, model, ["region", "disease"])
    assert_allclose(found.sel(region="north"), found.sel(region="south"))
    assert abs(np.log(found)).max() > 0.2


def test_a_row_without_a_count_stays_in_its_groups_rate_and_one_without_people_voids_it():
    formula = "y ~ offset(log(people)) + age + icar(zone)"
    table = PANEL.assign(y=PANEL["y"].mask(PANEL.index < 3))
    table["people"] = PANEL["people"].mask(PANEL.index == 2)
    table.loc[1, "y"] = 3
    idata = made_up_fit(model := regression(formula, table))
    with pytest.warns(UserWarning, match="1 groups have a row without its population"):
        found = relative_risks(idata, model, ["zone", "year"], population="people")[:, :, 0]
    first = PANEL.loc[[0, 1]]
    assert_allclose(found[..., 0], predict(idata, model, first).sum("row") / first["people"].sum())
    assert found[..., 1].isnull().all() and found[..., 2:].notnull().all()


def test_few_regions_are_ranked_within_many_weeks():
    model = regression("y ~ icar(zone)", PANEL.assign(week=PANEL["year"] - 2000))
    risks = relative_risks(made_up_fit(model), model, ["week", "region"])
    assert area_table(risks)["rank_upper"].max() == 2


def test_longer_periods_show_the_trend_too():
    table = PANEL.assign(half=np.where(PANEL["year"] < 2004, "early", "late"))
    model = regression("y ~ offset(log(people)) + age + income + icar(zone) + rw1(year)", table)
    sums = fitted(table=table).groupby("half")[["fitted", "expected"]].sum()
    assert_equals(relative_risks(FIT, model, "half"), sums["fitted"] / sums["expected"])


def test_within_each_year():
    found = relative_risks(FIT, MODEL, ["zone", "year"], within="year")
    assert_equals(found, ratios(["zone", "year"]) / ratios("year"))


def test_regions_from_a_table_of_the_areas():
    areas = PANEL.drop_duplicates("zone").rename(columns={"region": "state"})[["zone", "state"]]
    areas.loc[99] = "no such area", "west"
    found = relative_risks(FIT, MODEL, ["state", "year"], areas=areas)
    assert_allclose(found, relative_risks(FIT, MODEL, ["region", "year"]))
    with pytest.raises(ValueError, match="no value of 'state'"):
        relative_risks(FIT, MODEL, "state", areas=areas[1:])


def test_crude_and_standardised_rates():
    options = {"by": ["zone", "year"], "per": 1e5, "population": "people"}
    crude = 1e5 * ratios(["zone", "year"], below="people")
    assert_equals(relative_risks(FIT, MODEL, **options), crude)
    by_age = ratios(["zone", "year", "age"], below="people").unstack("age")
    found = relative_risks(FIT, MODEL, standard=STANDARD, **options)
    assert found.name == "rate"
    assert_equals(found, 1e5 * (0.3 * by_age["old"] + 0.7 * by_age["young"]))


def test_a_stratum_without_people_has_its_rate_and_one_without_a_row_is_refused():
    is_empty = PANEL.index == 0
    table = PANEL.assign(people=PANEL["people"] * ~is_empty, y=PANEL["y"] * ~is_empty)
    table["E"] = table["people"] * np.where(table["age"] == "old", 0.03, 0.01)
    formula, options = "y ~ offset(log(E)) + icar(zone)", {"population": "people"}
    idata = made_up_fit(model := regression(formula, table))
    found = relative_risks(idata, model, ["zone", "year"], standard=STANDARD, **options)
    risks = np.exp(idata["posterior"]["intercept"] + idata["posterior"]["icar_zone"])
    assert_allclose(found.sel(year=2001), risks * (0.3 * 0.03 + 0.7 * 0.01))
    model = regression(formula, table[~is_empty])
    with pytest.raises(ValueError, match="no row in the stratum 'young'"):
        relative_risks(made_up_fit(model), model, ["zone", "year"], standard=STANDARD, **options)


def test_a_group_without_a_row_is_nan():
    model = regression("y ~ icar(zone) + rw1(year)", PANEL[PANEL.index > 1])
    found = relative_risks(made_up_fit(model), model, ["zone", "year"])
    assert np.flatnonzero(found.isnull().any(["chain", "draw"])).tolist() == [0]


def test_a_doubt_is_settled_without_fitting_again():
    table = PANEL.assign(E=PANEL["y"].mean() * 1.5)
    idata = made_up_fit(model := regression("y ~ offset(log(E)) + icar(zone)", table))
    with pytest.raises(ValueError, match="reference=1"):
        relative_risks(idata, model)
    assert_allclose(
        relative_risks(idata, model, reference=1), idata["posterior"]["risk_vs_expected"]
    )
    assert_allclose(
        relative_risks(idata, model, reference="mean"), idata["posterior"]["risk_vs_mean"]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "yaer"}, "Did you mean 'year'"),
        ({"by": ["year", "year"]}, "each column once"),
        ({"within": "year"}, "by needs that too"),
        ({"per": 1000}, "need population="),
        ({"per": 1000, "reference": 1}, "only one kind"),
        ({"population": "people", "standard": STANDARD[:1]}, "strata that the standard lacks"),
        ({"population": "people", "standard": {"old": 1}}, "named after the column"),
        ({"areas": PANEL}, "no further column"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        relative_risks(FIT, MODEL, **options)


@pytest.mark.parametrize("by", [["zone", "year"], ["year", "zone"], ["year", "region"]])
def test_each_year_has_its_own_ranks_and_hot_spots(by):
    risks = 1.0 * relative_risks(FIT, MODEL, by)
    table, hot = area_table(risks), hot_spots(risks, fdr=0.3)
    for year in YEARS:
        own = risks.sel(year=year)
        pd.testing.assert_frame_equal(table.xs(year, level="year"), area_table(own))
        pd.testing.assert_frame_equal(hot.xs(year, level="year"), hot_spots(own, fdr=0.3))
    assert area_table(risks, within=())["rank_upper"].max() > len(table) / 4


def test_counts_and_rates_have_no_threshold_of_their_own():
    rates = relative_risks(FIT, MODEL, per=1000, population="people")
    for draws in (
        rates,
        predict(FIT, MODEL, PANEL),
        xr.DataArray(np.log(rates / rates.mean())).rename("x"),
    ):
        assert "exceedance" not in area_table(draws)
        assert_allclose(
            area_table(draws, threshold=2)["exceedance"], (draws > 2).mean(["chain", "draw"])
        )
        with pytest.raises(ValueError, match="Pass threshold="):
            hot_spots(draws)
