"""The mass and stiffness matrices of a mesh or a plane grid."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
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

#: A basis of the symmetric matrices H in ``∇·H∇``. The first gives the Laplacian.
TENSORS = np.array([[[1.0, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]])


class Elements(NamedTuple):
    """`root` has the lumped mass C, and then each stiffness G.

    `square` has the symmetric part of ``A D⁻¹ B`` for each pair of those, in the order of
    `combinations_with_replacement`. `noise` is the diagonal of D, which is C where there is no
    land. Lengths are counted in `unit`, a typical spacing, so that metres and kilometres give the
    same matrices.
    """

    unit: float
    noise: Vector
    root: Structure
    square: Structure


def mesh_elements(mesh: Mesh, tensors: Sequence[Vector], squares: Vector | float) -> Elements:
    """Linear elements, with a stiffness for each H. `squares` scales it, and D, by triangle."""
    triangles, facing = mesh.triangles, facing_sides(mesh)
    areas = cross(facing[:, 0], facing[:, 1]) / 2
    # The gradient of a corner's hat function is the side that faces it, turned, over 2 × area.
    turned, scale = facing[..., ::-1] * [-1, 1], (4 * areas / squares)[:, None, None]
    places = np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel()
    stiffnesses = [
        sparse.csr_array(((turned @ H @ turned.mT / scale).ravel(), places), (mesh.n_nodes,) * 2)
        for H in tensors
    ]
    mass, noise = (
        np.bincount(triangles.ravel(), np.repeat(x / 3, 3)) for x in (areas, squares * areas)
    )
    return _factored(mass, noise, stiffnesses)


def grid_elements(grid: Grid) -> Elements:
    """C is a cell's area, and G a weighted Laplacian."""
    # Along each axis, the side that neighbours share over the distance between them.
    a, b = grid.cell_size
    weights = dict(zip(grid_lags(grid), (b / a, a / b), strict=True))
    mass = np.full(grid.n_nodes, a * b)
    G = laplacian(sum(w * lag_adjacency(grid, [u]) for u, w in weights.items()))
    elements = _factored(mass, mass, [G])
    if (basis := fast_basis(grid)) is None:
        return elements
    values = sum(w * laplacian_eigenvalues(basis, [u]) for u, w in weights.items())
    return elements._replace(
        root=SpectralStructure(elements.root.terms, basis, [1.0, values]),
        square=SpectralStructure(elements.square.terms, basis, [1.0, values, values**2]),
    )


def _factored(mass: Vector, noise: Vector, stiffnesses: Sequence[sparse.csr_array]) -> Elements:
    area = float(np.median(mass))
    terms = [sparse.diags_array(mass / area), *stiffnesses]
    halves = [sparse.diags_array((noise / area) ** -0.5) @ term for term in terms]
    pairs = combinations_with_replacement(halves, 2)
    products = [A.T @ A if A is B else (A.T @ B + B.T @ A) / 2 for A, B in pairs]
    root = Pencil(terms, ends=np.eye(2)) if len(terms) == 2 else Structure(terms)
    return Elements(area**0.5, noise / area, root, Structure(products))
