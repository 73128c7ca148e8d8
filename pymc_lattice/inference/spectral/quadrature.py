"""The sums over a field's modes from a few hundred nodes, if its precision has a single term.

What is summed then depends on the eigenvalue λ alone, and is analytic in log λ within π of the real
axis whatever the parameters are. So in each octave of λ, its interpolant at a few Chebyshev points
is exact to rounding, and the interpolant's sum is a weighted sum over those points.
"""

import numpy as np
from numpy.polynomial import chebyshev

from pymc_lattice.linalg.jit import Vector, brief_kernel

# The error falls by a factor of 18 with each.
_NODES_PER_OCTAVE = 14


def quadrature(eigenvalues: Vector, is_free: np.ndarray, images: Vector) -> tuple[Vector, ...]:
    """What `integrate_at_nodes` takes before the parameters. No eigenvalue may be negative."""
    is_zero = eigenvalues == 0
    free, held = images[:, is_zero & is_free], images[:, ~is_free]
    nodes, counts, products = [np.zeros(1)], [np.full(1, free.shape[1])], [(free @ free.T)[None]]
    points = chebyshev.chebpts1(_NODES_PER_OCTAVE)
    from_moments = np.linalg.inv(chebyshev.chebvander(points, len(points) - 1)).T
    mantissas, octaves = np.frexp(eigenvalues)
    for octave in range(octaves.min(), octaves.max() + 1):
        if not len(modes := np.flatnonzero((octaves == octave) & ~is_zero)):
            continue
        waves = chebyshev.chebvander(2 * np.log2(mantissas[modes]) + 1, len(points) - 1).T
        own = images[:, modes]
        nodes.append(np.ldexp(np.exp2((points - 1) / 2), octave))
        counts.append(from_moments @ waves.sum(axis=1))
        products.append(np.tensordot(from_moments, [(own * wave) @ own.T for wave in waves], 1))
    return *map(np.concatenate, (nodes, counts, products)), held @ held.T


@brief_kernel
def integrate_at_nodes(
    nodes: Vector, counts: Vector, products: Vector, held: Vector, c: Vector, gain: float, w: float
) -> tuple[Vector, float]:
    """As `kernels.integrate`. `held` has the products over modes that are held at zero."""
    gram, logs = held.copy(), 0.0
    for j in range(len(nodes)):
        if j or counts[0]:  # the first node stands for any free modes of eigenvalue zero
            pivot = c[0] * nodes[j] + gain * gain * w
            logs, share = logs + counts[j] * np.log(pivot), c[0] * nodes[j] / pivot
            for a in range(len(gram)):
                for b in range(len(gram)):
                    gram[a, b] += share * products[j, a, b]
    for a in range(len(gram)):
        for b in range(len(gram)):
            gram[a, b] *= w
    return gram, logs
