"""Each kind of term gets its picture, with the posterior's numbers in it."""

import numpy as np
import pandas as pd
import pytest
from formulaic.transforms import basis_spline

import pymc_lattice as pml
from tests.models.panel import regression, result_of

FORMULA = """y ~ bs(x, df=4) + group + rw1(year) + icar(zone) + iid(group):rw1(year)
    + ar1(year):icar(zone) + iid(group):icar(zone)"""


@pytest.fixture(scope="module")
def fit():
    counties, graph = pml.datasets.nc_sids()
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"zone": graph.ids, "x": np.linspace(2, 5, 100), "y": rng.random(100)})
    table = table.assign(year=rng.integers(2001, 2005, 100), group=rng.choice(["$a$", "_b"], 100))
    model = regression(FORMULA, table, "normal", W=graph)
    draws = {
        name: rng.normal(size=(40, *map(len, map(model.coords.get, dims))))
        for name, dims in model.named_vars_to_dims.items()
        if "row" not in dims
    }
    return result_of(model, draws), model, draws, counties


def test_a_walk_is_a_curve_with_its_band(fit):
    ax, x = pml.plots.plot_term(*fit[:2], "rw1_year", prob=0.5), fit[2]["rw1_year"]
    assert ax.lines[0].get_xydata() == pytest.approx(np.c_[2001:2005, x.mean(axis=0)])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert np.unique(band) == pytest.approx(np.unique(np.quantile(x, [0.25, 0.75], axis=0)))


def test_a_spline_is_a_curve(fit):
    x, y = pml.plots.plot_term(*fit[:2], "bs(x, df=4)").lines[0].get_data()
    columns = basis_spline(x, knots=[3.5], _state={}).values()
    expected = np.transpose(list(columns)) @ fit[2]["beta"][:, :4].mean(axis=0)
    assert y == pytest.approx(expected - expected.mean())


@pytest.mark.parametrize(("term", "rows"), [("beta", slice(None)), ("group", slice(4, None))])
def test_coefficients_are_a_forest_plot(fit, term, rows):
    ax = pml.plots.plot_term(*fit[:2], term)
    assert ax.lines[0].get_xdata() == pytest.approx(fit[2]["beta"].mean(axis=0)[rows])
    assert ax.get_yticklabels()[-1].get_text() == "group[T._b]"


def test_areas_are_a_map_or_else_a_sorted_forest(fit):
    idata, model, draws, counties = fit
    mean = draws["icar_zone"].mean(axis=0)
    ax = pml.plots.plot_term(idata, model, "icar_zone", counties[::-1])
    assert ax.collections[0].get_array().data == pytest.approx(mean[::-1])
    ax = pml.plots.plot_term(idata, model, "icar_zone")
    assert ax.lines[0].get_xdata() == pytest.approx(np.sort(mean))


def test_products(fit):
    idata, model, draws, counties = fit
    ax = pml.plots.plot_term(idata, model, "iid_group_rw1_year")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$a$", "_b"]
    assert ax.lines[1].get_ydata() == pytest.approx(draws["iid_group_rw1_year"][:, 1].mean(axis=0))
    maps, mean = (
        pml.plots.plot_term(idata, model, "ar1_year_icar_zone", counties),
        draws["ar1_year_icar_zone"].mean(axis=0),
    )
    assert maps.flat[3].collections[0].get_array().data == pytest.approx(mean[3])
    assert len(pml.plots.plot_term(idata, model, "ar1_year_icar_zone").lines) == 101
    image = pml.plots.plot_term(idata, model, "iid_group_icar_zone").images[0].get_array()
    assert image.data == pytest.approx(draws["iid_group_icar_zone"].mean(axis=0))


def test_a_normal_model_maps_its_means_about_their_average(fit):
    idata, _, draws, counties = fit
    x = draws["area_mean"]
    table = pml.diagnostics.area_table(idata)
    assert table["exceedance"].to_numpy() == pytest.approx((x > x.mean()).mean(axis=0))
    norm = pml.plots.plot_risk(idata, counties).collections[0].norm
    assert norm(x.mean()) == pytest.approx(0.5)
    assert pml.plots.plot_overview(idata, counties).axes


def test_mistakes(fit):
    with pytest.raises(ValueError, match=r"no term 'year'.*'rw1_year'"):
        pml.plots.plot_term(*fit[:2], "year")
    with pytest.raises(ValueError, match="not an effect of areas"):
        pml.plots.plot_term(*fit[:2], "rw1_year", fit[3])
