"""A tabulated function of one variable."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_lattice.linalg.chebyshev import ChebyshevTable, evaluate, invert
from pymc_lattice.linalg.jit import fixed
from pymc_lattice.ops.base import KernelOp


class Interpolate(KernelOp):
    """The value of a `ChebyshevTable`, differentiable any number of times."""

    __props__ = ("table",)
    input_ndims = (0,)
    output_shape = ()

    def __init__(self, table: ChebyshevTable) -> None:
        self.table = table

    def kernel(self) -> tuple[Callable[..., np.ndarray], tuple[Any, ...]]:
        return evaluate, (self.table.start, self.table.width, fixed(self.table.coefficients))

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        return [cotangents[0] * Interpolate(self.table.derivative())(inputs[0])]


class Invert(Interpolate):
    """The inverse function of an increasing `ChebyshevTable`."""

    def kernel(self) -> tuple[Callable[..., np.ndarray], tuple[Any, ...]]:
        return invert, super().kernel()[1]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        return [cotangents[0] / Interpolate(self.table.derivative())(outputs[0])]
