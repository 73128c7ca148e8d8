"""`relative_risk` has one meaning, which is that of a map made from expected counts."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_lattice as pml
from pymc_lattice._compat import substituted
from tests import dense
from tests.models.panel import AREA, GRAPH, TABLE, regression, result_of

BY_AREA, U = np.eye(10)[AREA], np.linspace(-0.5, 0.5, 10)
X, E = TABLE["x"].to_numpy(), TABLE["E"].to_numpy()


def value(model, name, **given):
    given = {model[key]: pt.as_tensor(np.asarray(x, float)) for key, x in given.items()}
    return dense.value(substituted(model[name], given))


def strata():
    """Areas that differ much in their share of old people, and in income."""
    table = pd.MultiIndex.from_product([GRAPH.ids, [30, 75]], names=["zone", "years"])
    table, old = table.to_frame(False), np.repeat(np.linspace(0.1, 0.7, 10), 2)
    table["age"] = np.where(table["years"] > 50, "old", "young")
    table["n"] = np.round(50_000 * np.where(table["age"] == "old", old, 1 - old))
    table["income"] = np.repeat(100 + np.random.default_rng(0).normal(size=10), 2)
    return table.assign(y=np.round(table["n"] * np.where(table["age"] == "old", 0.01, 0.001)))


STRATA = strata()
IS_OLD, ZONE = (STRATA["age"] == "old").to_numpy(), GRAPH.index(STRATA["zone"])


def observed_over_expected(rate):
    """By indirect standardisation of the counts that these rates give."""
    table = STRATA.assign(y=STRATA["n"] * rate)
    totals = table.groupby("age")[["y", "n"]].transform("sum")
    return np.bincount(ZONE, table["y"]) / np.bincount(ZONE, table["n"] * totals["y"] / totals["n"])


@pytest.mark.parametrize(
    ("term", "given"),
    [
        ("age", {"beta": [-2.0]}),
        ("years", {"beta": [2 / 45]}),
        ("iid(age)", {"iid_age": [1.0, -1.0]}),
        ("rw1(years)", {"rw1_years": [-1.0, 1.0]}),
    ],
)
def test_age_is_standardised_away_however_it_is_written(term, given):
    model = regression(f"y ~ offset(log(n)) + {term} + iid(zone)", STRATA, priors={"intercept": -5})
    assert value(model, "relative_risk", iid_zone=0 * U, **given) == pytest.approx(1)
    rate = np.exp(2 * IS_OLD + U[ZONE])
    found = value(model, "relative_risk", iid_zone=U, **given)
    cases = np.bincount(ZONE, STRATA["n"] * rate)
    assert found == pytest.approx(np.exp(U) * (cases / np.exp(U)).sum() / cases.sum())
    # The two agree where the strata's own rates are not confounded with the areas' effects.
    u = abs(U)
    expected = observed_over_expected(np.exp(2 * IS_OLD + u[ZONE]))
    assert value(model, "relative_risk", iid_zone=u, **given) == pytest.approx(expected, rel=1e-3)


def test_a_covariate_of_areas_stays_in_the_map_beside_its_interaction_with_age():
    model = regression("y ~ offset(log(n)) + age * income + iid(zone)", STRATA)
    assert model.coords["covariate"] == ("age[T.young]", "income", "age[T.young]:income")
    income = STRATA["income"].to_numpy() - 100
    given = {"beta": [-2 - 10, 0.2, 0.1], "intercept": -25, "iid_zone": 0 * U}
    rate = np.exp(0.2 * income + ~IS_OLD * (-2 + 0.1 * income))
    found = value(model, "relative_risk", **given)
    assert found == pytest.approx(observed_over_expected(rate), rel=0.02)
    assert np.ptp(found) > 0.4


@pytest.mark.parametrize("likelihood", ["poisson", "binomial"])
def test_a_disease_map_of_strata(likelihood):
    options = {"cases": "y", "population": "n", "ids": "zone", "likelihood": likelihood}
    overall = STRATA["y"].sum() / STRATA["n"].sum()
    link = np.log if likelihood == "poisson" else special.logit
    given = {"effect": 0 * U, "beta": [link(0.001) - link(0.01)]}
    given["intercept"] = link(0.01) - link(overall)
    model = pml.models.disease_map(STRATA, GRAPH, covariates="age", **options)
    assert value(model, "relative_risk", **given) == pytest.approx(1, rel=1e-3)
    crude = pml.models.disease_map(STRATA, GRAPH, covariates="age", adjust_for=(), **options)
    rates = np.bincount(ZONE, STRATA["y"]) / np.bincount(ZONE, STRATA["n"])
    assert value(crude, "relative_risk", **given) == pytest.approx(rates / overall, rel=2e-3)


@pytest.mark.parametrize(
    ("term", "given"),
    [("drifting", {"beta": [0.3]}), ("iid(village)", {"iid_village": np.arange(19) / 20})],
)
def test_what_belongs_to_an_area_stays_in_the_map(term, given):
    table = STRATA.assign(drifting=STRATA["income"] + 0.05 * IS_OLD, village=np.r_[0:19, 0])
    model = regression(f"y ~ offset(log(n)) + {term} + iid(zone)", table, priors={"intercept": -5})
    means, risks = (value(model, x, iid_zone=U, **given) for x in ("area_mean", "relative_risk"))
    assert risks == pytest.approx(means / np.average(means, weights=np.bincount(ZONE, table["n"])))


def test_a_covariate_that_may_be_of_either_kind_leaves_the_choice_to_the_user():
    table = STRATA.assign(x=STRATA["income"] - 100 + 0.8 * IS_OLD)
    formula, given = "y ~ offset(log(n)) + x + iid(zone)", {"beta": [0.3], "iid_zone": 0 * U}
    model = regression(formula, table, priors={"intercept": -5})
    risks = {x: value(model, x, **given) for x in ("risk_adjusted", "risk_unadjusted")}
    rates = np.bincount(ZONE, table["n"] * np.exp(0.3 * table["x"])) / 50_000
    assert risks["risk_adjusted"] == pytest.approx(1)
    assert risks["risk_unadjusted"] == pytest.approx(rates / rates.mean())
    with pytest.raises(ValueError, match="adjust_for="):
        pml.diagnostics.area_table(result_of(model, {x: [risks[x]] for x in risks}))


def test_adjusting_for_one_covariate_leaves_the_effects_of_others():
    table = STRATA.assign(x=STRATA["income"] - 100 + 0.1 * IS_OLD, z=U[ZONE] + 0.3 * IS_OLD)
    formula, given = "y ~ offset(log(n)) + x + z + iid(zone)", {"beta": [0.3, 0], "iid_zone": 0 * U}
    found = [
        value(
            regression(formula, table, priors={"intercept": -5}, adjust_for=x),
            "relative_risk",
            **given,
        )
        for x in ("z", ())
    ]
    assert found[0] == pytest.approx(found[1])


@pytest.mark.parametrize(
    "term", ["iid(region):rw1(years, name='f')", "iid(zone):iid(age, name='f')"]
)
def test_age_is_standardised_away_when_it_is_only_in_a_product(term):
    table = STRATA.assign(region=ZONE % 2)
    formula = f"y ~ offset(log(n)) + iid(region) + {term}"
    model = regression(formula, table, W={"zone": GRAPH}, priors={"intercept": -5})
    f = np.broadcast_to([-1.0, 1.0], dense.value(model["f"].shape))
    assert value(model, "relative_risk", f=f, iid_region=[0, 0]) == pytest.approx(1)


def test_an_offset_on_the_logit_scale_is_standardised_away_too():
    table = STRATA[IS_OLD].assign(known=U)
    options = {"trials": "n", "priors": {"intercept": -4}}
    model = regression("y ~ offset(known) + iid(zone)", table, "binomial", **options)
    assert value(model, "relative_risk", iid_zone=0 * U) == pytest.approx(1)


def test_a_covariate_of_areas_can_be_adjusted_for():
    formula, options = "y ~ offset(log(n)) + age + income + iid(zone)", {"intercept": -30}
    model = regression(formula, STRATA, priors=options, adjust_for=["age", "income"])
    assert value(model, "relative_risk", beta=[-2, 0.3], iid_zone=0 * U) == pytest.approx(1)


def with_offset(name, factor, **options):
    sizes = E * TABLE["count"].sum() / E.sum() * factor
    formula = f"count ~ offset(log({name})) + iid(zone)"
    return regression(formula, TABLE.assign(**{name: sizes}), priors={"intercept": 0.2}, **options)


RELATIVE_TO_MEAN = np.exp(U) / np.average(np.exp(U), weights=E @ BY_AREA)


@pytest.mark.parametrize(
    ("name", "factor"), [("expected", 1), ("births", 1), ("births", 500), ("exp_deaths", 0.4)]
)
def test_the_offsets_name_and_unit_do_not_change_the_risk(name, factor):
    found = value(with_offset(name, factor), "relative_risk", iid_zone=U)
    assert found == pytest.approx(RELATIVE_TO_MEAN)


@pytest.mark.parametrize(("name", "factor"), [("expected", 0.4), ("E", 1.2), ("births", 0.6)])
def test_expected_counts_that_miss_the_total_leave_the_choice_to_the_user(name, factor):
    model = with_offset(name, factor)
    risks = {x: value(model, x, iid_zone=U) for x in ("risk_vs_expected", "risk_vs_mean")}
    assert risks["risk_vs_expected"] == pytest.approx(np.exp(0.2 + U))
    assert risks["risk_vs_mean"] == pytest.approx(RELATIVE_TO_MEAN)
    idata = result_of(model, {x: [risk] * 4 for x, risk in (risks | {"area_mean": U}).items()})
    with pytest.raises(ValueError, match=r"reference=1.*reference='mean'"):
        pml.diagnostics.hot_spots(idata)
    assert pml.diagnostics.hot_spots(idata, "risk_vs_expected")["selected"].sum() == 7
    for reference, same in (1, "risk_vs_expected"), ("mean", "risk_vs_mean"):
        chosen = with_offset(name, factor, reference=reference)
        assert value(chosen, "relative_risk", iid_zone=U) == pytest.approx(risks[same])


def test_an_area_has_the_weighted_mean_of_its_fitted_rows():
    table = pd.concat([TABLE, TABLE.assign(count=np.nan, x=9)])
    formula, v = "count ~ offset(log(E)) + x + iid(zone) + iid(group)", np.array([0.1, 0.5, -0.3])
    priors = {"intercept": 0.1, "beta": 0.2}
    model = regression(formula, table, priors=priors, reference=0.002, adjust_for=())
    rate = np.exp(0.1 + 0.2 * X + U[AREA] + v[TABLE["group"].map("uvw".index).to_numpy(int)])
    expected = (E * rate) @ BY_AREA / (E @ BY_AREA)
    assert value(model, "area_mean", iid_zone=U, iid_group=v) == pytest.approx(expected)
    assert value(model, "relative_risk", iid_zone=U, iid_group=v) == pytest.approx(expected / 0.002)


def test_an_area_without_covariates_takes_those_of_each_other_area_equally_often():
    table, options = STRATA[ZONE != 3], {"cases": "y", "population": "n", "ids": "zone"}
    model = pml.models.disease_map(table, GRAPH, covariates=["age", "income"], **options)
    given = {"effect": U, "beta": [-2, 0.3], "intercept": -30}
    for k, z in enumerate(stats.norm.ppf((np.arange(9) + 0.5) / 9)):
        risk, donor = value(model, "relative_risk", unknown_covariates=[z], **given), k + (k >= 3)
        assert risk[3] == pytest.approx(risk[donor] * np.exp(U[3] - U[donor]))


@pytest.mark.parametrize("order", [1, -1])
def test_an_area_without_rows_has_its_own_part_of_a_product(order):
    term = ":".join(["rw1(year, name='f', margins=False)", "leroux(zone)"][::order])
    model = regression(f"x ~ {term}", TABLE[AREA != 3], "normal", priors={"intercept": 2})
    f = np.random.default_rng(0).normal(size=(5, 10))
    found = value(model, "area_mean", f=f if order == 1 else f.T, unknown_covariates=[0.3])
    assert found == pytest.approx(2 + f[[0, 1, 2, 4]].mean(axis=0))
