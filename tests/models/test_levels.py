"""Levels and columns of every usual type, in the fit, in new rows and in a file."""

import io
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pymc_lattice as pml
from pymc_lattice.models.tables.columns import Columns, as_table
from tests.models.panel import design_of, regression, result_of

DAYS = pd.date_range("2020-01-01", periods=3, freq="MS")
TEXT_DAYS = ["2020-01-01", "2020-02-01", "2020-03-01"]
BINS = pd.cut([1, 4, 7], [0, 3, 6, 9])


def table_of(levels):
    return pd.DataFrame({"g": pd.concat([pd.Series(levels)] * 2, ignore_index=True)}).assign(
        y=lambda table: np.sin(table.index)
    )


def model_of(terms, levels):
    return regression(f"y ~ {terms}", table_of(levels), "normal")


def places(fitted, new):
    (term,), rows = design_of(model_of("iid(g)", fitted)).terms, pd.DataFrame({"g": new})
    return term.places(Columns(rows, rows.index), np.ones(len(rows), bool)).at[:, 0].tolist()


@pytest.mark.parametrize(
    "levels",
    [
        DAYS,
        DAYS + pd.to_timedelta([0, 1, 2], "h"),
        DAYS.tz_localize("Europe/Rome"),
        DAYS.date,
        DAYS.to_period("M"),
        pd.to_timedelta([1, 2, 3], "D"),
        BINS,
        BINS.astype(object),
        [Decimal("0.10"), Decimal("1.5"), Decimal(2)],
        [False, True],
        pd.array([False, True]),
        pd.array([1, 2, 3]),
        np.float32([0.1, 0.2, 0.3]),
        [(1, "a"), (1, "b"), (2, "a")],
        [1, 2, "3+"],
        [b"a", b"b"],
        [2**70, 2**70 + 1],
        pd.Categorical(["AS", "EU", "NA"]),
    ],
)
def test_levels_of_any_type_are_stored_and_predicted(levels, tmp_path):
    model, values = model_of("iid(g)", levels), np.arange(len(levels), dtype=float)
    draws = {"intercept": [0.0], "noise_sigma": [1.0], "iid_g_sigma": [1.0], "iid_g": [values]}
    idata = result_of(model, draws)
    idata.to_netcdf(str(tmp_path / "fit.nc"))
    with xr.open_dataset(tmp_path / "fit.nc", group="posterior") as stored:
        assert stored["g"].to_numpy().tolist() == list(model.coords["g"])
    found = pml.models.predict(idata, model, table_of(levels)[: len(levels)][::-1])
    assert_allclose(found[0, 0], values[::-1])
    assert len(model_of("0 + C(g)", levels).coords["covariate"]) == len(levels)


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (TEXT_DAYS, DAYS),
        (DAYS, TEXT_DAYS),
        (DAYS, DAYS.date),
        (DAYS.date, DAYS.as_unit("s")),
        (DAYS.tz_localize("UTC"), DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        (DAYS.to_period("M"), ["2020-01", "2020-02", "2020-03"]),
        (BINS, BINS.astype(str)),
        (BINS, pd.cut([1, 4, 7], [0.0, 3.0, 6.0, 9.0])),
        (["001", "002"], [1, 2]),
        ([False, True], [0, 1]),
        ([0, 1], [False, True]),
        ([False, True], ["False", "True"]),
        ([Decimal("0.10"), Decimal(2)], [0.1, 2]),
        (pd.Categorical(["EU", "NA"]), ["EU", "NA"]),
        (["None", "Some"], ["None"]),
    ],
)
def test_a_level_is_found_in_another_type(fitted, new):
    assert places(fitted, new) == list(range(len(new)))


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (["001", "002"], ["1"]),
        (["S01", "S02"], ["s1"]),
        (["north", "south"], ["North"]),
        (["St. Louis", "Doña Ana"], ["St Louis"]),
        (["St. Louis", "Doña Ana"], ["Dona_Ana"]),
        ([0.1, 0.3], [0.1 + 0.2]),
        ([0.1, 0.3], np.float32([0.1])),
        ([False, True], ["TRUE"]),
        (DAYS, ["01/02/2020"]),
        (DAYS, [20200101]),
        (["1 Jan 2020", "1 Feb 2020"], DAYS),
        (DAYS, DAYS.tz_localize("UTC")),
        (DAYS, DAYS.to_period("M")),
        (DAYS.to_period("M"), [date(2020, 1, 15)]),
        (BINS, pd.cut([1, 4], 2)),
        (BINS, [2.5]),
    ],
)
def test_a_near_match_is_not_taken_as_a_new_level(fitted, new):
    with pytest.raises(ValueError, match="may be another form of"):
        places(fitted, new)


@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (["A+", "B"], ["A-", "A", "B-"]),
        (["1-11", "<5"], ["11-1", ">5"]),
        (["1.5", "-1"], ["1.05", "1"]),
        ([581.29856, 2], [581.29858]),
        ([123456789, 2], [123456788, "new"]),
        (["9" * 20, "2"], ["9" * 19 + "8"]),
        (DAYS[:2], [DAYS[2], "2021-01-01", "new"]),
        (DAYS.to_period("M")[:2], [pd.Period("2021-01"), "2021-02"]),
        (BINS[:2], BINS[2:]),
    ],
)
def test_new_levels_stay_new(fitted, new):
    assert places(fitted, new) == list(range(2, 2 + len(new)))


def test_a_level_called_na_must_be_declared():
    declared = pd.Categorical(["EU", "NA"])
    assert model_of("g", declared).coords["covariate"] == ("g[T.NA]",)
    with pytest.raises(ValueError, match=r"no value.*astype\('category'\)"):
        model_of("iid(g)", ["EU", "NA"])
    with pytest.raises(ValueError, match="no value"):
        model_of("iid(g)", pd.Categorical(["EU", "nan"]))
    with pytest.raises(ValueError, match="may stand for a missing value"):
        regression("I(g == 'EU') ~ 1", table_of(declared), "bernoulli")
    model = regression("I(g == 'NA') ~ 1", table_of(declared), "bernoulli")
    assert model.rvs_to_values[model.observed_RVs[0]].data.tolist() == [0, 1, 0, 1]


def test_arrow_columns_are_read_as_others_are():
    pa = pytest.importorskip("pyarrow")
    text = "y,x,g,b\n1,0.125,u,True\n,2.125,v,False\n3,1.125,u,False\n4,7.125,v,True\n"
    plain, arrow = (pd.read_csv(io.StringIO(text), **x) for x in ({}, {"dtype_backend": "pyarrow"}))
    exact = [Decimal(x) for x in plain["x"].astype(str)]
    tables = [arrow, arrow.set_index("g"), plain.assign(x=exact)]
    tables.append(arrow.assign(x=pd.array(exact, pd.ArrowDtype(pa.decimal128(6, 3)))))
    for kind in pa.large_string(), pa.dictionary(pa.int8(), pa.string()):
        tables.append(arrow.astype({"g": pd.ArrowDtype(kind)}))
    for table in tables:
        covariates = design_of(regression("y ~ 0 + x + g", table, "normal")).covariates
        assert covariates.labels == ["x", "g[u]", "g[v]"]
        found = covariates.matrix(Columns(table, table.index), np.ones(4, bool))
        assert_allclose(found.T, [plain["x"], plain["g"] == "u", plain["g"] == "v"])
    assert_allclose(Columns(arrow, arrow.index).numbers("b", ""), plain["b"])


def test_a_dataset_has_a_row_for_each_cell():
    raster = xr.Dataset({"x": (("east", "north"), [[1, 2, 3], [4, 5, 6]])}, {"east": [10, 20]})
    table = as_table(raster)
    assert_allclose(Columns(table, table.index).numbers("east", ""), [10, 10, 10, 20, 20, 20])
    assert_allclose(table["x"], range(1, 7))
    with pytest.raises(ValueError, match=r"'y' do not have all the dimensions.*to_dataframe"):
        as_table(raster.assign(y=("east", [1, 2])))
