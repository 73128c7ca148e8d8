"""The BYM2 model block."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_lattice.distributions.core.arguments import as_parameter
from pymc_lattice.distributions.gaussian.icar import ICAR
from pymc_lattice.lattice.graph import as_lattice
from pymc_lattice.ops.constants import fixed_value, known_shape


class BYM2:
    r"""Add the BYM2 effect :math:`\sigma (\sqrt{\rho}\, u + \sqrt{1 - \rho}\, v)` to the model.

    u is a scaled, constrained `ICAR` and v is independent standard normal. They are recorded as
    ``{name}_spatial`` and ``{name}_iid``. An isolate is an independent ``Normal(0, sigma)``.

    BYM2 is the model of Besag, York and Mollié [1]_, written with a total scale and a spatial
    share [2]_.

    Parameters
    ----------
    name : str
    W : Graph, Grid or anything that Graph takes
    sigma : tensor_like
        The typical standard deviation of the effect.
    rho : tensor_like
        The share of its variance that is spatial, from 0 to 1. See `PCMixing` for a prior.
    dims : str or tuple of str, optional
        Any batch dimensions, then those of the sites. `sigma` and `rho` may have the batch's shape.
    centered : bool, default True
        If False, NUTS moves the independent normals from which u is drawn. The distribution is
        the same; this helps when the data say little.

    Returns
    -------
    TensorVariable
        The combined effect, recorded as `name`.

    References
    ----------
    .. [1] Besag, J., York, J. and Mollié, A. (1991). Bayesian image restoration, with two
       applications in spatial statistics. Annals of the Institute of Statistical Mathematics 43,
       1-20.
    .. [2] Riebler, A., Sørbye, S. H., Simpson, D. and Rue, H. (2016). An intuitive Bayesian spatial
       model for disease mapping that accounts for scaling. Statistical Methods in Medical Research
       25, 1145-1165.

    Examples
    --------
    >>> data, graph = pml.datasets.germany_oral()
    >>> with pm.Model():
    ...     sigma, rho = pm.HalfNormal("sigma"), pm.Beta("rho", 0.5, 0.5)
    ...     effect = pml.BYM2("effect", graph, sigma, rho, dims="district")
    ...     risk = pm.math.exp(pm.Normal("intercept") + effect)
    ...     cases = pm.Poisson("cases", data["expected"].values * risk, observed=data["cases"])
    """

    def __new__(  # type: ignore[misc]
        cls, name: str, W: Any, sigma: Any, rho: Any, dims: Any = None, *, centered: bool = True
    ) -> TensorVariable:
        lattice, (unit, spatial, iid) = _read(W, sigma, rho)
        u = ICAR(f"{name}_spatial", lattice, scaled=True, tau=unit, dims=dims, centered=centered)
        shape = u.shape if dims else known_shape(u)
        dims = pm.modelcontext(None).named_vars_to_dims.get(u.name)
        v = pm.Normal(f"{name}_iid", shape=shape, dims=dims)
        return pm.Deterministic(name, spatial * u + iid * v, dims=dims)

    @staticmethod
    def dist(W: Any, sigma: Any, rho: Any) -> TensorVariable:
        """The effect outside a model, for :func:`pymc.draw`. As a sum, it has no `logp`."""
        lattice, (unit, spatial, iid) = _read(W, sigma, rho)
        u = ICAR.dist(lattice, scaled=True, tau=unit)
        return spatial * u + iid * pm.Normal.dist(shape=u.shape)


def _read(W: Any, sigma: Any, rho: Any) -> tuple[Any, tuple[TensorVariable, ...]]:
    """The lattice; and the precision of u, and the weights of u and v."""
    lattice, sigma, rho = as_lattice(W), as_parameter(sigma), as_parameter(rho)
    is_valid = (sigma > 0) & (rho >= 0) & (rho <= 1)
    for condition in sigma > 0, (rho >= 0) & (rho <= 1):
        if (holds := fixed_value(condition)) is not None and not holds.all():
            raise ValueError("BYM2 needs sigma > 0 and 0 <= rho <= 1.")
    # The effect stays linear in u and v; invalid parameters reach the density through u's scale.
    unit = pt.switch(is_valid, 1.0, -1.0)
    spatial, iid = (
        pt.shape_padright(pt.switch(is_valid, sigma * pt.sqrt(share), 0), len(lattice.field_shape))
        for share in (rho, 1 - rho)
    )
    return lattice, (unit, spatial, iid)
