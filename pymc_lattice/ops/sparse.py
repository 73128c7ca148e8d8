"""Products and quadratic forms with a fixed sparse matrix."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from pytensor.gradient import DisconnectedType
from pytensor.tensor import TensorVariable
from scipy import sparse

from pymc_lattice.linalg.jit import Vector, kernel
from pymc_lattice.linalg.products import CSR, as_csr, dot, multiply
from pymc_lattice.ops.base import KernelOp, with_length


class SparseProduct(KernelOp):
    """``M x``, or ``Mᵀ x`` if `transposed`. Two Ops are equal if they hold the same object."""

    input_ndims = (1,)

    def __init__(self, matrix: sparse.csr_array, *, transposed: bool = False) -> None:
        self._source, self._transposed = matrix, transposed

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The matrix that multiplies x."""
        return sparse.csr_array(self._source.T if self._transposed else self._source)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (self._source.shape[self._transposed],)

    def __call__(self, x: Any, **kwargs: Any) -> Any:
        return super().__call__(with_length(x, self._source.shape[not self._transposed]), **kwargs)

    def kernel(self) -> tuple[Callable[..., np.ndarray], tuple[Any, ...]]:
        return multiply, (self._rows,)

    def compute(self, *inputs: Any) -> np.ndarray:
        # A model's initial point needs this product, and should not wait for the kernel.
        return self.matrix @ np.asarray(inputs[0], float)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        return [SparseProduct(self._source, transposed=not self._transposed)(cotangents[0])]

    @cached_property
    def _rows(self) -> CSR:
        return as_csr(self.matrix)

    def __eq__(self, other: Any) -> bool:
        return (
            type(other) is type(self)
            and other._source is self._source
            and other._transposed == self._transposed
        )

    def __hash__(self) -> int:
        return hash((type(self), self._source.shape, self._transposed))

    def __getstate__(self) -> dict[str, Any]:
        return {"_source": self._source, "_transposed": self._transposed}


class QuadraticForm(KernelOp):
    """``xᵀ y``, where y must be ``S x`` for a symmetric S.

    The whole derivative, 2y, goes to x, so the value and the gradient share one product.
    """

    __props__ = ()
    input_ndims = (1, 1)
    output_shape = ()

    def kernel(self) -> tuple[Callable[..., np.ndarray], tuple[Any, ...]]:
        return _inner_product, ()

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        return [2 * cotangents[0] * inputs[1], DisconnectedType()()]

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[True], [False]]


def quadratic_form(S: sparse.csr_array, x: TensorVariable) -> TensorVariable:
    """``xᵀ S x`` over the last axis of x, for a symmetric S."""
    Sx = SparseProduct(S)(x)
    return QuadraticForm()(x, Sx) if x.ndim == 1 else (x * Sx).sum(axis=-1)


@kernel
def _inner_product(x: Vector, y: Vector) -> Vector:
    return np.array(dot(x, y))
