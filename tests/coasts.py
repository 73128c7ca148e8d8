"""Meshes that follow a straight shore, and Matérn fields with land or a stretch in dense NumPy."""

import numpy as np
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay

import pymc_lattice as pml
from pymc_lattice.lattice.mesh import located


def squares(edge, reach=2.0):
    """Right triangles, whose sides run along each multiple of `edge`."""
    ticks = np.arange(-reach, reach + edge / 2, edge)
    xy = np.reshape(np.meshgrid(ticks, ticks), (2, -1)).T
    return pml.Mesh(xy, Delaunay(xy).simplices)


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def precision(mesh, range_, sigma=1.0, ratio=1.0, angle=0.0, fraction_at=lambda x, y: 1.0):
    """As Bakka and others write it, from each triangle's three linear functions."""
    H = rotation(angle) @ np.diag([ratio, 1 / ratio]) @ rotation(angle).T
    A, D, vertices = np.zeros((mesh.n_nodes,) * 2), np.zeros(mesh.n_nodes), mesh.vertices
    for corners in mesh.triangles:
        V = np.c_[np.ones(3), vertices[corners]]
        area, slopes = abs(np.linalg.det(V)) / 2, np.linalg.inv(V)[1:]
        own = range_ * fraction_at(*vertices[corners].mean(axis=0))
        A[np.ix_(corners, corners)] += area * (np.eye(3) / 3 + own**2 / 8 * slopes.T @ H @ slopes)
        D[corners] += area / 3 * np.pi * own**2 * sigma**2 / 2
    return A @ (A / D[:, None])


def covariances(mesh, points, **arguments):
    """Of the package's field with a range of 1, among these points."""
    Q = pml.fields.precision_matrix(pml.Matern.dist(mesh, 1.0, **arguments))
    corners, weights = located(mesh, np.array(points, float))
    A = np.zeros((mesh.n_nodes, len(points)))
    A[corners, np.arange(len(points))[:, None]] = weights
    return A.T @ splu(Q.tocsc()).solve(A)


def as_correlations(covariance):
    return covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
