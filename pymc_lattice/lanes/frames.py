"""Hands many arrays to a kernel through one pointer.

A tuple of arrays is unpacked at every call, is passed on word by word, and has each array's
references counted. The code for that takes several times longer to compile than the work does.
"""

import zlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    models,
    register_model,
    typeof_impl,
    unbox,
)

from pymc_lattice.lanes.spans import SpanType, aligned_zeros, array_at
from pymc_lattice.linalg.jit import compiled

_WORD = ir.IntType(64)


class Frame:
    """Named arrays, integers and other frames, which Python and kernels read as attributes.

    Kernels see each array as a span, and a named tuple of flat arrays as it is.
    """

    def __init__(self, **fields: Any) -> None:
        words, places = list[int](), []
        for name, value in fields.items():
            kind, own = _described(value)
            places.append((name, kind, len(words)))
            words += own
        vars(self).update(fields)
        self._words = np.array(words, np.int64)
        self._address, self._numba_type_ = self._words.ctypes.data, _FrameType(tuple(places))

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def __reduce__(self) -> Any:
        raise TypeError("A Frame holds addresses, which mean nothing in a copy.")


def buffers(width: int, **lengths: int) -> Frame:
    """Zeroed arrays with the axes (entry, lane). `whole` is all of them, end to end."""
    whole = aligned_zeros(sum(lengths.values()), width)
    parts = np.split(whole, np.cumsum(list(lengths.values()))[:-1])
    return Frame(whole=whole, **dict(zip(lengths, parts, strict=True)))


def lane_kernel(function: Callable[..., Any], *, nogil: bool = True) -> Callable[..., Any]:
    """A kernel that takes frames. It is cached on disk, and rounds exactly as it is written."""
    return compiled(function, nogil=nogil)


def part(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that only kernels call."""
    return numba.njit(function, **PART_OPTIONS)


PART_OPTIONS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "error_model": "numpy"}


def _described(value: Any) -> tuple[Any, list[int]]:
    """The type that kernels see, and the words that they make it from."""
    if isinstance(value, Frame):
        return value._numba_type_, [value._address]
    if isinstance(value, tuple):
        return numba.typeof(value), [word for array in value for word in _described(array)[1]]
    if not isinstance(value, np.ndarray):
        return types.int64, [int(value)]
    if not value.flags.c_contiguous:
        raise ValueError("A Frame takes only contiguous arrays.")
    kind = SpanType.of(value)
    return kind, [value.ctypes.data, value.size // getattr(kind.stored, "width", 1)]


class _FrameType(types.Type):
    def __init__(self, places: tuple[tuple[str, Any, int], ...]) -> None:
        self.places = {name: (kind, start) for name, kind, start in places}
        super().__init__(f"Frame({', '.join(f'{name}: {kind}' for name, kind, _ in places)})")

    @property
    def mangling_args(self) -> tuple[str, tuple]:
        return f"Frame{zlib.crc32(self.name.encode()):x}", ()


typeof_impl.register(Frame)(lambda frame, context: frame._numba_type_)


@register_model(_FrameType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _FrameType) -> None:
        super().__init__(manager, kind, _WORD.as_pointer())


@unbox(_FrameType)
def _unbox(kind: _FrameType, frame: Any, context: Any) -> NativeValue:
    number = context.pyapi.object_getattr_string(frame, "_address")
    address = context.pyapi.long_as_longlong(number)
    context.pyapi.decref(number)
    return NativeValue(context.builder.inttoptr(address, _WORD.as_pointer()))


@infer_getattr
class _Attributes(AttributeTemplate):
    key = _FrameType

    def generic_resolve(self, frame: _FrameType, name: str) -> Any:
        return frame.places[name][0] if name in frame.places else None


@lower_getattr_generic(_FrameType)
def _attribute(context: Any, builder: Any, frame: _FrameType, words: Any, name: str) -> Any:
    # Sparse loops are short. Unrolled, they run no faster and take far longer to compile.
    builder.function.attributes.add("optsize")

    def word(place: int) -> Any:
        value = builder.load(builder.gep(words, [_WORD(place)]))
        value.set_metadata("invariant.load", builder.module.add_metadata([]))
        return value

    def array(kind: Any, place: int) -> Any:
        data = builder.inttoptr(word(place), cgutils.voidptr_t)
        return array_at(context, builder, kind, data, word(place + 1))

    kind, start = frame.places[name]
    if isinstance(kind, _FrameType):
        return builder.inttoptr(word(start), _WORD.as_pointer())
    if isinstance(kind, SpanType):
        data = builder.inttoptr(word(start), context.get_data_type(kind.stored).as_pointer())
        return cgutils.make_anonymous_struct(builder, [data, word(start + 1)])
    if isinstance(kind, types.BaseTuple):
        arrays = [array(own, start + 2 * k) for k, own in enumerate(kind)]
        return context.make_tuple(builder, kind, arrays)
    return word(start)
