"""Dense NumPy versions of what the package computes sparsely, and lattices to try them on."""

import numpy as np
import pytensor
from hypothesis import strategies as st
from scipy import linalg

import pymc_lattice as pml
from pymc_lattice.ops.constants import PYTHON_MODE


def value(x):
    return pytensor.function([], x, mode=PYTHON_MODE)()


def laplacian(W):
    return np.diag(W.sum(axis=1)) - W


def isolates(W):
    return np.diag(W.sum(axis=1) == 0).astype(float)


def icar(W):
    return laplacian(W) + isolates(W)


def leroux(W, rho):
    return rho * laplacian(W) + (1 - rho) * np.eye(len(W))


def given_zero_sum(Q):
    """The singular precision of a proper field, conditioned on a zero sum."""
    plane = linalg.null_space(np.ones((1, len(Q))))
    return plane @ (plane.T @ Q @ plane) @ plane.T


def scaled(Q):
    """Each connected block of Q, scaled so that its variances have geometric mean 1."""
    linked = np.linalg.matrix_power(((Q != 0) | np.eye(len(Q), dtype=bool)).astype(float), 64) > 0
    logs = np.log(np.where(np.diag(Q) > 0, np.diag(covariance(Q)), 1))
    return np.exp(linked @ logs / linked.sum(axis=1))[:, None] * Q


def covariance(Q):
    return linalg.pinvh(Q, rtol=1e-11)


def nonzero_eigenvalues(Q):
    eigenvalues = np.linalg.eigvalsh(Q)
    return eigenvalues[eigenvalues > 1e-11 * eigenvalues[-1]]


def logp(x, Q, mu=0.0):
    eigenvalues, r = nonzero_eigenvalues(Q), np.ravel(x - mu)
    return (np.log(eigenvalues / (2 * np.pi)).sum() - r @ Q @ r) / 2


def islands():
    """A weighted map: an isolate, a triangle with a tail, a pair, and a path of three."""
    a, b = list("bcbdfhi"), list("cddegij")
    weights = [1, 2, 0.5, 1, 3, 1, 1]
    return pml.Graph.from_edges(a, b, ids=list("fbaicgdhej"), weights=weights)


def holes():
    """A mask with a hole, a strand, a second piece and a lone pixel."""
    mask = np.ones((7, 10), bool)
    mask[3, 2] = mask[:, 6] = mask[4:, 7:] = mask[6, :4] = False
    mask[6, 9] = mask[4, 7] = True
    return mask


@st.composite
def weight_matrices(draw):
    """Weighted, often disconnected graphs with at least one edge."""
    n = draw(st.integers(2, 12))
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    W = np.triu(rng.uniform(0.2, 3, (n, n)) * (rng.random((n, n)) < draw(st.floats(0.05, 0.6))), 1)
    W[0, 1] = 1.5
    order = rng.permutation(n)
    return (W + W.T)[np.ix_(order, order)]


def finite_differences(f, x, step=1e-6):
    return np.array([(f(x + step * e) - f(x - step * e)) / (2 * step) for e in np.eye(len(x))])
