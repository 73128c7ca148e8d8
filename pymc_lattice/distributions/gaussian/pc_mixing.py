"""The penalised-complexity prior for BYM2's mixing parameter."""

from dataclasses import dataclass, field
from functools import wraps
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import _logcdf, _logprob
from pymc.logprob.transforms import Transform
from pymc.pytensorf import normalize_rng_param
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.utils import normalize_size_param
from scipy import special

from pymc_lattice._compat import standard_normal
from pymc_lattice.distributions.core.arguments import as_flag, as_parameter, warn_of_idle_keywords
from pymc_lattice.lattice.graph import as_lattice
from pymc_lattice.linalg.chebyshev import ChebyshevTable
from pymc_lattice.ops.chebyshev import Interpolate, Invert
from pymc_lattice.ops.constants import fixed_value
from pymc_lattice.structures.mixing_distance import LARGEST_LOGIT, log_distance_table

_CUT_LOGIT = 12.0


class PCMixing(pm.Continuous):
    r"""The penalised-complexity prior for the `rho` of `BYM2`, as in R-INLA.

    It is exponential in the distance from independent effects,
    :math:`d = \sqrt{\sum_i \rho g_i - \log(1 + \rho g_i)}`, where the :math:`g_i + 1` are all the
    eigenvalues of the scaled ICAR's covariance. The rate is :math:`-\log(1 - \alpha) / d(u)`.

    Such priors are derived in [1]_, and this one is applied to disease mapping in [2]_.

    Parameters
    ----------
    W : Graph, Grid or anything that Graph takes
    u, alpha : tensor_like
        Both between 0 and 1. Before the cut, ``P(rho < u) = alpha``.
    cut : bool, default True
        End the density at ``logit(rho) = 12``, which is ``rho = 0.999994``, and renormalise it.

    Notes
    -----
    The distance grows so slowly near ``rho = 1`` that much of the uncut prior lies within rounding
    of 1, and a posterior can settle there. The cut removes that part, so it raises ``P(rho < u)``
    to :math:`\alpha / (1 - (1 - \alpha)^{D / d(u)})`, where D is the distance at the cut. On the
    544 German districts with ``u=0.5``, an `alpha` of 1/2 gives 0.69, and 2/3 gives 0.77.
    ``pm.logcdf`` gives the figure for any map.

    The distance is interpolated: to about ten digits on full grids and up to 1,000 sites, and
    to about three, at worst, for the smallest `rho` on larger graphs. The density always
    integrates to one.

    References
    ----------
    .. [1] Simpson, D., Rue, H., Riebler, A., Martins, T. G. and Sørbye, S. H. (2017). Penalising
       model component complexity: a principled, practical approach to constructing priors.
       Statistical Science 32, 1-28.
    .. [2] Riebler, A., Sørbye, S. H., Simpson, D. and Rue, H. (2016). An intuitive Bayesian spatial
       model for disease mapping that accounts for scaling. Statistical Methods in Medical Research
       25, 1145-1165.

    Examples
    --------
    >>> graph = pml.datasets.columbus().graph
    >>> with pm.Model():
    ...     rho = pml.PCMixing("rho", graph, u=0.5, alpha=2 / 3)
    ...     effect = pml.BYM2("effect", graph, pm.Exponential("sigma", 4.6), rho)
    """

    @wraps(pm.Continuous.__new__, assigned=())  # type: ignore[misc]
    def __new__(cls, *args: Any, **kwargs: Any) -> TensorVariable:
        warn_of_idle_keywords(kwargs, kwargs.get("observed"))
        return super().__new__(cls, *args, **kwargs)

    @classmethod
    def dist(
        cls, W: Any, u: Any = 0.5, alpha: Any = 2 / 3, *, cut: bool = True, **kwargs: Any
    ) -> TensorVariable:
        u, alpha = as_parameter(u), as_parameter(alpha)
        for name, value in ("u", fixed_value(u)), ("alpha", fixed_value(alpha)):
            if value is not None and not ((value > 0) & (value < 1)).all():
                raise ValueError(f"PCMixing needs 0 < {name} < 1, but got {value}.")
        table = log_distance_table(lattice := as_lattice(W))
        rate = -pt.log1p(-alpha) / pt.exp(_log_distance(table, u))
        distance = Distance(table, as_flag("cut", cut, True), (lattice, u, alpha))
        return super().dist([rate], distance=distance, **kwargs)

    @classmethod
    def rv_op(cls, rate: Any, *, distance: "Distance", size: Any = None, rng: Any = None) -> Any:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        inputs = [rng.type(), size.type(), rate.type()]
        shape = inputs[2].shape if rv_size_is_none(size) else inputs[1]
        next_rng, z = standard_normal(tuple(shape), inputs[0])
        uniform = pt.erfc(-z / np.sqrt(2)) / 2
        exponential = -pt.log1p(-uniform * pt.exp(distance.log_mass(inputs[2])))
        op = PCMixingRV(inputs, [next_rng, distance.rho(pt.log(exponential / inputs[2]))])
        op.distance = distance
        return op(rng, size, rate)


@dataclass(frozen=True)
class Distance:
    """The distance d of one lattice, which ends at D if the prior is cut."""

    table: ChebyshevTable
    is_cut: bool
    #: The prior's W, u and alpha, for a saved fit.
    arguments: tuple[Any, ...] = field(compare=False, repr=False)

    @property
    def largest_logit(self) -> float:
        """Where ``logit(rho)`` ends."""
        return _CUT_LOGIT if self.is_cut else LARGEST_LOGIT

    @property
    def log_end(self) -> float:
        """``log D``."""
        return self.table.value(_CUT_LOGIT)

    def log_mass(self, rate: TensorVariable) -> TensorVariable:
        """The log of the share of the exponential distribution that is kept."""
        return pt.log1mexp(-rate * np.exp(self.log_end)) if self.is_cut else pt.zeros_like(rate)

    def rho(self, log_distance: TensorVariable) -> TensorVariable:
        """The rho at this distance."""
        return pt.sigmoid(pt.minimum(Invert(self.table)(log_distance), self.largest_logit))


class PCMixingRV(SymbolicRandomVariable):
    """rho whose distance is exponential. The node's inputs are rng, size and the rate."""

    name = "PCMixing"
    extended_signature = "[rng],[size],()->[rng],()"
    _print_name = ("PCMixing", "\\operatorname{PCMixing}")
    distance: Distance

    def rebuild_rv(self, rate: Any, **kwargs: Any) -> TensorVariable:
        return PCMixing.rv_op(rate, distance=self.distance, **kwargs)


class LogDistance(Transform):
    """``log d − log(1 − d / D)``, in which the prior has one mode, no bound and light tails.

    Without the cut, D is infinite.
    """

    name = "logdistance"

    def __init__(self, distance: Distance) -> None:
        self.distance = distance

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        y = _log_distance(self.distance.table, value)
        return y - pt.log1mexp(y - self.distance.log_end) if self.distance.is_cut else y

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return self.distance.rho(value - self._stretch(value))

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        # As a difference of densities, this stays right where rho has rounded to 1.
        rate, rho, stretch = inputs[2], self.backward(value), self._stretch(value)
        logp = _logp_of_log_distance(value - stretch, rate) - stretch
        return logp - _logp_of_rho(self.distance.table, rho, rate)

    def _stretch(self, value: TensorVariable) -> Any:
        """``−log(1 − d / D)``."""
        return pt.softplus(value - self.distance.log_end) if self.distance.is_cut else 0.0


@_logprob.register(PCMixingRV)
def _logp(op: PCMixingRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    (rho,), rate = values, inputs[2]
    # The margin lets in the cut itself, however a back end rounds it.
    end = special.expit(_CUT_LOGIT) + 1e-15 if op.distance.is_cut else 1.0
    logp = _logp_of_rho(op.distance.table, rho, rate) - op.distance.log_mass(rate)
    logp = pt.switch((rho > 0) & (rho < end), logp, -np.inf)
    return check_parameters(logp, rate > 0, msg="0 < u < 1 and 0 < alpha < 1")


@_logcdf.register(PCMixingRV)
def _log_cdf(op: PCMixingRV, rho: TensorVariable, *inputs: Any, **kwargs: Any) -> TensorVariable:
    uncut = pt.log1mexp(-inputs[2] * pt.exp(_log_distance(op.distance.table, rho)))
    inside = pt.minimum(uncut - op.distance.log_mass(inputs[2]), 0)
    return pt.switch(rho <= 0, -np.inf, pt.switch(rho >= 1, 0.0, inside))


@_support_point.register(PCMixingRV)
def _middle(op: PCMixingRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    return pt.full_like(rv, 0.5)


@_default_transform.register(PCMixingRV)
def _transform(op: PCMixingRV, rv: TensorVariable) -> Transform:
    return LogDistance(op.distance)


def _logit(rho: TensorVariable) -> TensorVariable:
    return pt.log(rho) - pt.log1p(-rho)


def _log_distance(table: ChebyshevTable, rho: TensorVariable) -> TensorVariable:
    return Interpolate(table)(_logit(rho))


def _logp_of_log_distance(y: TensorVariable, rate: TensorVariable) -> TensorVariable:
    return pt.log(rate) + y - rate * pt.exp(y)


def _logp_of_rho(
    table: ChebyshevTable, rho: TensorVariable, rate: TensorVariable
) -> TensorVariable:
    jacobian = pt.log(Interpolate(table.derivative())(_logit(rho))) - pt.log(rho) - pt.log1p(-rho)
    return _logp_of_log_distance(_log_distance(table, rho), rate) + jacobian
