"""The orthonormal coordinates of a constrained Laplacian stencil on a full rectangle."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_lattice.linalg.harmonic import HarmonicComplement, expand, restrict
from pymc_lattice.ops.base import KernelOp, with_length


class HarmonicProduct(KernelOp):
    """``U y``, or ``Uᵀ x`` if `transposed`, for the matrix U of a `HarmonicComplement`."""

    __props__ = ("U", "transposed")
    input_ndims = (1,)

    def __init__(self, U: HarmonicComplement, *, transposed: bool = False) -> None:
        self.U, self.transposed = U, transposed

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (self.U.rank if self.transposed else self.U.n,)

    def __call__(self, x: Any, **kwargs: Any) -> Any:
        length = self.U.n if self.transposed else self.U.rank
        return super().__call__(with_length(x, length), **kwargs)

    def kernel(self) -> tuple[Callable[..., np.ndarray], tuple[Any, ...]]:
        return restrict if self.transposed else expand, (self.U.parts,)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        return [HarmonicProduct(self.U, transposed=not self.transposed)(cotangents[0])]
