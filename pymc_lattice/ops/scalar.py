"""Elementwise Ops whose value and derivatives are parts of one compiled function.

They are no `KernelOp`, since the model reader can split only an elementwise Op by rows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Apply
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pymc_lattice._compat import WithPullback

VALUE = 0


class PartOp(WithPullback, ps.ScalarOp):
    """The first input names the part, and the second is data.

    Part 0 is the value, and part k is its derivative in the kth input after those two.
    `nfunc_spec` names `on_arrays`, which runs where there is no numba.
    """

    __props__ = ("is_value",)
    on_arrays: Callable[..., np.ndarray]

    def __init__(self, is_value: bool = True) -> None:
        super().__init__()
        self.is_value = is_value

    @classmethod
    def value_of(cls, *inputs: Any) -> TensorVariable:
        """For tensors that broadcast."""
        return Elemwise(cls())(*(pt.cast(pt.as_tensor(x), "float64") for x in (VALUE, *inputs)))

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(map(ps.as_scalar, inputs)), [ps.float64()])

    def output_types(self, types: Any) -> list[Any]:
        return [ps.float64]

    def impl(self, *inputs: Any) -> float:
        return float(self.on_arrays(*inputs))

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        if not self.is_value:
            raise NotImplementedError(f"{type(self).__name__} has no second derivative.")
        parts = (ps.constant(k, dtype="float64") for k in range(1, len(inputs) - 1))
        slopes = [cotangents[0] * type(self)(False)(part, *inputs[1:]) for part in parts]
        return [inputs[0].zeros_like(), inputs[1].zeros_like(), *slopes]
