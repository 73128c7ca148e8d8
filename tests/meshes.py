"""Small meshes, and the Matérn field in dense NumPy."""

import numpy as np
from scipy import special
from scipy.spatial import Delaunay, distance

import pymc_lattice as pml


def jittered(side, seed=0):
    """An irregular mesh of the unit square, with triangles that run either way."""
    rng, ticks = np.random.default_rng(seed), np.linspace(0, 1, side)
    xy = np.reshape(np.meshgrid(ticks, ticks), (2, -1)).T
    xy += ((xy > 0) & (xy < 1)) * rng.uniform(-0.35, 0.35, xy.shape) / side
    return pml.Mesh(xy, rng.permuted(Delaunay(xy).simplices, axis=1))


def mass_and_stiffness(mesh):
    """From the coefficients of each triangle's three linear functions."""
    C, G, vertices = np.zeros(mesh.n_nodes), np.zeros((mesh.n_nodes,) * 2), mesh.vertices
    for corners in mesh.triangles:
        V = np.c_[np.ones(3), vertices[corners] - vertices[corners[0]]]
        area, slopes = abs(np.linalg.det(V)) / 2, np.linalg.inv(V)[1:]
        C[corners] += area / 3
        G[np.ix_(corners, corners)] += area * slopes.T @ slopes
    return C, G


def precision(lattice, range_, sigma=1.0):
    if isinstance(lattice, pml.Mesh):
        C, G = mass_and_stiffness(lattice)
    else:
        W = lattice.adjacency.toarray()
        C, G = np.ones(len(W)), np.diag(W.sum(axis=1)) - W
    K = 8 / range_**2 * np.diag(C) + G
    return K @ (K / C[:, None]) / (32 * np.pi * sigma**2 / range_**2)


def projection(mesh, points):
    """By solving for each point's weights in every triangle."""
    A, corners = np.zeros((len(points), mesh.n_nodes)), mesh.vertices[mesh.triangles]
    systems = np.concatenate([np.ones((len(corners), 1, 3)), corners.mT], axis=1)
    for row, point in zip(A, points, strict=True):
        weights = np.linalg.solve(systems, np.r_[1, point])
        best = weights.min(axis=1).argmax()
        row[mesh.triangles[best]] = weights[best]
    return A


def correlation(a, b, range_):
    """Of the continuous process."""
    t = np.sqrt(8) / range_ * distance.cdist(a, b) + 1e-12
    return t * special.k1(t)
