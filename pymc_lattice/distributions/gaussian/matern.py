"""The Matérn field, approximated by finite elements."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_lattice.distributions.core.base import GaussianField
from pymc_lattice.distributions.core.precision import SparsePrecision
from pymc_lattice.lattice.base import remembered
from pymc_lattice.lattice.grid import Grid, layout_of
from pymc_lattice.lattice.mesh import Mesh
from pymc_lattice.lattice.raster_axes import require_flat
from pymc_lattice.ops import structure as algebra
from pymc_lattice.ops.sparse import SparseProduct
from pymc_lattice.structures.finite_elements import finite_elements

_ROOT_FOUR_PI = np.sqrt(4 * np.pi)


class Matern(GaussianField):
    r"""A finite-element approximation of the Matérn field with smoothness 1, in the plane.

    The continuous field has correlation :math:`\kappa r K_1(\kappa r)` at distance r, where
    :math:`\kappa = \sqrt{8} / \text{range}`. Its approximation [1]_, with the lumped mass matrix C
    and the stiffness matrix G, has precision

    .. math:: Q = (\kappa^2 C + G)\, C^{-1} (\kappa^2 C + G) \,/\, (4 \pi \kappa^2 \sigma^2).

    The density of that field is exact. It is close to the continuous one if the triangles' sides
    are under a fifth of the range, and the border is a range away.

    Parameters
    ----------
    mesh_or_grid : Mesh or Grid
        A grid must have two axes and neighbours of order 1. Its cells may be oblong, and have
        the sides `Grid.cell_size`.
    range : tensor_like
        The distance at which the correlation is 0.14, in the units of the mesh or of the cells.
        The penalised-complexity prior [2]_ with ``P(range < r) = p`` is
        ``pm.InverseGamma("range", 1, -r * np.log(p))``.
    sigma, tau : tensor_like, default 1
        The standard deviation of the continuous field, or the precision ``tau = sigma**-2``.
    mu : tensor_like, default 0
        The mean: one value, or one for each vertex.
    centered : bool, default True
        If False, NUTS moves the independent normals from which the field is drawn. Its
        distribution is the same; this helps when the data say little.

    Notes
    -----
    With a random `range` and over 1,000 sites, the log-determinant is interpolated between exact
    factorisations, to about twelve digits. A full grid uses fast transforms instead.

    References
    ----------
    .. [1] Lindgren, F., Rue, H. and Lindström, J. (2011). An explicit link between Gaussian fields
       and Gaussian Markov random fields: the stochastic partial differential equation approach.
       Journal of the Royal Statistical Society B 73, 423-498.
    .. [2] Fuglstad, G.-A., Simpson, D., Lindgren, F. and Rue, H. (2019). Constructing priors that
       penalize the complexity of Gaussian random fields. Journal of the American Statistical
       Association 114, 445-452.

    Examples
    --------
    >>> sales = pml.datasets.baltimore()
    >>> mesh = pml.Mesh.from_points(sales[["X", "Y"]], max_edge=4)
    >>> with pm.Model():
    ...     x = pml.Matern("x", mesh, pm.InverseGamma("range", 1, 20), pm.Exponential("sigma", 1))
    ...     mean = pm.Normal("intercept", 3, 2) + mesh.project(x, sales[["X", "Y"]])
    ...     y = pm.Normal("y", mean, pm.HalfNormal("noise"), observed=np.log(sales["PRICE"]))
    """

    @classmethod
    def dist(
        cls, mesh_or_grid: Mesh | Grid, range: Any, sigma: Any = None, **kwargs: Any
    ) -> TensorVariable:
        if not isinstance(mesh_or_grid, Mesh | Grid):
            raise TypeError(
                f"Matern needs distances, which a {type(mesh_or_grid).__name__} does not give. "
                "Pass pml.Mesh.from_points(points, max_edge=...), or a pml.Grid."
            )
        if isinstance(mesh_or_grid, Grid) and (mesh_or_grid.ndim, mesh_or_grid.order) != (2, 1):
            raise ValueError(
                f"Matern needs a grid with two axes and order=1, not {mesh_or_grid}. Along one "
                "axis, use pml.AR1."
            )
        if isinstance(mesh_or_grid, Grid):
            require_flat(layout_of(mesh_or_grid).blank)
        return cls._from_precision(MaternPrecision(mesh_or_grid), range, sigma=sigma, **kwargs)


class MaternPrecision(SparsePrecision):
    """``B C⁻¹ B``, with ``B = (κ C + G / κ) / √(4π)``.

    All but the block sampler works with B, which is sparser and far better conditioned.
    """

    name = "Matern"
    parameters: ClassVar = {"range": 0}
    requirement = "a positive, finite range"

    def __init__(self, lattice: Mesh | Grid) -> None:
        self.lattice = lattice
        self.elements = remembered(lattice, "finite elements", lambda: finite_elements(lattice))
        super().__init__(self.elements.square, lattice)

    def coefficients(self, range: Any) -> Sequence[Any]:
        a, b = self._root_coefficients(range)
        return [a**2, 2 * a * b, b**2]

    def is_valid(self, range: Any) -> TensorVariable:
        return (range > 0) & (range < np.inf)

    def quadratic_form(self, x: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        return pt.square(self.whiten(x, *theta)).sum(axis=-1)

    def log_determinant(self, *theta: TensorVariable) -> TensorVariable:
        of_root = algebra.log_determinant(self.elements.root, self._root_vector(*theta))
        return 2 * of_root - np.log(self.elements.mass).sum()

    def colour(self, z: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        _, mass, root, _ = self.elements
        return algebra.solve(root, self._root_vector(*theta), mass**0.5 * z)

    def whiten(self, x: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        (_, mass, root, _), (a, b) = self.elements, self._root_coefficients(*theta)
        Gx = SparseProduct(root.terms[1])(x)
        return a[..., None] * (mass**0.5 * x) + b[..., None] * (Gx / mass**0.5)

    def sum_weights(self, *theta: TensorVariable) -> TensorVariable:
        _, mass, root, _ = self.elements
        return mass**0.5 * algebra.solve(root, self._root_vector(*theta), pt.ones(self.n))

    def _root_coefficients(self, range: Any) -> tuple[Any, Any]:
        kappa = np.sqrt(8) * self.elements.unit / range
        return kappa / _ROOT_FOUR_PI, 1 / (kappa * _ROOT_FOUR_PI)

    def _root_vector(self, range: Any) -> TensorVariable:
        return pt.stack(self._root_coefficients(range), axis=-1)
