import dataclasses
import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_lattice as pml
from pymc_lattice import plots
from pymc_lattice.diagnostics import area_table, check_fit, hot_spots
from tests import dense
from tests.results import draws, result, through_netcdf

geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")

NAMES = ["$a^$", "<b> & c", r"$\nonsense$", "d", "e", "island"]
LEVELS = np.array([3.0, 2.0, 1.0, 0.8, 0.5, 1.2])


@pytest.fixture
def squares():
    boxes = [shapely.box(x, 0, x + 1, 1) for x in (0, 1, 2, 3, 4, 6)]
    return geopandas.GeoDataFrame({"name": NAMES}, geometry=boxes)


@pytest.fixture
def idata():
    noise = np.random.default_rng(0).normal(0, 0.2, (2, 200, 6))
    return result(relative_risk=draws(LEVELS * np.exp(noise), "area", area=NAMES))


def pixels(ax):
    ax.figure.canvas.draw()
    return np.array(ax.figure.canvas.buffer_rgba())


def colour_at(ax, x, y):
    image = pixels(ax)
    column, row = ax.transData.transform((x, y)).astype(int)
    return image[-row, column] / 255


def shown(ax):
    return ax.collections[0].get_array().filled(np.nan)


def svg(figure):
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(text := io.StringIO(), format="svg")
    return text.getvalue()


def test_risk_is_on_a_log_scale_centred_at_one(squares):
    ax = plots.plot_risk(draws([[[4, 2, 1, 0.5, 1, 1]]], "area", area=NAMES), squares)
    for x, place in {0.5: 1.0, 1.5: 0.75, 2.5: 0.5, 3.5: 0.25}.items():
        np.testing.assert_allclose(colour_at(ax, x, 0.5), plt.get_cmap("RdBu_r")(place), atol=0.02)


def test_shuffled_polygons_and_a_saved_trace_give_the_same_map(idata, squares, tmp_path):
    first = pixels(plots.plot_risk(idata, squares))
    shuffled = squares.sample(frac=1, random_state=1).reset_index(drop=True)
    for polygons, ids in (shuffled, None), (shuffled, "name"), (shuffled.set_index("name"), None):
        # Only the blending along shared borders depends on the order of drawing.
        ax = plots.plot_risk(idata, polygons, ids=ids)
        assert (pixels(ax) != first).any(axis=2).mean() < 0.005
        np.testing.assert_array_equal(shown(ax), area_means(idata)[shuffled["name"]])
    saved = through_netcdf(idata, tmp_path)
    np.testing.assert_array_equal(pixels(plots.plot_risk(saved, squares)), first)


def area_means(idata):
    return idata["posterior"]["relative_risk"].mean(["chain", "draw"], skipna=False).to_series()


def test_north_carolina_is_joined_by_fips():
    counties = pml.datasets.nc_sids().data
    shuffled = counties.sample(frac=1, random_state=0).reset_index(drop=True)
    ax = plots.choropleth(pd.Series(counties["BIR74"].values, counties["FIPS"].values), shuffled)
    np.testing.assert_array_equal(shown(ax), shuffled["BIR74"])


def test_each_map_shows_its_column_of_the_table(idata, squares):
    table, (_, ax) = area_table(idata, threshold=1.5), plt.subplots()
    assert plots.plot_uncertainty(idata, squares, ax=ax) is ax
    np.testing.assert_allclose(shown(ax), table["upper"] - table["lower"])
    for name in "r_hat", "ess_tail":
        ax = plots.plot_convergence(idata, squares, statistic=name)
        np.testing.assert_allclose(shown(ax), table[name])
    ax = plots.plot_exceedance(idata, squares[::-1], threshold=1.5, fdr=0.1)
    np.testing.assert_allclose(shown(ax)[::-1], table["exceedance"])
    assert np.flatnonzero(hot_spots(idata, threshold=1.5, fdr=0.1)["selected"]).tolist() == [0, 1]
    assert [path.vertices[:, 0].min() for path in ax.collections[1].get_paths()] == [1, 0]


def colour_bar_ticks(polygons, limits):
    ax = plots.choropleth(pd.Series(LEVELS, NAMES), polygons, log=True, limits=limits)
    bar = ax.collections[0].colorbar.ax
    labels = [label.get_text() for label in bar.get_yticklabels()]
    np.testing.assert_allclose(bar.get_yticks(), np.array(labels, float))
    np.testing.assert_allclose(bar.get_ylim(), limits)
    plt.close(ax.figure)
    return labels


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ((0.55, 1.8), "0.6 0.8 1 1.2 1.5"),
        ((0.5, 2), "0.5 0.7 1 1.5 2"),
        ((0.15, 6.5), "0.2 0.5 1 2 5"),
        ((0.004, 250), "0.01 0.1 1 10 100"),
        ((0.88, 1.13), "0.9 0.95 1 1.05 1.1"),
        ((102, 149), "110 120 130 140"),
    ],
)
def test_a_logarithmic_colour_bar_has_round_ticks(squares, limits, expected):
    assert colour_bar_ticks(squares, limits) == expected.split()


@pytest.mark.parametrize("reach", [1 + 1e-7, 1.01, 1.3, 1.45, 3, 4.9, 40, 99, 3e3, 2e4, 1e30])
def test_a_scale_of_ratios_has_a_few_ticks_and_marks_one(squares, reach):
    labels = colour_bar_ticks(squares, (1 / reach, reach))
    assert "1" in labels and 3 <= len(set(labels)) == len(labels) <= 8


def test_the_outline_of_a_hot_spot_shows_on_the_darkest_colour(idata, squares):
    _, ax = plt.subplots(dpi=200)
    plots.plot_exceedance(idata, squares, fdr=0.05, ax=ax)
    assert shown(ax)[:2].tolist() == [1, 1]
    image = pixels(ax)
    column, row = ax.transData.transform((1, 0.5)).astype(int)
    across_the_border = image[-row, column - 10 : column + 10, :3] / 255
    assert across_the_border.min(axis=1).max() > 0.95 and across_the_border.max(axis=1).min() < 0.05


def test_missing_areas_are_hatched(squares):
    values = pd.Series([1, pd.NA, 3, 4, 5], NAMES[:5], dtype="Int64")
    ax = plots.choropleth(values, squares)
    assert [path.vertices[:, 0].min() for path in ax.collections[1].get_paths()] == [1, 6]
    assert ax.collections[1].get_hatch()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["no value"]


def test_holes_parts_and_absent_geometry():
    ring = [(0, 0), (3, 0), (3, 3), (0, 3)]
    holed = shapely.Polygon(ring, [[(1, 1), (2, 1), (2, 2), (1, 2)]])
    shapes = [None, shapely.MultiPolygon([holed, shapely.box(4, 0, 5, 1)]), shapely.box(4, 2, 5, 3)]
    ax = plots.choropleth(pd.Series([0.5, 0, 1]), geopandas.GeoDataFrame(geometry=shapes))
    viridis = plt.get_cmap("viridis")
    places = {(0.5, 0.5): viridis(0.0), (4.5, 0.5): viridis(0.0), (4.5, 2.5): viridis(1.0)}
    for place, colour in (places | {(1.5, 1.5): (1, 1, 1, 1)}).items():
        np.testing.assert_allclose(colour_at(ax, *place), colour, atol=0.01)


def test_doubtful_joins(squares):
    counted = pd.Series(LEVELS)
    with pytest.raises(pml.GraphError, match="give different maps"):
        plots.choropleth(counted, squares.assign(code=[5, 4, 3, 2, 1, 0]))
    with pytest.raises(pml.GraphError, match="Name the column"):
        plots.choropleth(counted[:4], squares)
    with pytest.raises(pml.GraphError, match="Unknown ids"):
        plots.choropleth(counted, squares, ids="name")
    with pytest.warns(UserWarning, match="'Island' have no polygon"):
        plots.choropleth(pd.Series(LEVELS, [*NAMES[:5], "Island"]), squares, ids="name")
    with pytest.raises(ValueError, match="labelled by id"):
        plots.choropleth(LEVELS, squares)
    with pytest.raises(ValueError, match="needs positive values"):
        plots.choropleth(counted - 1, squares, log=True)


def test_small_multiples_share_a_scale(squares):
    values = np.array([LEVELS, 2 * LEVELS, LEVELS / 4])
    x = draws(values[None, None], "year", "area", year=[2003, 2001, 2002], area=NAMES)
    axes = plots.small_multiples(x, squares, "year", center=1, log=True)
    assert [ax.get_title() for ax in axes] == ["2003", "2001", "2002"]
    np.testing.assert_allclose([shown(ax) for ax in axes], values)
    for ax in axes:
        assert ax.collections[0].get_clim() == pytest.approx((1 / 8, 8))


def test_the_graph_has_its_edges_and_islands(squares):
    graph = pml.Graph.from_edges(NAMES[:2] + NAMES[3:4], NAMES[1:3] + NAMES[4:5], ids=NAMES)
    ax = plots.plot_graph(graph, squares[::-1])
    _, edges, main, smaller, isolates = ax.collections
    assert sorted(s[:, 0].tolist() for s in edges.get_segments()) == [
        [0.5, 1.5],
        [1.5, 2.5],
        [3.5, 4.5],
    ]
    assert [len(points.get_offsets()) for points in (main, smaller)] == [3, 2]
    assert isolates.get_offsets().tolist() == [[6.5, 0.5]]
    assert [text.get_text() for text in ax.texts] == ["d", "island"]


def test_a_masked_field_is_put_in_place():
    grid = pml.Grid((7, 10), mask=dense.holes())
    values = np.arange(grid.n_nodes, dtype=float)
    image = plots.plot_field(draws([[values - 1, values + 1]]), grid).images[0].get_array()
    np.testing.assert_array_equal(image.mask, ~dense.holes())
    np.testing.assert_array_equal(image.compressed(), values)
    with pytest.raises(ValueError, match="pass the grid"):
        plots.plot_field(values)


def test_the_moran_scatter_has_the_statistic_as_its_slope():
    data, graph = pml.datasets.columbus()
    ax = plots.plot_moran(data["CRIME"], graph)
    assert np.polyfit(*ax.collections[0].get_offsets().T, 1)[0] == pytest.approx(0.485770914)
    assert ax.lines[-1].get_slope() == pytest.approx(0.485770914)
    ax = plots.plot_moran(data["CRIME"].where(data.index != 3), graph)
    assert len(ax.collections[0].get_offsets()) == 48


def test_names_stay_text(idata, squares):
    lonely = pml.Graph.from_edges(NAMES[3:5], NAMES[4:], ids=NAMES)
    table = pd.DataFrame(np.eye(6)[:, :3], NAMES, NAMES[:3])
    figures = [
        plots.plot_graph(lonely, squares).figure,
        plots.plot_moran(
            LEVELS, pml.Graph.from_edges(NAMES[:-1], NAMES[1:], ids=NAMES), n_names=6
        ).figure,
        plots.small_multiples(table, squares, label=NAMES[0])[0].figure,
    ]
    for text in map(svg, figures):
        assert all(name in text for name in ["$a^$", "&lt;b&gt; &amp; c", r"$\nonsense$"])
    idata["posterior"]["relative_risk"].values[0, :, 0] += 5
    assert "relative_risk at '$a^$'" in svg(plots.plot_overview(idata)).replace("&apos;", "'")


def test_the_overview_holds_the_maps_and_the_check(idata, squares):
    check = check_fit(idata)
    figure = plots.plot_overview(idata, squares, check=check)
    np.testing.assert_allclose(shown(figure.axes[0]), area_means(idata))
    assert str(check).splitlines()[0] in svg(figure)


def test_the_overview_shows_each_draw_of_the_residuals_pattern(idata):
    own, new = np.random.default_rng(0).normal([[0.5], [-0.5]], 0.05, (2, 200))
    residuals = xr.Dataset({"observed": draws([own]), "replicated": draws([new])})
    check = dataclasses.replace(check_fit(idata), residuals=residuals)
    ax = plots.plot_overview(idata, check=check).axes[-1]
    (bars,) = ax.containers
    assert sum(bar.get_height() for bar in bars if bar.get_x() < 0) == 200
    assert ax.get_xlabel() == "Moran's I" and ax.get_xlim()[1] > own.max()
