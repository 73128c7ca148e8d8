"""The first-order matrices of a lattice."""

from scipy import sparse

from pymc_lattice.lattice.base import Lattice, remembered
from pymc_lattice.lattice.grid import Grid, Lag, fast_basis, lag_adjacency, neighbour_lags
from pymc_lattice.linalg.laplacian import (
    component_levels,
    is_alone,
    laplacian,
    laplacian_eigenvalues,
)
from pymc_lattice.linalg.null_space import Span
from pymc_lattice.linalg.structure import SpectralStructure, Structure


def identity(lattice: Lattice) -> sparse.csr_array:
    """The identity matrix on the lattice's sites."""
    return sparse.eye_array(lattice.n_nodes, format="csr")


def isolate_identity(lattice: Lattice) -> sparse.csr_array:
    """The precision that makes each isolate an independent normal."""
    return sparse.diags_array(is_alone(lattice.component_labels).astype(float), format="csr")


def levels(lattice: Lattice, *, of_isolates: bool) -> Span:
    """The fields that are constant on each component."""
    return component_levels(lattice.component_labels, of_isolates=of_isolates)


def grid_lags(grid: Lattice) -> list[Lag]:
    """One lag of each ± pair of a grid's neighbours. The axes come first, in order."""
    assert isinstance(grid, Grid)
    return neighbour_lags(grid.ndim, grid.order)


def icar_structure(lattice: Lattice, *, scaled: bool = False) -> Structure:
    """R, with a one on the diagonal of each isolate."""
    if not scaled:
        return lattice._icar
    factors = lattice.scaling_factors[lattice.component_labels]
    return remembered(lattice, "scaled icar", lambda: lattice._icar.scaled(factors))


def icar_by_axis(grid: Grid) -> Structure:
    """The isolates' identity, and then R for the edges along each axis."""

    def build() -> Structure:
        axes, null = grid_lags(grid), levels(grid, of_isolates=False)
        terms = [isolate_identity(grid), *(laplacian(lag_adjacency(grid, [u])) for u in axes)]
        if (basis := fast_basis(grid)) is None:
            return Structure(terms, null)
        eigenvalues = [laplacian_eigenvalues(basis, [u]) for u in axes]
        return SpectralStructure(terms, basis, [0.0, *eigenvalues], null)

    return remembered(grid, "icar by axis", build)
