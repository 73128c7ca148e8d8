"""The tails of the F distribution in logs: the incomplete beta function, and its gamma limit.

With B ~ Beta(a, b), F is the odds of B over the odds of its mean: F = b B / (a (1 - B)). It has
2a and 2b degrees of freedom. If b is infinite, F is a Gamma variable of shape a and mean 1. All
functions take r = log F, in which nothing cancels however large a or b is.
"""

import math
from functools import partial

import numpy as np

from pymc_lattice.linalg.jit import Vector, compiled

#: The parts of a `PartOp`.
VALUE, BY_R, BY_A, BY_B = range(4)

_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
_AS_GOOD_AS_INFINITE = 1e100
_SMALL_SHAPE = 1e-3
# Enough for shapes of 1e12 at the median, where the fraction is slowest.
_MOST_TERMS = 100_000
# At a fixed r a tail is smooth in the log of a shape, so a central difference has about 9 digits.
_RELATIVE_STEP = 2e-5

# numba would otherwise inherit the calling graph's licence to reorder sums.
_exact = partial(compiled, fastmath=False, nogil=True)


@_exact
def log_tail(part: float, side: float, r: float, a: float, b: float) -> float:
    """log P(log F <= r) if side < 0, log P(log F >= r) if side > 0, and else 0; or a derivative."""
    if side == 0:
        return 0.0
    if not (a > 0 and b > 0) or math.isnan(r):
        return math.nan
    a, b = min(a, _AS_GOOD_AS_INFINITE), min(b, _AS_GOOD_AS_INFINITE)
    if part <= BY_R:
        value, slope = _value_and_slope(side, r, a, b)
        return value if part == VALUE else slope
    da, db = (_RELATIVE_STEP * a, 0.0) if part == BY_A else (0.0, _RELATIVE_STEP * b)
    above, below = (
        _value_and_slope(side, r, a + da, b + db),
        _value_and_slope(side, r, a - da, b - db),
    )
    return (above[0] - below[0]) / (2 * (da + db))


def log_tails(*arguments: np.ndarray) -> np.ndarray:
    """`log_tail` of arrays that broadcast."""
    rows = np.stack(np.broadcast_arrays(*arguments), axis=-1, dtype=float)
    return _of_rows(rows.reshape(-1, len(arguments))).reshape(rows.shape[:-1])


@_exact
def _of_rows(rows: np.ndarray) -> Vector:
    found = np.empty(len(rows))
    for i in range(len(rows)):
        found[i] = log_tail(rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3], rows[i, 4])
    return found


@_exact
def _value_and_slope(side: float, r: float, a: float, b: float) -> tuple[float, float]:
    """The fraction converges quickly for the outer tail. 1 / F makes that the lower one."""
    sign = 1.0
    if r > math.log((1 + 1 / a) / (1 + 1 / b)):
        sign, side, r, a, b = -1.0, -side, -r, b, a
    log_density, slope = _log_density(r, a, b), _density_over_lower_tail(r, a, b)
    lower = _lower_tail_of_small_a(r, a, b) if a < _SMALL_SHAPE else log_density - math.log(slope)
    if side < 0:
        return lower, sign * slope
    upper = math.log1p(-math.exp(lower)) if lower < -1 else math.log(-math.expm1(lower))
    return upper, -sign * math.exp(log_density - upper)


@_exact
def _log_density(r: float, a: float, b: float) -> float:
    """Of log F, as a deviance and the errors of Stirling's formula."""
    total = a + b
    small, t = (a, r) if a <= b else (b, -r)
    if t < 700:
        deviance = total * math.log1p(small / total * math.expm1(t)) - small * t
    else:
        deviance = total * math.log((b + a * math.exp(r)) / total) - a * r
    errors = _stirling_error(total) - _stirling_error(a) - _stirling_error(b)
    return 0.5 * math.log(a * b / total) - _HALF_LOG_TWO_PI + errors - deviance


@_exact
def _stirling_error(z: float) -> float:
    if z < 15:
        return math.lgamma(z) - (z - 0.5) * math.log(z) + z - _HALF_LOG_TWO_PI
    w = 1 / (z * z)
    return (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w / 1188)))) / z


@_exact
def _density_over_lower_tail(r: float, a: float, b: float) -> float:
    """The continued fraction of DiDonato and Morris (1992), which is stable for a huge a or b."""
    odds = a * math.exp(r)
    x, gap = odds / (b + odds), 1 - a * b * math.expm1(r) / (b + odds)
    # The numerators and denominators of the last two convergents, over the last denominator.
    top_before, bottom_before, value = 1.0, 0.0, a * gap / (a + 1)
    for m in range(1, _MOST_TERMS):
        width = a + (2 * m - 1)
        shared = m * (b - m) * x / width
        numerator = shared * x * (a + (m - 1)) * (a + b + (m - 1)) / width
        denominator = m + shared + (a + m) * (gap + m * (2 - x)) / (width + 2)
        scale = 1 / (denominator + numerator * bottom_before)
        better = (denominator * value + numerator * top_before) * scale
        if not abs(better - value) > 1e-15 * better:
            return better
        top_before, bottom_before, value = value * scale, scale, better
    return math.nan


@_exact
def _lower_tail_of_small_a(r: float, a: float, b: float) -> float:
    """It is within about a of 1. Each term of this log is of that size, so the rest is exact."""
    log_x = math.log(a / (b + a * math.exp(r))) + r
    x, term, series = math.exp(log_x), 1.0, 0.0
    for n in range(1, 60):  # x is at most about a half
        term *= (n - b) * x / n
        series += term / (a + n)
    return a * log_x + _log_gamma_step(b, a) - _log_gamma_step(1.0, a) + math.log1p(a * series)


@_exact
def _log_gamma_step(z: float, step: float) -> float:
    """log Γ(z + step) - log Γ(z) for a small step, from the digamma function at the midpoint."""
    total = 0.0
    while z < 20:
        total -= math.log1p(step / z)
        z += 1
    middle = z + step / 2
    w = 1 / (middle * middle)
    series = w * ((2 + step * step) / 24 - w * (1 / 120 - w * (1 / 252 - w / 240)))
    return total + step * (math.log(middle) - 0.5 / middle - series)
