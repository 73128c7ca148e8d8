"""The likelihoods in kernels, and the quadratics that stand in for them."""

from typing import NamedTuple

import numpy as np

from pymc_lattice.likelihoods import table
from pymc_lattice.linalg.jit import Indices, Vector, kernel


class Data(NamedTuple):
    """Each observation's family and value."""

    family: Indices
    y: Vector


class Quadratic(NamedTuple):
    """Stands in for each log-likelihood by ``f · (h η − w η² / 2)``, with f from `strengths`."""

    h: Vector
    w: Vector
    #: The predictor at which f is taken.
    typical: Vector


@kernel
def expand(left: Indices, right: Indices, pool: Vector) -> Vector:
    """The values of the `Products`."""
    products = np.ones(len(left))
    for k in range(1, len(left)):
        products[k] = products[left[k]] * pool[right[k]]
    return products


@kernel
def log_likelihood(data: Data, dispersion: Vector, eta: Vector) -> float:
    """The terms that depend on the predictor."""
    total = 0.0
    for i in range(len(eta)):
        total += table.value(data.family[i], data.y[i], eta[i], dispersion[i])
    return total


@kernel
def log_likelihood_constant(data: Data, dispersion: Vector) -> float:
    """The terms that depend on the dispersion alone."""
    total = 0.0
    for i in range(len(dispersion)):
        total += table.dispersion_term(data.family[i], data.y[i], dispersion[i])
    return total


@kernel
def data_constant(data: Data, dispersion: Vector) -> float:
    """The terms that no parameter changes."""
    total = 0.0
    for i in range(len(dispersion)):
        total += table.data_term(data.family[i], data.y[i], dispersion[i])
    return total


@kernel
def derivatives(data: Data, dispersion: Vector, eta: Vector) -> tuple[Vector, Vector]:
    """Each log-likelihood's slope, and minus its second derivative."""
    slope, curvature = np.empty(len(eta)), np.empty(len(eta))
    for i in range(len(eta)):
        slope[i], curvature[i] = table.derivatives(data.family[i], data.y[i], eta[i], dispersion[i])
    return slope, curvature


@kernel
def strengths(data: Data, dispersion: Vector, typical: Vector) -> Vector:
    """How the dispersion scales each observation's slope and curvature."""
    f = np.empty(len(dispersion))
    for i in range(len(f)):
        f[i] = table.strength(data.family[i], typical[i], dispersion[i])
    return f


@kernel
def taylor_expansion(data: Data, dispersion: Vector, eta: Vector) -> Quadratic:
    """The quadratic that touches the log-likelihood at eta."""
    h, w = derivatives(data, dispersion, eta)
    f = strengths(data, dispersion, eta)
    for i in range(len(eta)):
        h[i], w[i] = (h[i] + w[i] * eta[i]) / f[i], w[i] / f[i]
    return Quadratic(h, w, eta)


def saturated_predictor(data: Data, dispersion: Vector) -> Vector:
    """A finite predictor that all but reproduces the data."""
    return table.by_family("saturated", data.family, data.y, dispersion)
