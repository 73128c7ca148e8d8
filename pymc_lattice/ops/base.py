"""The base class that turns one numba kernel into an Op for every back end."""

import hashlib
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba import NumbaWarning
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise

from pymc_lattice._compat import WithPullback
from pymc_lattice.linalg.machine_code import source_digest


class KernelOp(WithPullback, Op):
    """An Op with float64 inputs and one float64 output, computed by a numba kernel.

    A subclass gives `input_ndims`, `output_shape`, `kernel` and `pullback` for one unbatched
    call. Calling the Op broadcasts over any further leading axes. numba compiles the kernel
    into the graph, the C linker calls it from Python, and JAX calls it back on the host.
    """

    input_ndims: tuple[int, ...]

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of the result of one call."""
        raise NotImplementedError

    @property
    def static_shape(self) -> tuple[int | None, ...]:
        """As much of `output_shape` as is cheap to know while the graph is built."""
        return self.output_shape

    def kernel(self) -> tuple[Callable[..., np.ndarray], tuple[Any, ...]]:
        """A kernel and its fixed leading arguments. It may overwrite the inputs that follow.

        This is first called when a graph is compiled, so a graph that is never run costs nothing.
        """
        raise NotImplementedError

    def __call__(self, *inputs: Any, **kwargs: Any) -> Any:
        tensors = [pt.cast(pt.as_tensor(x), "float64") for x in inputs]
        if any(x.ndim > ndim for x, ndim in zip(tensors, self.input_ndims, strict=True)):
            return Blockwise(self)(*tensors, **kwargs)
        return super().__call__(*tensors, **kwargs)

    @property
    def gufunc_signature(self) -> str:
        cores = [
            "(" + ",".join(f"d{i}_{axis}" for axis in range(ndim)) + ")"
            for i, ndim in enumerate((*self.input_ndims, len(self.static_shape)))
        ]
        return f"{','.join(cores[:-1])}->{cores[-1]}"

    def make_node(self, *inputs: TensorVariable) -> Apply:
        return Apply(self, list(inputs), [pt.tensor(dtype="float64", shape=self.static_shape)])

    def infer_shape(self, *args: Any) -> list[tuple[TensorVariable, ...]]:
        return [tuple(pt.constant(length, dtype="int64") for length in self.output_shape)]

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = self.compute(*inputs)

    def compute(self, *inputs: Any) -> np.ndarray:
        """One unbatched call, on NumPy values."""
        function, arguments = self.kernel()
        return np.asarray(function(*arguments, *(np.array(x, float, order="C") for x in inputs)))

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[TensorVariable]:
        raise NotImplementedError(f"{self} has no derivative: only first derivatives are exact.")

    def __str__(self) -> str:
        return type(self).__name__


def with_length(x: Any, length: int) -> TensorVariable:
    """x, checked to end in an axis of this length. Kernels do not check bounds."""
    x = pt.as_tensor(x)
    return x if x.type.shape[-1] == length else pt.specify_shape(x, (*x.type.shape[:-1], length))


@register_funcify_and_cache_key(KernelOp)
def _numba_kernel(
    op: KernelOp, node: Apply, **kwargs: Any
) -> tuple[Callable[..., Any], str | None]:
    function, arguments = op.kernel()
    # numba embeds small arrays and caches the result; it refers to large ones, and cannot.
    warnings.filterwarnings(
        "ignore", ".*Cannot cache compiled function .*dynamic globals", NumbaWarning
    )

    def lattice_kernel_1(a: Any) -> Any:
        return function(*arguments, np.asarray(a).copy())

    def lattice_kernel_2(a: Any, b: Any) -> Any:
        return function(*arguments, np.asarray(a).copy(), np.asarray(b).copy())

    def lattice_kernel_3(a: Any, b: Any, c: Any) -> Any:
        copies = np.asarray(a).copy(), np.asarray(b).copy(), np.asarray(c).copy()
        return function(*arguments, *copies)

    call = (lattice_kernel_1, lattice_kernel_2, lattice_kernel_3)[len(op.input_ndims) - 1]
    # PyTensor's own key sees neither the kernel's source nor the arrays closed over.
    if (source := source_digest(type(op).__module__)) is None:
        return numba_njit(call), None
    key = hashlib.sha256(f"{source}{function.__module__}.{function.__name__}".encode())
    _add_to_digest(key, arguments)
    return numba_njit(call), key.hexdigest()


def _add_to_digest(digest: Any, value: Any) -> None:
    if isinstance(value, tuple):
        digest.update(f"tuple{len(value)}".encode())
        for item in value:
            _add_to_digest(digest, item)
    else:
        array = np.ascontiguousarray(value)
        digest.update(f"{array.dtype}{np.shape(value)}".encode())
        digest.update(array)
