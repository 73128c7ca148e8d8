"""The Matérn field, approximated by finite elements."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_lattice._compat import isfinite
from pymc_lattice.distributions.core.base import GaussianField
from pymc_lattice.distributions.core.precision import SparsePrecision
from pymc_lattice.distributions.gaussian.anisotropy import Stretch, stretch_of
from pymc_lattice.lattice.base import remembered
from pymc_lattice.lattice.grid import Grid, layout_of
from pymc_lattice.lattice.mesh import Mesh
from pymc_lattice.lattice.raster_axes import require_flat
from pymc_lattice.ops import structure as algebra
from pymc_lattice.ops.constants import current_value
from pymc_lattice.ops.sparse import SparseProduct
from pymc_lattice.structures.finite_elements import TENSORS, Elements, grid_elements, mesh_elements
from pymc_lattice.structures.land import Land, land_on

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
        the sides `Grid.cell_size`. It takes no `barrier` or `anisotropy`.
    range : tensor_like
        The distance at which the correlation is 0.14, in the units of the mesh or of the cells.
        The penalised-complexity prior [2]_ with ``P(range < r) = p`` is
        ``pm.InverseGamma("range", 1, -r * np.log(p))``.
    sigma, tau : tensor_like, default 1
        The standard deviation of the continuous field, or the precision ``tau = sigma**-2``.
    barrier : polygon, GeoDataFrame of polygons, or array of corners, optional
        Land, which correlation goes round [3]_. It is converted to the mesh's reference system, if
        both have one. Give `Mesh.from_points` the same barrier, so that the triangles follow the
        shore. `range` and `sigma` are then those of open water: the standard deviation is higher
        near a shore.
    barrier_fraction : float, default 0.1
        The range on land, as a fraction of `range`.
    anisotropy : (ratio, angle) or Anisotropy, optional
        The longest range over the shortest, and the direction of the longest, in radians
        anticlockwise from the x axis. `range` is the geometric mean of the two ranges. Either of
        the pair may be random, and a random ratio under 1 puts the longest range across the angle.
        To estimate both, use `Anisotropy`.
    mu : tensor_like, default 0
        The mean: one value, or one for each vertex.
    centered : bool, default True
        If False, NUTS moves the independent normals from which the field is drawn. Its
        distribution is the same; this helps when the data say little.

    Notes
    -----
    With a random `range` and over 1,000 sites, the log-determinant is interpolated between exact
    factorisations, to about twelve digits. A full grid uses fast transforms instead. A random
    anisotropy takes a factorisation for each value.

    References
    ----------
    .. [1] Lindgren, F., Rue, H. and Lindström, J. (2011). An explicit link between Gaussian fields
       and Gaussian Markov random fields: the stochastic partial differential equation approach.
       Journal of the Royal Statistical Society B 73, 423-498.
    .. [2] Fuglstad, G.-A., Simpson, D., Lindgren, F. and Rue, H. (2019). Constructing priors that
       penalize the complexity of Gaussian random fields. Journal of the American Statistical
       Association 114, 445-452.
    .. [3] Bakka, H., Vanhatalo, J., Illian, J. B., Simpson, D. and Rue, H. (2019). Non-stationary
       Gaussian models with physical barriers. Spatial Statistics 29, 268-288.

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
        cls,
        mesh_or_grid: Mesh | Grid,
        range: Any,
        sigma: Any = None,
        *,
        barrier: Any = None,
        barrier_fraction: float | None = None,
        anisotropy: Any = None,
        **kwargs: Any,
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
        if barrier is None and barrier_fraction is not None:
            raise ValueError("barrier_fraction has no effect without barrier=. Give both or none.")
        if isinstance(mesh_or_grid, Grid):
            require_flat(layout_of(mesh_or_grid).blank)
            if barrier is not None or anisotropy is not None:
                raise ValueError(
                    "barrier and anisotropy need a mesh, not a grid. Pass "
                    "pml.Mesh.from_points(centres, max_edge=...), and project the field onto the "
                    "centres of the cells."
                )
        elif anisotropy is not None and mesh_or_grid.is_spherical:
            raise ValueError(
                "anisotropy needs a plane mesh, since no direction holds all over the sphere. "
                "Project the points with .to_crs."
            )
        elif barrier is not None and not isinstance(barrier, Land):
            barrier = land_on(mesh_or_grid, barrier, barrier_fraction)
        stretch = None if anisotropy is None else stretch_of(anisotropy)
        if stretch is None or stretch.is_fixed:
            precision, theta = MaternPrecision(mesh_or_grid, barrier, stretch), [range]
        else:
            precision, theta = StretchedPrecision(mesh_or_grid, barrier), [range, *stretch]
        return cls._from_precision(precision, *theta, sigma=sigma, **kwargs)


class MaternPrecision(SparsePrecision):
    """``B D⁻¹ B``, with ``B = (κ C + G / κ) / √(4π)``. G holds any land and fixed `stretch`.

    All but the block sampler works with B, which is sparser and far better conditioned.
    """

    name = "Matern"
    parameters: ClassVar = {"range": 0}
    requirement = "a positive, finite range"

    def __init__(
        self, lattice: Mesh | Grid, land: Land | None = None, stretch: Stretch | None = None
    ) -> None:
        self.lattice, self.land, self._stretch = lattice, land, stretch
        if land is None and stretch is None:
            self.elements = remembered(lattice, f"elements for {[*self.parameters]}", self._build)
        else:
            self.elements = self._build()
        super().__init__(self.elements.square, lattice)

    def stretch(self, *theta: TensorVariable) -> Stretch | None:
        """That of the field, unless it was given no anisotropy."""
        return self._stretch

    def coefficients(self, *theta: Any) -> Sequence[Any]:
        pairs = combinations_with_replacement(self._root_coefficients(*theta), 2)
        return [a**2 if a is b else 2 * a * b for a, b in pairs]

    def is_valid(self, *theta: TensorVariable) -> TensorVariable:
        return (theta[0] > 0) & (theta[0] < np.inf)

    def quadratic_form(self, x: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        return pt.square(self.whiten(x, *theta)).sum(axis=-1)

    def log_determinant(self, *theta: TensorVariable) -> TensorVariable:
        of_root = algebra.log_determinant(self.elements.root, self._root_vector(*theta))
        return 2 * of_root - np.log(self.elements.noise).sum()

    def colour(self, z: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        _, noise, root, _ = self.elements
        return algebra.solve(root, self._root_vector(*theta), noise**0.5 * z)

    def whiten(self, x: TensorVariable, *theta: TensorVariable) -> TensorVariable:
        (_, noise, root, _), (a, *others) = self.elements, self._root_coefficients(*theta)
        C, *stiffnesses = root.terms
        pairs = zip(others, stiffnesses, strict=True)
        of_mass = a[..., None] * (C.diagonal() * x)
        return sum((b[..., None] * SparseProduct(G)(x) for b, G in pairs), of_mass) / noise**0.5

    def sum_weights(self, *theta: TensorVariable) -> TensorVariable:
        _, noise, root, _ = self.elements
        return noise**0.5 * algebra.solve(root, self._root_vector(*theta), pt.ones(self.n))

    def _build(self) -> Elements:
        if isinstance(self.lattice, Grid):
            return grid_elements(self.lattice)
        squares = 1.0 if self.land is None else self.land.squares
        return mesh_elements(self.lattice, self._tensors(), squares)

    def _tensors(self) -> Sequence[np.ndarray]:
        if self._stretch is None:
            return [TENSORS[0]]
        return [np.tensordot(current_value(pt.stack(self._stretch.weights)), TENSORS, 1)]

    def _root_coefficients(self, *theta: Any) -> Sequence[Any]:
        kappa = np.sqrt(8) * self.elements.unit / theta[0]
        return kappa / _ROOT_FOUR_PI, 1 / (kappa * _ROOT_FOUR_PI)

    def _root_vector(self, *theta: Any) -> TensorVariable:
        return pt.stack(pt.broadcast_arrays(*self._root_coefficients(*theta)), axis=-1)


class StretchedPrecision(MaternPrecision):
    """With the stretch among its parameters. G is linear in the three entries of H."""

    parameters: ClassVar = {"range": 0, "u": 0, "v": 0}
    requirement = "a positive, finite range, and a finite anisotropy"

    def stretch(self, *theta: TensorVariable) -> Stretch:
        return Stretch(*theta[1:])

    def is_valid(self, *theta: TensorVariable) -> TensorVariable:
        return super().is_valid(*theta) & isfinite(theta[1] + theta[2])

    def _tensors(self) -> Sequence[np.ndarray]:
        return list(TENSORS)

    def _root_coefficients(self, *theta: Any) -> Sequence[Any]:
        a, b = super()._root_coefficients(*theta)
        return a, *(b * weight for weight in self.stretch(*theta).weights)
