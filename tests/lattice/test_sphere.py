"""Meshes on the sphere: their shapes, their places, and the covariance that they give."""

import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import pymc_lattice as pml
from pymc_lattice.lattice import globe
from pymc_lattice.lattice.coordinates import read_outline
from pymc_lattice.lattice.mesh import facing_sides, located
from pymc_lattice.lattice.reference_systems import DEGREES, system_for, transformed
from pymc_lattice.lattice.triangles import border_sides, cross
from tests.globes import RADIUS, angles, cap, covariance, covariance_error

CENTRES = [(20, 35), (180, -17), (0, 90), (0, -90)]
MESH = pml.Mesh.sphere(max_edge=1000)


def longest_under(mesh, places):
    corners = mesh.vertices[located(mesh, np.asarray(places, float))[0]]
    return np.array([RADIUS * angles(own, own).max() for own in corners])


def require_sound(mesh):
    facing = facing_sides(mesh)
    unit = facing / np.linalg.norm(facing, axis=-1, keepdims=True)
    corners = np.degrees(np.arccos(-(unit * np.roll(unit, 1, axis=1)).sum(axis=-1)))
    assert corners.min() > 24
    assert corners.max() < 127
    assert len(mesh.triangles) == 2 * mesh.n_nodes - 4
    assert not len(border_sides(mesh.triangles))
    area = cross(facing[:, 0], facing[:, 1]).sum() / 2
    assert area == pytest.approx(4 * np.pi * RADIUS**2, rel=0.02)


@pytest.mark.parametrize("max_edge", [2000, 831.5, 277.2])
def test_an_even_mesh(max_edge):
    require_sound(mesh := pml.Mesh.sphere(max_edge=max_edge))
    longest = longest_under(mesh, np.r_[mesh.vertices[::7], cap((0, 0), 20_000, 300)])
    assert 0.7 * max_edge < longest.min() < longest.max() <= max_edge
    assert mesh.is_spherical
    assert pickle.loads(pickle.dumps(mesh)).is_spherical


@pytest.mark.parametrize("centre", CENTRES)
def test_it_is_fine_over_the_hull_and_coarse_far_away(centre):
    mesh = pml.Mesh.sphere(points := cap(centre, 2000, 100), max_edge=150)
    require_sound(mesh)
    assert longest_under(mesh, np.r_[points, cap(centre, 1400, 200, 1)]).max() <= 150
    assert longest_under(mesh, [(centre[0] - 180, -centre[1])]) > 900
    assert mesh.n_nodes < 2200  # of 31,000 in an even mesh


def test_gaps_have_their_own_sides():
    points = np.vstack([cap(x, 150, 20) for x in [(150, -20), (-150, -20), (180, 30)]])
    mesh = pml.Mesh.sphere(points, max_edge=50, gap_edge=400)
    require_sound(mesh)
    in_the_gap = longest_under(mesh, cap((180, -5), 1200, 200))
    assert longest_under(mesh, points).max() <= 50 < 150 < in_the_gap.min()
    assert in_the_gap.max() <= 400


@pytest.mark.parametrize(
    "points", [[(0, 90)], [(10, 0), (60, 0), (30, 0)], [(0, 0), (180, 0)], [(0, 90), (77, 90)]]
)
def test_points_without_a_proper_hull(points):
    require_sound(mesh := pml.Mesh.sphere(points, max_edge=400))
    assert longest_under(mesh, points).max() <= 400


def test_sides_point_east_and_north():
    degrees = MESH.vertices[MESH.triangles]
    is_plain = (abs(degrees) < [170, 30]).all(axis=(1, 2))
    steps = np.radians(np.roll(degrees, 1, axis=1) - np.roll(degrees, -1, axis=1))[is_plain]
    steps[..., 0] *= np.cos(np.radians(degrees[is_plain, :, 1].mean(axis=1, keepdims=True)))
    assert facing_sides(MESH)[is_plain] == pytest.approx(RADIUS * steps, abs=50)


def test_projection_is_radial_and_has_no_seam():
    edges = [(180, 10), (-180, 10), (0, 90), (123, 90), (0, -90), (360, 0), (0, 0)]
    places = np.r_[cap((0, 0), 20_000, 500), MESH.vertices, edges]
    on_triangles = MESH.project(globe.in_space(MESH.vertices).T, places).T
    assert np.diag(angles(globe.in_degrees(on_triangles), places)).max() < 1e-9


def test_every_form_of_the_same_places():
    places, field = cap((180, -17), 900, 30), np.sin(np.arange(MESH.n_nodes))
    shapes = gpd.GeoSeries.from_xy(*places.T, crs=4326)
    table = pd.DataFrame(places, columns=["lon", "lat"])
    east = np.c_[places[:, 0] % 360, places[:, 1]]
    for form in table, east, shapes, shapes.to_crs(3832), gpd.GeoSeries.from_xy(*east.T):
        assert MESH.project(field, form) == pytest.approx(MESH.project(field, places))


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (pd.DataFrame({"lat": [10.0], "lon": [20.0]}), "longitude first"),
        (pd.DataFrame({"y": [10.0], "x": [20.0]}), "longitude first"),
        (pd.DataFrame({"a": [10.0], "decimalLongitude": [20.0]}), "longitude first"),
        ([[10, 20], [40, 120]], r"rows 1 .*\(40, 120\)"),
        ([[5e5, 4e6]], "reference system"),
        (gpd.GeoSeries.from_xy([40], [120], crs=4326), "Check their order"),
        (
            gpd.GeoDataFrame({"lat": [1.0], "lon": [2]}, geometry=[shapely.Point(1, 2)], crs=4326),
            "longitude first",
        ),
        ([[np.nan, 0]], "no location"),
    ],
)
def test_bad_places(points, message):
    with pytest.raises(pml.GraphError, match=message):
        MESH.project(np.zeros(MESH.n_nodes), points)


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (None, {"max_edge": 1}, "in km, or give the points"),
        (None, {"max_edge": 500_000}, "in km"),
        (None, {"max_edge": 500, "gap_edge": 900}, "between points"),
        ([(0, 0)], {"max_edge": 500, "gap_edge": 100}, "max_edge or more"),
        ([(0, 0)], {"max_edge": 0.01}, "from_points"),
        ([(0, 0), (90, 0), (0, 80)], {"max_edge": 1}, "or gap_edge"),
    ],
)
def test_bad_sizes(points, options, message):
    with pytest.raises(ValueError, match=message):
        pml.Mesh.sphere(points, **options)


def test_the_series_has_its_reference_values():
    expected = [1.043925, 0.484862, 0.167788]
    assert covariance(np.array([0, 0.5, 1]), RADIUS) == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("centre", CENTRES[:3])
@pytest.mark.parametrize("is_graded", [False, True])
def test_the_covariance_converges_to_the_series(centre, is_graded):
    places = np.r_[cap(centre, 4000, 30), [centre]]
    meshes = (pml.Mesh.sphere(places if is_graded else None, max_edge=x) for x in (1200, 600, 300))
    errors = [covariance_error(mesh, places, RADIUS) for mesh in meshes]
    assert errors[0] > 1.5 * errors[1] > 1.5**2 * errors[2]
    assert errors[2] < 0.02


@pytest.mark.parametrize("centre", CENTRES)
def test_a_local_map_keeps_distances_to_one_percent(centre):
    places = cap(centre, 1480, 200)
    xy = transformed(places, DEGREES, system_for(places))
    i, j = np.triu_indices(len(places), 1)
    geod = gpd.GeoSeries(crs=4326).crs.get_geod()
    true = geod.inv(*places[i].T, *places[j].T)[2] / 1000
    assert np.linalg.norm(xy[i] - xy[j], axis=1) == pytest.approx(true, rel=0.01)
    assert system_for(cap(centre, 1600, 200)) == DEGREES


@pytest.mark.parametrize("centre", [(10, 10), (10, 50), (170, -10)])
def test_a_polygon_that_holds_the_antipode_keeps_its_inside(centre):
    crs = system_for(np.array([centre], float))
    sea = shapely.box(centre[0] - 5, centre[1] - 5, centre[0] + 5, centre[1] + 5)
    land = read_outline(gpd.GeoSeries([shapely.box(-180, -80, 180, 80) - sea], crs=4326), crs)[0]
    places = cap(centre, 3000, 2000)
    is_ashore = shapely.contains_xy(land, *transformed(places, DEGREES, crs).T)
    assert np.array_equal(is_ashore, ~shapely.contains_xy(sea, *places.T))
