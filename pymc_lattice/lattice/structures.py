"""First-order matrices of a lattice, with their eigenvalues where a transform gives them."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from pymc_lattice.lattice.base import Lattice, remembered
from pymc_lattice.lattice.grid import Grid, Lag, neighbour_lags
from pymc_lattice.linalg.null_space import Span
from pymc_lattice.linalg.structure import SpectralStructure, Structure
from pymc_lattice.linalg.transforms import Basis


def laplacian(W: sparse.csr_array) -> sparse.csr_array:
    """``R = D − W``."""
    return sparse.csr_array(sparse.diags_array(W.sum(axis=1)) - W)


def identity(lattice: Lattice) -> sparse.csr_array:
    """The identity matrix on the lattice's sites."""
    return sparse.eye_array(lattice.n_nodes, format="csr")


def is_isolate(lattice: Lattice) -> np.ndarray:
    """Whether each site has no neighbour."""
    labels = lattice.component_labels
    return np.bincount(labels)[labels] == 1


def isolate_identity(lattice: Lattice) -> sparse.csr_array:
    """The precision that makes each isolate an independent normal."""
    return sparse.diags_array(is_isolate(lattice).astype(float), format="csr")


def levels(lattice: Lattice, *, of_isolates: bool) -> Span:
    """The fields that are constant on each component."""
    rows = np.flatnonzero(of_isolates | ~is_isolate(lattice))
    components, columns = np.unique(lattice.component_labels[rows], return_inverse=True)
    shape = lattice.n_nodes, len(components)
    return Span(sparse.csc_array((np.ones(len(rows)), (rows, columns)), shape))


def fast_basis(lattice: Lattice, *, of_adjacency: bool = False) -> Basis | None:
    """The transform that diagonalises the lattice's Laplacian, or its adjacency, if one does."""
    if not isinstance(lattice, Grid) or lattice.mask is not None:
        return None
    if lattice.boundary == "torus":
        return Basis("hartley", lattice.shape)
    if lattice.order == 1:
        return Basis("sine" if of_adjacency else "cosine", lattice.shape)
    return None


def grid_lags(grid: Lattice) -> list[Lag]:
    """One lag of each ± pair of a grid's neighbours. The axes come first, in order."""
    assert isinstance(grid, Grid)
    return neighbour_lags(grid.ndim, grid.order)


def laplacian_eigenvalues(basis: Basis, lags: Sequence[Lag]) -> np.ndarray:
    """``Σ_u 2 − 2 cos(u·ω)``, in a form that is accurate near zero."""
    return np.asarray(sum(4 * np.sin(_phase(basis, u) / 2) ** 2 for u in lags))


def adjacency_eigenvalues(basis: Basis, lags: Sequence[Lag]) -> np.ndarray:
    """``Σ_u 2 cos(u·ω)``."""
    return np.asarray(sum(2 * np.cos(_phase(basis, u)) for u in lags))


def icar_structure(lattice: Lattice, *, scaled: bool = False) -> Structure:
    """R, with a one on the diagonal of each isolate."""

    def build() -> Structure:
        if scaled:
            return icar_structure(lattice).scaled(lattice.scaling_factors[lattice.component_labels])
        R = laplacian(lattice.adjacency) + isolate_identity(lattice)
        null = levels(lattice, of_isolates=False)
        if (basis := fast_basis(lattice)) is None:
            return Structure([R], null)
        return SpectralStructure(
            [R], basis, [laplacian_eigenvalues(basis, grid_lags(lattice))], null
        )

    return remembered(lattice, ("icar", scaled), build)


def _phase(basis: Basis, u: Lag) -> np.ndarray:
    return np.asarray(sum(step * w for step, w in zip(u, basis.frequencies, strict=True) if step))
