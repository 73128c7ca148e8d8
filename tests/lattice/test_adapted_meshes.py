import sys

import numpy as np
import pytest
import shapely
from scipy import special
from scipy.spatial.distance import cdist
from shapely import MultiPoint, Point, Polygon, affinity, box

import pymc_lattice as pml
from pymc_lattice import GraphError
from tests.lattice.test_meshing import FRAME, SQUARE, coast, conforming, edge_lengths

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

CENTRES = np.repeat([(20, 0), (50, 15), (140, 20), (165, 30), (250, 0)], 13, axis=0)
VILLAGES = np.random.default_rng(0).normal(CENTRES, [12, 9])


def checked(points, max_edge, *, barrier=None, gap_edge=None, boundary=None, margin=None):
    """Check the promised lengths, and return the triangles as polygons."""
    options = {"barrier": barrier, "gap_edge": gap_edge, "boundary": boundary, "margin": margin}
    mesh = pml.Mesh.from_points(points, max_edge=max_edge, **options)
    cells, ground = conforming(mesh.vertices, mesh.triangles)
    longest, sites = edge_lengths(mesh.vertices, mesh.triangles).max(axis=1), MultiPoint(points)
    region, edge = sites.convex_hull if boundary is None else boundary, gap_edge or max_edge
    assert ground.buffer(1e-7 * max_edge).covers(region.buffer(margin) if margin else region)
    assert longest[shapely.intersects(sites, cells)].max() <= max_edge
    water = region if barrier is None else region - shapely.make_valid(barrier).buffer(edge / 2)
    assert longest[shapely.intersects(water, cells)].max(initial=0) <= edge
    return cells


def islands(seed):
    rng = np.random.default_rng(seed)
    scaled = (affinity.scale(coast(k), x, x) for k, x in enumerate(rng.uniform(0.02, 0.6, 8)))
    return shapely.union_all([affinity.translate(x, *rng.uniform(-3, 15, 2)) for x in scaled])


def test_clustered_surveys_need_a_fraction_of_the_vertices():
    cells = checked(VILLAGES, 0.5, gap_edge=5)
    assert len(cells) / 2 < 4_000
    assert MultiPoint(VILLAGES).convex_hull.area / (0.5**2 * np.sqrt(3) / 2) > 50_000


@pytest.mark.parametrize("margin", [0.0, 0.7, 5.0, None])
@pytest.mark.parametrize("gap_edge", [0.3, 0.34, 0.4, 2.0, 500.0])
@pytest.mark.parametrize("boundary", [None, FRAME], ids=["hull", "frame"])
def test_gaps(boundary, gap_edge, margin):
    points = [[1, 1], [1.1, 1], [1.1, 1], [18, 2], [3, 8], [0, 4]]
    checked(points, 0.3, gap_edge=gap_edge, boundary=boundary, margin=margin)


def test_gaps_need_no_shapely_and_no_room_for_the_fine_lattice(monkeypatch):
    monkeypatch.setitem(sys.modules, "shapely", None)
    with pytest.raises(ValueError, match="give gap_edge"):
        pml.Mesh.from_points(VILLAGES, max_edge=0.01)
    assert pml.Mesh.from_points(VILLAGES, max_edge=0.01, gap_edge=10).n_nodes < 250 * len(VILLAGES)


def test_too_many_clusters_are_refused():
    points = np.random.default_rng(0).uniform(0, 1e5, (1_000_000, 2))
    with pytest.raises(ValueError, match="max_edge=1 and gap_edge=1000 the mesh would have about"):
        pml.Mesh.from_points(points, max_edge=1, gap_edge=1000, margin=0)


@pytest.mark.parametrize("gap_edge", [0.4, -1, np.nan, "2", (1, 2)])
def test_a_gap_edge_under_the_longest_is_refused(gap_edge):
    with pytest.raises(GraphError, match="gap_edge must be one length of max_edge or more"):
        pml.Mesh.from_points(VILLAGES, max_edge=0.5, gap_edge=gap_edge)


@pytest.mark.parametrize(
    "land",
    [
        box(5, -99, 7.3, 9),
        affinity.rotate(box(6, -99, 6.05, 9), 7, origin=(6, 9)),
        box(-99, -99, 99, 99) - box(1, 1, 5, 11) - box(7, 1, 11, 11) - box(4, 3, 8, 3.2),
        box(3, 3, 6, 9) | box(6.0001, 3, 9, 9),
    ],
    ids=["peninsula", "wall", "strait", "crack"],
)
def test_each_triangle_by_a_plain_shore_is_land_or_water(land):
    cells = checked(SQUARE, 1.0, barrier=land)
    cells = cells[shapely.intersects(box(0, 0, 12, 5), cells)]  # A thin wall's end tapers.
    shares = shapely.area(shapely.intersection(cells, land)) / shapely.area(cells)
    assert np.minimum(shares, 1 - shares).max() < 0.01
    assert 0 < shares.round().sum() < len(cells)


@pytest.mark.parametrize("margin", [0.0, 1.0, None])
@pytest.mark.parametrize(("seed", "gap_edge"), [(0, None), (1, None), (2, 2.0)])
def test_triangles_follow_a_ragged_shore(seed, gap_edge, margin):
    land = islands(seed)
    cells = checked(SQUARE[:40], 0.7, barrier=land, gap_edge=gap_edge, margin=margin)
    edge = gap_edge or 0.7
    cells = cells[shapely.within(cells, MultiPoint(SQUARE[:40]).convex_hull.buffer(-edge / 2))]
    large = shapely.union_all([x for x in shapely.get_parts(land) if x.area > edge**2])
    deep_in = [large.buffer(-0.3 * edge), box(-9, -9, 21, 21) - land.buffer(0.3 * edge)]
    on_land, at_sea = (shapely.intersects(part, cells) for part in deep_in)
    assert on_land.any()
    assert at_sea.any()
    assert not (on_land & at_sea).any()


@pytest.mark.parametrize("margin", [0.0, None])
@pytest.mark.parametrize(
    "land",
    [
        Polygon([(0, 0), (8, 8), (8, 0), (0, 8)]),
        Polygon([(0, 0), (20, 13), (20, 13.001)]),
        Point(6, 6).buffer(1e-4),
        box(2, 2, 6, 6) | box(6, 6, 9, 9),
        box(-50, -50, 50, 50) - box(0, 0, 12, 12),
    ],
    ids=["bow tie", "sliver", "speck", "touching corners", "the boundary itself"],
)
def test_awkward_land(land, margin):
    checked(SQUARE, 1.0, barrier=land, boundary=box(0, 0, 12, 12), margin=margin)


@pytest.mark.parametrize("land", [box(900, 900, 950, 950), box(-900, -900, 900, 900)])
def test_land_without_a_shore_near_the_points_is_refused(land):
    with pytest.raises(GraphError, match="no shore within the mesh"):
        pml.Mesh.from_points(SQUARE, max_edge=1, barrier=land)


def test_a_real_coast_adds_under_half_to_the_vertices():
    land = pml.datasets.nc_sids().data.to_crs(32119)
    state = shapely.union_all(land.geometry)
    points = np.random.default_rng(0).uniform([7e5, 0], [1e6, 3e5], (300, 2))
    points = points[~shapely.contains_xy(state, *points.T)]
    checked(points, 7e3, barrier=state)
    plain, coastal = (pml.Mesh.from_points(points, max_edge=7e3, barrier=x) for x in (None, land))
    assert coastal.n_nodes < 1.5 * plain.n_nodes


def test_a_field_with_gaps_has_the_matern_covariance_in_and_between_clusters():
    villages, range_ = VILLAGES[:13], 25.0
    mesh = pml.Mesh.from_points(villages, max_edge=0.5, gap_edge=range_ / 10, margin=40)
    places = np.vstack([villages, (villages + np.roll(villages, 1, axis=0)) / 2])
    Q = pml.fields.precision_matrix(pml.Matern.dist(mesh, range_, 1.0)).toarray()
    A = mesh.project(np.eye(mesh.n_nodes), places)
    scaled = np.sqrt(8) / range_ * cdist(places, places) + 1e-12
    assert abs(A.T @ np.linalg.solve(Q, A) - scaled * special.k1(scaled)).max() < 0.06
