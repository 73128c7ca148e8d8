"""The factorisation run backwards: gradients through L, and the selected inverse."""

import numpy as np

from pymc_lattice.linalg import blas
from pymc_lattice.linalg.analysis import Plan, panel_shape
from pymc_lattice.linalg.blas import LEFT, LOWER, NON_UNIT, PLAIN, RIGHT, TRANSPOSED
from pymc_lattice.linalg.jit import Vector, kernel


@kernel
def reverse_factorize(plan: Plan, L: Vector, G: Vector) -> None:
    """Overwrite G, the gradient of some f in L, with the symmetric G of ``df = tr(G dA)``.

    A must be positive definite. G is stored as L is, so only its lower triangle is kept.
    """
    position = np.empty(len(plan.order), np.int64)
    for s in range(len(plan.sign) - 1, -1, -1):
        height, width = panel_shape(plan, s)
        below, start = height - width, plan.panel_start[s]
        L11, G11 = L[start:], G[start:]
        L21, G21 = L11[width:], G11[width:]
        if below:
            G22 = _gather_below(plan, G, s, position)
            blas.symm((LEFT, LOWER, below, width, -2.0, G22, below, L21, height, 1.0, G21, height))
            blas.trsm((RIGHT, LOWER, PLAIN, NON_UNIT, below, width, 0.5, L11, height, G21, height))
            shape = (TRANSPOSED, PLAIN, width, width, below)
            blas.gemm((*shape, -2.0, G21, height, L21, height, 1.0, G11, height))
        # The dense rule: G11 = L11⁻ᵀ S L11⁻¹ / 2, where S mirrors the lower part of L11ᵀ G11.
        blas.trmm((LEFT, LOWER, TRANSPOSED, NON_UNIT, width, width, 0.5, L11, height, G11, height))
        for j in range(width):
            for i in range(j):
                G11[j * height + i] = G11[i * height + j]
        blas.trsm((LEFT, LOWER, TRANSPOSED, NON_UNIT, width, width, 1.0, L11, height, G11, height))
        blas.trsm((RIGHT, LOWER, PLAIN, NON_UNIT, width, width, 1.0, L11, height, G11, height))


def selected_inverse(plan: Plan, L: Vector) -> Vector:
    """``A⁻¹`` at the entries of L. It is the gradient of ``log det A = 2 Σ log L_jj``."""
    G = np.zeros(len(L))
    G[plan.diagonal] = 2 / L[plan.diagonal]
    reverse_factorize(plan, L, G)
    return G


@kernel
def _gather_below(plan: Plan, G: Vector, s: int, position: np.ndarray) -> Vector:
    """The lower triangle of G on the rows below supernode s, as a dense matrix."""
    rows = plan.rows[plan.row_start[s] + panel_shape(plan, s)[1] : plan.row_start[s + 1]]
    size = len(rows)
    block = np.empty(size * size)
    owner = np.int64(-1)
    for j in range(size):
        if plan.supernode[rows[j]] != owner:
            owner = np.int64(plan.supernode[rows[j]])
            p = np.int64(plan.row_start[owner])
            for i in range(j, size):
                while plan.rows[p] != rows[i]:
                    p += 1
                position[i] = p
        offset = plan.diagonal[rows[j]] - position[j]
        for i in range(j, size):
            block[j * size + i] = G[offset + position[i]]
    return block
