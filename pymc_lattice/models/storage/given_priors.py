"""A user's prior, as the name of a distribution and its arguments."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.multivariate import LKJCorrRV
from pymc.distributions.truncated import TruncatedRV
from pytensor.tensor import TensorVariable

from pymc_lattice._messages import listing
from pymc_lattice.distributions.carma.prior import CARMACoefficients, CARMACoefficientsRV
from pymc_lattice.distributions.gaussian.pc_mixing import PCMixing, PCMixingRV
from pymc_lattice.lattice.graph import Graph
from pymc_lattice.ops.constants import fixed_value
from pymc_lattice.spectral.lags import SYMMETRIES
from pymc_lattice.spectral.rational_form import RationalForm

#: From the parameters of each one's Op to its arguments. Only names stand for all of them in order.
_ARGUMENTS: dict[str, str | Callable[..., dict[str, Any]]] = {
    "Beta": "alpha beta",
    "Cauchy": "alpha beta",
    "Exponential": "scale",
    "Flat": "",
    "Gamma": lambda alpha, scale: {"alpha": alpha, "beta": 1 / scale},
    "HalfCauchy": lambda *parameters: {"beta": parameters[-1]},
    "HalfFlat": "",
    "HalfNormal": lambda _, sigma: {"sigma": sigma},
    "HalfStudentT": "nu sigma",
    "InverseGamma": "alpha beta",
    "Kumaraswamy": "a b",
    "LKJCorr": lambda n, eta: {"n": n.astype(int), "eta": eta},
    "Laplace": "mu b",
    "LogNormal": "mu sigma",
    "Logistic": "mu s",
    "MvNormal": "mu cov",
    "Normal": "mu sigma",
    "Pareto": "alpha m",
    "StudentT": "nu mu sigma",
    "Triangular": "lower c upper",
    "TruncatedNormal": "mu sigma lower upper",
    "Uniform": "lower upper",
    "Weibull": "alpha beta",
}
_DISTRIBUTIONS = {name: getattr(pm, name) for name in _ARGUMENTS}
_DISTRIBUTIONS |= {"PCMixing": PCMixing, "CARMACoefficients": CARMACoefficients}


def describe_prior(prior: TensorVariable) -> dict[str, Any]:
    """The arguments of `make_prior`."""
    op, inputs = prior.owner.op, prior.owner.inputs
    if isinstance(op, PCMixingRV):
        lattice, u, alpha = op.distance.arguments
        arguments = {"W": Graph(lattice.adjacency), "u": _number(u), "alpha": _number(alpha)}
        return {"name": "PCMixing", "arguments": arguments | {"cut": op.distance.is_cut}}
    if isinstance(op, CARMACoefficientsRV):
        arguments = _orders(op.free.form) | {"sigma": _number(inputs[2])}
        return {"name": "CARMACoefficients", "arguments": arguments}
    is_truncated = isinstance(op, TruncatedRV)
    op = op.base_rv_op if is_truncated else op
    name = next((x for x in _ARGUMENTS if _is_op_of(op, _DISTRIBUTIONS[x])), None)
    if name is None:
        raise TypeError(
            f"a file cannot hold a prior of the kind {type(op).__name__.removesuffix('RV')}. It "
            f"takes {listing(_DISTRIBUTIONS, 30)}, truncated or not"
        )
    values, rule = list(map(_number, _parameters(op, prior.owner))), _ARGUMENTS[name]
    arguments = (
        dict(zip(rule.split(), values, strict=True)) if isinstance(rule, str) else rule(*values)
    )
    limits = {"limits": list(map(_number, inputs[-2:]))} if is_truncated else {}
    return {"name": name, "arguments": arguments} | limits


def make_prior(name: str, arguments: dict[str, Any], limits: Any = None) -> TensorVariable:
    """An unnamed distribution."""
    if name == "TruncatedNormal":
        arguments = {k: x for k, x in arguments.items() if not np.isinf(x).all()}
    prior = _DISTRIBUTIONS[name].dist(**arguments)
    if limits is None:
        return prior
    return pm.Truncated.dist(prior, *(None if np.isinf(x).all() else x for x in limits))


def _orders(form: RationalForm) -> dict[str, Any]:
    """An order counts the distinct lengths of the lags."""
    p, q = (len(np.unique(np.square(P.lags).sum(axis=1))) for P in (form.A, form.B))
    symmetry = next(x for x in SYMMETRIES if RationalForm.of_order(p, q, 2, x) == form)
    return {"p": p, "q": q, "symmetry": symmetry}


def _parameters(op: Any, node: Any) -> list[Any]:
    """A truncated variable has the inputs of the plain one, and then its two limits."""
    return op.dist_params(node if node.op is op else op.make_node(*node.inputs[:-2]))


def _is_op_of(op: Any, distribution: Any) -> bool:
    # PyMC 5's LKJCorr is only a wrapper.
    kind = LKJCorrRV if distribution is pm.LKJCorr else getattr(distribution, "rv_type", None)
    return type(op) is kind


def _number(parameter: Any) -> np.ndarray:
    if (value := fixed_value(parameter)) is None:
        raise TypeError("a file cannot hold a prior whose parameters are not fixed numbers")
    return value.astype(float)
