"""`predict` takes only the model that was fitted, and stays near its data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_lattice as pml
from pymc_lattice._compat import groups_of, inference_result
from tests.models.panel import TABLE, regression, result_of

FORMULA = "count ~ offset(log(E)) + scale(x) + rw1(year) + iid(zone)"


@pytest.fixture(scope="module")
def fit():
    model = regression(FORMULA, family="negative_binomial")
    return pml.sample(5, tune=5, chains=1, cores=1, model=model, random_seed=1, quiet=True), model


@pytest.fixture(params=["with a fingerprint", "without"])
def idata(request, fit):
    groups = groups_of(fit[0])
    if request.param == "without":
        groups["constant_data"] = groups["constant_data"].drop_dims("fingerprint_of")
    return inference_result(groups)


def test_a_model_built_again_from_the_same_rows_predicts_the_same(fit, idata, tmp_path):
    idata.to_netcdf(tmp_path / "fit.nc")
    TABLE[::-1].to_csv(tmp_path / "table.csv", float_format="%.9g")
    again = regression(FORMULA, pd.read_csv(tmp_path / "table.csv"), "negative_binomial")
    found = pml.models.predict(xr.open_datatree(tmp_path / "fit.nc"), again, TABLE)
    assert found.values == pytest.approx(pml.models.predict(*fit, TABLE).values)


@pytest.mark.parametrize(
    ("formula", "table", "family"),
    [
        (FORMULA, TABLE[:-3], "negative_binomial"),
        (FORMULA, TABLE.assign(E=2 * TABLE["E"]), "negative_binomial"),
        (FORMULA, TABLE, "poisson"),
        (FORMULA.replace(" + scale(x)", ""), TABLE, "negative_binomial"),
        (FORMULA.replace("offset(log(E)) + ", ""), TABLE, "negative_binomial"),
        (FORMULA.replace(" + rw1(year)", ""), TABLE, "negative_binomial"),
    ],
)
def test_another_model_is_refused(idata, formula, table, family):
    other = regression(formula, table, family)
    with pytest.raises(ValueError, match="not from this model"):
        pml.models.predict(idata, other, TABLE)
    with pytest.raises(ValueError, match="not from this model"):
        pml.plots.plot_term(idata, other, "iid_zone")


@pytest.mark.parametrize(
    ("formula", "table", "priors", "difference"),
    [
        (FORMULA, TABLE.assign(x=TABLE["x"] ** 2), {}, "column x"),
        (FORMULA, TABLE.assign(x=TABLE["x"] + 1), {}, "column x"),
        (FORMULA.replace("(year)", "(year, scaled=False)"), TABLE, {}, "scaling of rw1_year"),
        (FORMULA, TABLE, {"intercept": 0}, "fixed parameters"),
    ],
)
def test_a_fingerprint_shows_what_the_stored_data_do_not(fit, formula, table, priors, difference):
    other = regression(formula, table, "negative_binomial", priors=priors)
    with pytest.raises(ValueError, match=difference):
        pml.models.predict(fit[0], other, TABLE)


def curve(term, sigma, table=TABLE):
    model = regression(
        f"count ~ {term}",
        table,
        priors={"intercept": 0, "f_trend": 0} if "rw2" in term else {"intercept": 0},
    )
    x = np.linspace(0, 1, len(model.coords["x"])) ** 2
    return result_of(model, {"f": [x] * 500, "f_sigma": [sigma] * 500}), model


def test_a_curve_far_beyond_its_data_needs_to_be_told_how_to_go_on():
    fit, width = curve("rw2(x, knots=11, name='f')", 0.1), np.ptp(TABLE["x"])
    near, far = ({"x": [TABLE["x"].max() + share * width]} for share in (0.4, 2))
    options = {"kind": "linear", "random_seed": 1}
    assert pml.models.predict(*fit, near, **options).mean() == pytest.approx(1.76, abs=0.03)
    with pytest.raises(ValueError, match=r"run wild.*extend="):
        pml.models.predict(*fit, far, **options)
    assert pml.models.predict(*fit, far, extend="constant", **options).values == pytest.approx(1)
    assert pml.models.predict(*fit, far, extend="linear", **options).values == pytest.approx(4.8)
    assert pml.models.predict(*fit, far, extend="walk", **options).std() > 1


def test_rows_without_a_response_do_not_count_as_data():
    table = pd.concat([TABLE, TABLE[:1].assign(x=40, count=np.nan)])
    with pytest.raises(ValueError, match="run wild"):
        pml.models.predict(*curve("rw2(x, knots=30, name='f')", 0.1, table), {"x": [40]})


@pytest.mark.parametrize("kind", ["rw1", "rw2"])
def test_a_mean_that_a_few_draws_would_make_is_refused(kind):
    fit = curve(f"{kind}(x, knots=11, name='f')", 3)
    new = {"x": [TABLE["x"].max() + 0.4 * np.ptp(TABLE["x"])]}
    assert pml.models.predict(*fit, new, kind="linear", random_seed=1).std() > 2
    with pytest.raises(ValueError, match="mean would be absurd"):
        pml.models.predict(*fit, new, random_seed=1)


def test_extend_needs_a_walk():
    model = regression("count ~ 1")
    with pytest.raises(ValueError, match="no open walk"):
        pml.models.predict(result_of(model, {"intercept": [0]}), model, TABLE, extend="linear")
