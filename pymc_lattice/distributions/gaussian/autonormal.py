"""Besag's auto-normal scheme."""

from collections.abc import Sequence
from typing import Any, ClassVar

from pytensor.tensor import TensorVariable

from pymc_lattice.distributions.core.arguments import as_parameter
from pymc_lattice.distributions.core.axes import per_axis
from pymc_lattice.distributions.core.base import GaussianField
from pymc_lattice.distributions.core.precision import SparsePrecision
from pymc_lattice.lattice.base import Lattice, remembered
from pymc_lattice.lattice.graph import as_lattice
from pymc_lattice.lattice.grid import Grid, fast_basis, lag_adjacency
from pymc_lattice.linalg.laplacian import adjacency_eigenvalues
from pymc_lattice.linalg.pencil import Pencil
from pymc_lattice.linalg.structure import SpectralStructure, Structure
from pymc_lattice.structures import first_order


class AutoNormal(GaussianField):
    r"""The auto-normal field, with precision :math:`\tau (I - \phi W)`.

    Every site has conditional variance ``sigma**2``. On a one-dimensional torus this is the
    circular autoregression, whose coefficient is ``2 * phi``.

    It is the Gaussian member of Besag's auto-models [1]_.

    Parameters
    ----------
    W : Graph, Grid or anything that Graph takes
    phi : tensor_like
        Valid between the reciprocals of W's extreme eigenvalues. On a Grid, an array's last axis
        has one entry for each axis a, giving :math:`\tau (I - \sum_a \phi_a W_a)`;
        ``sum(abs(phi)) < 0.5`` is then always valid, and `AutoNormalCoefficients` is a prior
        over the valid values.
    mu : tensor_like, default 0
        The mean: one value, or one for each site.
    sigma, tau : tensor_like, default 1
        The scale, or the precision ``tau = sigma**-2``.
    centered : bool, default True
        If False, NUTS moves the independent normals from which the field is drawn. Its
        distribution is the same; this helps when the data say little.

    Notes
    -----
    With a random `phi` on a graph of over 1,000 sites, the log-determinant is interpolated
    between exact factorisations, to about twelve digits.

    References
    ----------
    .. [1] Besag, J. (1974). Spatial interaction and the statistical analysis of lattice systems.
       Journal of the Royal Statistical Society B 36, 192-236.

    Examples
    --------
    >>> wheat = pml.datasets.mercer_hall_wheat()
    >>> grid = pml.Grid(wheat.shape)
    >>> with pm.Model():
    ...     phi = pml.AutoNormalCoefficients("phi", grid)
    ...     y = pml.AutoNormal("y", grid, phi, mu=4, sigma=0.4, observed=wheat)
    """

    @classmethod
    def dist(cls, W: Any, phi: Any, **kwargs: Any) -> TensorVariable:
        lattice, phi = as_lattice(W), as_parameter(phi)
        if isinstance(lattice, Grid) and phi.ndim:
            grid, phi = per_axis("phi", phi, lattice)
            structure = remembered(grid, "autonormal by axis", lambda: _structure_by_axis(grid))
            return cls._from_precision(AxisAutoNormalPrecision(structure, grid), phi, **kwargs)
        structure = remembered(lattice, "autonormal", lambda: _structure(lattice))
        return cls._from_precision(AutoNormalPrecision(structure, lattice), phi, **kwargs)


class AutoNormalPrecision(SparsePrecision):
    name = "AutoNormal"
    parameters: ClassVar = {"phi": 0}
    requirement = "I - phi W positive definite (|phi| below 1 / the largest row sum is enough)"

    def coefficients(self, phi: Any) -> Sequence[Any]:
        return [1.0, -phi]


class AxisAutoNormalPrecision(AutoNormalPrecision):
    parameters: ClassVar = {"phi": 1}
    requirement = "a positive definite precision (sum(abs(phi)) < 0.5 is enough)"

    def coefficients(self, phi: Any) -> Sequence[Any]:
        return [1.0, *(-phi[..., a] for a in range(len(self.structure.terms) - 1))]


def _structure(lattice: Lattice) -> Structure:
    terms = [first_order.identity(lattice), lattice.adjacency]
    if (basis := fast_basis(lattice, of_adjacency=True)) is None:
        return Pencil(terms) if lattice.n_edges else Structure(terms)
    eigenvalues = adjacency_eigenvalues(basis, first_order.grid_lags(lattice))
    return SpectralStructure(terms, basis, [1.0, eigenvalues])


def _structure_by_axis(grid: Grid) -> Structure:
    axes = first_order.grid_lags(grid)
    terms = [first_order.identity(grid), *(lag_adjacency(grid, [u]) for u in axes)]
    if (basis := fast_basis(grid, of_adjacency=True)) is None:
        return Structure(terms)
    eigenvalues = [adjacency_eigenvalues(basis, [u]) for u in axes]
    return SpectralStructure(terms, basis, [1.0, *eigenvalues])
