"""The highest point of ``P(λ) = 2 Σ c_u cos(u·λ)``, over all frequencies and not only a grid."""

import math
from typing import NamedTuple

import numpy as np

from pymc_lattice._memory import require_memory
from pymc_lattice.linalg.jit import Vector, fixed, kernel


class PeakSearch(NamedTuple):
    """What `find_peak` needs to know about a set of lags."""

    #: One lag per row.
    lags: Vector
    #: The frequencies from which a climb may start, one per row.
    starts: Vector
    #: ``2 cos(u·λ)`` for each lag and start.
    waves: Vector
    #: P at the start nearest to the peak is within ``Σ |c_u| slack_u`` of the peak.
    slack: Vector


def peak_search(lags: np.ndarray) -> PeakSearch:
    """Prepare the search for these lags, one per row."""
    reach = np.abs(lags).max(axis=0, initial=0)
    # A finer grid leaves fewer starts to climb from, but costs more in many dimensions.
    points_a_period = 16 if np.count_nonzero(reach) <= 2 and len(lags) <= 100 else 8
    counts = np.maximum(points_a_period * reach, 1)
    require_memory(
        8 * (len(lags) + len(reach)) * math.prod(counts.tolist()),
        f"Checking a spectrum with lags up to {tuple(reach.tolist())}",
        "Use shorter lags, or a lower order.",
    )
    spacing = 2 * np.pi / counts
    # P is stationary at multiples of π and often on the diagonals, so the starts avoid them.
    offsets = 0.25 + 0.25 * (np.arange(1, len(reach) + 1) * 0.618 % 1)
    counts[0] = counts[0] // 2 + 1  # P is even
    cells = np.indices(counts).reshape(len(counts), -1).T
    starts = (cells + offsets) * spacing * (reach > 0)
    slack = (np.abs(lags) @ spacing / 2) ** 2
    return PeakSearch(*map(fixed, (lags, starts, 2 * np.cos(lags @ starts.T), slack)))


@kernel
def find_peak(
    lags: Vector, starts: Vector, waves: Vector, slack: Vector, c: Vector
) -> tuple[float, Vector]:
    """The largest value of P and a frequency where it is reached. NaN unless c is finite."""
    heights, allowance = np.zeros(len(starts)), 0.0
    for u in range(len(c)):
        allowance += abs(c[u]) * slack[u]
        for j in range(len(heights)):
            heights[j] += c[u] * waves[u, j]
    if not 0 < allowance < np.inf:
        return 0 * allowance, np.zeros(lags.shape[1])
    best, where = _climb(lags, c, starts[np.argmax(heights)].copy())
    for j in range(len(heights)):
        if heights[j] + allowance > best:
            height, frequency = _climb(lags, c, starts[j].copy())
            if height > best:
                best, where = height, frequency
    return best, where


@kernel
def _climb(lags: Vector, c: Vector, point: Vector) -> tuple[float, Vector]:
    """Damped Newton steps up to a local maximum."""
    d, scale = len(point), np.abs(c).sum()
    trial, step = np.empty(d), np.empty(d)
    here, there, work = np.empty((d, d + 1)), np.empty((d, d + 1)), np.empty((d, d + 1))
    height, damping = _expand(lags, c, point, here), 1e-3 * scale
    for _ in range(200):
        gain = _newton_step(here, damping, work, step)
        if gain >= 0:
            for a in range(d):
                trial[a] = point[a] + step[a]
            reached = _expand(lags, c, trial, there)
            if gain <= 1e-15 * scale:
                # Heights no longer tell the points apart, but gradients need this last step.
                return max(height, reached), trial
            if reached > height:
                height, point, trial, here, there = reached, trial, point, there, here
                damping /= 16
                continue
        damping = 4 * damping + 1e-12 * scale
    return height, point


@kernel
def _expand(lags: Vector, c: Vector, point: Vector, system: Vector) -> float:
    """P at a point. `system` gets minus the Hessian, with the gradient as a last column."""
    d, height = len(point), 0.0
    system[:] = 0
    for u in range(len(c)):
        angle = 0.0
        for a in range(d):
            angle += lags[u, a] * point[a]
        cosine, sine = 2 * c[u] * np.cos(angle), 2 * c[u] * np.sin(angle)
        height += cosine
        for a in range(d):
            system[a, d] -= sine * lags[u, a]
            for b in range(d):
                system[a, b] += cosine * lags[u, a] * lags[u, b]
    return height


@kernel
def _newton_step(system: Vector, damping: float, work: Vector, step: Vector) -> float:
    """Solve the damped system into `step`. Returns gradient · step, or -1 if it is indefinite."""
    d, gain = len(step), 0.0
    for a in range(d):
        for b in range(d + 1):
            work[a, b] = system[a, b] + damping * (a == b)
    for a in range(d):
        if not work[a, a] > 0:
            return -1.0
        for row in range(d):
            if row != a:
                ratio = work[row, a] / work[a, a]
                for b in range(a, d + 1):
                    work[row, b] -= ratio * work[a, b]
    for a in range(d):
        step[a] = work[a, d] / work[a, a]
        gain += step[a] * system[a, d]
    return abs(gain)
