"""Hairline gaps, degrees that could pass for distances, stray points and narrow barriers."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial import Delaunay
from shapely import LineString, Point, box

import pymc_lattice as pml
from pymc_lattice import Graph, GraphError
from pymc_lattice.lattice.strays import are_strays

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CORNERS = np.argwhere(np.ones((4, 4))).astype(float)
PLACES = np.random.default_rng(0).uniform([10, 60], [20, 65], (60, 2))
SEA = box(0, 0, 10, 10)
ALONG = np.linspace(1, 9, 200)
WINDING = LineString(np.c_[5 + 0.3 * np.sin(3 * ALONG), ALONG])


@pytest.mark.parametrize("gap", [1e-9, 1e-6, 1e-3])
@pytest.mark.parametrize("flaw", ["shrunk", "swollen", "one cell", "seam", "shaken"])
def test_hairlines_neither_make_nor_break_a_border(flaw, gap):
    shift = {
        "one cell": np.outer(np.arange(16) == 5, [gap, 0]),
        "seam": np.outer(CORNERS[:, 0] > 1, [gap, 0]),
        "shaken": np.random.default_rng(0).uniform(-gap / 2, gap / 2, (16, 2)),
    }.get(flaw, 0)
    growth = {"shrunk": -gap / 2, "swollen": gap / 2}.get(flaw, 0)
    low, high = CORNERS + shift - growth, CORNERS + 1 + shift + growth
    cells, steps = gpd.GeoSeries(shapely.box(*low.T, *high.T)), abs(CORNERS[:, None] - CORNERS)
    assert Graph.from_geodataframe(cells) == Graph(steps.max(axis=2) == 1)
    assert Graph.from_geodataframe(cells, contiguity="rook") == Graph(steps.sum(axis=2) == 1)


@pytest.mark.parametrize("contiguity", ["queen", "rook"])
def test_a_very_short_border_of_a_sound_map_counts_and_keeps_two_areas_apart(contiguity):
    seeds = CORNERS + np.random.default_rng(0).normal(0, 1e-4, (16, 2))
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(seeds)))
    cells = cells[shapely.STRtree(cells).query(shapely.points(seeds), "within")[1]]
    found = Graph.from_geodataframe(gpd.GeoSeries(cells), contiguity=contiguity).adjacency
    triangles, right = Delaunay(seeds).simplices, np.zeros((16, 16))
    right[triangles, np.roll(triangles, 1, axis=1)] = 1
    inner = [5, 6, 9, 10]
    np.testing.assert_array_equal(found.toarray()[inner], np.maximum(right, right.T)[inner])


def test_a_channel_stays_open():
    cells = gpd.GeoSeries([box(0, 0, 1, 1), box(1, 0, 2, 1), box(2.005, 0, 3, 1)])
    assert list(Graph.from_geodataframe(cells).isolates) == [2]


@pytest.mark.parametrize(
    "names", ["lon lat", "LONGNUM LATNUM", "INTPTLON INTPTLAT", "x_deg y_deg", "x Latitude"]
)
def test_names_of_degrees_need_a_choice(names):
    table = pd.DataFrame(PLACES, columns=names.split())
    pieces = Graph.from_knn(PLACES, 1)
    for build in (
        lambda at, **options: Graph.from_knn(at, 4, **options),
        lambda at, **options: Graph.from_distance_band(at, 50, **options),
        pieces.link_islands,
    ):
        with pytest.raises(GraphError, match=r"degrees=True.*degrees=False"):
            build(table)
        assert build(table, degrees=False) == build(PLACES)
        on_globe = build(gpd.GeoSeries.from_xy(*PLACES.T, crs=4326), degrees=True)
        assert build(table, degrees=True) == on_globe != build(PLACES)


def test_one_missing_value_code_does_not_make_degrees_planar():
    table = pd.DataFrame(np.vstack([PLACES, [-999, -999]]), columns=["lon", "lat"])
    with pytest.raises(GraphError, match="degrees=True"):
        Graph.from_knn(table, 4)


def test_a_band_in_kilometres_agrees_with_the_haversine_formula():
    lon, lat = np.radians(PLACES.T)[:, :, None]
    h = (
        np.sin((lat - lat.T) / 2) ** 2
        + np.cos(lat) * np.cos(lat.T) * np.sin((lon - lon.T) / 2) ** 2
    )
    right = Graph(2 * 6371.0088 * np.arcsin(np.sqrt(h)) <= 120, drop_diagonal=True)
    assert Graph.from_distance_band(PLACES, 120, degrees=True) == right


def test_geometry_without_a_crs_that_repeats_longitude_and_latitude():
    table = gpd.GeoDataFrame(PLACES, columns=["lon", "lat"], geometry=shapely.points(PLACES))
    with pytest.raises(GraphError, match="degrees=True"):
        Graph.from_knn(table, 4)
    with pytest.raises(GraphError, match="set_crs"):
        pml.Mesh.from_points(table, max_edge=1)
    assert Graph.from_knn(table, 4, degrees=True) == Graph.from_knn(table.set_crs(4326), 4)


@pytest.mark.parametrize(
    ("names", "scale"), [("x y", 1), ("longitudinal lateral", 1), ("lon lat", 1000)]
)
def test_planar_coordinates_need_no_choice(names, scale):
    table = pd.DataFrame(scale * PLACES, columns=names.split())
    assert Graph.from_knn(table, 4) == Graph.from_knn(PLACES, 4)


@pytest.mark.parametrize(
    ("locations", "message"),
    [
        (pd.DataFrame(PLACES, columns=["lat", "lon"]), "first the longitude"),
        (10 * PLACES, "-90 to 90"),
        (gpd.GeoSeries.from_xy(*PLACES.T, crs=32617), "contradicts"),
    ],
)
def test_what_cannot_be_longitude_and_latitude(locations, message):
    with pytest.raises(GraphError, match=message):
        Graph.from_knn(locations, 4, degrees=True)


@pytest.mark.parametrize(
    ("corner", "stray"),
    [([5e5, 5.6e6], [0, 0]), ([5e5, 5.6e6], [5.6e6, 5e5]), ([3e5, 2e5], [0, 0])],
)
@pytest.mark.parametrize("count", [1, 40])
def test_strays(corner, stray, count):
    xy = np.vstack([corner + np.random.default_rng(0).uniform(0, 1e5, (30, 2)), [stray] * count])
    np.testing.assert_array_equal(are_strays(xy), np.arange(len(xy)) >= 30)


def test_ordinary_points_are_no_strays():
    counties = pml.datasets.nc_sids().data.to_crs(32119).centroid
    sales = pml.datasets.baltimore()[["X", "Y"]].to_numpy()
    for xy in CORNERS, CORNERS[:1], PLACES, sales, shapely.get_coordinates(counties):
        assert not are_strays(xy).any()


@pytest.mark.parametrize("margin", [0, 0.01])
@pytest.mark.parametrize(
    ("barrier", "crossing"),
    [
        (WINDING.buffer(0.25), WINDING),
        (WINDING.buffer(0.05), WINDING),
        (LineString([(5, -1), (5.2, 6)]).buffer(0.1), LineString([(5, -1), (5.2, 6)])),
        (
            shapely.union_all([Point(3.1, 5).buffer(1.91), Point(6.9, 5).buffer(1.91)]),
            LineString([(2, 5), (8, 5)]),
        ),
    ],
    ids=["island", "reef", "bay", "neck"],
)
def test_a_mesh_without_a_margin_keeps_narrow_barriers(barrier, crossing, margin):
    sea = (SEA - barrier).segmentize(0.04)
    mesh = pml.Mesh.from_points([[0.5, 0.5]], max_edge=1, margin=margin, boundary=sea)
    ground = shapely.union_all(shapely.polygons(mesh.vertices[mesh.triangles]))
    assert ground.buffer(1e-9).covers(sea)
    assert ground.intersection(crossing).length < 0.1 * crossing.length
    assert ground.disjoint(crossing.interpolate(0.5, normalized=True))


def test_a_barrier_too_narrow_to_follow_is_refused():
    with pytest.raises(GraphError, match=r"would close.*Lower max_edge"):
        pml.Mesh.from_points([[1, 1]], max_edge=1, margin=0, boundary=SEA - WINDING.buffer(0.003))
