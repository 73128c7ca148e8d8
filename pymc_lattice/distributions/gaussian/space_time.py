"""Knorr-Held's four space-time interactions."""

from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_lattice._messages import warn
from pymc_lattice.distributions.core.arguments import as_flag
from pymc_lattice.distributions.core.base import GaussianField
from pymc_lattice.distributions.core.precision import SparsePrecision
from pymc_lattice.distributions.gaussian.icar import ICARPrecision
from pymc_lattice.distributions.gaussian.igmrf import IGMRF
from pymc_lattice.distributions.gaussian.kronecker import KroneckerPrecision, require_product_memory
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.graph import as_lattice
from pymc_lattice.lattice.grid import Grid
from pymc_lattice.linalg.structure import Structure
from pymc_lattice.structures import first_order

# Whether each type is smooth in time, and in space.
_TYPES = {"I": (False, False), "II": (True, False), "III": (False, True), "IV": (True, True)}


class SpaceTime(GaussianField):
    r"""A space-time interaction of shape (periods, sites), to add to the two main effects.

    :math:`R_t` is the precision of a random walk and :math:`R_s` that of an `ICAR`. With T
    periods, n sites, and k components that have an edge:

    ===========  ========================  ====================  ===========================
    interaction  precision over τ          rank                  sums to zero
    ===========  ========================  ====================  ===========================
    ``"I"``      :math:`I \otimes I`       T n                   nowhere
    ``"II"``     :math:`R_t \otimes I`     (T − order) n         over time, at each site
    ``"III"``    :math:`I \otimes R_s`     T (n − k)             over each component, always
    ``"IV"``     :math:`R_t \otimes R_s`   (T − order) (n − k)   both
    ===========  ========================  ====================  ===========================

    A walk of order 2 also has no linear trend at any site. On a cycle, either order loses only
    one rank.

    The four types are Knorr-Held's [1]_.

    Parameters
    ----------
    W : Graph, Grid or anything that Graph takes
    periods : int or Grid
        The number of equally spaced periods, or ``Grid(T, boundary="torus")`` for a cycle.
    interaction : {"I", "II", "III", "IV"}, default "IV"
    order : {1, 2}, default 1
        The order of the random walk, in types II and IV.
    scaled : bool, default False
        Scale both factors, so that the geometric mean of the variances is ``sigma**2``.
    constrained : bool, optional
        By default the sums in the table are zero, exactly. If False, the prior is flat along the
        null space, so it is improper and has no draws. Type I has no constraint, and refuses True.
    mu : tensor_like, default 0
        The mean, which broadcasts to the field's shape.
    sigma, tau : tensor_like, default 1
        The scale, or the precision ``tau = sigma**-2``.
    centered : bool, default True
        If False, NUTS moves the independent normals from which the field is drawn. Its
        distribution is the same; this helps when the data say little.

    References
    ----------
    .. [1] Knorr-Held, L. (2000). Bayesian modelling of inseparable space-time variation in disease
       risk. Statistics in Medicine 19, 2555-2567.

    Examples
    --------
    >>> graph = pml.datasets.germany_oral().graph
    >>> with pm.Model(coords={"year": range(2000, 2020)}):
    ...     sigma = pm.HalfNormal("sigma", 0.3)
    ...     x = pml.SpaceTime("x", graph, 20, scaled=True, sigma=sigma, dims=("year", "district"))
    """

    @classmethod
    def dist(
        cls,
        W: Any,
        periods: int | Grid,
        interaction: str = "IV",
        order: int = 1,
        scaled: bool = False,
        **kwargs: Any,
    ) -> TensorVariable:
        if interaction not in _TYPES:
            raise ValueError(f"interaction must be 'I', 'II', 'III' or 'IV', not {interaction!r}.")
        if order not in (1, 2):
            raise ValueError(f"order must be 1 or 2, not {order!r}.")
        areas, times = as_lattice(W), _time_axis(periods, order)
        require_product_memory(times.field_shape + areas.field_shape)
        scaled = as_flag("scaled", scaled, False)
        smooth_in_time, smooth_in_space = _TYPES[interaction]
        if order == 2 and not smooth_in_time:
            warn(
                f"order=2 has no effect on interaction {interaction!r}, whose periods are "
                "independent. Leave it out, or use 'II' or 'IV'."
            )
        time, space = _independent(times), _independent(areas)
        if smooth_in_time:
            time = IGMRF.dist(times, order, scaled=scaled).owner.op.precision
        if smooth_in_space:
            space = ICARPrecision(first_order.icar_structure(areas, scaled=scaled), areas)
        # The periods are only counted, so any labels of the user's may stand on that axis.
        time = SparsePrecision(time.structure, time.shape)
        return cls._from_precision(SpaceTimePrecision(time, space), **kwargs)


class SpaceTimePrecision(KroneckerPrecision):
    name = "SpaceTime"


def _independent(lattice: Lattice) -> SparsePrecision:
    return SparsePrecision(Structure([first_order.identity(lattice)], None, 0.0), lattice)


def _time_axis(periods: Any, order: int) -> Grid:
    if isinstance(periods, int | np.integer) and periods > order:
        return Grid(int(periods))
    if isinstance(periods, Grid) and periods.ndim == 1:
        return periods
    raise ValueError(
        f"periods must be a whole number above order={order}, or a Grid with one axis, but got "
        f"{periods!r}. Give the periods' labels as a coordinate of the model."
    )
