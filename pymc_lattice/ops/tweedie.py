"""The part of the Tweedie log-density that is free of the mean.

It is the log of a sum over the number j of amounts, of ``exp(j z) / (j! Γ(j α))``, over y.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pytensor.graph import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from pymc_lattice.linalg.jit import Vector, compiled
from pymc_lattice.linalg.machine_code import source_digest
from pymc_lattice.ops.scalar import VALUE, PartOp

BY_DISPERSION, BY_POWER = 1, 2

# A term this far below the largest, in logs, is lost in rounding.
_NEGLIGIBLE = 37.0
# The terms lie on a bell, so this many in each standard deviation give their sum exactly.
_TERMS_IN_AN_SD = 2.0
# With more amounts than this, the series and the rest of the density cancel to noise.
_MOST_AMOUNTS = 1e13
_RELATIVE_STEP = 1e-5

# numba would otherwise inherit the calling graph's licence to reorder sums.
_exact = partial(compiled, fastmath=False, nogil=True)


def log_tweedie_series(y: Any, dispersion: Any, power: Any) -> TensorVariable:
    """It is 0 where y is."""
    return TweedieSeries.value_of(y, dispersion, power)


@_exact
def log_series(part: float, y: float, phi: float, p: float) -> float:
    """The value or a derivative."""
    if not (phi > 0 and 1 < p < 2):
        return math.nan
    if y <= 0:
        return 0.0
    alpha, log_unit = (2 - p) / (p - 1), math.log(y) - math.log(phi * (p - 1))
    z, peak = alpha * log_unit - math.log(phi * (2 - p)), y ** (2 - p) / (phi * (2 - p))
    if not peak < _MOST_AMOUNTS:
        return math.nan
    step = max(np.floor(math.sqrt(peak / (1 + alpha)) / _TERMS_IN_AN_SD), 1.0)
    first = max(np.rint(peak), 1.0)
    top, total, count, digammas = -math.inf, 0.0, 0.0, 0.0
    for j, move in (first, step), (first - step, -step):
        while j >= 1:
            term = j * z - math.lgamma(j + 1) - math.lgamma(j * alpha)
            if not term > top - _NEGLIGIBLE:
                break
            if term > top:
                shrink, top = math.exp(top - term), term
                total, count, digammas = total * shrink, count * shrink, digammas * shrink
            share = math.exp(term - top)
            total, count = total + share, count + share * j
            if part == BY_POWER:
                digammas += share * j * _digamma(j * alpha)
            j += move
    if part == VALUE:
        return top + math.log(step * total) - math.log(y)
    if part == BY_DISPERSION:
        return -count / total * (1 + alpha) / phi
    by_alpha = (count * log_unit - digammas) / total
    return count / total * (1 / (2 - p) - alpha / (p - 1)) - by_alpha / (p - 1) ** 2


def log_series_of_arrays(*arguments: Any) -> np.ndarray:
    """`log_series` of arrays that broadcast."""
    rows = np.stack(np.broadcast_arrays(*arguments), axis=-1, dtype=float)
    return _of_rows(rows.reshape(-1, len(arguments))).reshape(rows.shape[:-1])


@_exact
def _of_rows(rows: np.ndarray) -> Vector:
    found = np.empty(len(rows))
    for i in range(len(rows)):
        found[i] = log_series(rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3])
    return found


@_exact
def _digamma(x: float) -> float:
    step = _RELATIVE_STEP * x
    return (math.lgamma(x + step) - math.lgamma(x - step)) / (2 * step)


class TweedieSeries(PartOp):
    """`log_series`."""

    nin = 4
    nfunc_spec = (f"{__name__}.log_series_of_arrays", nin, 1)
    on_arrays = staticmethod(log_series_of_arrays)


@register_funcify_and_cache_key(TweedieSeries)
def _numba_series(
    op: TweedieSeries, node: Apply, **kwargs: Any
) -> tuple[Callable[..., float], str | None]:
    def lattice_series(part: float, y: float, phi: float, p: float) -> float:
        return log_series(part, y, phi, p)

    return numba_njit(lattice_series), source_digest(__name__)
