"""Searches along a line, with steps that grow and shrink to suit any unit."""

import math
from collections.abc import Callable

import numpy as np

from pymc_lattice.inference.explore.landscape import Height
from pymc_lattice.linalg.jit import Vector

FARTHEST = 1e120

# Data in other units lie far out in a vague prior's tail, where its log has fallen by tens.
_PRIOR_FALL = 200.0
_MOST_STEPS, _MOST_SWEEPS = 100, 30


class Line:
    """The heights along ``origin + t · direction``, and the best t so far.

    A point is inside while its log-likelihood is within `fall` of the best point's. The first
    step is only a guess. Unless it `climbs`, the best point stays at the origin.
    """

    def __init__(
        self,
        height: Callable[[Vector], Height],
        origin: Vector,
        direction: Vector,
        fall: float,
        *,
        climbs: bool = True,
    ) -> None:
        self._height = lambda t: height(origin + t * direction)
        self._fall, self._climbs = fall, climbs
        self._seen, self.best = {0.0: self._height(0.0)}, 0.0

    @property
    def top(self) -> Height:
        """The height of the best point."""
        return self._seen[self.best]

    def ends(self, step: float = 1.0) -> tuple[float, float]:
        """A t just outside on each side of the best point."""
        while True:
            before = self.best
            ends = self._end(-1, step), self._end(1, step)
            if self.best == before:
                return ends

    def is_refuted(self, t: float) -> bool:
        """Whether it is the likelihood that rules out this end."""
        return -math.inf < self._seen[t].likelihood < self.top.likelihood - self._fall

    def _end(self, sign: int, step: float) -> float:
        growth, has_risen = 2.0, False
        for _ in range(_MOST_STEPS):
            beyond = sorted((t for t in self._seen if sign * (t - self.best) > 0), reverse=sign < 0)
            # Rounding can leave holes, so one point without a height does not end the line.
            valid = [t for t in beyond if self._seen[t].likelihood > -math.inf]
            holes = beyond[beyond.index(valid[-1]) + 1 :] if valid else beyond
            beyond = valid + holes
            first_out = next((k for k, t in enumerate(beyond) if self._excess(t) > 1), len(beyond))
            inner = [self.best, *beyond][first_out]
            if first_out == len(beyond) or (first_out == len(valid) and len(holes) < 3):
                inner = [inner, *holes][-1]
                if abs(inner) >= FARTHEST:
                    return inner
                t = inner + sign * min(max(step, growth * abs(inner)), FARTHEST)
                growth *= 1.5
            else:
                outer = beyond[first_out]
                near, far = abs(inner - self.best), abs(outer - self.best)
                if self._excess(outer) < 4 or near > 0.9 * far:
                    return outer
                if near:
                    distance = math.sqrt(near * far)
                else:  # as if it were a parabola, unless the summit is still ahead
                    distance = far * (0.5 if has_risen else max(self._excess(outer) ** -0.5, 0.03))
                t = self.best + sign * distance
                if t in self._seen:
                    return outer
            has_risen = self._visit(t)
        return t

    def _visit(self, t: float) -> bool:
        """Whether this is a new best point, by more than rounding."""
        self._seen[t] = height = self._height(t)
        is_higher = height.total - self.top.total > 1e-3 + 1e-9 * abs(height.total)
        if self._climbs and is_higher:
            self.best = t
        return self.best == t

    def _excess(self, t: float) -> float:
        """How far out t is. The inside ends at 1."""
        if self.top.total == -math.inf:
            return 0.0
        fall = self._fall + 1e-6 * abs(self.top.total)
        prior, likelihood = np.subtract(self.top, self._seen[t])
        return max(likelihood / fall, prior / (_PRIOR_FALL + fall))


def climb(
    height: Callable[[Vector], Height],
    theta: Vector,
    axes: Vector,
    fall: float,
    on_move: Callable[[Vector], None],
    rng: np.random.Generator,
    steps: Vector | None = None,
) -> tuple[Vector, Vector]:
    """A point whose height is within about `fall` of a summit's, and a step for each axis."""
    steps = np.ones(len(axes)) if steps is None else steps.copy()
    on_move(theta)
    level = height(theta).total
    for _ in range(_MOST_SWEEPS if len(axes) else 0):
        before = theta
        for i in rng.permutation(len(axes)):
            line = Line(height, theta, axes[i], fall)
            steps[i] = min(abs(end - line.best) for end in line.ends(steps[i]))
            if line.best:
                theta = theta + line.best * axes[i]
                on_move(theta)
        if not line.top.total - level > fall / 2:
            break
        if np.count_nonzero(theta - before) > 1:  # the sweep may have zigzagged along a ridge
            line = Line(height, theta, theta - before, fall)
            line.ends()
            theta = theta + line.best * (theta - before)
        level = line.top.total
    return theta, np.where(steps < FARTHEST, steps, 1.0)
