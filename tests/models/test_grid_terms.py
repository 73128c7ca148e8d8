"""The formula terms on a grid: their densities, their cells, and what is asked of their fits."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import pymc_lattice as pml
from tests import dense
from tests.models.panel import GRAPH, ar1, log_density, made_up_fit, result_of

SHAPE, YEARS = (4, 5), [2001, 2002, 2003]
NORTH, EAST = 52.35 - 0.1 * np.arange(4), 1000 + 30 * np.arange(5)


def plots():
    """Shuffled, with several rows to a cell, and none in one cell or in a whole column."""
    rng = np.random.default_rng(0)
    table = pd.MultiIndex.from_product([YEARS, *map(range, SHAPE)]).to_frame(False)
    table = table.set_axis(["year", "i", "j"], axis=1).query("j != 3 and (i != 1 or j != 1)")
    table = table.iloc[rng.permutation(len(table))].reset_index(drop=True)
    return table.assign(
        count=rng.poisson(3, len(table)),
        other=rng.poisson(3, len(table)),
        dose=rng.normal(size=len(table)),
        zone=rng.choice(GRAPH.ids[:6], len(table)),
        north=NORTH[::-1][table["i"]],
        east=EAST[table["j"]],
    )


TABLE = plots()
YEAR, CELL = TABLE["year"] - 2001, np.ravel_multi_index((TABLE["i"], TABLE["j"]), SHAPE)
LINES = np.meshgrid(*(np.linspace(-0.5, 0.5, n) for n in SHAPE), indexing="ij")
FIXED = {"intercept": 1.0, "f_sigma": 0.7}


def regression(terms, table=TABLE, **options):
    return pml.models.regression(f"count ~ {terms}", table, family="poisson", **options)


def precision(kind, ratio, *, scaled=True):
    """From the differences of each unit image."""

    def gram(*axes):
        rows = np.eye(20).reshape(20, *SHAPE)
        for axis in axes:
            rows = np.diff(rows, axis=1 + axis)
        return rows.reshape(20, -1) @ rows.reshape(20, -1).T

    def at(r):
        if kind == "icar":
            return r**0.5 * gram(0) + r**-0.5 * gram(1)
        return r * gram(0, 0) + 2 * gram(0, 1) + gram(1, 1) / r

    return at(ratio) * (stats.gmean(dense.covariance(at(1)).diagonal()) if scaled else 1)


def within(Q):
    """A field that keeps to the constraints."""
    return Q @ dense.covariance(Q) @ np.sin(np.arange(len(Q))) / 4


def likelihood(eta):
    return stats.poisson(np.exp(1 + eta)).logpmf(TABLE["count"]).sum()


@pytest.mark.parametrize("columns", ["i, j", "north, east", "i + 1, east / 7"])
@pytest.mark.parametrize("scaled", [True, False])
def test_icar_density(columns, scaled):
    model = regression(f"icar({columns}, scaled={scaled}, name='f')", priors=FIXED)
    x = within(Q := precision("icar", 2.5, scaled=scaled) / 0.49)
    expected = dense.logp(x, Q) + stats.lognorm(2).logpdf(2.5) + likelihood(x[CELL])
    values = {"f": x.reshape(SHAPE), "f_weight_ratio": 2.5}
    assert log_density(model, values) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("terms", "slopes"),
    [
        ("rw2(i, j, name='f')", {"i": 0.3, "j": -0.8}),
        ("i + rw2(i, j, name='f')", {"j": -0.8}),
        ("i + j + rw2(i, j, name='f')", {}),
        ("rw2(i, j, name='f', trend=False)", {}),
    ],
)
def test_a_thin_plate_has_the_slopes_that_the_formula_lacks(terms, slopes):
    priors = FIXED | {"f_weight_ratio": 0.4} | ({"beta": 0} if "+" in terms else {})
    x = within(Q := precision("rw2", 0.4) / 0.49)
    plane = slopes.get("i", 0) * LINES[0] + slopes.get("j", 0) * LINES[1]
    expected = dense.logp(x, Q) + likelihood((x + plane.ravel())[CELL])
    expected += stats.norm(0, 10).logpdf(list(slopes.values())).sum()
    values = {f"f_trend_{axis}": slope for axis, slope in slopes.items()}
    values["f_nonlinear" if slopes else "f"] = x.reshape(SHAPE)
    assert log_density(regression(terms, priors=priors), values) == pytest.approx(expected)


@pytest.mark.parametrize("kind", ["icar", "rw2"])
@pytest.mark.parametrize("is_grid_first", [False, True])
def test_product_density(kind, is_grid_first):
    order = slice(None, None, -1 if is_grid_first else 1)
    term = ":".join(["ar1(year)", f"{kind}(i, j, name='f', margins=False)"][order])
    model = regression(term, priors=FIXED | {"f_weight_ratio_i_j": 3, "f_rho_year": 0.4})
    x = within(Q := np.kron(ar1(3, 0.4), precision(kind, 3)) / 0.49)
    expected, field = dense.logp(x, Q) + likelihood(x[20 * YEAR + CELL]), x.reshape(3, *SHAPE)
    field = np.moveaxis(field, 0, -1) if is_grid_first else field
    assert log_density(model, {"f": field}) == pytest.approx(expected)


@pytest.mark.parametrize(
    "term",
    ["iid(year):icar(i, j)", "iid(year):rw2(i, j)", "rw2(year):rw2(i, j)", "rw2(i, j):rw1(year)"],
)
def test_a_completed_product_can_take_any_values(term):
    cube = pd.DataFrame(np.argwhere(np.ones((3, *SHAPE))), columns=["year", "i", "j"])
    model = regression(term, cube.assign(count=2))
    eta = pml.models.predict(made_up_fit(model, 70), model, cube, kind="linear")
    assert np.linalg.matrix_rank(eta.to_numpy().reshape(70, 60), 1e-9) == 60


def test_results_have_the_coordinates_of_the_raster():
    north = (45.00417 - np.arange(40) / 120).astype(np.float32)
    east = (3e5 + 926.625 * np.arange(30)).round()
    counts = np.random.default_rng(0).poisson(3, (40, 30))
    raster = xr.Dataset({"count": (("y", "x"), counts)}, {"y": north, "x": east})
    model = regression("icar(y, x)", raster.to_dataframe())
    assert model.named_vars_to_dims["icar_y_x"] == ("y", "x")
    idata = made_up_fit(model, 2)
    eta = pml.models.predict(idata, model, raster, kind="linear")
    own = idata["posterior"]["intercept"] + idata["posterior"]["icar_y_x"]
    assert eta.sizes == own.sizes
    assert own.sel(y=north.astype(float), x=east).to_numpy() == pytest.approx(eta.to_numpy())


def test_coordinates_that_differ_by_rounding_share_a_cell():
    table = TABLE.assign(north=np.where(YEAR == 0, 0.1 * TABLE["i"], TABLE["i"] / 10))
    assert table["north"].nunique() == 5
    assert regression("icar(north, east)", table)["icar_north_east"].type.shape == SHAPE


def fitted():
    model = regression("icar(north, east, name='f')", priors=FIXED | {"f_weight_ratio": 2})
    x = np.random.default_rng(0).normal(size=(7, *SHAPE))
    return model, result_of(model, {"f": x}), x


def test_prediction_at_every_cell_and_off_the_grid():
    (model, idata, x), raster = fitted(), xr.Dataset(coords={"north": NORTH, "east": EAST})
    expected = np.exp(1 + x[:, ::-1])
    assert pml.models.predict(idata, model, raster).to_numpy()[0] == pytest.approx(expected)
    totals = pml.models.aggregate(idata, model, raster, by="east")
    assert totals.to_numpy()[0] == pytest.approx(expected.sum(axis=1))
    # One cell past the end of a row must not pass for the start of the next.
    rows = pd.DataFrame({"north": NORTH[1], "east": [1000, 1150, 970, 1e30]})
    with pytest.warns(UserWarning, match="3 of the 4 rows"):
        found = pml.models.predict(idata, model, rows).to_numpy()[0]
    assert found[:, 0] == pytest.approx(expected[:, 1, 0]) and np.isnan(found[:, 1:]).all()
    with pytest.raises(ValueError, match=r"No new row lies on the grid.*from 1000 to 1120"):
        pml.models.predict(idata, model, rows[1:])
    with pytest.raises(ValueError, match="1000, 1030 and so on, so there is none at 1015"):
        pml.models.predict(idata, model, rows.assign(east=1015))


def test_rows_without_a_response_widen_the_grid():
    further = pd.DataFrame({"i": [6, np.nan], "j": [0, 9]})
    assert regression("icar(i, j)", pd.concat([TABLE, further]))["icar_i_j"].type.shape == (7, 5)


@pytest.mark.parametrize("kind", ["icar", "rw2"])
def test_a_forecast_has_the_innovations_of_the_field(kind):
    priors = FIXED | {"f_weight_ratio_i_j": 4, "f_rho_year": 0.6}
    model = regression(f"ar1(year):{kind}(i, j, name='f', margins=False)", priors=priors)
    idata, rows = result_of(model, {"f": np.ones((1500, 3, *SHAPE))}), TABLE[:9].assign(year=2004)
    eta = pml.models.predict(idata, model, rows, kind="linear", random_seed=0).to_numpy()[0]
    expected = 0.64 * 0.49 * dense.covariance(precision(kind, 4))[np.ix_(CELL[:9], CELL[:9])]
    assert eta.mean(axis=0) == pytest.approx(1.6, abs=0.08)
    assert np.cov(eta.T) == pytest.approx(expected, abs=0.12 * expected.max())


def test_a_copy_covers_the_cells_of_both_tables():
    formulas = ["count ~ rw2(i, j)", "other ~ copy('rw2_i_j')"]
    tables = [TABLE, TABLE.assign(i=TABLE["i"] + 2)]
    model = pml.models.regression(formulas, tables, family="poisson")
    draws = (idata := made_up_fit(model))["posterior"]
    assert draws["rw2_i_j"].shape[2:] == (6, 5)
    eta = pml.models.predict(idata, model, {"i": [5], "j": [3]}, outcome="other", kind="linear")
    expected = draws["copy_rw2_i_j_loading"] * draws["rw2_i_j"].sel(i=5, j=3)
    assert eta[..., 0].to_numpy() == pytest.approx((draws["other_intercept"] + expected).to_numpy())
    with pytest.raises(ValueError, match="has j as a covariate too"):
        pml.models.regression([f"{formulas[0]} + j", formulas[1]], TABLE, family="poisson")


@pytest.mark.parametrize(
    "terms",
    [
        "rw2(north, east)",
        "dose * icar(i, j)",
        "iid(year):rw2(i, j)",
        "C(year) + icar(i, j):correlated(year)",
    ],
)
def test_saving_and_summing_up(terms, tmp_path):
    idata = made_up_fit(model := regression(terms), 8)
    pml.save(tmp_path / "fit.nc", idata, model)
    xr.testing.assert_allclose(
        pml.models.predict(*pml.load(tmp_path / "fit.nc"), TABLE),
        pml.models.predict(idata, model, TABLE),
    )
    assert pml.models.summary(idata, model).index.str.contains("weight_ratio").any()


@pytest.mark.parametrize("product", ["icar(i, j):iid(zone)", "icar(i, j):ar1(year)"])
def test_beside_a_map(product):
    """The model's own risks, in tensors, and those computed from its draws."""
    model = regression(f"icar(zone) + {product}", W={"zone": GRAPH})
    idata = made_up_fit(model)
    found = pml.models.relative_risks(idata, model, by="zone")
    own = idata["posterior"]["relative_risk"].sel(area=GRAPH.ids[:6])
    assert found.sel(zone=GRAPH.ids[:6]).to_numpy() == pytest.approx(own.to_numpy())


def test_another_grid_is_another_model():
    idata = made_up_fit(regression("icar(i, j, name='f')"))
    for terms in "icar(j, i, name='f')", "icar(i, j, name='f', scaled=False)":
        with pytest.raises(ValueError, match="not from this model"):
            pml.models.predict(idata, regression(terms), TABLE)


@pytest.mark.parametrize(
    ("columns", "across", "up"),
    [("north, east", "east", "north"), ("east, north", "east", "north"), ("i, j", "j", "i")],
)
def test_pictures_put_each_cell_in_its_place(columns, across, up):
    model = regression(f"icar({columns}, name='f')", priors={"intercept": 0})
    mean = (idata := made_up_fit(model))["posterior"]["f"].mean(["chain", "draw"])
    raster = xr.Dataset(coords=mean.coords)
    term = pml.plots.plot_term(idata, model, "f")
    assert (term.get_xlabel(), term.get_ylabel()) == (across, up)
    for ax in term, pml.plots.plot_prediction(idata, model, raster, kind="linear"):
        corners = np.asarray((cells := ax.collections[0]).get_coordinates())
        x, y = np.moveaxis(corners[:-1, :-1] + corners[1:, 1:], -1, 0) / 2
        expected = mean.sel({across: x[0], up: y[:, 0]}, method="nearest").transpose(up, across)
        assert np.asarray(cells.get_array()) == pytest.approx(expected.to_numpy())
        assert ax.yaxis_inverted() == (up == "i")
    plt.close("all")


@pytest.mark.parametrize(
    ("up", "values", "aspect"),
    [
        ("lat", NORTH, 1.6316),
        ("Latitude", -NORTH, 1.6316),
        ("lat", 1e3 + NORTH, 1),
        ("y", NORTH, 1),
    ],
)
def test_a_picture_in_degrees_keeps_its_shape(up, values, aspect):
    table = TABLE.assign(**{up: values[TABLE["i"]], "along": 0.1 * TABLE["j"]})
    for columns in f"{up}, along", f"along, {up}":
        model = regression(f"icar({columns}, name='f')", table)
        ax = pml.plots.plot_term(made_up_fit(model), model, "f")
        assert ax.get_ylabel() == up and not ax.yaxis_inverted()
        assert ax.get_aspect() == pytest.approx(aspect, abs=1e-3)
    plt.close("all")


@pytest.mark.parametrize(("system", "aspect"), [("GEOGCRS[]", 1.6316), ("PROJCRS[]", 1)])
def test_pictures_of_a_raster_follow_its_reference_system(system, aspect):
    coords = {"y": NORTH, "x": 0.1 * np.arange(5), "crs": ((), 0, {"crs_wkt": system})}
    raster = xr.Dataset({"count": (("y", "x"), np.arange(20).reshape(SHAPE) % 7)}, coords)
    idata = made_up_fit(model := regression("icar(y, x, name='f')", raster))
    plots = pml.plots.plot_term(idata, model, "f"), pml.plots.plot_prediction(idata, model, raster)
    assert [ax.get_aspect() for ax in plots] == pytest.approx([aspect] * 2, abs=1e-3)
    plt.close("all")


def test_a_picture_of_a_product_has_its_levels_and_planes():
    idata = made_up_fit(model := regression("iid(year):rw2(i, j)", priors={"intercept": 0}))
    raster = xr.Dataset(coords={"year": YEARS, "i": range(4), "j": range(5)})
    eta = pml.models.predict(idata, model, raster, kind="linear").mean(["chain", "draw"])
    images = [
        x.collections[0].get_array() for x in pml.plots.plot_term(idata, model, "iid_year_rw2_i_j")
    ]
    assert np.array(images) == pytest.approx(eta.transpose("year", "i", "j").to_numpy())
    plt.close("all")


POINTS = np.random.default_rng(0).random((2, len(TABLE)))


@pytest.mark.parametrize(
    ("terms", "changes", "message"),
    [
        ("icar(i, j)", {"i": POINTS[0], "j": POINTS[1]}, "evenly spaced.*matern"),
        ("rw2(i, j)", {"i": (1e6 * POINTS[0]).round(), "j": (1e6 * POINTS[1]).round()}, "matern"),
        ("icar(i, j)", {"i": TABLE["i"].replace(0, -9999)}, "-9999 to 3.*only 15 of them"),
        ("icar(i, j)", {"i": np.where(TABLE["i"], TABLE["i"], 3.4e38)}, "matern"),
        ("icar(i, j)", {"i": 2}, "two or more values of i"),
        ("icar(i, j)", {"i": TABLE["i"].mask(TABLE.index == 7)}, "7"),
        ("rw2(i, j)", {"i": TABLE["i"] % 2}, "three or more cells"),
        ("icar(i, i)", {}, "one column twice"),
        ("iid(i):icar(i, j)", {}, "one column twice"),
        ("icar(i, zone)", {}, "numbers of the grid's rows"),
        ("icar(i, jay)", {}, "no column 'jay'"),
        ("rw2(i, 5)", {}, "options by name"),
        ("icar(i, j, year)", {}, "or the two of a grid"),
        ("rw1(i, j)", {}, "needs one column"),
        ("rw2(i, j, knots=5)", {}, "no option 'knots'"),
        ("icar(i, j, zero_sum=True)", {}, "Leave zero_sum out"),
        ("0 + icar(i, j)", {}, "sums to zero"),
    ],
)
def test_refusals(terms, changes, message):
    with pytest.raises(ValueError, match=message):
        regression(terms, TABLE.assign(**changes))


def test_a_grid_takes_no_graph_and_no_negative_weight():
    with pytest.raises(ValueError, match="needs no W"):
        regression("icar(i, j)", W=pml.Grid(SHAPE))
    with pytest.raises(ValueError, match="i holds the ids"):
        regression("icar(i) + icar(i, year)", W=pml.Graph(pml.Grid(4).adjacency))
    with pytest.raises(ValueError, match="weight_ratio of i, j must be positive"):
        regression("icar(i, j)", priors={"icar_i_j_weight_ratio": 0})
