"""Independent draws of the Gaussian unknowns for given draws of θ.

Each starts from the Gaussian approximation, and follows two Hamiltonian paths of the true
posterior. The first gives it that posterior's skew, but shifts all predictors a little the same
way, which adds up in a coefficient. The second takes that back.

A test of acceptance would keep just the starts that most need to move, so there is none. A start
far up a steep likelihood overshoots, though, and where that shows, exact moves must follow.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.errors import Unreliable
from pymc_lattice.inference.exact.changes import Changes
from pymc_lattice.inference.exact.hamiltonian import Chains
from pymc_lattice.inference.exact.steps import Steps
from pymc_lattice.inference.explore.atlas import UNSETTLED, Atlas
from pymc_lattice.linalg.jit import Vector

_MOST_ATTEMPTS, _LEAST_ACCEPTANCE, _MOST_REDRAWN_SHARE = 6, 0.5, 0.05
_VALUES_AT_ONCE = 100_000
_FAR_FROM_NORMAL = "the posterior of the field is too far from normal"


class Draws(NamedTuple):
    """Some rows of the draws of θ, with the model's own unknowns for each."""

    rows: np.ndarray
    x: Vector
    n_steps: np.ndarray


class Drawer:
    """Its draws count only if it then `is_sound`."""

    def __init__(self, atlas: Atlas, chains: Chains, n_exact_moves: int) -> None:
        self._atlas, self._chains, self._marginal = atlas, chains, atlas.marginal
        self._layout, self._n_exact_moves = atlas.marginal.space.layout, n_exact_moves
        self._steps = Steps.unadjusted(self._layout.offset.length)
        self._changes, self._n_redrawn, self._acceptances = Changes(self._layout), 0, [1.0]

    def draws(self, thetas: Vector, groups: Sequence[np.ndarray]) -> Iterator[Draws]:
        """All rows, in batches of a size that suits NumPy. Each group shares a factor."""
        waiting = list[Draws]()
        for own in self._by_lanes(thetas, groups):
            if len(waiting) * own.x.size > _VALUES_AT_ONCE:
                yield Draws(*map(np.concatenate, zip(*waiting, strict=True)))
                waiting = []
            waiting.append(own)
        yield Draws(*map(np.concatenate, zip(*waiting, strict=True)))

    def is_sound(self, thetas: Vector) -> bool:
        """After `draws`: False if they need exact moves. Raises `Unreliable` if those fail."""
        if self._marginal.is_exact:
            return True
        is_redrawn = self._n_redrawn > _MOST_REDRAWN_SHARE * len(thetas)
        if is_redrawn or np.mean(self._acceptances) < _LEAST_ACCEPTANCE:
            raise Unreliable(_FAR_FROM_NORMAL)
        if not (self._n_exact_moves or self._changes.could_be_chance()):
            return False
        modes = self._atlas.laplace.modes_at(self._marginal.pools(thetas[:1])[0])
        self._changes.require_small([own.x[self._layout.coefficients] for own in modes])
        return True

    def _by_lanes(self, thetas: Vector, groups: Sequence[np.ndarray]) -> Iterator[Draws]:
        chains, n = self._chains, self._chains.n_thetas
        groups = [*groups, *[np.zeros(0, int)] * (-len(groups) % n)]
        at_once = n * (1 + _VALUES_AT_ONCE // (n * self._layout.n_products))
        points = thetas[[own[0] if len(own) else 0 for own in groups]]
        for first in range(0, len(groups), n):
            if not first % at_once:
                pools = self._marginal.pools(points[first : first + at_once])
            self._condition(points[first : first + n], list(pools[first % at_once :][:n]))
            for rows in _in_lanes(groups[first : first + n], chains.width):
                n_steps, lanes = self._draw(), np.flatnonzero(rows >= 0)
                x = (self._layout.to_model @ chains.at.x).T
                yield Draws(rows[lanes], x[lanes], np.full(len(lanes), n_steps))

    def _condition(self, points: Vector, pools: list[Vector]) -> None:
        if not self._chains.condition(pools, self._atlas.sites_at(points)):
            found = self._atlas.evaluate(points, with_gradient=False)
            is_settled = all(own.is_converged for own in found)
            if not (is_settled and self._chains.condition(pools, [own.sites for own in found])):
                raise Unreliable(UNSETTLED)

    def _draw(self) -> int:
        """Fill the lanes, and return the steps of their paths. A divergence means a wild start."""
        chains, steps = self._chains, self._steps
        for _ in range(_MOST_ATTEMPTS):
            chains.refresh()
            if self._marginal.is_exact:
                return 0
            self._changes.add(chains.at, is_moved=False)
            n_steps, ratios = steps.count, chains.move(steps)
            has_adapted, n_divergent = steps.adapt(ratios), steps.is_divergent(ratios).sum()
            if not n_divergent:
                chains.move(second := steps.refined(chains.steps))  # a divergent lane stays
                n_steps += second.count
                for _ in range(self._n_exact_moves):
                    n_steps += chains.steps.count
                    chains.steps.adapt(chains.move(chains.steps))
                self._changes.add(chains.at, is_moved=True)
                self._acceptances.append(steps.acceptance(ratios).mean())
                return n_steps
            self._n_redrawn += 0 if has_adapted else n_divergent
        raise Unreliable(_FAR_FROM_NORMAL)


def _in_lanes(groups: Sequence[np.ndarray], width: int) -> np.ndarray:
    """The row that each lane draws in each turn, or -1. A single group has all lanes."""
    each = width // len(groups)
    table = np.full((-(-max(map(len, groups)) // each) * each, len(groups)), -1)
    for k, rows in enumerate(groups):
        table[: len(rows), k] = rows
    return table.reshape(-1, width)
