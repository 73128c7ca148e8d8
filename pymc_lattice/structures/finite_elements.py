"""The mass and stiffness matrices of a mesh or a plane grid."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_lattice.lattice.grid import Grid, fast_basis, lag_adjacency
from pymc_lattice.lattice.mesh import Mesh, facing_sides
from pymc_lattice.lattice.triangles import cross
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.linalg.laplacian import laplacian, laplacian_eigenvalues
from pymc_lattice.linalg.pencil import Pencil
from pymc_lattice.linalg.structure import SpectralStructure, Structure
from pymc_lattice.structures.first_order import grid_lags


class Elements(NamedTuple):
    """With lumped mass C and stiffness G, `root` has the terms C and G; `square` adds G C⁻¹ G.

    Lengths are counted in `unit`, a typical spacing, so that metres and kilometres give the same
    matrices.
    """

    unit: float
    mass: Vector
    root: Structure
    square: Structure


def finite_elements(lattice: Mesh | Grid) -> Elements:
    """Linear elements on a mesh. On a grid, C is a cell's area and G a weighted Laplacian."""
    if isinstance(lattice, Mesh):
        mass, G = _assemble(lattice)
    else:
        # Along each axis, the side that neighbours share over the distance between them.
        a, b = lattice.cell_size
        weights = dict(zip(grid_lags(lattice), (b / a, a / b), strict=True))
        mass = np.full(lattice.n_nodes, a * b)
        G = laplacian(sum(w * lag_adjacency(lattice, [u]) for u, w in weights.items()))
    area = float(np.median(mass))
    mass = mass / area
    half = sparse.diags_array(mass**-0.5) @ G
    terms = [sparse.diags_array(mass), G, half.T @ half]
    if (basis := fast_basis(lattice)) is None:
        return Elements(area**0.5, mass, Pencil(terms[:2], ends=np.eye(2)), Structure(terms))
    values = sum(w * laplacian_eigenvalues(basis, [u]) for u, w in weights.items())
    root = SpectralStructure(terms[:2], basis, [1.0, values])
    square = SpectralStructure(terms, basis, [1.0, values, values**2])
    return Elements(area**0.5, mass, root, square)


def _assemble(mesh: Mesh) -> tuple[Vector, sparse.csr_array]:
    triangles, facing = mesh.triangles, facing_sides(mesh)
    areas = cross(facing[:, 0], facing[:, 1]) / 2
    # The gradient of a corner's hat function is the side that faces it, turned, over 2 × area.
    local = facing @ facing.mT / (4 * areas[:, None, None])
    places = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    G = sparse.csr_array((local.ravel(), places), (mesh.n_nodes,) * 2)
    return np.bincount(triangles.ravel(), np.repeat(areas / 3, 3)), G
