"""Places on the sphere, and the continuous Matérn field there."""

import geopandas as gpd
import numpy as np
from numpy.polynomial import legendre
from scipy.sparse.linalg import splu

import pymc_lattice as pml
from pymc_lattice.lattice.mesh import located

RADIUS = 6371.0088


def angles(a, b):
    """Between each pair of longitudes and latitudes, by the haversine formula."""
    (x, y), (u, v) = np.radians(a).T[..., None], np.radians(b).T[:, None]
    half = np.sin((y - v) / 2) ** 2 + np.cos(y) * np.cos(v) * np.sin((x - u) / 2) ** 2
    return 2 * np.arcsin(np.sqrt(np.minimum(half, 1)))


def covariance(angle, range_, terms=3000):
    """The Legendre series, for a range in km and a sigma of 1."""
    squared, degree = 8 * (RADIUS / range_) ** 2, np.arange(terms)
    weights = squared * (2 * degree + 1) / (squared + degree * (degree + 1)) ** 2
    return legendre.legval(np.cos(angle), weights)


def cap(centre, radius, count, seed=0):
    """Places spread evenly within `radius` km of a centre, with longitudes from -180 to 180."""
    rng, (x, y) = np.random.default_rng(seed), np.radians(centre)
    far = np.arccos(rng.uniform(np.cos(radius / RADIUS), 1, count))
    bearing = rng.uniform(0, 2 * np.pi, count)
    east, north, up = np.sin(far) * np.sin(bearing), np.sin(far) * np.cos(bearing), np.cos(far)
    out, z = up * np.cos(y) - north * np.sin(y), up * np.sin(y) + north * np.cos(y)
    longitude = np.degrees(x + np.arctan2(east, out))
    return np.c_[(longitude + 180) % 360 - 180, np.degrees(np.arcsin(z))]


def covariance_error(mesh, places, range_):
    """The largest among these places, of the mesh's field against the series."""
    Q = pml.fields.precision_matrix(pml.Matern.dist(mesh, range_, 1.0))
    A, (corners, weights) = np.zeros((mesh.n_nodes, len(places))), located(mesh, places)
    A[corners.T, np.arange(len(places))] = weights.T
    found = A.T @ splu(Q.tocsc()).solve(A)
    return abs(found - covariance(angles(places, places), range_)).max()


def covariance_matrix(places, range_):
    """Of the continuous field."""
    between = angles(places, places)
    grid = np.linspace(0, between.max() ** 0.5, 1000) ** 2
    return np.interp(between, grid, covariance(grid, range_, int(600 * RADIUS / range_)))


def simulated(places, range_, seed=1):
    """Points with a value of the continuous field, plus noise with an sd of 0.3."""
    C = covariance_matrix(places, range_)
    noise = np.random.default_rng([seed, 1]).normal(size=len(C))
    value = np.linalg.cholesky(C + 0.09 * np.eye(len(C))) @ noise
    return gpd.GeoDataFrame({"value": value}, geometry=gpd.points_from_xy(*places.T), crs=4326)
