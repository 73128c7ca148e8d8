"""How near CARMA coefficients are to the bound of the valid set."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_lattice.linalg.jit import Vector, kernel
from pymc_lattice.ops.base import KernelOp, with_length
from pymc_lattice.spectral.peaks import find_peak
from pymc_lattice.spectral.rational_form import Polynomial


class _OfCoefficients(KernelOp):
    __props__ = ("polynomial",)
    input_ndims = (1,)

    def __init__(self, polynomial: Polynomial) -> None:
        self.polynomial = polynomial

    def __call__(self, c: Any, **kwargs: Any) -> Any:
        return super().__call__(with_length(c, self.polynomial.size), **kwargs)

    @property
    def _arguments(self) -> tuple[Any, ...]:
        return tuple(self.polynomial.search), self.polynomial.membership


class Gauge(_OfCoefficients):
    """The gauge of a `Polynomial`: one minus its minimum over all frequencies."""

    output_shape = ()

    def kernel(self) -> tuple[Callable[..., np.ndarray], tuple[Any, ...]]:
        return _gauge, self._arguments

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        return [cotangents[0] * GaugeGradient(self.polynomial)(inputs[0])]


class GaugeGradient(_OfCoefficients):
    """The waves at the frequency where the polynomial is lowest."""

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (self.polynomial.size,)

    def kernel(self) -> tuple[Callable[..., np.ndarray], tuple[Any, ...]]:
        return _gauge_gradient, self._arguments


# numba renews its cache of these kernels when this file changes, but not when find_peak does.
@kernel
def _peak(search: tuple[Vector, ...], membership: Vector, c: Vector) -> tuple[float, Vector]:
    by_lag = np.zeros(len(membership))
    for u in range(len(membership)):
        for j in range(len(c)):
            by_lag[u] += membership[u, j] * c[j]
    return find_peak(search[0], search[1], search[2], search[3], by_lag)


@kernel
def _gauge(search: tuple[Vector, ...], membership: Vector, c: Vector) -> Vector:
    return np.array(_peak(search, membership, c)[0])


@kernel
def _gauge_gradient(search: tuple[Vector, ...], membership: Vector, c: Vector) -> Vector:
    lags, frequency, gradient = search[0], _peak(search, membership, c)[1], np.zeros(len(c))
    for u in range(len(lags)):
        angle = 0.0
        for a in range(len(frequency)):
            angle += lags[u, a] * frequency[a]
        wave = 2 * np.cos(angle)
        for j in range(len(c)):
            gradient[j] += wave * membership[u, j]
    return gradient
