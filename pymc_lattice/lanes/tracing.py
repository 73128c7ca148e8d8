"""Compiles an elementwise NumPy function for floats or lanes, by recording what it does."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.lib.mixins import NDArrayOperatorsMixin

from pymc_lattice.lanes import elementary
from pymc_lattice.lanes.values import lanes_among

_ON_FLOATS = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_ON_BITS = {
    "add": "add",
    "subtract": "sub",
    "left_shift": "shl",
    "right_shift": "lshr",
    "bitwise_and": "and_",
    "bitwise_or": "or_",
    "bitwise_xor": "xor",
}
_COMPARISONS = {
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "equal": "==",
}
_INTRINSICS = {"sqrt": "sqrt", "absolute": "fabs"}
_IN_C_LIBRARY = {"exp": "exp", "log": "log", "log1p": "log1p", "gammaln": "lgamma"}


class Symbol(NDArrayOperatorsMixin):
    """A float, an unsigned integer or a truth value, or one of those for each lane."""

    def __init__(self, builder: Any, value: Any) -> None:
        self._builder, self.value = builder, value
        self._width = getattr(value.type, "count", None)

    def __bool__(self) -> bool:
        raise TypeError("A traced function cannot branch on a value. Use np.where.")

    def __array_function__(self, function: Any, kinds: Any, args: Any, kwargs: Any) -> Any:
        if function is not np.where:
            return NotImplemented
        return self._new(self._builder.select(args[0].value, *map(self.as_float, args[1:])))

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any) -> Any:
        builder, name = self._builder, ufunc.__name__
        if getattr(self.value.type, "element", self.value.type) != ir.DoubleType():
            operands = (self._operand(x, self.value.type) for x in args)
            return self._new(getattr(builder, _ON_BITS[name])(*operands))
        if name in _COMPARISONS:
            return self._new(builder.fcmp_ordered(_COMPARISONS[name], *map(self.as_float, args)))
        if name in _ON_FLOATS:
            return self._new(getattr(builder, _ON_FLOATS[name])(*map(self.as_float, args)))
        if name in _INTRINSICS:
            return self._intrinsic(_INTRINSICS[name], self)
        if name in _IN_C_LIBRARY:
            name = _IN_C_LIBRARY[name]  # which takes one value at a time
            return getattr(elementary, name)(self) if self._width else self._call(name, self)
        if name == "negative":
            return self._new(builder.fneg(self.value))
        return self * self if name == "square" else NotImplemented

    def as_float(self, x: Any) -> Any:
        """The code for a symbol or a number, with this symbol's lanes."""
        return self._operand(x, self._shaped(ir.DoubleType()))

    def view(self, dtype: type) -> "Symbol":
        """The same bits as a `float` or an `int`."""
        kind = self._shaped(ir.DoubleType() if dtype is float else ir.IntType(64))
        return self._new(self._builder.bitcast(self.value, kind))

    def times_plus(self, factor: Any, term: Any) -> "Symbol":
        """``self * factor + term``, in one instruction where the CPU has one."""
        return self._intrinsic("fmuladd", self, factor, term)

    def _new(self, value: Any) -> "Symbol":
        return Symbol(self._builder, value)

    def _shaped(self, element: Any) -> Any:
        return ir.VectorType(element, self._width) if self._width else element

    def _operand(self, x: Any, kind: Any) -> Any:
        if isinstance(x, Symbol):
            return x.value
        return kind([x] * self._width) if self._width else kind(x)

    def _intrinsic(self, name: str, *args: Any) -> "Symbol":
        return self._call(f"llvm.{name}.{f'v{self._width}' if self._width else ''}f64", *args)

    def _call(self, name: str, *args: Any) -> "Symbol":
        kind = ir.FunctionType(self.value.type, [self.value.type] * len(args))
        function = cgutils.get_or_insert_function(self._builder.module, kind, name)
        return self._new(self._builder.call(function, list(map(self.as_float, args))))


def traced(function: Callable[..., Any], n_results: int = 1) -> Callable[..., Any]:
    """The function as kernels can call it. It is part of their code, and costs no call."""

    @intrinsic
    def call(context: Any, *kinds: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return _record(function, context, builder, signature, values[0])

        return _result_type(kinds, n_results)(types.StarArgTuple(kinds)), generate

    return call


def traced_choice(functions: Sequence[Callable[..., Any]], n_results: int = 1) -> Any:
    """``(k, *arguments) -> functions[k](*arguments)``, or NaN if there is no such function."""

    @intrinsic
    def call(context: Any, k: Any, *kinds: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def unknown(*_: Any) -> Any:
                return np.nan if n_results == 1 else (np.nan,) * n_results

            first = _record(unknown, context, builder, signature, values[1])
            result = cgutils.alloca_once_value(builder, first)
            for own, function in enumerate(functions):
                with builder.if_then(builder.icmp_signed("==", values[0], values[0].type(own))):
                    builder.store(_record(function, context, builder, signature, values[1]), result)
            return builder.load(result)

        return _result_type(kinds, n_results)(types.int64, types.StarArgTuple(kinds)), generate

    return call


#: The choices that kernels make in each lane. A test that is NaN is neither zero nor over.
unless_zero = traced(lambda test, value, otherwise: np.where(test == 0, otherwise, value))
if_over = traced(lambda test, limit, value, otherwise: np.where(test > limit, value, otherwise))
#: ``total − a · b``.
less_product = traced(lambda total, a, b: (-a).times_plus(b, total))


def _result_type(kinds: Sequence[Any], n_results: int) -> Any:
    kind = lanes_among(kinds) or types.float64
    return kind if n_results == 1 else types.UniTuple(kind, n_results)


def _record(function: Any, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kinds, returned = signature.args[-1], signature.return_type
    pairs = zip(cgutils.unpack_tuple(builder, arguments, len(kinds)), kinds, strict=True)
    symbols = [Symbol(builder, context.cast(builder, *x, _result_type(kinds, 1))) for x in pairs]
    if isinstance(returned, types.UniTuple):
        return context.make_tuple(builder, returned, map(symbols[0].as_float, function(*symbols)))
    return symbols[0].as_float(function(*symbols))
