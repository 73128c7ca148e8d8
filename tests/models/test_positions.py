"""Walks and autoregressions over dates, periods and ordered categories equal those over numbers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_lattice as pml
from tests.models.panel import TABLE, last_draw, log_density, made_up_fit, regression

STEPS = np.array([0, 1, 2, 3, 5, 6, 7, 8] * 5)
MONTHS = pd.period_range("2019-11", periods=12, freq="M")
BANDS = ["0-4", "5-9", *(f"{k}-{k + 4}" for k in range(10, 55, 5)), "55+"]
DAYS = pd.date_range("2021-03-24", periods=12)
# The first twelve steps, in each form.
FORMS = {
    "months": MONTHS,
    "quarters": pd.period_range("2019Q4", periods=12, freq="Q"),
    "weeks": pd.period_range("2019-12-02", periods=12, freq="W"),
    "starts": MONTHS.start_time,
    "middles": MONTHS.start_time + pd.Timedelta(days=14, hours=12),
    "ends": MONTHS.end_time.normalize(),
    "years": pd.date_range("2001-07-01", periods=12, freq="YS-JUL"),
    "days": DAYS,
    "summer time": DAYS.tz_localize("Europe/London"),
    "hours": pd.date_range("2021-03-24 21:00", periods=12, freq="h"),
    "autumn": pd.date_range("2021-10-30 23:00", periods=12, freq="h", tz="Europe/London"),
    "dates": DAYS.date,
    "text": DAYS.strftime("%Y-%m-%d"),
    "months as text": MONTHS.astype(str),
    "categories of dates": pd.Categorical(DAYS),
    "bands": pd.Categorical(BANDS, BANDS, ordered=True),
    "bins": pd.cut(np.arange(12) ** 2, np.arange(13) ** 2, right=False),
}


def fit_of(term, column):
    model = regression(f"count ~ {term}", TABLE.assign(t=column))
    return made_up_fit(model), model


@pytest.mark.parametrize("term", ["ar1(t)", "iid(group):rw2(t)"])
@pytest.mark.parametrize("form", FORMS)
def test_the_same_density_and_forecast(form, term):
    (idata, model), (expected, plain) = fit_of(term, FORMS[form][STEPS]), fit_of(term, STEPS)
    at = {rv.name: last_draw(idata)[rv.name] for rv in model.free_RVs}
    assert log_density(model, at) == pytest.approx(log_density(plain, at))
    new, options = np.array([0, 4, 8, 11]), {"kind": "linear", "random_seed": 0}
    assert_allclose(
        pml.models.predict(idata, model, {"t": FORMS[form][new], "group": "u"}, **options),
        pml.models.predict(expected, plain, {"t": new, "group": "u"}, **options),
        rtol=1e-7,
    )


@pytest.mark.parametrize("form", ["starts", "middles", "ends", "years", "days", "hours", "bands"])
def test_labels_fill_the_gaps(form):
    assert list(fit_of("rw1(t)", FORMS[form][STEPS])[1].coords["t"]) == list(FORMS[form][:9])


def test_a_date_between_two_months_is_interpolated():
    idata, model = fit_of("rw1(t)", MONTHS.start_time[STEPS])
    new = {"t": ["2019-11-01", "2019-11-16", "2019-12-01"]}
    first, middle, last = pml.models.predict(idata, model, new, kind="linear").values.T
    assert_allclose(middle, (first + last) / 2)


def test_a_date_stands_for_the_period_that_holds_it():
    new = {"t": ["2019-11-01", "2019-11-30"]}
    assert_allclose(*pml.models.predict(*fit_of("ar1(t)", MONTHS[STEPS]), new).values.T)


@pytest.mark.parametrize(("dates", "cycle", "count"), [(MONTHS, "year", 12), (DAYS, "week", 7)])
def test_cycles_have_names(dates, cycle, count):
    assert len(fit_of(f"rw2(t, cyclic={cycle!r})", dates[STEPS])[1].coords["t"]) == count


@pytest.mark.parametrize(
    ("term", "column", "message"),
    [
        ("rw1(t)", np.array(BANDS)[STEPS], "ordered pd.Categorical"),
        ("rw1(t)", pd.Categorical(BANDS)[STEPS], "ordered pd.Categorical"),
        ("rw1(t)", DAYS.strftime("%d/%m/%Y")[STEPS], "pd.to_datetime"),
        ("rw1(t)", [*FORMS["text"][STEPS[1:]], "2021-02-30"], "not dates: '2021-02-30'"),
        ("rw1(t)", pd.Categorical(STEPS, ordered=True), "uneven numbers"),
        ("rw1(t, cyclic=52)", FORMS["weeks"][STEPS], "one of 'year', 'week'"),
        ("rw1(t, cyclic='week')", MONTHS[STEPS], "one of 'year', not"),
        ("ar1(t)", DAYS[0] + pd.to_timedelta(7 * STEPS + (STEPS == 2), "D"), "a step of 1"),
        ("rw1(t, knots=[0, 4, 8])", DAYS[STEPS], "knots as a count"),
    ],
)
def test_bad_input_is_refused(term, column, message):
    with pytest.raises(ValueError, match=message):
        fit_of(term, column)


def test_messages_show_dates_and_unknown_categories():
    with pytest.raises(ValueError, match="from 2019-11-01 to 2020-07-01, but a new row has 2030"):
        pml.models.predict(*fit_of("rw2(t)", MONTHS[STEPS]), {"t": ["2030-01"]})
    with pytest.raises(ValueError, match="categories without a place: '60-64'"):
        pml.models.predict(*fit_of("rw2(t)", FORMS["bands"][STEPS]), {"t": ["60-64"]})
