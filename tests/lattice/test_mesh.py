"""Meshes from given triangles, their coordinates, and projection to points."""

import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import shapely
import xarray as xr

import pymc_lattice as pml
from tests import dense, meshes, results

MESH = meshes.jittered(6)
POINTS = np.r_[np.random.default_rng(1).random((30, 2)), MESH.vertices[[0, 7]], [[0.3, 1.0]]]
A = meshes.projection(MESH, POINTS)
FIELDS = np.random.default_rng(2).normal(size=(2, 3, 4, MESH.n_nodes))
SQUARE = [[0, 0], [1, 0], [0, 1], [1, 1]]


def clinics():
    return gpd.GeoSeries.from_xy([-79.1, -79.0, -78.8], [35.9, 36.1, 36.0], crs=4326)


def test_a_mesh_is_a_lattice_of_its_sides():
    mesh = pml.Mesh(SQUARE, [[0, 1, 2], [1, 2, 3]])
    assert (
        mesh.adjacency.toarray().tolist() == (1 - np.eye(4) - np.diag([1, 0, 0, 1])[::-1]).tolist()
    )
    mesh.vertices[:] = mesh.triangles[:] = 0
    again = pickle.loads(pickle.dumps(mesh))
    assert again.vertices.tolist() == SQUARE
    assert again.triangles.tolist() == [[0, 1, 2], [3, 2, 1]]


@pytest.mark.parametrize(
    ("vertices", "triangles", "message"),
    [
        (SQUARE, [[1, 2, 3], [2, 3, 4]], "subtract 1"),
        (SQUARE, [[0, 1, 2]], "vertices 3 are in no triangle"),
        (SQUARE, [[0, 1, 2], [1, 2, 3], [2, 1, 0]], "triangles 0, 2 overlap"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], "triangles 0, 1 overlap"),
        (SQUARE, [[0, 1, 2], [1, 3, 3]], "triangles 1 have no area"),
        ([*SQUARE, [1, 0]], [[0, 1, 2], [4, 2, 3]], "vertices 4 repeat"),
        (SQUARE, [[0, 1, 2.5]], "row numbers"),
        (SQUARE, [[0, 1, 2, 3]], "three"),
        ([[0, 0], [1, np.nan], [0, 1]], [[0, 1, 2]], "rows 1 of vertices have no location"),
        (np.eye(3), [[0, 1, 2]], "two columns"),
    ],
)
def test_what_is_no_mesh(vertices, triangles, message):
    with pytest.raises(pml.GraphError, match=message):
        pml.Mesh(vertices, triangles)


def test_projection_of_arrays_and_tensors(monkeypatch):
    monkeypatch.setattr("pymc_lattice.lattice.triangles._POINTS_AT_ONCE", 7)
    monkeypatch.setattr("pymc_lattice.lattice.interpolation._VALUES_AT_ONCE", 200)
    for field in FIELDS, FIELDS[0, 0, 0]:
        assert MESH.project(field, POINTS) == pytest.approx(field @ A.T)
        assert dense.value(MESH.project(pt.as_tensor(field), POINTS)) == pytest.approx(field @ A.T)


def test_a_plane_is_projected_exactly_far_from_the_origin():
    origin = np.array([5e5, 6e6])
    mesh = pml.Mesh(origin + 10 * MESH.vertices, MESH.triangles)
    found = mesh.project(MESH.vertices @ [2, -3], origin + 10 * POINTS)
    assert found == pytest.approx(POINTS @ [2, -3], abs=1e-8)


def test_projection_of_draws_keeps_their_labels():
    draws = results.draws(FIELDS, "year", "vertex", year=[5, 6, 7, 8], vertex=np.arange(36))
    table = pd.DataFrame(POINTS, [f"p{k}" for k in range(len(A))])
    found = MESH.project(draws.isel(vertex=slice(None, None, -1)).transpose("vertex", ...), table)
    expected = results.draws(FIELDS @ A.T, "year", "point", year=[5, 6, 7, 8], point=table.index)
    xr.testing.assert_allclose(found, expected)


def test_only_the_mesh_s_own_ids_reorder_a_field():
    field = FIELDS[0, 0, 0]
    foreign = xr.DataArray(field, {"node": 100 - np.arange(36)})
    for labelled in foreign, foreign.to_pandas(), pd.Series(field).iloc[::-1]:
        assert np.asarray(MESH.project(labelled, POINTS)) == pytest.approx(A @ field)


def test_masked_values_are_not_used():
    found = MESH.project(np.ma.masked_equal(np.arange(36), 14), POINTS[:30])
    assert np.isnan(found).tolist() == (A[:30, 14] > 0).tolist()
    with pytest.raises(pml.GraphError, match="no location"):
        MESH.project(FIELDS, np.ma.masked_greater(POINTS, 0.9))


@pytest.mark.parametrize(
    "names", ["LONGNUM LATNUM", "decimalLongitude decimalLatitude", "gps_lng gps_lat", "Y X"]
)
def test_names_that_show_degrees_or_the_wrong_order(names):
    with pytest.raises(pml.GraphError, match=r"degrees|x first"):
        MESH.project(FIELDS, pd.DataFrame(POINTS, columns=names.split()))
    MESH.project(FIELDS, pd.DataFrame(POINTS, columns=["along", "lateral"]))


def test_points_outside_are_named():
    table = pd.DataFrame({"x": [0.5, 1.001, 7], "y": 0.5}, ["in", "near", "far"])
    with pytest.raises(pml.GraphError, match=r"'near', 'far' are outside.*\(1.001, 0.5\)"):
        MESH.project(FIELDS, table)


def test_a_field_of_another_mesh_is_refused():
    with pm.Model(coords={"site": range(40)}):
        by_dims = pm.Normal("x", dims="site")
    for field in np.zeros(40), 1.0, pt.zeros(40), by_dims, results.draws(np.zeros((1, 36, 40))):
        with pytest.raises(pml.GraphError, match="has 36 vertices"):
            MESH.project(field, POINTS)


def test_too_many_values_are_refused():
    with pytest.raises(MemoryError, match="fewer points"):
        MESH.project(np.broadcast_to(0.0, (10**11, 36)), POINTS)


def test_degrees_are_refused():
    table = pd.DataFrame({"Longitude": clinics().x, "lat_dd": clinics().y})
    for points in clinics(), gpd.GeoDataFrame(geometry=clinics()), table:
        with pytest.raises(pml.GraphError, match="to_crs"):
            pml.Mesh.from_points(points, max_edge=0.1)
        with pytest.raises(pml.GraphError, match="to_crs"):
            MESH.project(FIELDS, points)


def test_other_reference_systems_are_converted():
    metres = clinics().to_crs(32617)
    outline = metres.buffer(3000).to_crs(4326)
    mesh = pml.Mesh.from_points(metres, max_edge=1500, margin=0, boundary=outline)
    assert mesh.n_components == 3
    for points in metres, clinics(), clinics().to_crs(2264):
        assert mesh.project(mesh.vertices[:, 0], points) == pytest.approx(metres.x.values, abs=2)


def test_a_boundary_may_be_a_ring_of_corners_or_a_list_of_polygons():
    ring = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]
    for boundary in ring, [shapely.box(0, 0, 2, 1), shapely.box(0, 0, 1, 2)]:
        mesh = pml.Mesh.from_points([0.5, 0.5], max_edge=0.3, margin=0, boundary=boundary)
        assert meshes.mass_and_stiffness(mesh)[0].sum() == pytest.approx(3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"max_edge": 0}, "positive length"),
        ({"max_edge": (0.1, 0.5)}, "one positive length"),
        ({"margin": -1}, "0 or more"),
        ({"boundary": shapely.LineString(SQUARE)}, "encloses nothing"),
        ({"boundary": shapely.Polygon([(0, 0), (2, 0), (np.inf, np.inf), (2, 2)])}, "infinite"),
        ({"points": pt.matrix()}, "project the field's draws"),
        ({"points": POINTS.T}, "column_stack"),
        ({"points": pd.DataFrame({"x": [1], "name": ["a"]})}, "only the two"),
        ({"points": gpd.GeoSeries([shapely.box(0, 0, 1, 1)])}, "centroid"),
        ({"points": gpd.GeoSeries([shapely.Point(0, 0), None])}, "rows 1 of points have no"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(pml.GraphError, match=message):
        pml.Mesh.from_points(**{"points": POINTS, "max_edge": 0.2} | arguments)
