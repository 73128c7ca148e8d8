"""The distribution function of a likelihood that has only a density, by adding that up."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_lattice.diagnostics.rows.densities import pointwise_logp
from pymc_lattice.diagnostics.rows.observed import CannotCheck, ObservedModel, Point
from pymc_lattice.linalg.jit import Vector

_LARGEST_COUNT = 5000
_MASS_TOLERANCE = 0.02
# The logs of the distances from a datum, in standard deviations of the data.
_SPACING = 0.15
_LOG_DISTANCES = np.arange(-12, 7, _SPACING)

#: For one draw: the probability of being under each datum, and that of not being over it.
Interval = Callable[[Point], tuple[Vector, Vector]]
Density = Callable[[Point, Vector], Vector]
#: A scale on which the values are unbounded: to it, back, and the derivative of the way back.
Scale = tuple[Callable[[Vector], Vector], Callable[[Vector], Vector], Callable[[Vector], Vector]]


def cumulated(observed: ObservedModel, probes: Sequence[Point]) -> Interval | None:
    """The density does not say which values are possible. Those on which it adds up to 1 are."""
    y = observed.y.astype(float).ravel()
    value = pt.tensor(dtype=observed.rv.dtype, shape=observed.y.shape)
    try:
        logp = observed.function(pointwise_logp(observed, value).ravel(), value)
    except CannotCheck:
        return None

    def density(point: Point, x: Vector) -> Vector:
        values = logp(point, x.reshape(observed.y.shape).astype(value.dtype))
        return np.exp(np.nan_to_num(values, nan=-np.inf).clip(max=700))

    def is_whole(mass: Callable[[Point], Vector]) -> bool:
        return all(abs(mass(point) - 1).max() < _MASS_TOLERANCE for point in probes)

    if (y == y.round()).all() and y.min() >= 0 and y.max() <= _LARGEST_COUNT:
        ends = np.full(len(y), 5 * y.max() + 200)
        if is_whole(lambda point: _sum_below(density, point, ends)):
            return lambda point: (below := _sum_below(density, point, y), below + density(point, y))
    if not value.dtype.startswith("float"):
        return None
    for scale in _scales(y):
        if is_whole(lambda point, scale=scale: _sides(density, point, y, scale).sum(axis=0)):  # type: ignore[misc]
            return lambda point: (u := _share(*_sides(density, point, y, scale)), u)
    return None


def _sum_below(density: Density, point: Point, ends: Vector) -> Vector:
    total = np.zeros(len(ends))
    for count in range(int(ends.max())):
        total += np.where(count < ends, density(point, np.full(len(ends), count)), 0)
    return total


def _scales(y: Vector) -> Iterator[Scale]:
    """The widest first, since a density may add up to nearly 1 on a part of its range."""
    yield np.asarray, np.asarray, np.ones_like
    if y.min() > 0:
        yield np.log, np.exp, np.asarray
    if y.min() > 0 and y.max() < 1:
        yield special.logit, special.expit, lambda x: x * (1 - x)


def _sides(density: Density, point: Point, y: Vector, scale: Scale) -> np.ndarray:
    """The mass on each side of the data, by the trapezoidal rule in the log of the distance."""
    forward, back, slope = scale
    start, sides = forward(y), np.zeros((2, len(y)))
    with np.errstate(all="ignore"):
        for distance in (start.std() or 1) * np.exp(_LOG_DISTANCES):
            for side, sign in zip(sides, (-1, 1), strict=True):
                x = back(start + sign * distance)
                side += _SPACING * distance * np.nan_to_num(density(point, x) * slope(x))
    return sides


def _share(below: Vector, above: Vector) -> Vector:
    return below / (below + above)
