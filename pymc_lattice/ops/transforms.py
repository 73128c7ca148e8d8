"""Orthonormal fast transforms of flattened grids."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_lattice.linalg.transforms import Basis, fast_transform
from pymc_lattice.ops.base import KernelOp, with_length


class FastTransform(KernelOp):
    """``T x``, or ``Tᵀ x`` if `inverse`, for the orthogonal matrix T of a `Basis`."""

    __props__ = ("basis", "inverse")
    input_ndims = (1,)

    def __init__(self, basis: Basis, *, inverse: bool = False) -> None:
        self.basis, self.inverse = basis, inverse

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (math.prod(self.basis.shape),)

    def __call__(self, x: Any, **kwargs: Any) -> Any:
        return super().__call__(with_length(x, *self.output_shape), **kwargs)

    def kernel(self) -> tuple[Callable[..., np.ndarray], tuple[Any, ...]]:
        return fast_transform, self.basis.arguments(inverse=self.inverse)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        return [FastTransform(self.basis, inverse=not self.inverse)(cotangents[0])]
