"""Finds the hyperparameters' mode, where a chain's tuning starts."""

import itertools
from collections.abc import Callable

import numpy as np

from pymc_lattice.linalg.jit import Vector

_MOST_ITERATIONS = 40
_LARGEST_STEP = 1.5
_LARGEST_SD = 2.0
_SCAN = (2.0, 4.0, 7.0, 10.0, 14.0)
_MOST_RIVALS = 2
# Modes whose log masses differ by about this much are each likely to get a chain.
_TEMPERATURE = 3.0


def choose_mode(
    logp: Callable[[Vector], float],
    theta: Vector,
    refresh: Callable[[Vector], None],
    rng: np.random.Generator,
) -> tuple[Vector, Vector]:
    """As `_find_mode`, after a search along each axis for other modes.

    A vague Gamma prior on a precision has a mode of its own, at a flat field. It may hold next to
    no mass and yet trap every chain, which R-hat would not show.
    """

    def climb(start: Vector) -> tuple[float, Vector, Vector]:
        refresh(start)
        mode, root = _find_mode(logp, start, refresh)
        return np.nan_to_num(logp(mode) + np.linalg.slogdet(root)[1], nan=-np.inf), mode, root

    modes = [climb(theta)]
    modes += [climb(start) for start in _rises(logp, modes[0][1])[:_MOST_RIVALS]]
    if len(modes) == 1:
        return modes[0][1:]
    _, mode, root = max(modes, key=lambda found: found[0] + _TEMPERATURE * rng.gumbel())
    refresh(mode)
    return mode, root


def _rises(logp: Callable[[Vector], float], mode: Vector) -> list[Vector]:
    """On each axis where the density rises again away from the mode, its best point; best first."""
    found, height = [], logp(mode)
    for direction in [*np.eye(len(mode)), *-np.eye(len(mode))]:
        heights = np.array([height, *(logp(mode + t * direction) for t in _SCAN)])
        if len(rising := np.flatnonzero((np.diff(heights) > 1) & np.isfinite(heights[:-1]))):
            best = rising[np.argmax(heights[rising + 1])]
            found.append((heights[best + 1], mode + _SCAN[best] * direction))
    return [point for _, point in sorted(found, key=lambda pair: -pair[0])]


def _find_mode(
    logp: Callable[[Vector], float], theta: Vector, refresh: Callable[[Vector], None]
) -> tuple[Vector, Vector]:
    """A rough mode by Newton's method, and a square root of the covariance there.

    `refresh` is called at each new point, and may change `logp`.
    """
    root = 0.1 * np.eye(len(theta))
    for _ in range(_MOST_ITERATIONS if len(theta) else 0):
        height = logp(theta)
        # Differences over a fraction of a standard deviation suit any scale of θ.
        steps = 0.3 * root
        gradient, hessian = _differences(logp, theta, height, steps)
        if not np.isfinite(hessian).all():
            root = root / 4
            continue
        inverse = np.linalg.inv(steps)
        curvatures, axes = np.linalg.eigh(-inverse.T @ hessian @ inverse)
        root = axes / np.sqrt(np.maximum(abs(curvatures), _LARGEST_SD**-2))
        whitened = root.T @ inverse.T @ gradient
        if whitened @ whitened < 0.2:
            break
        step = root @ whitened
        step *= min(1, _LARGEST_STEP / abs(step).max())
        better = (theta + step / 2**k for k in range(8))
        if (point := next((p for p in better if logp(p) > height), None)) is None:
            break
        theta = point
        refresh(theta)
    return theta, root


def _differences(
    f: Callable[[Vector], float], x: Vector, height: float, steps: Vector
) -> tuple[Vector, Vector]:
    """The gradient and the Hessian along the columns of `steps`."""
    up, down = (np.array([f(x + sign * step) for step in steps.T]) for sign in (1, -1))
    hessian = np.diag(up + down - 2 * height)
    for i, j in itertools.combinations(range(len(x)), 2):
        hessian[i, j] = hessian[j, i] = f(x + steps[:, i] + steps[:, j]) - up[i] - up[j] + height
    return (up - down) / 2, hessian
