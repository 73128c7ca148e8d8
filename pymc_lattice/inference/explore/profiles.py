"""The profile of each hyperparameter, and coordinates in which all the profiles are normal.

A variance that may be too small to matter gives the posterior a long, bent arm, which no curvature
shows. The signed root of the profile's deviance draws it in (Bates and Watts, 1988, chapter 6).
"""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import PchipInterpolator

from pymc_lattice.inference.ep.marginal import Evidence
from pymc_lattice.inference.explore.atlas import Atlas, Section
from pymc_lattice.inference.explore.summit import Summit, climb
from pymc_lattice.linalg.jit import Vector

# In the new coordinates, whose unit is a standard deviation.
_FIRST_STEP, _STEP, _REACH, _LIMIT = 2.2, 1.8, 3.8, 50.0
_MOST_STEPS = 10
_LARGEST_RISE = 0.3


class Profiles:
    """Maps the signed roots r to θ. Each curve is a list of pairs of them."""

    def __init__(self, curves: Sequence[Vector]) -> None:
        self._maps = []
        for r, theta in map(np.transpose, curves):
            slopes = np.diff(theta)[[0, -1]] / np.diff(r)[[0, -1]]
            ends = theta[[0, -1]] + _LIMIT * slopes * [-1, 1]
            r, theta = np.r_[r[0] - _LIMIT, r, r[-1] + _LIMIT], np.r_[ends[0], theta, ends[1]]
            self._maps.append(PchipInterpolator(r, theta))
        self._grid = np.sinh(np.linspace(-1, 1, 2001) * np.arcsinh(_LIMIT))
        self._tables = [own(self._grid) for own in self._maps]

    def thetas(self, r: Vector) -> Vector:
        """One for each row."""
        return np.transpose([own(x) for own, x in zip(self._maps, r.T, strict=True)])

    def slopes(self, r: Vector) -> Vector:
        """Of each coordinate of θ in its own r."""
        pairs = zip(self._maps, r.clip(-_LIMIT, _LIMIT).T, strict=True)
        return np.transpose([own(x, 1) for own, x in pairs])

    def roots(self, thetas: Vector) -> Vector:
        """The inverse of `thetas`."""
        pairs = zip(thetas.T, self._tables, strict=True)
        return np.transpose([np.interp(x, table, self._grid) for x, table in pairs])


def trace_profiles(
    atlas: Atlas | Section, summit: Summit
) -> tuple[Profiles, list[Evidence]] | None:
    """With the runs along them. None if one rises again, or cannot be followed."""
    curves, nodes = [], list[Evidence]()
    for k in range(len(summit.centre)):
        curve = [(0.0, summit.centre[k])]
        for side in -1, 1:
            if (found := _follow(atlas, summit, k, side)) is None:
                return None
            curve += [(side * r, own.theta[k]) for r, own in found]
            nodes += [own for _, own in found]
        curves.append(np.transpose([np.sort(x) for x in zip(*curve, strict=True)]))
    return Profiles(curves), nodes


def _follow(
    atlas: Atlas | Section, summit: Summit, k: int, side: int
) -> list[tuple[float, Evidence]] | None:
    """The highest points at ever further values of coordinate k, each with its root deviance."""
    turned = summit.root @ np.linalg.qr(summit.root[k][:, None], "complete")[0]
    others, last, found = turned[:, 1:], summit.centre, list[tuple[float, Evidence]]()
    step, r = _FIRST_STEP * side * np.sign(turned[k, 0]) * turned[:, 0], 0.0
    for _ in range(_MOST_STEPS):
        (at,) = atlas.evaluate((last + step)[None])
        end = climb(atlas, at, others) if at.is_converged else None
        if end is None:
            step = step / 2
            continue
        at, others = end
        fall, slope = summit.height - at.value, -at.gradient @ (step := at.theta - last)
        if fall < r * r / 2 - _LARGEST_RISE:
            return None
        if fall > (r + 2 * _STEP) ** 2 / 2:  # a wall, which a nearer point shows better
            step = step * _STEP / (np.sqrt(2 * fall) - r) ** 0.5 / (2 * _STEP) ** 0.5
            continue
        if fall > (r + 0.1) ** 2 / 2:
            r = np.sqrt(2 * fall)
            found.append((r, at))
        if r > _REACH:
            return found
        wanted = ((r + _STEP) ** 2 - r * r) / 2 / max(float(slope), 1e-3)
        last, step = at.theta, step * min(0.8 * wanted, 2)
    return None
