"""The Laplacian of a weight matrix, with its null space and, on a full grid, its eigenvalues."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymc_lattice._memory import require_memory
from pymc_lattice.linalg.null_space import Span
from pymc_lattice.linalg.structure import SpectralStructure, Structure
from pymc_lattice.linalg.transforms import Basis

Lags = Sequence[tuple[int, ...]]


def laplacian(W: sparse.csr_array) -> sparse.csr_array:
    """``R = D − W``."""
    require_memory(
        36 * W.nnz + 100 * W.shape[0],
        f"The precision of {W.shape[0]:,} sites with {W.nnz // 2:,} edges",
        "Use fewer sites, or fewer neighbours.",
    )
    return sparse.csr_array(sparse.diags_array(W.sum(axis=1)) - W)


def gram(A: sparse.csr_array, remedy: str) -> sparse.csr_array:
    """``AᵀA``, in which all the neighbours of one site are linked to each other."""
    most = int(np.diff(A.indptr).max())
    require_memory(24 * most**2, f"Linking the {most:,} neighbours of one site in pairs", remedy)
    return sparse.csr_array(A.T @ A)


def is_alone(labels: np.ndarray) -> np.ndarray:
    """Whether each site is the only one with its component's label."""
    return np.bincount(labels)[labels] == 1


def component_levels(labels: np.ndarray, *, of_isolates: bool) -> Span:
    """The fields that are constant on each component."""
    rows = np.flatnonzero(of_isolates | ~is_alone(labels))
    components, columns = np.unique(labels[rows], return_inverse=True)
    shape = len(labels), len(components)
    return Span(sparse.csc_array((np.ones(len(rows)), (rows, columns)), shape))


def laplacian_eigenvalues(basis: Basis, lags: Lags) -> np.ndarray:
    """``Σ_u 2 − 2 cos(u·ω)``, in a form that is accurate near zero."""
    return np.asarray(sum(4 * np.sin(_phase(basis, u) / 2) ** 2 for u in lags))


def adjacency_eigenvalues(basis: Basis, lags: Lags) -> np.ndarray:
    """``Σ_u 2 cos(u·ω)``."""
    return np.asarray(sum(2 * np.cos(_phase(basis, u)) for u in lags))


def intrinsic_structure(
    W: sparse.csr_array, labels: np.ndarray, basis: Basis | None = None, lags: Lags = ()
) -> Structure:
    """R, with a one on the diagonal of each isolate. A full grid gives its basis and lags."""
    R = laplacian(W) + sparse.diags_array(is_alone(labels).astype(float), format="csr")
    null = component_levels(labels, of_isolates=False)
    if basis is None:
        return Structure([R], null)
    return SpectralStructure([R], basis, [laplacian_eigenvalues(basis, lags)], null)


def _phase(basis: Basis, u: tuple[int, ...]) -> np.ndarray:
    return np.asarray(sum(step * w for step, w in zip(u, basis.frequencies, strict=True) if step))
