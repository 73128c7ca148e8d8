"""The simultaneous autoregression."""

from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.abstract import _logprob
from pytensor.tensor import TensorVariable

from pymc_lattice._compat import isfinite
from pymc_lattice.distributions.core.base import GaussianField
from pymc_lattice.distributions.core.precision import SparsePrecision
from pymc_lattice.distributions.core.random_variable import (
    GaussianFieldRV,
    log_normaliser,
    to_field,
    to_flat,
)
from pymc_lattice.distributions.gaussian.sar_filter import SARFilter, as_filter
from pymc_lattice.ops.constants import PYTHON_MODE


class Impacts(NamedTuple):
    """The mean change in a site's response when a covariate rises by one.

    The rise is at that site (`direct`), at all the others (`indirect`), or at both (`total`).
    """

    direct: Any
    indirect: Any
    total: Any


class SAR(GaussianField):
    r"""The simultaneous autoregression, with precision :math:`\tau (I - \rho W)^T (I - \rho W)`.

    With independent ``Normal(0, sigma)`` noise ε, the error form is
    :math:`x = \mu + \rho W (x - \mu) + \varepsilon` and has mean μ. The lag form is
    :math:`x = \mu + \rho W x + \varepsilon` and has mean :math:`(I - \rho W)^{-1} \mu`.

    The model is Whittle's [1]_. LeSage and Pace [2]_ treat both forms, and the effects of
    covariates.

    Parameters
    ----------
    W : Graph, Grid or anything that Graph takes
        It may be directed. Row i holds the sites on which site i depends.
    rho : tensor_like
        Valid on the interval round zero where ``I - rho W`` is nonsingular. If `standardize`, that
        includes all of (-1, 1).
    kind : {"error", "lag"}, default "error"
    standardize : bool, default True
        Divide each row of W by its sum.
    mu : tensor_like, default 0
        One value, or one for each site, as in ``X @ b``.
    sigma, tau : tensor_like, default 1
        The scale of the noise, or its precision ``tau = sigma**-2``.
    centered : bool, default True
        If False, NUTS moves the independent normals from which the field is drawn. Its
        distribution is the same; this helps when the data say little.

    Notes
    -----
    With a random `rho` and over 1,000 sites, the log-determinant is interpolated between exact
    factorisations, to about twelve digits. For a directed W of that size, ``abs(rho)`` must be
    below the reciprocal of its spectral radius.

    References
    ----------
    .. [1] Whittle, P. (1954). On stationary processes in the plane. Biometrika 41, 434-449.
    .. [2] LeSage, J. and Pace, R. K. (2009). Introduction to Spatial Econometrics. Chapman &
       Hall/CRC.

    Examples
    --------
    >>> data, graph = pml.datasets.columbus()
    >>> with pm.Model():
    ...     mu = pm.Normal("intercept", 50, 30) + pm.Normal("slope", 0, 3) * data["INC"].values
    ...     rho, sigma = pm.Uniform("rho", -1, 1), pm.HalfNormal("sigma", 20)
    ...     y = pml.SAR("y", graph, rho, "lag", mu=mu, sigma=sigma, observed=data["CRIME"])
    """

    @classmethod
    def dist(
        cls, W: Any, rho: Any, kind: str = "error", standardize: bool = True, **kwargs: Any
    ) -> TensorVariable:
        if kind not in ("error", "lag"):
            raise ValueError(f"kind must be 'error' or 'lag', not {kind!r}.")
        A = as_filter(W, standardize)
        rv = cls._from_precision(SARPrecision(A), rho, **kwargs)
        if kind == "error":
            return rv
        rng, size, mu, tau, rho = rv.owner.inputs
        precision = LagPrecision(A)
        drift = to_flat(precision, mu + np.zeros(precision.shape))
        mean = to_field(precision, A.solve(drift, rho))
        return LagRV.build(precision, True, mean, tau, rho, drift, size=size, rng=rng)

    @staticmethod
    def effects(W: Any, rho: Any, beta: Any, standardize: bool = True) -> Impacts:
        """The direct, indirect and total effects of covariates in the lag form.

        They are β times the mean diagonal, off-diagonal and whole row sum of ``(I - rho W)^-1``.

        Parameters
        ----------
        W, standardize
            As in the model.
        rho, beta : float, array or DataArray
            Values or posterior draws, which broadcast together. DataArrays do so by name.

        Returns
        -------
        Impacts
            A named tuple of ``direct``, ``indirect`` and ``total``.
        """
        A = as_filter(W, standardize)
        direct, total = xr.apply_ufunc(
            lambda values: _multipliers(A, values), rho, output_core_dims=[[], []]
        )
        beta = np.asarray(beta) if isinstance(beta, list | tuple) else beta
        return Impacts(beta * direct, beta * (total - direct), beta * total)


class SARPrecision(SparsePrecision):
    name = "SAR"
    parameters: ClassVar = {"rho": 0}
    requirement = (
        "rho in the interval round 0 where I - rho W is nonsingular, so that the precision is "
        "positive definite (-1 < rho < 1 is enough if standardize=True)"
    )

    def __init__(self, A: SARFilter) -> None:
        super().__init__(A.gram, A.lattice)
        self.filter = A

    def coefficients(self, rho: Any, *_: Any) -> Sequence[Any]:
        return [1.0, -rho, rho**2]

    def is_valid(self, rho: Any, *_: Any) -> TensorVariable:
        # The margin refuses the ends themselves, which rounding could let through.
        return isfinite(self.filter.log_determinant(rho * (1 + 1e-12)))

    def quadratic_form(self, x: TensorVariable, rho: Any, *_: Any) -> TensorVariable:
        return pt.square(self.filter.apply(x, rho)).sum(axis=-1)

    def log_determinant(self, rho: Any, *_: Any) -> TensorVariable:
        return 2 * self.filter.log_determinant(rho)


class LagPrecision(SARPrecision):
    """Carries the user's mu along as `drift`, so that the density needs no solve for the mean."""

    parameters: ClassVar = {"rho": 0, "drift": 1}


class LagRV(GaussianFieldRV):
    """A SAR whose mean is ``(I − ρW)⁻¹ drift``."""

    precision: LagPrecision


@_logprob.register(LagRV)
def _lag_logp(op: LagRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    (value,), (_, _, _, tau, rho, drift), precision = values, inputs, op.precision
    normaliser = log_normaliser(precision, tau, rho)
    noise = precision.filter.apply(to_flat(precision, value), rho) - drift
    is_valid = normaliser > -np.inf
    logp = pt.switch(is_valid, normaliser - tau * pt.square(noise).sum(axis=-1) / 2, -np.inf)
    return check_parameters(logp, is_valid, msg=f"SAR needs sigma > 0 and {precision.requirement}")


def _multipliers(A: SARFilter, rho: Any) -> tuple[np.ndarray, np.ndarray]:
    """The mean diagonal and the mean row sum of ``A⁻¹``, for each rho."""
    values, n, r = np.asarray(rho, dtype=float), A.lattice.n_nodes, pt.dscalar()
    # tr A⁻¹ = n − ρ · d log det A / dρ.
    direct = 1 - r * pytensor.grad(A.log_determinant(r), r) / n
    sums = A.W.sum(axis=1)
    if np.allclose(A.W @ sums, sums * sums.max(), rtol=1e-12, atol=0):
        total = 1 + r * sums.mean() / (1 - r * sums.max())
    else:
        total = A.solve(pt.ones(n), r).mean()
    f = pytensor.function([r], [direct, total, SARPrecision(A).is_valid(r)], mode=PYTHON_MODE)
    with np.errstate(all="ignore"):
        direct, total, is_valid = np.reshape([f(v) for v in values.flat], (-1, 3)).T
    if not is_valid.all():
        bad = values.flat[is_valid.argmin()]
        raise ValueError(f"SAR needs {SARPrecision.requirement}, but got {bad:g}.")
    return direct.reshape(values.shape), total.reshape(values.shape)
