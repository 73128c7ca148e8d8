"""Second-order intrinsic structures ``ΔᵀΔ``, each with its true null space."""

import itertools
import math

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse import csgraph

from pymc_lattice._memory import require_memory
from pymc_lattice.lattice.base import Lattice, remembered
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.grid import Grid, Lag, fast_basis, lag_adjacency, placements
from pymc_lattice.linalg.harmonic import HarmonicComplement
from pymc_lattice.linalg.laplacian import gram, laplacian, laplacian_eigenvalues
from pymc_lattice.linalg.null_space import (
    HarmonicKernel,
    Kernel,
    KroneckerNullSpace,
    NullSpace,
    Span,
)
from pymc_lattice.linalg.structure import SpectralStructure, Structure
from pymc_lattice.linalg.transforms import Basis
from pymc_lattice.structures.first_order import grid_lags, icar_structure, levels
from pymc_lattice.structures.planes import piecewise_planes

STENCILS = ("thin_plate", "laplacian", "isotropic", "mixed", "squared")

# Weights by offset. The first offset is the site that the increment determines from the others.
Increment = dict[Lag, float]

_MOST_SITES_FOR_DENSE_NULL_SPACE = 2500

# On a thinner rectangle, a dense matrix for the border outgrows a sparse factor.
_MOST_BORDER_PAIRS_PER_SITE = 100


def second_order_structure(lattice: Lattice, stencil: str, *, scaled: bool = False) -> Structure:
    """``ΔᵀΔ``, with a row of Δ wherever the stencil fits."""

    def build() -> Structure:
        if scaled:
            return _with_unit_variance(second_order_structure(lattice, stencil))
        if stencil == "squared":
            return _squared(lattice)
        if not isinstance(lattice, Grid) or lattice.order != 1:
            raise GraphError(
                f"The {stencil!r} stencil needs a pml.Grid of order 1; the stencil itself sets "
                "the neighbours. On any other lattice use stencil='squared'."
            )
        return _on_grid(lattice, stencil)

    return remembered(lattice, (stencil, scaled), build)


def second_order_by_axis(grid: Grid, stencil: str) -> Structure:
    """The terms of ``ΔᵀΔ`` when each second difference along axis a has the weight w_a.

    The term for each of `axis_pairs` has the coefficient ``w_a w_b``.
    """
    if stencil not in ("thin_plate", "squared"):
        reason = "only change its scale" if stencil == "mixed" else "change its null space"
        raise ValueError(
            f"The {stencil!r} stencil takes no axis_weights, which would {reason}. Use "
            "stencil='thin_plate' or 'squared'."
        )

    def build() -> Structure:
        whole, pairs = second_order_structure(grid, stencil), axis_pairs(grid.ndim)
        if stencil == "squared":
            R = [laplacian(lag_adjacency(grid, [u])) for u in grid_lags(grid)]
            terms = [R[a] @ R[a] if a == b else R[a] @ R[b] + R[b] @ R[a] for a, b in pairs]
        else:
            increments = _increments(stencil, grid.ndim)
            blocks = (_rows_of_increment(x, placements(grid, x), grid) for x in increments)
            terms = [delta.T @ delta for delta in blocks]
        if not isinstance(whole, SpectralStructure):
            return Structure(terms, whole.null_space)
        along = [laplacian_eigenvalues(whole.basis, [u]) for u in grid_lags(grid)]
        spectra = [(1 + (a != b)) * along[a] * along[b] for a, b in pairs]
        return SpectralStructure(terms, whole.basis, spectra, whole.null_space)

    return remembered(grid, (stencil, "by axis"), build)


def axis_pairs(ndim: int) -> list[tuple[int, int]]:
    """Each axis with itself, and then with each later one: the thin plate's increments in order."""
    return [*((a, a) for a in range(ndim)), *itertools.combinations(range(ndim), 2)]


def _squared(lattice: Lattice) -> Structure:
    R, null = laplacian(lattice.adjacency), levels(lattice, of_isolates=True)
    if R.nnz == 0:
        raise GraphError("No site has a neighbour, so there is nothing to smooth. Widen the mask.")
    Q = gram(R, "Drop some of that site's edges, or use order=1.")
    if (basis := fast_basis(lattice)) is None:
        # Isolates add nothing to the ICAR's determinant, and R² has R's eigenvalues squared.
        return Structure([Q], null, 2 * icar_structure(lattice).log_determinant(np.ones(1)))
    spectrum = laplacian_eigenvalues(basis, grid_lags(lattice)) ** 2
    return SpectralStructure([Q], basis, [spectrum], null)


def _on_grid(grid: Grid, stencil: str) -> Structure:
    increments = _increments(stencil, grid.ndim)
    require_memory(
        60 * grid.n_nodes * sum(map(len, increments)),
        f"The {stencil!r} precision of {grid}",
        "Use a coarser grid, or order=1.",
    )
    covered = [placements(grid, increment) for increment in increments]
    too_short = grid.mask is None and not all(map(len, covered))
    if too_short or not any(map(len, covered)):
        raise GraphError(
            f"The {stencil!r} stencil does not fit in {grid}. It needs "
            f"{2 if stencil == 'mixed' else 3} adjacent sites along every axis; drop any axis of "
            "length 1, or use order=1."
        )
    blocks = [_rows_of_increment(*pair, grid) for pair in zip(increments, covered, strict=True)]
    delta = sparse.csr_array(sparse.vstack(blocks))
    Q = delta.T @ delta
    if grid.mask is None and (stencil == "mixed" or grid.boundary == "torus"):
        return _diagonalised(grid, stencil, Q)
    if stencil == "thin_plate":
        null = piecewise_planes(grid, delta)
        if grid.ndim == 1 and grid.mask is None:
            # Exact, where a factorisation of a long second-order walk loses digits.
            return Structure([Q], null, math.log(grid.n_nodes**2 * (grid.n_nodes**2 - 1) / 12))
        return Structure([Q], null)
    pins = np.delete(np.arange(grid.n_nodes), covered[0][:, 0])
    if grid.boundary == "torus" and (stencil == "mixed" or len(pins) == 0):
        return Structure([Q], _dense_null_space(delta))
    kernel = Kernel(delta, pins)
    is_rectangle = grid.mask is None and grid.ndim == 2
    if is_rectangle and len(pins) ** 2 <= _MOST_BORDER_PAIRS_PER_SITE * grid.n_nodes:
        U = HarmonicComplement(grid.shape, increments[0].get((1, 1), 0.0))
        kernel = HarmonicKernel(delta, pins, U)
    return Structure([Q], kernel, kernel.log_determinant)


def _increments(stencil: str, ndim: int) -> list[Increment]:
    zero, axes = (0,) * ndim, np.eye(ndim, dtype=int)
    if stencil in ("isotropic", "mixed") and ndim != 2:
        raise GraphError(f"The {stencil!r} stencil needs a grid of two axes. Use 'thin_plate'.")

    def mixed(a: np.ndarray, b: np.ndarray, weight: float) -> Increment:
        return {tuple(a + b): weight, tuple(a): -weight, tuple(b): -weight, zero: weight}

    sides = [tuple(sign * a) for a in axes for sign in (1, -1)]
    if stencil == "laplacian":
        return [{zero: -2.0 * ndim} | dict.fromkeys(sides, 1.0)]
    if stencil == "isotropic":
        corners = itertools.product((1, -1), repeat=2)
        return [{zero: -10 / 3} | dict.fromkeys(sides, 2 / 3) | dict.fromkeys(corners, 1 / 6)]
    if stencil == "mixed":
        return [mixed(axes[0], axes[1], 1.0)]
    second = [{zero: -2.0, tuple(a): 1.0, tuple(-a): 1.0} for a in axes]
    return second + [mixed(a, b, math.sqrt(2)) for a, b in itertools.combinations(axes, 2)]


def _rows_of_increment(increment: Increment, covered: np.ndarray, grid: Grid) -> sparse.csr_array:
    values = np.tile(list(increment.values()), len(covered))
    starts = np.arange(len(covered) + 1, dtype=np.int32) * len(increment)
    return sparse.csr_array((values, covered.flatten(), starts), (len(covered), grid.n_nodes))


def _diagonalised(grid: Grid, stencil: str, Q: sparse.sparray) -> Structure:
    basis = Basis("hartley" if grid.boundary == "torus" else "cosine", grid.shape)
    along = [laplacian_eigenvalues(basis, [axis]) for axis in grid_lags(grid)]
    null: NullSpace = levels(grid, of_isolates=True)
    if stencil == "mixed":
        null = KroneckerNullSpace(*(Span(np.ones((side, 1))) for side in grid.shape))
        spectrum = along[0] * along[1]
    elif stencil == "isotropic":
        spectrum = (along[0] + along[1] - along[0] * along[1] / 6) ** 2
    else:
        spectrum = sum(along) ** 2
    return SpectralStructure([Q], basis, [spectrum], null)


def _dense_null_space(delta: sparse.csr_array) -> NullSpace:
    if delta.shape[1] > _MOST_SITES_FOR_DENSE_NULL_SPACE:
        raise GraphError(
            "On a masked torus this stencil's null space can only be found densely, for at most "
            f"{_MOST_SITES_FOR_DENSE_NULL_SPACE} sites. Use 'thin_plate' or 'squared'."
        )
    return Span(scipy.linalg.null_space(delta.toarray()))


def _with_unit_variance(structure: Structure) -> Structure:
    """Scale each connected block so that its variances have geometric mean 1."""
    (Q,) = structure.terms
    block = csgraph.connected_components(Q != 0)[1]
    # A site that no increment touches has variance zero, and nothing to scale.
    variances = np.where(Q.diagonal() > 0, structure.variances(np.ones(1)), 1)
    factors = np.exp(np.bincount(block, np.log(variances)) / np.bincount(block))
    return structure.scaled(factors[block])
