"""Locations, matrices and grids that make no lattice are refused with the cause."""

import geopandas as gpd
import networkx as nx
import numpy as np
import pytensor.tensor as pt
import pytest
import shapely

import pymc_lattice as pml

POINTS = np.array([[0.0, 0], [1000, 0], [5000, 0], [6000, 0]])
PAIRS = pml.Graph.from_edges([0, 2], [1, 3])
CITIES = np.array([[0.0, 0], [0, 9]])  # 1,001 km apart


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pml.Graph.from_distance_band(POINTS, -1), "positive distance"),
        (lambda: pml.Graph.from_distance_band(CITIES, 10, degrees=True), "100[01]"),
        (lambda: pml.Graph.from_knn(np.eye(4), 1), "one to three coordinates"),
        (lambda: pml.Graph.from_knn(POINTS, 1, ids=["a", "b"]), "4 locations but 2 ids"),
        (lambda: pml.Graph.from_knn(POINTS, 1, degrees="no"), "True or False"),
        (lambda: PAIRS.link_islands(POINTS[:3]), "one location per site: 4, not 3"),
        (lambda: PAIRS.link_islands(POINTS[:, [0, 1, 1]]), "two coordinates per site"),
        (lambda: pml.Graph(gpd.GeoSeries([shapely.box(0, 0, 1, 1)])), "from_geodataframe"),
        (lambda: pml.Graph.from_geodataframe(POINTS), "Expected a GeoDataFrame"),
        (lambda: pml.Graph.from_geodataframe(gpd.GeoSeries([shapely.Polygon()] * 2)), "is empty"),
        (lambda: pml.Graph(pt.matrix()), "W is symbolic"),
        (lambda: pml.Graph(nx.Graph()), "no site has a neighbour"),
        (lambda: pml.Grid((1, 1)), "at least two sites"),
        (lambda: pml.Grid((2.5, 3)), "whole numbers"),
        (lambda: pml.Grid((3, 3), boundary="wrap"), "'free' or 'torus'"),
        (lambda: pml.Grid((2, 2), mask=[[1, 2], [1, 0]]), "True .* or False"),
    ],
)
def test_the_error_names_the_cause(build, message):
    with pytest.raises(pml.GraphError, match=message):
        build()


def test_a_constant_tensor_is_read_as_its_matrix():
    W = PAIRS.adjacency.toarray()
    np.testing.assert_array_equal(pml.Graph(pt.constant(W)).adjacency.toarray(), W)


def test_too_many_links_for_the_memory_are_counted_before_they_are_made(monkeypatch):
    monkeypatch.setattr("pymc_lattice._memory._machine_limits", lambda: (10**6,))
    points = np.random.default_rng(0).uniform(0, 1000, (1000, 2))
    with pytest.raises(MemoryError, match="499,500 pairs"):
        pml.Graph.from_distance_band(points, 2000)
    with pytest.raises(MemoryError, match="this process may use"):
        pml.Graph.from_geodataframe(gpd.GeoSeries(shapely.buffer(shapely.points(points), 900)))
