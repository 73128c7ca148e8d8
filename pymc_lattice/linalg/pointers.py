"""Calls a model's compiled function from a cached kernel, which so needs no new compilation."""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_RESULT = types.UniTuple(types.Array(types.float64, 1, "A"), 1)
# numba never frees machine code, but it would free the Python objects that the code refers to.
_IN_USE: list[Any] = []


def address_of(function: Any) -> int:
    """Compile a numba function from three vectors to a tuple of one vector, for `call`."""
    kinds = (types.Array(types.float64, 1, "C"),) * 3
    function.get_call_template(kinds, {})
    (compiled,) = function.overloads.values()
    native_type, own = compiled.target_context.call_conv.get_function_type, compiled.fndesc
    if native_type(own.restype, own.argtypes) != native_type(_RESULT, kinds):
        raise TypeError(f"A function of vectors was expected, not {compiled.signature}.")
    _IN_USE.append(function)
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


@intrinsic
def call(context: Any, address: Any, a: Any, b: Any, c: Any) -> tuple[Any, Callable[..., Any]]:
    """Whether the function raised, and else its result, for three contiguous vectors."""
    kinds, returned = (a, b, c), types.Tuple((types.boolean, _RESULT))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # An array is passed in the same way whatever its layout, and whether or not it is writable.
        convention = context.call_conv
        pointer = convention.get_function_type(_RESULT, kinds).as_pointer()
        function = builder.inttoptr(values[0], pointer)
        status, result = convention.call_function(builder, function, _RESULT, kinds, values[1:])
        result = builder.select(status.is_error, cgutils.get_null_value(result.type), result)
        return context.make_tuple(builder, returned, [status.is_error, result])

    return returned(address, a, b, c), generate
