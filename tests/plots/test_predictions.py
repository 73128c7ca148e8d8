"""Pictures on the scale of the response, by year, and over time."""

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy import special

import pymc_lattice as pml
from pymc_lattice import plots
from pymc_lattice.models import aggregate, predict, relative_risks
from tests.models import test_group_risks as panel
from tests.models.panel import GRAPH, made_up_fit, regression
from tests.models.saved_cases import ROWS
from tests.models.test_questions import FIT, MESH, RASTER, SURVEY

SQUARES = geopandas.GeoDataFrame(
    {"zone": GRAPH.ids}, geometry=[shapely.box(k, 0, k + 1, 1) for k in range(10)]
)[::-1]
RISKS = relative_risks(panel.FIT, panel.MODEL, ["year", "zone"])
SAMPLES = ["chain", "draw"]


def shown(ax):
    return ax.collections[0].get_array()


def bar_label(artist):
    return artist.colorbar.ax.get_ylabel()


def test_a_surface_is_a_prevalence_by_default():
    formula = "count ~ matern(east, north) + iid(group)"
    model = regression(formula, ROWS, "binomial", trials="n", W=MESH)
    draws = (idata := made_up_fit(model))["posterior"]
    prevalence = special.expit(draws["intercept"] + draws["matern_east_north"])
    found = plots.plot_surface(idata, model, threshold=0.2)
    for own, other in zip(found, plots.plot_surface(prevalence, MESH, threshold=0.2), strict=True):
        assert_allclose(own.images[0].get_array().data, other.images[0].get_array().data)
    assert bar_label(found[2].images[0]) == "P(share of count > 0.2)"
    term = plots.plot_surface(idata, model, threshold=0.2, scale="linear")[2]
    assert bar_label(term.images[0]) == "P(matern east north > 0.2)"


@pytest.mark.parametrize(
    ("source", "options"), [(SURVEY, {}), (MESH, {}), (SURVEY, {"var_name": "matern_east_north"})]
)
def test_a_threshold_is_not_applied_to_the_term_unless_that_is_asked_for(source, options):
    with pytest.raises(ValueError, match="scale='linear'"):
        plots.plot_surface(FIT, source, threshold=0.2, **options)
    assert "matern" in bar_label(plots.plot_surface(FIT, source, **options)[0].images[0])


def test_select_holds_a_covariate():
    draws = FIT["posterior"]
    eta = draws["intercept"] + 2 * draws["beta"][..., 0] + draws["matern_east_north"]
    found = plots.plot_surface(FIT, SURVEY, select={"x": 2}, statistic="mean")
    expected = plots.plot_surface(special.expit(eta), MESH, statistic="mean")
    assert_allclose(found.images[0].get_array().data, expected.images[0].get_array().data)


def test_a_raster_as_a_dataset_or_as_rows():
    draws = predict(FIT, SURVEY, RASTER, without="iid_group")
    rows = RASTER[["x"]].to_dataframe().reset_index().sample(frac=1, random_state=0)
    for data in RASTER, RASTER.transpose("east", ...), rows:
        ax = plots.plot_prediction(FIT, SURVEY, data, threshold=0.2, without="iid_group")
        assert_allclose(shown(ax), (draws > 0.2).mean(SAMPLES))
        assert bar_label(ax.collections[0]) == "P(share of count > 0.2)"


def test_points_by_year_share_a_scale():
    axes = plots.plot_prediction(FIT, SURVEY, ROWS, by="year", statistic="sd")
    sd = predict(FIT, SURVEY, ROWS).std(SAMPLES, ddof=1).values
    for ax, year in zip(axes, [2001, 2002, 2003, 2005], strict=True):
        assert ax.get_title() == str(year) and ax.collections[0].norm.vmax == pytest.approx(
            sd.max()
        )
        assert_allclose(shown(ax), sd[ROWS["year"] == year])
        assert_allclose(
            ax.collections[0].get_offsets(), ROWS.query("year == @year")[["east", "north"]]
        )


def test_polygons_and_rows_that_would_hide_each_other():
    rows = SQUARES.merge(panel.PANEL.query("age == 'old'"))
    with pytest.raises(ValueError, match="Several rows lie at one place"):
        plots.plot_prediction(panel.FIT, panel.MODEL, rows)
    last = plots.plot_prediction(panel.FIT, panel.MODEL, rows, by="year")[-1]
    assert_allclose(
        shown(last), predict(panel.FIT, panel.MODEL, rows.query("year == 2004")).mean(SAMPLES)
    )


def test_each_map_has_a_panel_for_each_year():
    values = {
        plots.plot_risk: RISKS.mean(SAMPLES),
        plots.plot_exceedance: (RISKS > 1).mean(SAMPLES),
        plots.plot_uncertainty: RISKS.quantile([0.025, 0.975], SAMPLES).diff("quantile")[0],
    }
    for plot, expected in values.items():
        axes = plot(RISKS, SQUARES)
        assert [ax.get_title() for ax in axes] == list(map(str, panel.YEARS))
        assert_allclose([shown(ax) for ax in axes], expected[:, ::-1])
    options = {"threshold": 0.8, "fdr": 0.2}
    hot = pml.diagnostics.hot_spots(RISKS, **options)["selected"].groupby("year").sum()
    axes = plots.plot_exceedance(RISKS, SQUARES, **options, ax=plt.subplots(2, 2)[1])
    assert [len(ax.collections[1].get_paths()) for ax in axes] == hot.tolist() and hot.any()


def test_rates_are_not_centred_at_one():
    rates = relative_risks(panel.FIT, panel.MODEL, per=1000, population="people")
    norm, mean = plots.plot_risk(rates, SQUARES).collections[0].norm, rates.mean(SAMPLES)
    assert norm([mean.min(), mean.max()]).tolist() == pytest.approx([0, 1])


def test_trends_have_their_bands_and_names():
    chosen = GRAPH.ids[[7, 2]]
    ax = plots.plot_trends(
        RISKS, chosen, labels=dict(zip(chosen, ["_A", "$B$"], strict=True)), prob=0.5
    )
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_A", "$B$"]
    for line, band, area in zip(ax.lines, ax.collections, chosen, strict=False):
        own = RISKS.sel(zone=area)
        assert_allclose(line.get_xydata().T, [panel.YEARS, own.mean(SAMPLES)])
        ends = own.quantile([0.25, 0.75], SAMPLES).values
        assert_allclose(np.unique(band.get_paths()[0].vertices[:, 1]), np.unique(ends))
    with pytest.raises(ValueError, match="Choose 1 to 7"):
        plots.plot_trends(RISKS)


def test_an_index_over_time():
    totals = aggregate(FIT, SURVEY, ROWS, by="year", weights="n")
    (line,) = plots.plot_trends(totals).lines
    assert_allclose(line.get_ydata(), totals.mean(SAMPLES))


def test_a_selection_that_is_not_enough_says_what_it_lacks():
    model = regression("count ~ x + se + matern(east, north)", ROWS, W=MESH)
    with pytest.raises(ValueError, match="needs 'se' too"):
        plots.plot_surface(made_up_fit(model), model, select={"x": 1})


@pytest.mark.parametrize(
    ("response", "family", "options"),
    [("grade", "ordinal", {}), ("share", "cox", {"kind": "survival", "times": [0.2, 0.5]})],
)
def test_a_map_for_each_class_or_time(response, family, options):
    idata = made_up_fit(model := regression(f"{response} ~ icar(zone)", ROWS, family))
    means = predict(idata, model, SQUARES, **options).mean(SAMPLES)
    axes = plots.plot_prediction(idata, model, SQUARES, **options)
    assert [ax.get_title() for ax in axes] == list(map(str, means.get_index(means.dims[1])))
    assert_allclose([shown(ax) for ax in axes], means.T)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("term", ["rw2_band", "ar1_day", "copy_rw2_band", "n_baseline", "n_x"])
def test_curves_of_several_outcomes(term):
    formulas = ["count ~ rw2(band) + ar1(day)", "n ~ x + copy('rw2_band')"]
    idata = made_up_fit(model := regression(formulas, ROWS, ["poisson", "cox"]))
    curve, means = plots.plot_term(idata, model, term).lines[0], idata["posterior"].mean(SAMPLES)
    if term == "n_x":
        assert np.polyfit(*curve.get_data(), 1)[0] == pytest.approx(means["n_beta"].item())
    else:
        assert_allclose(curve.get_ydata(), means[term])
