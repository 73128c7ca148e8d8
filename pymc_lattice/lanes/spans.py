"""A view of an array in kernels: an address and a length, without numba's reference counts.

``span[i]`` is an integer, a float, or the lanes of row i, and ``span[i, lane]`` is one of those.
Indices are neither checked nor counted from the end.
"""

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from pymc_lattice.lanes.values import LanesType

#: In annotations: a value of this type.
Span = Any

_ALIGNMENT = 64
#: The floats in a cache line.
BLOCK = _ALIGNMENT // 8


class SpanType(types.Type):
    """`stored` is the type in memory. An index is read as a signed integer of full size."""

    def __init__(self, stored: Any) -> None:
        self.stored = stored
        self.element = types.int64 if isinstance(stored, types.Integer) else stored
        super().__init__(f"Span_{stored}")

    @classmethod
    def of(cls, array: np.ndarray) -> "SpanType":
        """A matrix of floats has the axes (entry, lane). Any other array counts as flat."""
        has_lanes = array.ndim == 2 and array.dtype == np.float64
        return cls(LanesType(array.shape[1]) if has_lanes else from_dtype(array.dtype))


@register_model(SpanType)
class _Model(models.StructModel):
    def __init__(self, manager: Any, kind: SpanType) -> None:
        members = [("data", types.CPointer(kind.stored)), ("length", types.intp)]
        super().__init__(manager, kind, members)


def aligned_zeros(length: int, width: int) -> np.ndarray:
    """An array with the axes (entry, lane), whose rows never straddle a cache line."""
    block = np.zeros(length * width + _ALIGNMENT // 8)
    skipped = -block.ctypes.data % _ALIGNMENT // 8
    return block[skipped : skipped + length * width].reshape(length, width)


def array_at(context: Any, builder: Any, kind: Any, data: Any, length: Any) -> Any:
    """The code for a flat array that does not own its memory."""
    array, element = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
    size = context.get_constant(types.intp, context.get_abi_sizeof(element))
    data = builder.bitcast(data, element.as_pointer())
    context.populate_array(
        array, data=data, shape=[length], strides=[size], itemsize=size, meminfo=None
    )
    return array._getvalue()


@intrinsic
def as_array(context: Any, span: Any) -> Any:
    """The floats of a span without lanes, or with one lane, as a NumPy array."""
    kind = types.float64[::1]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return array_at(context, builder, kind, *cgutils.unpack_tuple(builder, values[0], 2))

    return (kind(span), generate) if getattr(span.stored, "width", 1) == 1 else None


@intrinsic
def width_of(context: Any, span: Any) -> Any:
    """The number of lanes."""
    return types.intp(span), lambda context, *_: context.get_constant(types.intp, span.stored.width)


@intrinsic
def clear(context: Any, span: Any) -> Any:
    """Fill a span that has lanes with zeros."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data, length = cgutils.unpack_tuple(builder, values[0], 2)
        cgutils.memset(builder, data, builder.mul(length, length.type(8 * span.stored.width)), 0)

    return types.void(span), generate


@intrinsic
def block_at(context: Any, span: Any, index: Any) -> Any:
    """`BLOCK` consecutive floats of a span without lanes, or with one, as lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_block_address(builder, *values), align=8)

    return LanesType(BLOCK)(span, types.intp), generate


@intrinsic
def put_block(context: Any, span: Any, index: Any, value: Any) -> Any:
    """The reverse of `block_at`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _block_address(builder, *values[:2]), align=8)

    return types.void(span, types.intp, LanesType(BLOCK)), generate


@intrinsic
def sum_of_block(context: Any, block: Any) -> Any:
    """The total of its lanes, in pairs."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        terms = [builder.extract_element(values[0], ir.IntType(32)(k)) for k in range(BLOCK)]
        while half := len(terms) // 2:
            terms = list(map(builder.fadd, terms[:half], terms[half:]))
        return terms[0]

    return types.float64(LanesType(BLOCK)), generate


def _block_address(builder: Any, span: Any, index: Any) -> Any:
    kind = ir.VectorType(ir.DoubleType(), BLOCK).as_pointer()
    return builder.bitcast(_address(builder, span, index), kind)


def _element(span: Any, index: Any) -> Any:
    if isinstance(span, SpanType):
        return types.float64 if isinstance(index, types.BaseTuple) else span.element
    return None


type_callable(operator.getitem)(lambda context: _element)
type_callable(operator.setitem)(lambda context: lambda span, i, x: _element(span, i) and types.none)
type_callable(len)(lambda context: lambda span: types.intp if isinstance(span, SpanType) else None)


def _address(builder: Any, span: Any, index: Any) -> Any:
    is_pair = isinstance(index.type, ir.Aggregate)
    indices = cgutils.unpack_tuple(builder, index, 2) if is_pair else [index]
    address = builder.gep(builder.extract_value(span, 0), indices[:1], inbounds=True)
    if is_pair:
        address = builder.gep(builder.bitcast(address, ir.DoubleType().as_pointer()), indices[1:])
    return address


@lower_builtin(operator.getitem, SpanType, types.Any)
def _read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    stored, address = signature.args[0].stored, _address(builder, *values)
    if isinstance(stored, types.Integer):
        return context.cast(builder, builder.load(address), stored, types.int64)
    return builder.load(address, align=8)


@lower_builtin(operator.setitem, SpanType, types.Any, types.Any)
def _write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = context.cast(builder, values[2], signature.args[2], _element(*signature.args[:2]))
    builder.store(value, _address(builder, *values[:2]), align=8)
    return context.get_dummy_value()


@lower_builtin(len, SpanType)
def _length(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.extract_value(values[0], 1)
