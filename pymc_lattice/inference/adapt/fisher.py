"""Fits a normal to points and gradients, by Fisher's divergence (Seyboldt and co-authors, 2026).

Gradients show the covariance of a normal posterior from few points. The same fit gives nutpie its
mass matrix.
"""

from collections.abc import Sequence

import numpy as np

from pymc_lattice.inference.mcmc.chart import Chart
from pymc_lattice.inference.mcmc.hamiltonian import Hamiltonian
from pymc_lattice.linalg.jit import Vector

# In points: the earlier fit's worth, and that of one independent draw.
_INERTIA, _POINTS_IN_A_DRAW = 5, 5


def refitted(earlier: Hamiltonian, path: Sequence[tuple[Vector, Vector]]) -> Hamiltonian:
    """From pairs of a θ and the gradient there."""
    pairs = np.array([pair for pair in path if np.isfinite(pair[1]).all()])
    if len(pairs) < 2 * _INERTIA:
        return earlier
    chart = Chart.of(pairs[:, 0], np.full(len(pairs), 1 / _POINTS_IN_A_DRAW))
    middle, u = earlier.chart.backward(earlier.centre), chart.forward(pairs[:, 0])
    root = (chart.slopes(middle) / earlier.chart.slopes(middle))[:, None] * earlier.root
    slopes = chart.gradient(u, pairs[:, 1])
    spread, steepness = (
        len(pairs) * np.cov(x) + _INERTIA * np.eye(len(x))
        for x in (np.linalg.solve(root, u.T), (slopes @ root).T)
    )
    half = np.linalg.cholesky(steepness)
    values, vectors = np.linalg.eigh(half.T @ spread @ half)
    root = root @ np.linalg.solve(half.T, vectors * values**0.25)
    return Hamiltonian(chart, u.mean(axis=0) + root @ (slopes.mean(axis=0) @ root), root)
