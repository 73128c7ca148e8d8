"""``log det(I − ρW)`` for non-negative weights that are not symmetric."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import SuperLU, splu

from pymc_lattice.linalg.chebyshev import ChebyshevTable
from pymc_lattice.linalg.cholesky import union_pattern
from pymc_lattice.linalg.ordering import fill_reducing_order
from pymc_lattice.linalg.pencil import LOGIT_RANGE, MOST_SITES_FOR_EIGENVALUES


class DirectedDeterminant:
    """The determinant on an interval round zero: from eigenvalues if `is_small`, else a table."""

    def __init__(self, W: sparse.csr_array) -> None:
        # A link that lies on no cycle adds nothing to the determinant.
        component = csgraph.connected_components(W, connection="strong")[1]
        links = W.tocoo()
        links.data = links.data * (component[links.row] == component[links.col])
        cycles = sparse.csr_array(links)
        cycles.eliminate_zeros()
        sites = np.flatnonzero(np.diff(cycles.indptr))
        self.is_small = len(sites) <= MOST_SITES_FOR_EIGENVALUES
        if not self.is_small:
            sites = sites[fill_reducing_order(union_pattern([cycles[sites][:, sites]]))]
        self._cycles, self._component = sparse.csc_array(cycles[sites][:, sites]), component[sites]

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        """W's complex eigenvalues, apart from some zeros. Dense: for small n."""
        return np.linalg.eigvals(self._cycles.toarray())

    @cached_property
    def reciprocal_ends(self) -> tuple[float, float]:
        """l ≤ 0 ≤ r such that ρ is valid when ``ρ l < 1`` and ``ρ r < 1``.

        They are W's extreme real eigenvalues if `is_small`. Otherwise l is −r, which is safe.
        """
        if not self.is_small:
            radius = self._spectral_radius()
            return -radius, radius
        values = self.eigenvalues
        # Rounding splits a repeated real eigenvalue into complex ones near it.
        real = values.real[abs(values.imag) <= 1e-4 * abs(values)]
        return float(real.min(initial=0)), float(real.max(initial=0))

    @cached_property
    def table(self) -> ChebyshevTable:
        """The log-determinant as a function of ``log((1 + ρr) / (1 − ρr))``."""
        radius = self.reciprocal_ends[1]
        # Eigenvalues far from the real line halve the strip in which the function is analytic.
        for degree in 19, 39:
            table = ChebyshevTable.fit(
                lambda s: self.exact(np.tanh(s / 2) / radius),
                -LOGIT_RANGE,
                LOGIT_RANGE,
                degree=degree,
            )
            # The outer pieces are left out, as their last coefficients are rounding noise.
            if abs(table.coefficients[3:-3, -2:]).max() < 1e-11 * len(self._component):
                break
        return table

    def exact(self, rho: float) -> float:
        """The log-determinant by sparse LU; NaN unless ``|ρ| r < 1``."""
        if not abs(rho) * self.reciprocal_ends[1] < 1:
            return np.nan
        return float(np.log(self._factor(rho).U.diagonal()).sum())

    def _factor(self, rho: float) -> SuperLU:
        # Inside the interval the matrix is similar to a diagonally dominant one: no pivoting.
        A = sparse.eye_array(len(self._component), format="csc") - rho * self._cycles
        return splu(A, "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def _spectral_radius(self) -> float:
        totals = self._cycles.sum(axis=1)
        least = np.full(self._component.max() + 1, np.inf)
        np.minimum.at(least, self._component, totals)
        # A component's radius lies between its row sums, which meet if W is standardised.
        low, high = least[self._component].max(), totals.max()
        while high - low > 1e-15 * high:
            middle = (low + high) / 2
            try:
                is_above = (self._factor(1 / middle).solve(np.ones(len(totals))) > 0).all()
            except RuntimeError:
                is_above = False
            low, high = (low, middle) if is_above else (middle, high)
        return float(high)
