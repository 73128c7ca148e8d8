"""Lags: checking those that users give, and grouping them by order and symmetry."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_lattice.lattice.grid import Lag, lags_in_box, neighbour_lags

SYMMETRIES = ("none", "reflection", "complete")

LagClass = tuple[Lag, ...]


def free_lags(order: int, ndim: int = 2, symmetry: str = "none") -> list[Lag]:
    """One lag for each free coefficient of a neighbourhood, nearest first.

    Fits and `pymc_lattice.CARMACoefficients` list their coefficients in this order.

    Parameters
    ----------
    order : int
        Neighbours lie within the `order`-th smallest distance. Order 0 has none.
    ndim : int, default 2
        The number of axes.
    symmetry : {"none", "reflection", "complete"}
        Lags share a coefficient with their negatives only, with their reflections in each axis,
        or with all their reflections and permutations.

    Examples
    --------
    >>> pml.spectral.free_lags(2)
    [(1, 0), (0, 1), (1, 1), (1, -1)]
    >>> pml.spectral.free_lags(2, symmetry="complete")
    [(1, 0), (1, 1)]
    """
    return [lags[0] for lags in lag_classes(order, ndim, symmetry)]


def lag_classes(order: int, ndim: int, symmetry: str) -> tuple[LagClass, ...]:
    """The lags of a neighbourhood, one of each ± pair, grouped by their coefficient."""
    lags = neighbour_lags(whole_number(ndim, "ndim", 1), whole_number(order, "An order", 0))
    check_symmetry(symmetry)
    return tuple(dict.fromkeys(orbit(u, symmetry) for u in lags))


def orbit(lag: Lag, symmetry: str) -> LagClass:
    """The lags that share a coefficient with this one, one of each ± pair."""
    images = {lag}
    if symmetry == "complete":
        images = set(itertools.permutations(lag))
    if symmetry != "none":
        images = {v for u in images for v in itertools.product(*((k, -k) for k in u))}
    return tuple(sorted(set(map(forward, images)), reverse=True))


def forward(lag: Lag) -> Lag:
    """Of a lag and its negative, the one whose first non-zero entry is positive."""
    return max(lag, tuple(-step for step in lag))


def lags_within(max_lag: int, ndim: int) -> list[Lag]:
    """One of each ± pair of the non-zero lags with no entry beyond `max_lag`, nearest first."""
    lags = lags_in_box(max_lag, ndim, f"The list of lags up to {max_lag:,}", "Lower max_lag.")
    return list(map(tuple, lags.tolist()))


def checked_lag(name: str, key: Any, ndim: int | None) -> Lag:
    """A key of the dictionary `name` as a non-zero lag. In one dimension an integer will do."""
    steps = key if isinstance(key, tuple) else (key,)
    if not steps or not all(isinstance(step, int | np.integer) for step in steps):
        raise ValueError(f"{name} has the key {key!r}. A lag is a tuple of integers, as in (1, 0).")
    lag = tuple(map(int, steps))
    if ndim is not None and len(lag) != ndim:
        raise ValueError(
            f"{name} has the lag {lag} of dimension {len(lag)}, but the field has dimension "
            f"{ndim}. Give one step for each axis, in axis order."
        )
    if not any(lag):
        raise ValueError(
            f"{name} has the zero lag {lag}, whose coefficient is always 1. Leave it out, and "
            "set the scale with sigma."
        )
    return lag


def checked_terms(
    name: str, terms: Mapping[Any, Any] | None, ndim: int | None, symmetry: str = "none"
) -> dict[Lag, Any]:
    """Coefficients by forward lag, with those that the symmetry implies filled in."""
    check_symmetry(symmetry)
    if not isinstance(terms, Mapping | None):
        raise TypeError(f"{name} must be a dictionary from lags to coefficients: {{(1, 0): 0.2}}.")
    given: dict[Lag, Lag] = {}
    checked = {}
    for key, value in (terms or {}).items():
        lag = checked_lag(name, key, ndim)
        if (other := given.get(forward(lag))) is not None:
            cause = f"share a coefficient under {symmetry} symmetry"
            if forward(other) == forward(lag):
                cause = "are one lag with both signs"
            raise ValueError(f"{name} has {other} and {lag}, which {cause}. Give only one of them.")
        ndim = len(lag)
        for u in orbit(lag, symmetry):
            given[u], checked[u] = lag, value
    return checked


def as_points(values: ArrayLike, ndim: int | None, name: str) -> NDArray[np.float64]:
    """Lags or frequencies, with one entry for each axis along the last axis."""
    points = np.asarray(values, dtype=float)
    is_one_lag = isinstance(values, tuple) and points.shape == (1,)
    if points.ndim == 0 or (ndim == 1 and points.ndim == 1 and not is_one_lag):
        points = points[..., None]
    if ndim is not None and points.shape[-1] != ndim:
        raise ValueError(
            f"The {name} have dimension {points.shape[-1]}, but the spectrum has dimension {ndim}. "
            "Give one entry for each axis, in axis order."
        )
    if not np.isfinite(points).all():
        raise ValueError(f"The {name} must be finite.")
    return points


def per_axis(value: Any, ndim: int, name: str, least: int) -> tuple[int, ...]:
    """One whole number, or one for each axis, as a tuple."""
    values = [value] * ndim if np.ndim(value) == 0 else list(value)
    if len(values) != ndim:
        raise ValueError(f"{name} is {value}. Give one number, or one for each of {ndim} axes.")
    return tuple(whole_number(v, name, least) for v in values)


def whole_number(value: Any, name: str, least: int) -> int:
    """`value`, checked to be an integer of at least `least`."""
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of {least} or more, not {value!r}.")
    return int(value)


def check_symmetry(symmetry: str) -> None:
    """Refuse an unknown symmetry."""
    if symmetry not in SYMMETRIES:
        raise ValueError(f"symmetry must be one of {SYMMETRIES}, not {symmetry!r}.")
