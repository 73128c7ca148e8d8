"""The log of a tail of the F distribution, as an elementwise Op.

It is not a `KernelOp`, since the model reader can split only an elementwise Op by rows.
"""

from collections.abc import Callable
from typing import Any

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pymc_lattice._compat import WithPullback
from pymc_lattice.linalg.machine_code import source_digest
from pymc_lattice.ops import incomplete_beta
from pymc_lattice.ops.incomplete_beta import BY_A, BY_B, BY_R, VALUE, log_tail


def log_f_tail(side: Any, r: Any, a: Any, b: Any) -> TensorVariable:
    """log P(log F <= r) where side < 0, log P(log F >= r) where side > 0, and 0 elsewhere.

    F has 2a and 2b degrees of freedom, and b may be infinite. Rows of side 0 cost nothing, and
    have a gradient of 0 whatever their arguments.
    """
    inputs = (pt.cast(pt.as_tensor(x), "float64") for x in (VALUE, side, r, a, b))
    return Elemwise(LogTail())(*inputs)


class TailPart(WithPullback, ps.ScalarOp):
    """`log_tail`, with its five arguments."""

    nin = 5
    # What runs on whole arrays where there is no numba.
    nfunc_spec = (f"{incomplete_beta.__name__}.log_tails", nin, 1)

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(map(ps.as_scalar, inputs)), [ps.float64()])

    def output_types(self, types: Any) -> list[Any]:
        return [ps.float64]

    def impl(self, *inputs: Any) -> float:
        return log_tail(*map(float, inputs))

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        raise NotImplementedError("The probability of a censored value has no second derivative.")


class LogTail(TailPart):
    """The part `VALUE`, whose derivatives are the other parts."""

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        parts = (ps.constant(part, dtype="float64") for part in (BY_R, BY_A, BY_B))
        slopes = [cotangents[0] * TailPart()(part, *inputs[1:]) for part in parts]
        return [inputs[0].zeros_like(), inputs[1].zeros_like(), *slopes]


@register_funcify_and_cache_key(TailPart)
def _numba_tail(
    op: TailPart, node: Apply, **kwargs: Any
) -> tuple[Callable[..., float], str | None]:
    def lattice_tail(part: float, side: float, r: float, a: float, b: float) -> float:
        return log_tail(part, side, r, a, b)

    return numba_njit(lattice_tail), source_digest(__name__)
