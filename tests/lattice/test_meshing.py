import sys

import numpy as np
import pytest
import shapely
from numpy.testing import assert_array_equal
from shapely import MultiPoint, MultiPolygon, Point, Polygon, box

import pymc_lattice as pml
from pymc_lattice import GraphError
from pymc_lattice.lattice.build.meshing.triangulation import triangulate

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SQUARE = np.random.default_rng(0).uniform(0, 12, (300, 2))
LINE = np.linspace(0, 30, 20)[:, None] * [np.cos(0.4), np.sin(0.4)]
FRAME = box(0, 0, 20, 20) - box(4, 4, 16, 16)


def edge_lengths(vertices, triangles):
    return np.linalg.norm(vertices[triangles] - vertices[np.roll(triangles, 1, axis=1)], axis=2)


def conforming(vertices, triangles):
    """Check that the triangles fit together, and return them and the ground that they cover."""
    assert_array_equal(np.unique(triangles), np.arange(len(vertices)))
    assert len(np.unique(vertices, axis=0)) == len(vertices)
    cells = shapely.polygons(vertices[triangles])
    assert shapely.is_ccw(shapely.get_exterior_ring(cells)).all()
    ground = shapely.union_all(cells)
    assert ground.area == pytest.approx(shapely.area(cells).sum(), rel=1e-7)

    # A hanging vertex would add edges, and lower the Euler characteristic.
    pairs = np.sort(np.stack([triangles, np.roll(triangles, 1, axis=1)], axis=2).reshape(-1, 2))
    euler = len(vertices) - len(np.unique(pairs, axis=0)) + len(triangles)
    assert euler == sum(1 - len(part.interiors) for part in shapely.get_parts(ground))
    return cells, ground


def checked(points, max_edge, margin, boundary=None, least_angle=20):
    """Check what every mesh promises, and return the ground that it covers."""
    vertices, triangles = triangulate(np.array(points, float), max_edge, margin, boundary)
    cells, ground = conforming(vertices, triangles)
    a, b, c = np.sort(edge_lengths(vertices, triangles)).T
    assert np.degrees(np.arccos((b**2 + c**2 - a**2) / (2 * b * c))).min() > least_angle

    sites = MultiPoint(points)
    parts = [sites.convex_hull] if boundary is None else [sites, *shapely.get_parts(boundary)]
    for part in shapely.make_valid(parts):
        assert c[shapely.intersects(part, cells)].max() <= max_edge
        assert ground.buffer(1e-7 * max_edge).covers(part.buffer(margin) if margin else part)
    return ground


def coast(seed):
    rng = np.random.default_rng(seed)
    angle, k = np.linspace(0, 2 * np.pi, 2000, endpoint=False), np.arange(1, 200)[:, None]
    radius = 6 * np.exp(0.3 * (np.cos(k * angle + rng.uniform(0, 7, k.shape)) / k).sum(axis=0))
    return Polygon(radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]))


@pytest.mark.parametrize("margin", [0.01, 1.5, 2.0, 40.0])
@pytest.mark.parametrize(
    "points",
    [[[3, 4]], [[3, 4]] * 5, [[0, 0], [0, 7]], LINE, SQUARE, LINE + 1e-3 * SQUARE[:20]],
    ids=["one", "repeated", "two", "collinear", "square", "thin"],
)
def test_points_with_a_margin(points, margin):
    ground = checked(points, 1.0, margin)
    assert MultiPoint(points).convex_hull.buffer(1.1 * margin + 0.2).covers(ground)


@pytest.mark.parametrize("margin", [0.0, 0.7, 3.0, None])
@pytest.mark.parametrize(
    "boundary",
    [
        FRAME,
        coast(1),
        Polygon([(0, 0), (8, 8), (8, 0), (0, 8)]),
        MultiPolygon([box(0, 0, 5, 5), box(3, 3, 8, 8), Point(14, 2).buffer(0.01)]),
        MultiPolygon([box(0, 0, 5, 5), box(5.001, 0, 9, 5)]),
        Polygon([(0, 0), (20, 13), (20, 13.001)]),
    ],
    ids=["hole", "coast", "bow tie", "overlap and islet", "crack", "sliver"],
)
def test_boundaries(boundary, margin):
    checked(shapely.get_coordinates(boundary)[:3], 1.0, margin, boundary)


@pytest.mark.parametrize("margin", [0.0, None])
@pytest.mark.parametrize(("scale", "shift"), [(1.0, 5e6), (1e-9, 0.0), (1e7, -3e9)])
@pytest.mark.parametrize("boundary", [None, box(0, 0, 12, 12)])
def test_units_and_origin(boundary, scale, shift, margin):
    moved = shapely.transform(boundary, lambda xy: scale * xy + shift)
    checked(scale * SQUARE + shift, scale, margin, moved)


@pytest.mark.parametrize("margin", [0.0, None])
def test_north_carolina(margin):
    counties = pml.datasets.nc_sids().data.to_crs(32119).geometry
    seats = shapely.get_coordinates(counties.representative_point())
    checked(seats, 20_000.0, margin, shapely.union_all(counties))


def test_no_margin_follows_a_plain_outline_exactly():
    bay = FRAME - box(8, 15, 12, 21)
    for boundary in (FRAME, bay):
        assert checked([[1, 1]], 1.0, 0.0, boundary).symmetric_difference(boundary).area < 1e-9
    assert checked([[0, 0], [9, 0], [0, 7], [1, 1]], 1.0, 0.0).area == pytest.approx(31.5)


def test_no_margin_stays_close_to_a_detailed_outline():
    assert coast(2).buffer(0.5).covers(checked([[0, 0]], 1.0, 0.0, coast(2)))


def test_a_sharp_corner_is_kept():
    wedge = Polygon([(0, 0), (20, 0), (17, 3)])
    assert checked([[0, 0]], 1.0, 0.0, wedge, least_angle=7).area == pytest.approx(wedge.area)


def test_a_hole_is_filled_as_far_as_the_margin():
    assert checked([[1, 1]], 1.0, 3.0, FRAME).disjoint(box(8, 8, 12, 12))
    assert not checked([[1, 1]], 1.0, 7.0, FRAME).interiors


def test_default_margin():
    assert checked([[0, 0], [30, 40]], 1.0, None).covers(Point(0, 0).buffer(25))
    assert checked([[0, 0]], 2.0, None).covers(Point(0, 0).buffer(10))


def test_the_inside_is_equilateral_and_the_margin_is_cheap():
    corners = np.array([[0, 0], [40, 0], [40, 40], [0, 40]], float)
    vertices, triangles = triangulate(corners, 1.0, None, None)
    inner = (abs(vertices[triangles] - 20) < 20).all(axis=2).any(axis=1)
    np.testing.assert_allclose(edge_lengths(vertices, triangles[inner]), 1, rtol=1e-6)
    assert len(vertices) < 1.35 * 40**2 / np.sin(np.pi / 3)
    assert len(triangulate(corners, 1.0, 4000.0, None)[0]) < len(vertices) + 300


def test_only_the_hull_matters_and_shapely_is_not_needed(monkeypatch):
    monkeypatch.setitem(sys.modules, "shapely", None)
    first = triangulate(SQUARE, 1.0, None, None)
    second = triangulate(np.vstack([SQUARE, 6 + 1e-6 * SQUARE]), 1.0, None, None)
    assert_array_equal(first[0], second[0])
    assert_array_equal(first[1], second[1])


@pytest.mark.parametrize("margin", [0.0, 4.0])
def test_points_just_outside_are_joined_to_the_mesh(margin):
    ground = checked([[1, 1], [-0.99, 5], [4.9, 10], [20 + 1e-5, 3]], 1.0, margin, FRAME)
    assert ground.geom_type == "Polygon"


def test_points_far_outside_are_named():
    with pytest.raises(GraphError, match=r"row 1 at \(10, 10\), row 2 at \(-1.5, 3\).*buffer"):
        triangulate(np.array([[1, 1], [10, 10], [-1.5, 3]]), 1.0, None, FRAME)


@pytest.mark.parametrize(
    ("points", "margin", "boundary", "message"),
    [
        (LINE, 0.0, None, "one line.*positive margin"),
        (LINE[:1], 0.0, None, "one line"),
        (LINE, None, Polygon(), "no area"),
        (LINE, None, Polygon([(0, 0), (1, 1), (2, 2)]), "no area"),
        (LINE, None, Polygon([(0, 0), (1, 1), (2, np.inf)]), "infinite"),
        (LINE, 1e9, None, "lower margin"),
        (LINE + 1e15, None, None, "rounding"),
    ],
)
def test_refusals(points, margin, boundary, message):
    with pytest.raises(GraphError, match=message):
        triangulate(points, 1.0, margin, boundary)


@pytest.mark.parametrize(("max_edge", "size"), [(1e-4, "about 17,000,000,000 v"), (1e-300, "")])
def test_a_mesh_too_large_is_refused(max_edge, size):
    with pytest.raises(MemoryError, match=f"{size}.*units of the coordinates"):
        triangulate(SQUARE, max_edge, None, box(0, 0, 12, 12))
