"""How kernels are compiled, and how their fixed arrays are stored."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_lattice.linalg.machine_code import KernelCache

Vector = NDArray[np.float64]
Indices = NDArray[np.uint32]

# An unsigned index plus a plain 1 would be signed.
ONE = np.uint64(1)


def kernel(function: Callable[..., Any], *, nogil: bool = True) -> Callable[..., Any]:
    """Compile on first use, cache on disk and release the GIL."""
    # Sums may be reordered, so that they vectorise. NaN keeps its meaning: it reports failure.
    return compiled(function, nogil=nogil, fastmath={"reassoc", "contract", "nsz"})


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """With these options of numba's, and cached on disk where that is possible."""
    dispatcher = numba.njit(function, error_model="numpy", no_cfunc_wrapper=True, **options)
    with suppress(RuntimeError):  # neither the package's folder nor the user's cache is writable
        dispatcher._cache = KernelCache(function)
    return dispatcher


def brief_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that keeps the GIL, since winning it back would take longer than the work."""
    return kernel(function, nogil=False)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of other kernels whose loops are too short to repay a call or vectorising."""
    return numba.njit(function, forceinline=True, fastmath={"contract"}, error_model="numpy")


def fixed(values: ArrayLike) -> Vector:
    """Read-only floats. numba compiles anew for each mix of read-only and writable arrays."""
    return _read_only(np.ascontiguousarray(values, dtype=np.float64))


def fixed_indices(values: ArrayLike) -> Indices:
    """Read-only indices. Being unsigned, they skip numba's test for a negative index."""
    array = np.ascontiguousarray(values)
    if array.size and array.max() >= 2**32:
        raise MemoryError("This factor has over 2**32 entries. Use a smaller or sparser lattice.")
    return _read_only(array.view(np.uint32) if array.dtype == np.int32 else array.astype(np.uint32))


def _read_only(array: np.ndarray) -> Any:
    view = array.view()
    view.flags.writeable = False
    return view
