"""The penalised-complexity prior for BYM2's mixing parameter."""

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

from pymc_lattice._compat import standard_normal
from pymc_lattice.distributions.core.arguments import as_parameter
from pymc_lattice.lattice.graph import as_lattice
from pymc_lattice.linalg.chebyshev import ChebyshevTable
from pymc_lattice.ops.chebyshev import Interpolate, Invert
from pymc_lattice.ops.constants import fixed_value
from pymc_lattice.structures.mixing_distance import LARGEST_LOGIT, log_distance_table


class PCMixing(pm.Continuous):
    r"""The penalised-complexity prior for the `rho` of `BYM2`, with ``P(rho < u) = alpha``.

    It is exponential in the distance from independent effects,
    :math:`d = \sqrt{\sum_i \rho g_i - \log(1 + \rho g_i)}`, where the :math:`g_i + 1` are all the
    eigenvalues of the scaled ICAR's covariance.

    Parameters
    ----------
    W : Graph, Grid or anything that Graph takes
    u, alpha : tensor_like
        Both between 0 and 1.

    Notes
    -----
    The distance grows so slowly near ``rho = 1`` that about a tenth of the default prior lies
    within rounding of 1. Samplers move ``log d``, so they cover that part too.

    The distance is interpolated: to about ten digits on full grids and up to 1,000 sites, and
    to about three, at worst, for the smallest `rho` on larger graphs. The density always
    integrates to one.

    Examples
    --------
    >>> graph = pml.datasets.columbus().graph
    >>> with pm.Model():
    ...     rho = pml.PCMixing("rho", graph, u=0.5, alpha=2 / 3)
    ...     effect = pml.BYM2("effect", graph, pm.Exponential("sigma", 4.6), rho)
    """

    @classmethod
    def dist(cls, W: Any, u: Any = 0.5, alpha: Any = 2 / 3, **kwargs: Any) -> TensorVariable:
        u, alpha = as_parameter(u), as_parameter(alpha)
        for name, value in ("u", fixed_value(u)), ("alpha", fixed_value(alpha)):
            if value is not None and not ((value > 0) & (value < 1)).all():
                raise ValueError(f"PCMixing needs 0 < {name} < 1, but got {value}.")
        table = log_distance_table(as_lattice(W))
        rate = -pt.log1p(-alpha) / pt.exp(_log_distance(table, u))
        return super().dist([rate], table=table, **kwargs)

    @classmethod
    def rv_op(cls, rate: Any, *, table: ChebyshevTable, size: Any = None, rng: Any = None) -> Any:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        inputs = [rng.type(), size.type(), rate.type()]
        shape = inputs[2].shape if rv_size_is_none(size) else inputs[1]
        next_rng, z = standard_normal(tuple(shape), inputs[0])
        exponential = -pt.log(pt.erfc(z / np.sqrt(2)) / 2)
        op = PCMixingRV(inputs, [next_rng, _rho(table, pt.log(exponential / inputs[2]))])
        op.table = table
        return op(rng, size, rate)


class PCMixingRV(SymbolicRandomVariable):
    """rho whose distance is exponential. The node's inputs are rng, size and the rate."""

    name = "PCMixing"
    extended_signature = "[rng],[size],()->[rng],()"
    _print_name = ("PCMixing", "\\operatorname{PCMixing}")
    table: ChebyshevTable

    def rebuild_rv(self, rate: Any, **kwargs: Any) -> TensorVariable:
        return PCMixing.rv_op(rate, table=self.table, **kwargs)


class LogDistance(Transform):
    """``log d``, in which the prior has one mode and light tails."""

    name = "logdistance"

    def __init__(self, table: ChebyshevTable) -> None:
        self.table = table

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return _log_distance(self.table, value)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return _rho(self.table, value)

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        # As a difference of densities, this stays right where rho has rounded to 1.
        rate, rho = inputs[2], self.backward(value)
        return _logp_of_log_distance(value, rate) - _logp_of_rho(self.table, rho, rate)


@_logprob.register(PCMixingRV)
def _logp(op: PCMixingRV, values: Any, *inputs: Any, **kwargs: Any) -> TensorVariable:
    (rho,), rate = values, inputs[2]
    logp = pt.switch((rho > 0) & (rho < 1), _logp_of_rho(op.table, rho, rate), -np.inf)
    return check_parameters(logp, rate > 0, msg="0 < u < 1 and 0 < alpha < 1")


@_logcdf.register(PCMixingRV)
def _log_cdf(op: PCMixingRV, rho: TensorVariable, *inputs: Any, **kwargs: Any) -> TensorVariable:
    inside = pt.log1mexp(-inputs[2] * pt.exp(_log_distance(op.table, rho)))
    return pt.switch(rho <= 0, -np.inf, pt.switch(rho >= 1, 0.0, inside))


@_support_point.register(PCMixingRV)
def _middle(op: PCMixingRV, rv: TensorVariable, *inputs: Any) -> TensorVariable:
    return pt.full_like(rv, 0.5)


@_default_transform.register(PCMixingRV)
def _transform(op: PCMixingRV, rv: TensorVariable) -> Transform:
    return LogDistance(op.table)


def _logit(rho: TensorVariable) -> TensorVariable:
    return pt.log(rho) - pt.log1p(-rho)


def _log_distance(table: ChebyshevTable, rho: TensorVariable) -> TensorVariable:
    return Interpolate(table)(_logit(rho))


def _rho(table: ChebyshevTable, log_distance: TensorVariable) -> TensorVariable:
    return pt.sigmoid(pt.minimum(Invert(table)(log_distance), LARGEST_LOGIT))


def _logp_of_log_distance(y: TensorVariable, rate: TensorVariable) -> TensorVariable:
    return pt.log(rate) + y - rate * pt.exp(y)


def _logp_of_rho(
    table: ChebyshevTable, rho: TensorVariable, rate: TensorVariable
) -> TensorVariable:
    jacobian = pt.log(Interpolate(table.derivative())(_logit(rho))) - pt.log(rho) - pt.log1p(-rho)
    return _logp_of_log_distance(_log_distance(table, rho), rate) + jacobian
