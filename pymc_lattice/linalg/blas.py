"""SciPy's BLAS and LAPACK for use inside kernels. Matrices are column-major flat arrays.

The routines are linked by name. A ctypes pointer would stop numba from caching their callers.
"""

from typing import Any

import llvmlite.binding
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic


def _routine(library: str, name: str) -> Any:
    """A Fortran routine that takes a tuple of arrays, integers, floats and character codes."""
    symbol = f"pymc_lattice_{name}"
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    llvmlite.binding.add_symbol(symbol, address)

    @intrinsic
    def call(typing_context: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            pointers = []
            for kind, value in zip(
                arguments, cgutils.unpack_tuple(builder, values[0]), strict=True
            ):
                if isinstance(kind, types.Array):
                    pointer = context.make_array(kind)(context, builder, value).data
                else:
                    if isinstance(kind, types.Integer) and kind.bitwidth > 8:
                        value = context.cast(builder, value, kind, types.int32)
                    pointer = cgutils.alloca_once_value(builder, value)
                pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
            prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            builder.call(
                cgutils.get_or_insert_function(builder.module, prototype, symbol), pointers
            )

        return types.void(arguments), generate

    return call


potrf = _routine("lapack", "dpotrf")
potri = _routine("lapack", "dpotri")
gemm = _routine("blas", "dgemm")
symm = _routine("blas", "dsymm")
syrk = _routine("blas", "dsyrk")
trsm = _routine("blas", "dtrsm")
trmm = _routine("blas", "dtrmm")

LEFT = LOWER = np.uint8(ord("L"))
RIGHT = np.uint8(ord("R"))
PLAIN = NON_UNIT = np.uint8(ord("N"))
TRANSPOSED = np.uint8(ord("T"))
