"""Ordered classes, against SciPy."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import pymc_lattice as pml
from tests import dense
from tests.models.panel import AREA, TABLE, last_draw, log_likelihood, made_up_fit, regression

NAMES = ["none", "mild", "unseen", "bad", "worst"]
CODES = np.array([0, 1, 3, 4])[np.digitize(TABLE["share"], [0.3, 0.5, 0.7])]
ROWS = TABLE.assign(grade=pd.Categorical.from_codes(CODES, NAMES, ordered=True), score=2 * CODES)
LAWS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}
NARROW = {"cutpoint_gaps": pm.LogNormal.dist(-0.5, 0.1)}


def chances(link, at):
    eta = at["beta"] * ROWS["x"].to_numpy() + at["icar_zone"][AREA]
    return np.diff(LAWS[link].cdf(np.r_[-np.inf, at["cutpoints"], np.inf] - eta[:, None]))


@pytest.mark.parametrize("link", LAWS)
def test_density_and_probabilities(link):
    model = regression("grade ~ x + icar(zone)", ROWS, "ordinal", link=link, priors=NARROW)
    expected = chances(link, at := last_draw(idata := made_up_fit(model)))
    assert log_likelihood(model, at) == pytest.approx(np.log(expected[range(40), CODES]).sum())
    found = pml.models.predict(idata, model, ROWS)
    assert found.dims == ("chain", "draw", "row", "category")
    assert found["category"].values.tolist() == NAMES
    assert_allclose(found[-1, -1], expected, atol=1e-12)
    people = pml.models.aggregate(idata, model, ROWS, by="year", weights="n")
    assert_allclose(people.sel(year=2002)[-1, -1], (ROWS["n"] * (ROWS["year"] == 2002)) @ expected)


@pytest.mark.parametrize("link", LAWS)
def test_draws_and_the_distribution_function(link):
    cutpoints, eta = np.array([-1, 0.2, 0.5]), 0.2 * ROWS["x"].to_numpy() - 0.5
    priors = {"cutpoints": cutpoints + 0.5, "beta": pm.Normal.dist(0.2, 1e-9)}
    model = regression("score ~ x", ROWS, "ordinal", link=link, priors=priors)
    expected = LAWS[link].cdf(cutpoints[:, None] - eta)
    idata = made_up_fit(model, 4000)
    idata["posterior"]["beta"][:] = 0.2
    new = pml.models.predict(idata, model, ROWS, kind="observation", random_seed=0).values
    assert_allclose([(new <= x).mean(axis=(0, 1)) for x in (0, 2, 6)], expected, atol=0.03)
    fixed = regression("score ~ x", ROWS, "ordinal", link=link, priors=priors | {"beta": 0.2})
    found = [dense.value(pm.logcdf(fixed["score"], np.full(40, k))) for k in range(-1, 4)]
    assert_allclose(np.exp(found), [0 * eta, *expected, eta**0], atol=1e-12)


def test_summaries_have_a_level_for_the_classes():
    idata = made_up_fit(model := regression("grade ~ x", ROWS, "ordinal"))
    new = ROWS[:3].assign(x=[1, np.nan, 2]).set_index("zone")
    with pytest.warns(UserWarning, match="1 of the 3 rows"):
        table, draws = (pml.models.predict(idata, model, new, summary=x) for x in (True, False))
    assert table.index.names == ["zone", "category"]
    assert_allclose(table["mean"], draws.mean(["chain", "draw"], skipna=False).values.ravel())
    raster = xr.Dataset({"x": (("a", "b"), [[1.0, 2.0]])})
    found = pml.models.predict(idata, model, raster, summary=True)["mean"]
    assert_allclose(found.sel(category="bad")[0], table["mean"].xs("bad", level=1).dropna())
    assert list(pml.models.summary(idata, model).index[:3]) == [
        *("beta[x]", "cutpoints[none|mild]", "cutpoints[mild|unseen]")
    ]


def test_a_row_without_a_class_is_left_out():
    model = regression(
        "grade ~ x", ROWS.assign(grade=ROWS["grade"].mask(ROWS.index < 3)), "ordinal"
    )
    assert model.rvs_to_values[model["grade"]].data.tolist() == CODES[3:].tolist()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("group ~ x", {}, "group are not ordered"),
        ("unordered ~ x", {}, "unordered are not ordered"),
        ("share ~ x", {}, "Give whole numbers"),
        ("I(x > 3) ~ E", {}, "use 'bernoulli'"),
        ("grade ~ 0 + x", {}, "place of an intercept"),
        ("censored(score, left=x > 3) ~ 1", {}, "no censored values"),
        ("grade ~ x", {"link": "log"}, "takes the link 'logit', 'probit'"),
        ("grade ~ x", {"priors": {"cutpoints": [0, 2, 1, 3]}}, "4 increasing numbers"),
        ("grade ~ x", {"priors": {"cutpoints": pm.Normal.dist()}}, "'first_cutpoint' and"),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        regression(
            formula, ROWS.assign(unordered=ROWS["grade"].cat.as_unordered()), "ordinal", **options
        )


def test_a_number_in_rows_without_weight_is_no_class():
    table = ROWS.assign(score=ROWS["score"].mask(ROWS.index < 3, 99), w=1 * (ROWS.index >= 3))
    assert regression("score ~ x", table, "ordinal", weights="w").coords["cutpoint"][-1] == "6|8"
