"""`summary`, `aggregate`, and the forms that `predict` takes and gives, against sums by hand."""

import tracemalloc

import geopandas
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special

import pymc_lattice as pml
from pymc_lattice.models import aggregate, predict, summary
from pymc_lattice.models.tables.columns import as_table
from tests.models.panel import AREA, GRAPH, made_up_fit, regression
from tests.models.saved_cases import ROWS

MESH = pml.Mesh.from_points([[0, 0], [1, 0], [1, 1], [0, 1]], max_edge=0.3, margin=0.3)
SURVEY = regression(
    "count ~ x + matern(east, north) + iid(group)", ROWS, "binomial", trials="n", W=MESH
)
FIT = made_up_fit(SURVEY)
EAST, NORTH = np.linspace(0, 1, 5), np.linspace(0, 1, 4)
RASTER = xr.Dataset(
    {"x": (("north", "east"), np.arange(20.0).reshape(4, 5) / 5), "photo": ("band", [1, 2, 3])},
    {"east": EAST, "north": NORTH},
)


def prevalence(rows):
    """Without the groups' effects."""
    draws = {name: x.values for name, x in FIT["posterior"].data_vars.items()}
    field = MESH.project(draws["matern_east_north"], rows[["east", "north"]])
    return special.expit(draws["intercept"][..., None] + draws["beta"] * rows["x"].values + field)


def test_a_term_is_left_out_and_its_column_is_not_needed():
    found = predict(FIT, SURVEY, ROWS.drop(columns="group"), without="iid_group")
    assert_allclose(found, prevalence(ROWS))
    with pytest.raises(ValueError, match=r"without names 'x'.*'iid_group'"):
        predict(FIT, SURVEY, ROWS, without=["x"])


def test_a_product_is_left_out_with_its_margins_and_an_offset_too():
    model = regression("count ~ offset(log(E)) + icar(zone) + iid(group):rw2(year)")
    draws = (idata := made_up_fit(model))["posterior"]
    found = predict(idata, model, ROWS[["zone"]], without=["iid_group_rw2_year", "offset"])
    assert_allclose(found, np.exp(draws["intercept"] + draws["icar_zone"][..., AREA]))


@pytest.mark.parametrize("options", [{}, {"summary": True}, {"kind": "observation"}])
def test_rows_with_gaps_or_off_the_mesh_are_nan_and_counted(options):
    rows = ROWS[:6].astype({"group": object})
    rows.loc[0, "x"], rows.loc[2, "east"], rows.loc[3, "group"] = np.nan, 9.0, ""
    with pytest.warns(UserWarning, match="3 of the 6 rows, such as 0, 2, 3"):
        found = predict(FIT, SURVEY, rows, random_seed=1, **options)
    values = np.asarray(found).T if "summary" in options else found.values
    assert found.attrs["n_missing"] == 3 and np.isnan(values[..., [0, 2, 3]]).all()
    complete = predict(FIT, SURVEY, rows.loc[[1, 4, 5]], random_seed=1, **options)
    assert_allclose(values[..., [1, 4, 5]], complete.T if "summary" in options else complete)


def test_a_table_with_no_row_on_the_mesh_is_refused():
    with pytest.raises(pml.GraphError, match="outside the mesh"):
        predict(FIT, SURVEY, ROWS.assign(east=ROWS["east"] + 1000))


def test_a_dataset_gives_a_dataset():
    expected = prevalence(RASTER[["x"]].to_dataframe(["north", "east"]).reset_index())
    draws = predict(FIT, SURVEY, RASTER, without="iid_group")
    assert draws.dims == ("chain", "draw", "north", "east")
    assert_allclose(draws.values.reshape(expected.shape), expected)
    found = predict(FIT, SURVEY, RASTER, without="iid_group", summary=True, threshold=0.2)
    xr.testing.assert_allclose(found["mean"], draws.mean(["chain", "draw"]))
    xr.testing.assert_allclose(found["exceedance"], (draws > 0.2).mean(["chain", "draw"]))
    by_group = predict(FIT, SURVEY, RASTER.assign_coords(group=["u", "v"]))
    xr.testing.assert_allclose(
        by_group.sel(group="v"), predict(FIT, SURVEY, RASTER.assign_coords(group="v"))
    )
    with pytest.raises(ValueError, match="'east' has no coordinates"):
        predict(FIT, SURVEY, RASTER.drop_vars("east"), without="iid_group")


def test_a_geodataframe_gives_one_and_its_points_serve_as_coordinates():
    rows = ROWS.assign(east=5e5 + 1e4 * ROWS["east"], north=4e6 + 1e4 * ROWS["north"])
    points = geopandas.points_from_xy(rows["east"], rows["north"], crs=32617)
    survey = geopandas.GeoDataFrame(rows, geometry=points)
    model = regression("count ~ matern(east, north, max_edge=4000)", survey)
    idata, new = made_up_fit(model), survey[["geometry"]].to_crs(4326)[::-1]
    found = predict(idata, model, new, summary=True)
    assert isinstance(found, geopandas.GeoDataFrame) and found.crs == new.crs
    assert found.geometry.equals(new.geometry)
    assert_allclose(found["mean"], predict(idata, model, rows[::-1], summary=True)["mean"])


@pytest.mark.parametrize("how", ["sum", "mean"])
def test_aggregate_equals_the_sum_by_hand(how, monkeypatch):
    monkeypatch.setattr("pymc_lattice.models.questions.row_draws._VALUES_AT_ONCE", 40)
    options = {"by": ["year", "group"], "weights": "E", "how": how, "without": "iid_group"}
    rows = ROWS.query("not (year == 2002 and group == 'v')")
    found = aggregate(FIT, SURVEY, rows, **options)
    assert found.dims == ("chain", "draw", "year", "group")
    for (year, group), own in rows.groupby(["year", "group"]):
        weights = own["E"] / (own["E"].sum() if how == "mean" else 1)
        assert_allclose(found.sel(year=year, group=group), prevalence(own) @ weights.values)
    assert found.sel(year=2002, group="v").isnull().all()


def test_new_levels_share_their_draw_across_blocks(monkeypatch):
    monkeypatch.setattr("pymc_lattice.models.questions.row_draws._VALUES_AT_ONCE", 40)
    rows = ROWS.assign(group="new")
    expected = 4 * predict(FIT, SURVEY, rows, random_seed=1).sum("row")
    assert_allclose(aggregate(FIT, SURVEY, rows, weights=4, random_seed=1), expected)


def test_a_raster_is_added_up_unless_its_cells_are_in_doubt():
    raster, options = RASTER.drop_dims("band"), {"without": "iid_group"}
    expected = predict(FIT, SURVEY, RASTER, **options).sum(["north", "east"])
    assert_allclose(aggregate(FIT, SURVEY, raster, **options), expected)
    for other in RASTER, raster.assign_coords(group=["u", "v"]):
        with pytest.raises(ValueError, match="not clear what a cell is"):
            aggregate(FIT, SURVEY, other, **options)


def test_districts_are_ranked_within_each_week():
    rows = pd.concat(ROWS.assign(week=k, side=ROWS["east"] > 0.5) for k in range(4))
    table = pml.diagnostics.area_table(aggregate(FIT, SURVEY, rows, by=["week", "side"]))
    assert table["rank_upper"].max() == 2


def test_row_numbers_stay_ids_when_a_row_is_left_out():
    table = pd.DataFrame({"y": np.arange(10), "E": 4.5, "x": np.arange(10) % 3})
    graph = pml.Graph(GRAPH.adjacency)
    model = pml.models.disease_map(table, graph, cases="y", expected="E", covariates="x")
    with pytest.warns(UserWarning, match="1 of the 10"):
        found = predict(idata := made_up_fit(model), model, table.assign(x=table["x"][1:]))
    assert_allclose(found[..., 1:], predict(idata, model, table)[..., 1:])


def test_cells_off_the_mesh_do_not_hide_an_absurd_forecast():
    model = regression("count ~ rw1(year):matern(east, north)", ROWS, W=MESH)
    rows = pd.DataFrame({"east": np.r_[[9.0] * 300, 0.5, [9.0] * 300], "north": 0.5, "year": 2100})
    with pytest.raises(ValueError, match="absurd"):
        predict(made_up_fit(model, 20), model, rows, random_seed=1)


def test_a_total_with_a_missing_cell_is_nan_unless_it_has_no_weight():
    rows = ROWS.assign(x=ROWS["x"].mask(ROWS.index == 0), w=1.0 * (ROWS.index > 0))
    with pytest.warns(UserWarning, match=r"1 of the 40 rows.*weight 0"):
        found = aggregate(FIT, SURVEY, rows, by="year")
    assert found["year"][found.isnull()[0, 0]].values.tolist() == [ROWS["year"][0]]
    expected = aggregate(FIT, SURVEY, ROWS[1:], by="year")
    xr.testing.assert_allclose(aggregate(FIT, SURVEY, rows, by="year", weights="w"), expected)
    with pytest.warns(UserWarning, match="is NaN"):
        assert aggregate(FIT, SURVEY, ROWS.assign(w=rows["x"] ** 2), weights="w").isnull().all()
    with pytest.warns(UserWarning, match="1 rows have no value of 'year'"):
        found = aggregate(FIT, SURVEY, ROWS.assign(year=ROWS["year"][1:]), by="year")
    assert_allclose(found, expected)
    with pytest.raises(ValueError, match="negative weights"):
        aggregate(FIT, SURVEY, ROWS.assign(w=-9999), weights="w")


def test_memory_does_not_grow_with_draws_times_cells():
    rng, n = np.random.default_rng(0), 50_000
    cells = pd.DataFrame(rng.random((n, 3)), columns=["east", "north", "x"]).assign(group="u")
    idata = FIT.isel(draw=np.arange(500) % 3)
    aggregate(idata, SURVEY, cells[:9])
    tracemalloc.start()
    aggregate(idata, SURVEY, cells)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 1000 * n / 4


def test_summary_has_each_parameter_once_and_ratios_for_plain_coefficients():
    formula = "count ~ offset(log(E)) + x + se + group + poly(n, 2) + bym2(zone)"
    priors = {"beta[se]": 0.1, "bym2_zone_tau": pm.Gamma.dist(2, 1), "bym2_zone_rho": 0.5}
    model = regression(formula, family="negative_binomial", priors=priors)
    table = summary(idata := made_up_fit(model, 40), model, prob=0.9)
    plain = ["beta[x]", "beta[group[T.v]]", "beta[group[T.w]]"]
    basis = ["beta[poly(n, 2)[1]]", "beta[poly(n, 2)[2]]"]
    assert list(table.index) == ["intercept", *plain, *basis, "bym2_zone_sigma", "concentration"]
    assert list(table["ratio"].dropna().index) == plain
    x = idata["posterior"]["beta"].sel(covariate="x").values
    ends = np.quantile(x, [0.05, 0.95])
    expected = [x.mean(), x.std(ddof=1), *ends, np.exp(np.median(x)), *np.exp(ends)]
    assert_allclose(table.loc["beta[x]"][:7], expected)
    sigma = idata["posterior"]["bym2_zone_tau"] ** -0.5
    assert table.loc["bym2_zone_sigma", "mean"] == pytest.approx(float(sigma.mean()))


def test_levels_without_an_intercept_and_normal_models_have_no_ratios():
    model = regression("count ~ 0 + group + x")
    assert list(summary(made_up_fit(model), model)["ratio"].dropna().index) == ["beta[x]"]
    model = regression("share ~ x", family="normal")
    assert "ratio" not in summary(made_up_fit(model), model)


def test_a_dataset_is_read_with_its_nodata_and_scale():
    stored = xr.DataArray([[[10, -9999], [30, 45]]], dims=("band", "a", "b"))
    coded = xr.Dataset({"x": stored.assign_attrs(_FillValue=-9999, scale_factor=0.1)})
    clean = xr.Dataset({"x": stored.where(stored > 0) * 0.1})
    pd.testing.assert_frame_equal(as_table(coded), as_table(clean))
    model = regression("count ~ x + icar(zone)", trust="counts")
    idata = pml.approximate(20, model=model, random_seed=1, quiet=True)
    found, expected = (
        pml.models.predict(idata, model, x, without=["icar_zone"]) for x in (coded, clean)
    )
    assert found.isnull().sum() == 20
    xr.testing.assert_equal(found, expected)
