"""The likelihoods in kernels, and the quadratics that stand in for them."""

from typing import NamedTuple

import numpy as np

from pymc_lattice.likelihoods import table
from pymc_lattice.linalg.jit import Indices, Vector, kernel
from pymc_lattice.linalg.pointers import call
from pymc_lattice.reading.general import General


class Data(NamedTuple):
    """Each tuned observation's family and value, and the function F of all other terms.

    F's predictors follow the observations', and its parameters follow their dispersions. Any
    pooled predictors come last, and are in no term.
    """

    family: Indices
    y: Vector
    n_predictors: int  # without the pooled ones
    general: General


class Quadratic(NamedTuple):
    """Stands in for each log-likelihood by ``f · (h η − w η² / 2)``, with f from `strengths`.

    After the weight of each predictor, w holds that of each coupled pair, and then the share of
    each pooled predictor.
    """

    h: Vector
    w: Vector
    #: The predictor at which f is taken. If it is empty, f is 1.
    typical: Vector


@kernel
def expand(left: Indices, right: Indices, pool: Vector) -> Vector:
    """The values of the `Products`."""
    products = np.ones(len(left))
    for k in range(1, len(left)):
        products[k] = products[left[k]] * pool[right[k]]
    return products


@kernel
def log_likelihood(data: Data, dispersion: Vector, eta: Vector) -> tuple[float, float]:
    """The terms that depend on the predictor, and the size of any that cancelled within F."""
    total, n = 0.0, len(data.y)
    for i in range(n):
        total += table.value(data.family[i], data.y[i], eta[i], dispersion[i])
    if len(eta) == n:
        return total, 0.0
    found = np.empty(2)
    call(
        data.general.value,
        eta[n : data.n_predictors],
        dispersion[n:],
        data.general.constants,
        found,
    )
    return total + found[0], found[1] - abs(found[0]) if np.isfinite(found[1]) else 0.0


@kernel
def log_likelihood_constant(data: Data, dispersion: Vector) -> float:
    """The terms that depend on the dispersion alone."""
    total = 0.0
    for i in range(len(data.y)):
        total += table.dispersion_term(data.family[i], data.y[i], dispersion[i])
    return total


@kernel
def data_constant(data: Data, dispersion: Vector) -> float:
    """The terms that no parameter changes."""
    total = 0.0
    for i in range(len(data.y)):
        total += table.data_term(data.family[i], data.y[i], dispersion[i])
    return total


@kernel
def derivatives(data: Data, dispersion: Vector, eta: Vector) -> tuple[Vector, Vector]:
    """The slope in each predictor, and minus each tuned observation's second derivative."""
    slope, curvature, n = np.zeros(len(eta)), np.empty(len(data.y)), len(data.y)
    for i in range(n):
        slope[i], curvature[i] = table.derivatives(data.family[i], data.y[i], eta[i], dispersion[i])
    if len(eta) > n:
        general, end = data.general, data.n_predictors
        call(general.gradient, eta[n:end], dispersion[n:], general.constants, slope[n:end])
        # A row without exposure gives 0 / 0. Any slope will do, since slopes only steer proposals.
        for i in range(n, end):
            slope[i] = slope[i] if np.isfinite(slope[i]) else 0.0
    return slope, curvature


@kernel
def strengths(data: Data, dispersion: Vector, typical: Vector) -> Vector:
    """How the dispersion scales each observation's slope and curvature."""
    f = np.empty(len(typical))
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
