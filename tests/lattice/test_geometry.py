import warnings
import zipfile

import geopandas as gpd
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_array_equal
from scipy.spatial.distance import cdist
from shapely import MultiPolygon, Point, Polygon, box

import pymc_lattice as pml
from pymc_lattice import Graph, GraphError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def areas(**shapes):
    return gpd.GeoDataFrame({"name": list(shapes)}, geometry=list(shapes.values()))


def edges(graph):
    return {"".join(sorted(edge)) for edge in graph.to_networkx().edges}


@pytest.fixture(scope="module")
def counties():
    return pml.datasets.nc_sids().data


@pytest.mark.parametrize("contiguity", ["queen", "rook"])
def test_contiguity_agrees_with_libpysal(counties, contiguity):
    peer = libpysal.graph.Graph.build_contiguity(counties.set_index("FIPS"), contiguity == "rook")
    assert Graph.from_geodataframe(counties, ids="FIPS", contiguity=contiguity) == Graph(peer)


@pytest.mark.parametrize("contiguity", ["queen", "rook"])
def test_a_tolerance_undoes_gaps_and_slivers(counties, contiguity):
    rng = np.random.default_rng(0)
    shifted = [
        shapely.affinity.translate(shape, *rng.uniform(-1e-6, 1e-6, 2))
        for shape in counties.geometry
    ]
    damaged = counties.set_geometry(shifted)
    clean = Graph.from_geodataframe(counties, contiguity=contiguity)
    assert Graph.from_geodataframe(damaged, contiguity=contiguity) == clean
    assert Graph.from_geodataframe(damaged, contiguity=contiguity, tolerance=0) != clean
    assert Graph.from_geodataframe(damaged, contiguity=contiguity, tolerance=1e-5) == clean


def test_rook_with_a_tolerance_needs_no_shared_vertices():
    gdf = areas(
        a=box(0, 0, 2, 1),
        b=box(0.5, 1.001, 1.5, 2),
        c=box(2.001, -1, 3, 0.001),
        d=box(-1, 0, 0.3, 0.5),
    )
    assert edges(Graph.from_geodataframe(gdf, ids="name", tolerance=0.01)) == {"ab", "ac", "ad"}
    rook = Graph.from_geodataframe(gdf, ids="name", contiguity="rook", tolerance=0.01)
    assert edges(rook) == {"ab", "ad"}


@pytest.mark.parametrize("contiguity", ["queen", "rook"])
def test_invalid_rings_multipart_areas_and_empty_geometries(contiguity):
    gdf = areas(
        a=Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]),
        b=MultiPolygon([box(1, 0, 2, 1), box(5, 0, 6, 1)]),
        c=box(6, 0, 7, 1),
        d=box(-1, 0, 0, 1),
        e=Polygon(),
        f=None,
    )
    with pytest.raises(GraphError, match=r"'e', 'f' have an empty geometry.*allow_empty="):
        Graph.from_geodataframe(gdf, ids="name", contiguity=contiguity)
    graph = Graph.from_geodataframe(gdf, ids="name", contiguity=contiguity, allow_empty=True)
    assert edges(graph) == {"ab", "bc", "ad"}
    assert not gdf.geometry[0].is_valid


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ids": ["a", "a"]}, "Duplicate ids: 'a'.*dissolve"),
        ({"ids": "NAME"}, "no column 'NAME'.*'name'"),
        ({"ids": ["a"]}, "2 rows but 1 ids"),
        ({"contiguity": "bishop"}, "'queen' or 'rook'"),
        ({"tolerance": 10}, "units of the coordinates"),
        ({}, "No two polygons touch"),
    ],
)
def test_bad_polygons_are_refused(options, message):
    with pytest.raises(GraphError, match=message):
        Graph.from_geodataframe(areas(a=box(0, 0, 1, 1), b=box(2, 0, 3, 1)), **options)


def test_points_are_not_polygons():
    with pytest.raises(GraphError, match="from_knn"):
        Graph.from_geodataframe(areas(a=Point(0, 0), b=Point(1, 1)))


@pytest.mark.parametrize("suffix", ["shp", "gpkg", "geojson"])
def test_polygon_files(tmp_path, suffix):
    gdf = areas(**{"01": box(0, 0, 1, 1), "NA": box(1, 0, 2, 1), "1": box(5, 0, 6, 1)})
    path = tmp_path / f"map.{suffix}"
    gdf.set_crs(3857).to_file(path)
    assert Graph.read(path, ids="name") == Graph.from_edges(["01"], ["NA"], ids=["01", "NA", "1"])
    with pytest.raises(GraphError, match="name of the file's id column"):
        Graph.read(path, ids=["1", "NA", "01"])
    path.write_text("not a map")
    with pytest.raises(GraphError, match=r"geopandas cannot read|not JSON"):
        Graph.read(path)


def test_geojson_is_decoded_like_other_text_and_loses_no_feature(tmp_path):
    path, gdf = tmp_path / "map.geojson", areas(é=box(0, 0, 1, 1), b=box(1, 0, 2, 1))
    text = gdf.to_json(ensure_ascii=False)
    path.write_text(text, encoding="utf-16")
    assert list(Graph.read(path, ids="name").ids) == ["é", "b"]
    for old, new, message in [
        ('"Feature"', '"feature"', "only 1 of the 2 features"),
        ("1.0", "NaN", "closed"),
        ('"é"', '""', "positions 0 are empty"),
    ]:
        path.write_text(text.replace(old, new, 1), encoding="utf-8")
        with pytest.raises(GraphError, match=message), warnings.catch_warnings(action="ignore"):
            Graph.read(path, ids="name")


@pytest.mark.parametrize("tied", [False, True])
def test_nearest_neighbours_and_bands_agree_with_all_distances(tied):
    points = np.random.default_rng(1).uniform(0, 6, (60, 2))
    points = points.round() if tied else points
    distances = cdist(points, points) + np.diag(np.full(60, np.inf))
    nearest = np.zeros((60, 60))
    np.put_along_axis(nearest, np.argsort(distances, kind="stable")[:, :3], 1, axis=1)
    assert_array_equal(Graph.from_knn(points, 3, directed=True).adjacency.toarray(), nearest)
    assert Graph.from_knn(points, 3) == Graph(np.maximum(nearest, nearest.T))
    assert Graph.from_distance_band(points, 1) == Graph(distances <= 1)


def test_a_column_of_ids_is_not_taken_for_a_coordinate():
    table = pd.DataFrame({"code": [10, 900, 20], "x": [0.0, 1, 3], "y": 0.0})
    path = Graph.from_edges([10, 900], [900, 20], ids=table["code"])
    assert Graph.from_knn(table, 1, ids="code") == path
    assert Graph.from_knn(table, 1, ids=table["code"]) == path
    with pytest.raises(GraphError, match="which of the columns 'code', 'x', 'y'"):
        Graph.from_knn(table, 1)
    with pytest.raises(GraphError, match="degrees=True"):
        Graph.from_knn(table.rename(columns={"x": "Lon", "y": "Lat"}), 1, ids="code")


def test_areas_are_not_relabelled_with_their_own_ids_in_another_order(counties):
    codes = counties["FIPS"]
    for shuffled in codes.sort_values(), codes.astype(int).sort_values():
        with pytest.raises(GraphError, match="'FIPS' in another order"):
            Graph.from_geodataframe(counties, ids=shuffled)
    assert list(Graph.from_geodataframe(counties, ids="US" + codes).ids) == list("US" + codes)


def test_a_band_includes_its_threshold_despite_rounding():
    assert Graph.from_distance_band(np.arange(10) * 0.1, 0.1).n_edges == 9


def test_longitude_and_latitude_are_measured_on_the_sphere():
    gdf = areas(a=Point(179, 80), b=Point(-177, 80), c=Point(179, 78), d=Point(179, 77.5))
    gdf = gdf.set_crs(4326)
    assert edges(Graph.from_knn(gdf, 1, ids="name")) == {"ab", "cd"}
    graph = Graph.from_edges(["b", "c"], ["c", "d"], ids=list("abcd"))
    assert edges(graph.link_islands(gdf, ids="name")) == {"ab", "bc", "cd"}
    with pytest.raises(GraphError, match="degrees"):
        Graph.from_distance_band(gdf, 1000)


def test_islands_are_linked_until_the_graph_is_connected():
    graph = Graph.from_edges(["a", "b"], ["b", "c"], ids=list("abcxy"))
    table = pd.DataFrame({"id": list("yxcba"), "east": [11, 10, 2, 1, 0], "north": 0})
    linked = graph.link_islands(table, ids="id", weight=0.5)
    assert linked == Graph.from_edges(list("abcx"), list("bcxy"), weights=[1, 1, 0.5, 0.5])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Graph.from_knn([[0, 0], [1, 1]], 2), "from 1 to 1"),
        (lambda: Graph.from_knn(areas(a=Point(0, 0), b=None), 1, ids="name"), "'b' have no loc"),
        (lambda: Graph.from_distance_band([[0, 0], [3, 4]], 1), "neighbour within 5"),
    ],
)
def test_bad_locations_are_refused(build, message):
    with pytest.raises(GraphError, match=message):
        build()


@pytest.mark.parametrize(("s", "origin"), [(0.7, 0), (0.1, 0), (0.3, -79.1), (33.3, 4e6)])
@pytest.mark.parametrize("angle", [0, 20])
def test_rounding_neither_makes_nor_breaks_a_border(s, origin, angle):
    corners = [(origin + i * s, origin + j * s) for i in range(10) for j in range(10)]
    cells = gpd.GeoSeries([box(x, y, x + s, y + s) for x, y in corners])
    cells = cells.rotate(angle, origin=(0, 0))
    rook = Graph.from_geodataframe(cells, contiguity="rook")
    assert rook == Graph(pml.Grid((10, 10)).adjacency)
    assert Graph.from_geodataframe(cells).n_edges == 180 + 2 * 81


def test_a_panel_and_several_levels_are_refused(counties):
    with pytest.raises(GraphError, match=r"100 pairs of rows.*same polygon"):
        Graph.from_geodataframe(pd.concat([counties, counties], ignore_index=True))
    state = gpd.GeoDataFrame({"FIPS": ["37"]}, geometry=[counties.union_all().simplify(0.01)])
    levels = pd.concat([counties, state.set_crs(counties.crs)], ignore_index=True)
    with pytest.raises(GraphError, match=r"'37' contain others.*allow_nested="):
        Graph.from_geodataframe(levels, ids="FIPS", tolerance=0)
    enclave = box(1, 1, 2, 2)
    assert Graph.from_geodataframe(areas(a=box(0, 0, 3, 3) - enclave, b=enclave)).n_edges == 1
    without_hole = areas(a=box(0, 0, 3, 3), b=enclave)
    assert Graph.from_geodataframe(without_hole, allow_nested=True).n_edges == 1


@pytest.mark.parametrize(
    "fiji", [MultiPolygon([box(178, 0, 180, 1), box(-180, 0, -178, 1)]), box(179, 0, -179, 1)]
)
def test_an_area_across_the_180th_meridian_stays_there(fiji):
    gdf = areas(a=fiji, b=Point(170, 0), c=Point(169, 0), d=Point(5, 0), e=Point(6, 0))
    gdf = gdf.set_crs(4326)
    assert edges(Graph.from_knn(gdf, 1, ids="name")) == {"ab", "bc", "de"}
    assert gdf.geometry[0].bounds[0] < -178


def test_zipped_folders_layers_geoparquet_and_a_tolerance(tmp_path):
    fine = areas(a=box(0, 0, 1, 1), b=box(1, 0, 2, 1), c=box(2.01, 0, 3, 1)).set_crs(3857)
    exact = Graph.from_edges(["a"], ["b"], ids=list("abc"))
    fine.to_parquet(tmp_path / "map.parquet")
    assert Graph.read(tmp_path / "map.parquet", ids="name") == exact
    closed = Graph.read(tmp_path / "map.parquet", ids="name", tolerance=0.02)
    assert closed == exact.with_edges("b", "c")
    for name, gdf in {"fine": fine, "coarse": fine[:2]}.items():
        gdf.to_file(tmp_path / "map.gpkg", layer=name)
        gdf.to_file(tmp_path / f"{name}.shp")
        with zipfile.ZipFile(tmp_path / "map.zip", "a") as archive:
            for part in tmp_path.glob(f"{name}.*"):
                archive.write(part, f"my data/2020/{part.name}")
                archive.writestr(f"__MACOSX/my data/2020/._{part.name}", "")
        if name == "fine":
            assert Graph.read(tmp_path / "map.zip", ids="name") == exact
    for path in tmp_path / "map.zip", tmp_path / "map.gpkg":
        assert Graph.read(path, ids="name", layer="fine") == exact
        assert Graph.read(path, layer="coarse").n_nodes == 2
        with pytest.raises(GraphError, match=r"several layers.*layer=.*'coarse'"):
            Graph.read(path, ids="name")
        assert Graph.read(path, layer=0).n_nodes == (2 if path.suffix == ".zip" else 3)
        with pytest.raises(GraphError, match=r"layer=.*'coarse'"):
            Graph.read(path, layer="roads")
