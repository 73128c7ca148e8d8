"""Intrinsic fields of first and second order."""

from collections.abc import Sequence
from typing import Any

from pytensor.tensor import TensorVariable

from pymc_lattice._messages import warn
from pymc_lattice.distributions.core.arguments import as_flag
from pymc_lattice.distributions.core.axes import checked_axis_weights
from pymc_lattice.distributions.core.base import GaussianField
from pymc_lattice.distributions.core.precision import SparsePrecision
from pymc_lattice.distributions.gaussian.icar import AxisICARPrecision
from pymc_lattice.lattice.graph import as_lattice
from pymc_lattice.lattice.grid import Grid
from pymc_lattice.linalg.structure import Structure
from pymc_lattice.structures.first_order import icar_by_axis, icar_structure
from pymc_lattice.structures.stencils import (
    STENCILS,
    axis_pairs,
    second_order_by_axis,
    second_order_structure,
)


class IGMRF(GaussianField):
    r"""An intrinsic Gaussian Markov random field with precision :math:`\tau \Delta^T \Delta`.

    Δ has a row wherever the stencil's increment fits inside the grid. On ``Grid(n)`` orders 1
    and 2 are the random walks RW1 and RW2, and ``boundary="torus"`` makes them cyclic.

    ==============  ==================================  ==========================
    stencil         increment                           nullity on a free grid
    ==============  ==================================  ==========================
    ``thin_plate``  second differences, mixed one × √2  3 (planes)
    ``laplacian``   four neighbours − 4 × centre        2 n1 + 2 n2 − 4
    ``isotropic``   the nine-point Laplacian            2 n1 + 2 n2 − 4
    ``mixed``       x11 − x10 − x01 + x00               n1 + n2 − 1
    ``squared``     a row of D − W, on any graph        one for each component
    ==============  ==================================  ==========================

    A site that no increment touches, such as an isolate, lies in the null space: a constrained
    field equals `mu` there.

    For the theory, see [1]_ and chapter 3 of [2]_.

    Parameters
    ----------
    W : Grid
        Or any graph, for ``order=1`` or ``stencil="squared"``.
    order : {1, 2}
        Order 1 is the `ICAR`, which has no stencil.
    stencil : str, default "thin_plate"
    scaled : bool, default False
        Scale each connected piece so that the geometric mean of its variances is ``sigma**2``.
    constrained : bool, default True
        Keep ``x - mu`` orthogonal to the null space, exactly. If False, the prior is flat along
        the null space, so it is improper and has no draws.
    axis_weights : tensor_like, optional
        On a Grid, a positive weight for each axis. They may be random. With
        :math:`R = \sum_a w_a R_a`, order 1 is :math:`\tau R`, as in `ICAR`, and ``squared`` is
        :math:`\tau R^2`. ``thin_plate`` equals that away from the border: it has :math:`w_a` times
        each second difference, and :math:`\sqrt{2 w_a w_b}` times the mixed one. The other stencils
        take none. If cells have the sides :math:`h_a`, then :math:`w_a = h_a^{-2}` is isotropic.
    mu : tensor_like, default 0
        The mean: one value, or one for each site.
    sigma, tau : tensor_like, default 1
        The scale, or the precision ``tau = sigma**-2``.
    centered : bool, default True
        If False, NUTS moves the independent normals from which the field is drawn. Its
        distribution is the same; this helps when the data say little.

    References
    ----------
    .. [1] Künsch, H. R. (1987). Intrinsic autoregressions and related models on the two-dimensional
       lattice. Biometrika 74, 517-524.
    .. [2] Rue, H. and Held, L. (2005). Gaussian Markov Random Fields: Theory and Applications.
       Chapman & Hall/CRC.

    Examples
    --------
    >>> with pm.Model():
    ...     trend = pml.IGMRF("trend", pml.Grid(40), sigma=pm.HalfNormal("sigma"), scaled=True)
    """

    @classmethod
    def dist(
        cls,
        W: Any,
        order: int = 2,
        stencil: str = "thin_plate",
        scaled: bool = False,
        constrained: bool = True,
        axis_weights: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        if order not in (1, 2):
            raise ValueError(f"order must be 1 or 2, not {order!r}.")
        if stencil not in STENCILS:
            raise ValueError(f"stencil must be one of {', '.join(STENCILS)}, not {stencil!r}.")
        lattice, scaled = as_lattice(W), as_flag("scaled", scaled, False)
        constrained = as_flag("constrained", constrained, True)
        kwargs["constrained"] = None if constrained else False
        if order == 1 and stencil != "thin_plate":
            warn(f"stencil={stencil!r} has no effect with order=1. Use order=2, or no stencil.")
        if axis_weights is not None:
            grid, weights = checked_axis_weights(axis_weights, lattice, scaled)
            precision = (
                FirstOrderAxisPrecision(icar_by_axis(grid), grid)
                if order == 1
                else SecondOrderAxisPrecision(second_order_by_axis(grid, stencil), grid)
            )
            return cls._from_precision(precision, weights, **kwargs)
        if order == 1:
            structure = icar_structure(lattice, scaled=scaled)
        else:
            structure = second_order_structure(lattice, stencil, scaled=scaled)
        return cls._from_precision(IGMRFPrecision(structure, lattice), **kwargs)


class IGMRFPrecision(SparsePrecision):
    name = "IGMRF"


class FirstOrderAxisPrecision(AxisICARPrecision):
    name = "IGMRF"


class SecondOrderAxisPrecision(AxisICARPrecision):
    name = "IGMRF"

    def __init__(self, structure: Structure, grid: Grid) -> None:
        super().__init__(structure, grid)
        self._pairs = axis_pairs(grid.ndim)

    def coefficients(self, weights: Any) -> Sequence[Any]:
        return [weights[..., a] * weights[..., b] for a, b in self._pairs]
