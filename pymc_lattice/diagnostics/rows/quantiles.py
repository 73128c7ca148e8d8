"""Randomised quantile residuals (Dunn and Smyth, 1996).

Given the true unknowns they are independent and standard Normal, whatever the likelihood. That
holds under censoring too, even where each row's bound is known only if it was reached.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from scipy import special

from pymc_lattice.diagnostics.rows.copies import checked_rows
from pymc_lattice.diagnostics.rows.cumulation import Interval, cumulated
from pymc_lattice.diagnostics.rows.densities import pointwise_logcdf, pointwise_logp
from pymc_lattice.diagnostics.rows.imputation import distribution_of
from pymc_lattice.diagnostics.rows.observed import CannotCheck, ObservedModel, Point
from pymc_lattice.diagnostics.rows.tuned import tuned_chances, tuned_parameters
from pymc_lattice.linalg.jit import Vector

_N_RANKED = 40
# A distribution function cannot tell an upper tail much smaller than this from zero.
_LEAST_TAIL = 1e-15
_LEAST_SHARE_IN_AGREEMENT = 0.9
# What PyMC or a user's code raises when a distribution lacks a function, or a shape of it.
_LACKING = (NotImplementedError, TypeError, ValueError, AssertionError)


class Quantiles(NamedTuple):
    """`at` gives the residuals of the data and of replicated data, for one draw."""

    at: Callable[[Point], tuple[Vector, Vector]]
    is_slow: bool = False


def quantile_residuals(
    observed: ObservedModel, probes: Sequence[Point], rng: np.random.Generator
) -> Quantiles:
    """From the distribution function, or else from random draws, or else from the density."""
    rows = checked_rows(observed)

    def within(interval: Interval) -> Callable[[Point], tuple[Vector, Vector]]:
        def at(point: Point) -> tuple[Vector, Vector]:
            below, up_to = interval(point)
            return normal_scores(below[rows], up_to[rows], rng), rng.normal(size=len(rows))

        return at

    if interval := _from_family(observed) or _from_logcdf(observed, probes):
        return Quantiles(within(interval))
    if observed.plain is observed.rv and (ranks := _from_draws(observed, probes[0], rng)):
        return Quantiles(ranks)
    if interval := cumulated(observed, probes):
        return Quantiles(within(interval), is_slow=True)
    raise CannotCheck(
        f"{observed.name!r} has no residuals, since it has no random draws and its density is not "
        "that of one value at a time, adding up to 1. Give its CustomDist a random= or a logcdf=, "
        "or write censoring with pm.Censored."
    )


def distribution_function(observed: ObservedModel, probes: Sequence[Point]) -> Interval:
    """The distribution's own, or else from its density."""
    interval = _from_family(observed) or _from_logcdf(observed, probes)
    if interval := interval or cumulated(observed, probes):
        return interval
    raise CannotCheck(
        f"{observed.name!r} has no distribution function, and its density does not add up to 1. "
        "Give its CustomDist a logcdf=, or write censoring with pm.Censored."
    )


def mean_scores(below: Vector, up_to: Vector) -> Vector:
    """The means of the residuals over their randomisation."""
    low, high = (special.ndtri(x.clip(_LEAST_TAIL, 1 - _LEAST_TAIL)) for x in (below, up_to))
    is_wide, fall = high - low > 1e-3, np.exp(-(low**2) / 2) - np.exp(-(high**2) / 2)
    mean = fall / np.sqrt(2 * np.pi) / np.where(is_wide, up_to - below, 1)
    return np.where(is_wide, mean.clip(low, high), low)


def replicator(
    observed: ObservedModel, count: int, probe: Point, rng: np.random.Generator
) -> Callable[[Point], np.ndarray] | None:
    """From a draw to this many rows of new data, if the distribution has random draws."""
    rv = distribution_of(observed.rv)
    seen = slice(None) if rv is observed.plain else observed.seen.ravel()
    try:
        many = change_dist_size(rv, (count,), expand=True)
        # Some draws exist only in NumPy or SciPy, and compiling would not speed the others.
        draw = observed.function(many, mode="FAST_COMPILE", random_seed=rng.integers(1, 2**30))
        if draw(probe).reshape(count, -1)[:, seen].shape[1] != observed.y.size:
            return None
    except _LACKING:
        return None
    return lambda point: draw(point).reshape(count, -1)[:, seen]


def _from_family(observed: ObservedModel) -> Interval | None:
    if not (tuned := tuned_parameters(observed)):
        return None
    family, parameters = tuned
    return lambda point: tuple(tuned_chances(family, observed.y.ravel(), *parameters(point))[:2])


def normal_scores(below: Vector, up_to: Vector, rng: np.random.Generator) -> Vector:
    u = below + rng.random(len(below)) * (up_to - below)
    return special.ndtri(u.clip(_LEAST_TAIL, 1 - _LEAST_TAIL))


def _from_logcdf(observed: ObservedModel, probes: Sequence[Point]) -> Interval | None:
    """None unless there is a distribution function, and it agrees with the density."""
    y, value = observed.y.astype(float), pt.tensor(dtype="float64", shape=observed.y.shape)
    try:
        logcdf = observed.function(pointwise_logcdf(observed, value).ravel(), value)
        logp = observed.compile([pointwise_logp(observed).ravel()])
        densities = np.exp([logp(point)[0] for point in probes])
        logcdf(probes[0], y)
    except _LACKING:
        return None

    def between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.array([np.exp(logcdf(at, high)) - np.exp(logcdf(at, low)) for at in probes])

    def interval_from(previous: np.ndarray) -> Interval:
        return lambda point: (np.exp(logcdf(point, previous)), np.exp(logcdf(point, y)))

    if (y == y.round()).all() and np.allclose(between(y - 1, y), densities, 1e-4, 1e-7):
        return interval_from(y - 1)
    # A continuous distribution may still give one value a probability, as censoring does.
    step = 1e-6 * np.where(y == 0, 1e-3 * (y.std() or 1), np.minimum(abs(y), y.std() or 1))
    mass = between(y - step, y)
    agrees = np.isclose(mass, densities, 0.01, 0) | np.isclose(
        mass, step.ravel() * densities, 0.01, 1e-14
    )
    return interval_from(y - step) if agrees.mean() >= _LEAST_SHARE_IN_AGREEMENT else None


def _from_draws(
    observed: ObservedModel, probe: Point, rng: np.random.Generator
) -> Callable[[Point], tuple[Vector, Vector]] | None:
    """A value's rank among draws is uniform, if ties are broken at random."""
    if not (draw := replicator(observed, _N_RANKED + 1, probe, rng)):
        return None

    def at(point: Point) -> tuple[Vector, Vector]:
        drawn = draw(point)

        def ranked(x: Vector) -> Vector:
            below, up_to = (drawn[1:] < x).sum(axis=0), (drawn[1:] <= x).sum(axis=0) + 1
            return normal_scores(below / (_N_RANKED + 1), up_to / (_N_RANKED + 1), rng)

        return ranked(observed.y.ravel()), ranked(drawn[0])

    return at
