"""The log of a tail of the F distribution, as an elementwise Op."""

from collections.abc import Callable
from typing import Any

from pytensor.graph import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from pymc_lattice.linalg.machine_code import source_digest
from pymc_lattice.ops import incomplete_beta
from pymc_lattice.ops.incomplete_beta import log_tail
from pymc_lattice.ops.scalar import PartOp


def log_f_tail(side: Any, r: Any, a: Any, b: Any) -> TensorVariable:
    """log P(log F <= r) where side < 0, log P(log F >= r) where side > 0, and 0 elsewhere.

    F has 2a and 2b degrees of freedom, and b may be infinite. Rows of side 0 cost nothing, and
    have a gradient of 0 whatever their arguments.
    """
    return LogTail.value_of(side, r, a, b)


class LogTail(PartOp):
    """`log_tail`."""

    nin = 5
    nfunc_spec = (f"{incomplete_beta.__name__}.log_tails", nin, 1)
    on_arrays = staticmethod(incomplete_beta.log_tails)


@register_funcify_and_cache_key(LogTail)
def _numba_tail(op: LogTail, node: Apply, **kwargs: Any) -> tuple[Callable[..., float], str | None]:
    def lattice_tail(part: float, side: float, r: float, a: float, b: float) -> float:
        return log_tail(part, side, r, a, b)

    return numba_njit(lattice_tail), source_digest(__name__)
