"""The intrinsic conditional autoregression."""

from collections.abc import Sequence
from typing import Any, ClassVar

from pytensor.tensor import TensorVariable

from pymc_lattice._messages import warn
from pymc_lattice.distributions.core.arguments import as_flag
from pymc_lattice.distributions.core.axes import checked_axis_weights
from pymc_lattice.distributions.core.base import GaussianField
from pymc_lattice.distributions.core.precision import SparsePrecision
from pymc_lattice.lattice.graph import as_lattice
from pymc_lattice.structures import first_order


class ICAR(GaussianField):
    r"""The intrinsic conditional autoregression, with precision :math:`\tau (D - W)`.

    The null space holds one level for each connected component, so a constrained field sums to
    zero on each. An isolate is an independent ``Normal(mu, sigma)``.

    It is the spatial prior of Besag, York and Mollié [1]_. Scaling follows [2]_, and for a map with
    islands [3]_.

    Parameters
    ----------
    W : Graph, Grid or anything that Graph takes
    scaled : bool, default False
        Scale each component so that the geometric mean of its variances is ``sigma**2``.
    constrained : bool, default True
        Keep ``x - mu`` orthogonal to the null space, exactly. If False, the prior is flat along
        the null space, so it is improper and has no draws.
    axis_weights : tensor_like, optional
        On a Grid, a positive weight for the edges along each axis. They may be random.
    mu : tensor_like, default 0
        The mean: one value, or one for each site.
    sigma, tau : tensor_like, default 1
        The scale, or the precision ``tau = sigma**-2``.
    centered : bool, default True
        If False, NUTS moves the independent normals from which the field is drawn. Its
        distribution is the same; this helps when the data say little.
    zero_sum_stdev : float, optional
        Accepted so that calls of ``pm.ICAR`` carry over. It has no effect.

    References
    ----------
    .. [1] Besag, J., York, J. and Mollié, A. (1991). Bayesian image restoration, with two
       applications in spatial statistics. Annals of the Institute of Statistical Mathematics 43,
       1-20.
    .. [2] Sørbye, S. H. and Rue, H. (2014). Scaling intrinsic Gaussian Markov random field priors
       in spatial modelling. Spatial Statistics 8, 39-51.
    .. [3] Freni-Sterrantino, A., Ventrucci, M. and Rue, H. (2018). A note on intrinsic conditional
       autoregressive models for disconnected graphs. Spatial and Spatio-temporal Epidemiology 26,
       25-34.

    Examples
    --------
    >>> with pm.Model():
    ...     sigma = pm.HalfNormal("sigma")
    ...     x = pml.ICAR("x", pml.datasets.us_counties().graph, sigma=sigma, dims="county")
    """

    @classmethod
    def dist(
        cls,
        W: Any,
        scaled: bool = False,
        constrained: bool = True,
        axis_weights: Any = None,
        *,
        zero_sum_stdev: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        if zero_sum_stdev is not None:
            warn("zero_sum_stdev has no effect: the constraint is exact.")
        if scaled not in (True, False, None) or isinstance(scaled, float):
            raise TypeError("The argument after W is scaled, True or False. Pass sigma by keyword.")
        constrained = as_flag("constrained", constrained, True)
        # The default must pass on a map of isolates, which has no constraint.
        lattice, kwargs["constrained"] = as_lattice(W), None if constrained else False
        if axis_weights is None:
            structure = first_order.icar_structure(lattice, scaled=bool(scaled))
            return cls._from_precision(ICARPrecision(structure, lattice), **kwargs)
        grid, weights = checked_axis_weights(axis_weights, lattice, bool(scaled))
        precision = AxisICARPrecision(first_order.icar_by_axis(grid), grid)
        return cls._from_precision(precision, weights, **kwargs)


class ICARPrecision(SparsePrecision):
    name = "ICAR"


class AxisICARPrecision(ICARPrecision):
    parameters: ClassVar = {"axis_weights": 1}
    requirement = "positive axis_weights"

    def coefficients(self, weights: Any) -> Sequence[Any]:
        return [1.0, *(weights[..., a] for a in range(len(self.structure.terms) - 1))]

    def is_valid(self, weights: Any) -> TensorVariable:
        return (weights > 0).all(axis=-1)
