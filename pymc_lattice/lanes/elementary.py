"""Elementary functions without a branch or a table. They take the symbols of a traced function."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

# Adding this rounds a float to a whole number, and leaves that number in the lowest bits.
_ROUNDER = 1.5 * 2.0**52
# The leading part has so few bits that its multiples are exact.
_LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_LOG_2_LOW = 1.9082149292705877e-10
_MANTISSA = 2**52 - 1
# The Bernoulli numbers B(2k) / (2k (2k - 1)).
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)
_STIRLING_FROM = 10


def bits_of(x: float) -> int:
    """The bits of a float."""
    return int(np.float64(x).view(np.int64))


def exp(x: Any) -> Any:
    """Within one unit in the last place."""
    x = np.where(x < -750.0, -750.0, np.where(x > 750.0, 750.0, x))
    k = x.times_plus(1 / math.log(2), _ROUNDER) - _ROUNDER
    r = k.times_plus(-_LOG_2_LOW, k.times_plus(-_LOG_2_HIGH, x))
    near_one = _polynomial(r, [1 / math.factorial(n) for n in range(14)])
    # In two halves, so that it overflows and underflows as a product does.
    half = k.times_plus(0.5, _ROUNDER)
    return near_one * _power_of_two(half) * _power_of_two(k - (half - _ROUNDER) + _ROUNDER)


def log(x: Any) -> Any:
    """Within one unit in the last place."""
    is_tiny, lowest = x < 2.0**-1000, bits_of(math.sqrt(0.5))
    scaled: Any = np.where(is_tiny, x * 2.0**100, x)
    bits = scaled.view(int) + (bits_of(1.0) - lowest)
    bias = np.where(is_tiny, 2.0**52 + 1123, 2.0**52 + 1023)
    k = ((bits >> 52) | bits_of(2.0**52)).view(float) - bias
    f = ((bits & _MANTISSA) + lowest).view(float) - 1.0
    s = f / (2.0 + f)  # log(1 + f) = 2 atanh(s), and 2 s = f - s f
    rest = s * s * _polynomial(s * s, [2 / n for n in range(3, 23, 2)])
    usual = k.times_plus(_LOG_2_HIGH, f + k.times_plus(_LOG_2_LOW, s * (rest - f)))
    return np.where(x > 0.0, np.where(x < np.inf, usual, x), np.where(x == 0.0, -np.inf, np.nan))


def log1p(x: Any) -> Any:
    """The logarithm of the rounded sum, corrected for that rounding."""
    total = 1.0 + x
    correction = (x - (total - 1.0)) / total
    return log(total) + np.where(abs(correction) < 1.0, correction, 0.0)


def lgamma(x: Any) -> Any:
    """For positive x. Near its zeros at 1 and 2, the error is that of a number near 20."""
    is_small, product = x < float(_STIRLING_FROM), x
    for k in range(1, _STIRLING_FROM):
        product = product * (x + float(k))
    x = np.where(is_small, x + float(_STIRLING_FROM), x)
    inverse = 1.0 / x
    series = inverse * _polynomial(inverse * inverse, _STIRLING) + (math.log(2 * math.pi) - 1) / 2
    return (x - 0.5) * (log(x) - 1.0) + series - log(np.where(is_small, product, 1.0))


def cos_and_sin(angle: Any) -> tuple[Any, Any]:
    """For an angle between -π and π."""
    half, signs = 0.5 * angle, [(-1) ** k for k in range(11)]
    square = half * half
    cos = _polynomial(square, [s / math.factorial(2 * k) for k, s in enumerate(signs)])
    sin = half * _polynomial(square, [s / math.factorial(2 * k + 1) for k, s in enumerate(signs)])
    return (cos - sin) * (cos + sin), 2.0 * sin * cos


def _power_of_two(rounded: Any) -> Any:
    return ((rounded.view(int) << 52) + bits_of(1.0)).view(float)


def _polynomial(x: Any, coefficients: Sequence[float]) -> Any:
    """The higher terms go in pairs, so that fewer products wait for each other."""
    square, higher = x * x, coefficients[2:]
    pairs = [higher[k : k + 2] for k in range(0, len(higher), 2)]
    *terms, total = (x.times_plus(pair[1], pair[0]) if pair[1:] else pair[0] for pair in pairs)
    for term in reversed(terms):
        total = square.times_plus(total, term)
    return x.times_plus(x.times_plus(total, coefficients[1]), coefficients[0])
