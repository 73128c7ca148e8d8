"""The autoregression of order one, in time."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_lattice.distributions.core.arguments import as_flag
from pymc_lattice.distributions.core.base import GaussianField
from pymc_lattice.distributions.core.precision import SparsePrecision
from pymc_lattice.lattice.grid import Grid
from pymc_lattice.linalg.structure import Structure


class AR1(GaussianField):
    r"""The first-order autoregression :math:`x_t = \rho\, x_{t-1} + \varepsilon_t`.

    It is stationary: every period has standard deviation `sigma`, and periods k apart have
    correlation :math:`\rho^k`. Its precision is tridiagonal, so it can be a `Kronecker` factor.

    Parameters
    ----------
    periods : int
        The number of equally spaced periods.
    rho : tensor_like
        Between -1 and 1.
    sigma, tau : tensor_like, default 1
        The marginal standard deviation, or the precision ``tau = sigma**-2``.
    stationary : bool, default True
        If False, the series starts from zero just before the first period, as in CARBayesST [1]_.
        `sigma` is then the standard deviation of ε, and `rho` may be 1 or -1.
    mu : tensor_like, default 0
        The mean: one value, or one for each period.
    centered : bool, default True
        If False, NUTS moves the independent normals from which the field is drawn. The
        distribution is the same; this helps when the data say little.

    References
    ----------
    .. [1] Rushworth, A., Lee, D. and Mitchell, R. (2014). A spatio-temporal model for estimating
       the long-term effects of air pollution on respiratory hospital admissions in Greater London.
       Spatial and Spatio-temporal Epidemiology 10, 29-38.

    Examples
    --------
    >>> with pm.Model(coords={"year": range(2010, 2020)}):
    ...     years = pml.AR1.dist(10, pm.Uniform("rho_year", -1, 1))
    ...     areas = pml.Leroux.dist(pml.datasets.columbus().graph, pm.Uniform("rho_area"))
    ...     x = pml.Kronecker("x", years, areas, sigma=0.3, dims=("year", "area"))
    """

    @classmethod
    def dist(
        cls, periods: int, rho: Any, sigma: Any = None, *, stationary: bool = True, **kwargs: Any
    ) -> TensorVariable:
        if isinstance(periods, bool) or not isinstance(periods, int | np.integer) or periods < 2:
            raise ValueError(
                f"periods must be a whole number from 2, but got {periods!r}. Give the periods' "
                "labels as a coordinate of the model."
            )
        kind = AR1Precision if as_flag("stationary", stationary, True) else StartedAR1Precision
        return cls._from_precision(kind(int(periods)), rho, sigma=sigma, **kwargs)


class AR1Precision(SparsePrecision):
    """``I + (ρ² D − ρ W) / (1 − ρ²)``, where W links successive periods and D has its row sums."""

    name = "AR1"
    parameters: ClassVar = {"rho": 0}
    requirement = "-1 < rho < 1 (for rho = 1, use pml.IGMRF with order=1)"

    def __init__(self, periods: int) -> None:
        W = Grid(periods).adjacency
        terms = [sparse.eye_array(periods), sparse.diags_array(self._diagonal(W)), W]
        super().__init__(Structure(terms), (periods,))

    def coefficients(self, rho: Any) -> Sequence[Any]:
        gain = rho / ((1 - rho) * (1 + rho))
        return [1.0, rho * gain, -gain]

    def is_valid(self, rho: Any) -> TensorVariable:
        return abs(rho) < 1

    def log_determinant(self, *theta: TensorVariable) -> TensorVariable:
        (rho,) = theta
        return (1 - self.n) * (pt.log1p(-rho) + pt.log1p(rho))

    def _diagonal(self, W: sparse.csr_array) -> np.ndarray:
        return W.sum(axis=1)


class StartedAR1Precision(AR1Precision):
    """``I + ρ² D − ρ W``, where D marks each period that has a next."""

    requirement = "-1 <= rho <= 1"

    def coefficients(self, rho: Any) -> Sequence[Any]:
        return [1.0, rho**2, -rho]

    def is_valid(self, rho: Any) -> TensorVariable:
        return abs(rho) <= 1

    def log_determinant(self, *theta: TensorVariable) -> TensorVariable:
        return pt.zeros_like(theta[0])

    def _diagonal(self, W: sparse.csr_array) -> np.ndarray:
        return sparse.triu(W).sum(axis=1)
