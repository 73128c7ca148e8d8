"""The links between a response's mean and its linear predictor."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import special

# Below this log of a hazard H, 1 - exp(-H) is H.
_LEAST_LOG_HAZARD = -37.0


class Both(NamedTuple):
    """One function, in PyTensor and in NumPy."""

    of_tensor: Callable[[Any], TensorVariable]
    of_array: Callable[[Any], Any]

    def __call__(self, x: Any) -> Any:
        return self.of_tensor(x) if isinstance(x, TensorVariable) else self.of_array(x)


class Link(NamedTuple):
    """A family is written for its first link. `to_first` gives that predictor from this one's."""

    name: str
    apply: Both
    inverse: Both
    to_first: Callable[[Any], TensorVariable] = pt.as_tensor
    #: Whether the exponential of a coefficient is a ratio of means, odds or hazards.
    has_ratios: bool = True


def _logit_from_probit(eta: Any) -> TensorVariable:
    sign = pt.switch(eta > 0, 1.0, -1.0)
    tail = pt.log(pt.erfcx(sign * eta * np.sqrt(0.5)) / 2) - eta**2 / 2
    return sign * (pt.log1p(-pt.exp(tail)) - tail)


def _logit_from_cloglog(eta: Any) -> TensorVariable:
    hazard = pt.exp(held := pt.maximum(eta, _LEAST_LOG_HAZARD))
    return hazard + pt.log(-pt.expm1(-hazard)) + pt.minimum(eta - held, 0)


_SAME = Both(pt.as_tensor, np.asarray)

IDENTITY = Link("identity", _SAME, _SAME, has_ratios=False)
LOG = Link("log", Both(pt.log, np.log), Both(pt.exp, np.exp), pt.exp)
LOGIT = Link("logit", Both(pm.math.logit, special.logit), Both(pt.sigmoid, special.expit))
PROBIT = Link(
    "probit",
    Both(lambda p: -np.sqrt(2) * pt.erfcinv(2 * p), special.ndtri),
    Both(lambda x: pt.erfc(-np.sqrt(0.5) * x) / 2, special.ndtr),
    _logit_from_probit,
    has_ratios=False,
)
CLOGLOG = Link(
    "cloglog",
    Both(lambda p: pt.log(-pt.log1p(-p)), lambda p: np.log(-np.log1p(-p))),
    Both(lambda x: -pt.expm1(-pt.exp(x)), lambda x: -np.expm1(-np.exp(x))),
    _logit_from_cloglog,
)

OF_A_SHARE = (LOGIT, PROBIT, CLOGLOG)
LINKS = {link.name: link for link in (IDENTITY, LOG, *OF_A_SHARE)}
