"""The matrix ``A = I − ρW`` of a simultaneous autoregression, on tensors."""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_lattice.lattice.base import Lattice, remembered
from pymc_lattice.lattice.graph import as_lattice
from pymc_lattice.lattice.grid import fast_basis
from pymc_lattice.linalg.directed import DirectedDeterminant
from pymc_lattice.linalg.laplacian import adjacency_eigenvalues, gram
from pymc_lattice.linalg.pencil import Pencil
from pymc_lattice.linalg.structure import SpectralStructure, Structure
from pymc_lattice.ops import structure as algebra
from pymc_lattice.ops.chebyshev import Interpolate
from pymc_lattice.ops.constants import fixed_value
from pymc_lattice.ops.sparse import SparseProduct
from pymc_lattice.structures import first_order


class SARFilter:
    """A on flat fields, with W divided by its row sums if `standardize`."""

    def __init__(self, lattice: Lattice, standardize: bool) -> None:
        self.lattice = lattice
        totals = lattice.adjacency.sum(axis=1)
        self._divisors = np.where(standardize & (totals > 0), totals, 1.0)
        self.W = W = sparse.csr_array(sparse.diags_array(1 / self._divisors) @ lattice.adjacency)
        squares = gram(W, "Drop some of that site's edges, or use pml.CAR.")
        #: ``AᵀA``, with coefficients 1, −ρ and ρ².
        self.gram = Structure([first_order.identity(lattice), W + W.T, squares])

    def apply(self, x: TensorVariable, rho: TensorVariable) -> TensorVariable:
        """``A x``."""
        return x - rho[..., None] * SparseProduct(self.W)(x)

    def solve(self, b: TensorVariable, rho: TensorVariable) -> TensorVariable:
        """``A⁻¹ b``."""
        transposed = b - rho[..., None] * SparseProduct(self.W, transposed=True)(b)
        c = pt.stack([pt.ones_like(rho), -rho, rho**2], axis=-1)
        return algebra.solve(self.gram, c, transposed)

    def log_determinant(self, rho: TensorVariable) -> TensorVariable:
        """``log det A``, which is NaN outside the valid interval round zero."""
        if self.lattice.is_directed:
            return _directed_log_determinant(self._directed, rho)
        c = pt.stack([pt.ones_like(rho), -rho], axis=-1)
        return algebra.log_determinant(self._symmetric, c) - np.log(self._divisors).sum()

    @cached_property
    def _directed(self) -> DirectedDeterminant:
        return DirectedDeterminant(self.W)

    @cached_property
    def _symmetric(self) -> Structure:
        """A with its rows multiplied by the divisors again."""
        lattice, divisors = self.lattice, self._divisors
        terms = [sparse.diags_array(divisors), lattice.adjacency]
        basis = fast_basis(lattice, of_adjacency=True)
        if basis is None or np.ptp(divisors) > 0:
            return Pencil(terms) if lattice.n_edges else Structure(terms)
        eigenvalues = adjacency_eigenvalues(basis, first_order.grid_lags(lattice))
        return SpectralStructure(terms, basis, [divisors[0], eigenvalues])


def as_filter(W: Any, standardize: bool) -> SARFilter:
    """The filter of anything that a SAR's `W` may be, built once for each lattice."""
    if not isinstance(standardize, bool | np.bool_):
        raise TypeError(f"standardize must be True or False, not {standardize!r}.")
    lattice = as_lattice(W, directed=True)
    return remembered(lattice, ("sar", standardize), lambda: SARFilter(lattice, standardize))


def _directed_log_determinant(directed: DirectedDeterminant, rho: TensorVariable) -> TensorVariable:
    a, b = (1 - rho * end for end in directed.reciprocal_ends)
    if directed.is_small:
        real, imaginary = directed.eigenvalues.real, directed.eigenvalues.imag
        squares = (1 - rho[..., None] * real) ** 2 + (rho[..., None] * imaginary) ** 2
        value = pt.log(squares).sum(axis=-1) / 2
    elif (fixed := fixed_value(rho)) is not None:
        value = pt.as_tensor(np.vectorize(directed.exact, otypes=[float])(fixed))
    else:
        value = Interpolate(directed.table)(pt.log(a) - pt.log(b))
    return pt.switch((a > 0) & (b > 0), value, np.nan)
