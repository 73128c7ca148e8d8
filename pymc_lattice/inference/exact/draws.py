"""Independent draws of the Gaussian unknowns for given draws of θ.

Each starts from the Gaussian approximation, and takes one exact move, which gives it the skew of
the true posterior. What those moves do to the moments is a test of the approximation.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.errors import Unreliable
from pymc_lattice.inference.exact.hamiltonian import Chains
from pymc_lattice.inference.exact.scores import LARGEST_SHIFT
from pymc_lattice.inference.explore.atlas import UNSETTLED, Atlas
from pymc_lattice.linalg.jit import Vector, kernel

_MOST_ATTEMPTS, _LEAST_ACCEPTANCE, _MOST_REDRAWN_SHARE = 6, 0.5, 0.05
_LARGEST_LOG_STRETCH = 0.2
_FEWEST_GROUPS = 32
# With more entries, a factorisation costs more than the draws that fill the lanes once.
_MOST_ENTRIES_FOR_SMALL_GROUPS = 300_000
# Of a predictor, in its standard deviations. This adds 2% to its variance.
_LARGEST_MISMATCH = 0.15
_MODE_DISTANCE = 2.0
_THETAS_AT_ONCE, _VALUES_AT_ONCE = 256, 100_000


class Draws(NamedTuple):
    """Some rows of the draws of θ, with the model's own unknowns for each."""

    rows: np.ndarray
    x: Vector
    acceptance: Vector


class Drawer:
    """After `draws`, `require_small_changes` judges what the exact moves did."""

    def __init__(self, atlas: Atlas, chains: Chains) -> None:
        self._atlas, self._chains, self._marginal = atlas, chains, atlas.marginal
        self._layout = layout = atlas.marginal.space.layout
        size = len(layout.coefficients) + layout.offset.length
        self._origin: Vector | None = None
        self._sums = np.zeros((2, 2, size))  # before and after; of values and of their squares
        self._count = self._n_redrawn = 0
        self.acceptance = 0.0

    def draws(self, thetas: Vector) -> Iterator[Draws]:
        """All rows, in any order, and in batches of a size that suits NumPy."""
        waiting = []
        for own in self._by_lanes(thetas):
            waiting.append(own)
            if len(waiting) * own.x.size > _VALUES_AT_ONCE:
                yield Draws(*map(np.concatenate, zip(*waiting, strict=True)))
                waiting = []
        if waiting:
            yield Draws(*map(np.concatenate, zip(*waiting, strict=True)))

    def _by_lanes(self, thetas: Vector) -> Iterator[Draws]:
        chains, n, done = self._chains, self._chains.n_thetas, 0
        groups = [np.array([k]) for k in range(len(thetas))] if n > 1 else self._groups(thetas)
        for first in range(0, len(groups), _THETAS_AT_ONCE):
            part = groups[first : first + _THETAS_AT_ONCE]
            part += part[-1:] * (-len(part) % n)
            points = thetas[[own[0] for own in part]]
            pools = self._marginal.pools(points)
            for k in range(0, len(part), n):
                self._condition(points[k : k + n], list(pools[k : k + n]))
                rows = np.concatenate(part[k : k + n])[: len(thetas) - done]
                for start in range(0, len(rows), chains.width):
                    own, acceptance = rows[start : start + chains.width], self._draw()
                    x = (self._layout.to_model @ chains.at.x).T
                    yield Draws(own, x[: len(own)], acceptance[: len(own)])
                done += len(rows)

    def require_small_changes(self, theta: Vector) -> None:
        """Raise `Unreliable` if the moves changed a mean or a spread by more than chance allows.

        Or if, at this θ, the coefficients have modes further apart than a move would go.
        """
        if (
            self.acceptance < _LEAST_ACCEPTANCE
            or self._n_redrawn > 2 + _MOST_REDRAWN_SHARE * self._count
        ):
            raise Unreliable("the posterior of the field is too far from normal")
        (means, spreads), n = self._moments(), len(self._layout.coefficients)
        counts = np.repeat([n, means.shape[1] - n], [n, means.shape[1] - n])
        chance = (np.sqrt(2 * np.log(counts)) + 2) * np.sqrt(2 / self._count)
        with np.errstate(all="ignore"):
            is_shifted = abs(means[1] - means[0]) > (LARGEST_SHIFT + chance) * spreads[1]
            is_stretched = abs(np.log(spreads[1] / spreads[0])) > _LARGEST_LOG_STRETCH + chance
        assert self._origin is not None
        varies = spreads[1] > 1e-9 * (abs(self._origin) + np.median(spreads[1]))
        if (varies & (is_shifted | is_stretched)).any():
            raise Unreliable("exact moves show that it misplaces a coefficient or a predictor")
        modes = self._atlas.laplace.modes_at(self._marginal.pools(theta[None])[0])
        if len(modes) and (np.ptp(modes, axis=0) > _MODE_DISTANCE * spreads[1, :n]).any():
            raise Unreliable("the posterior of the coefficients has several modes")

    def _moments(self) -> tuple[Vector, Vector]:
        means, squares = np.moveaxis(self._sums / self._count, 1, 0)
        return means, np.sqrt(abs(squares - means**2))

    def _condition(self, points: Vector, pools: list[Vector]) -> None:
        if not self._chains.condition(pools, self._atlas.sites_at(points)):
            found = self._atlas.evaluate(points, with_gradient=False)
            is_settled = all(own.is_converged for own in found)
            if not (is_settled and self._chains.condition(pools, [own.sites for own in found])):
                raise Unreliable(UNSETTLED)

    def _draw(self) -> Vector:
        """Fill the lanes, and return each move's acceptance. A divergence means a wild start."""
        chains = self._chains
        for _ in range(_MOST_ATTEMPTS):
            chains.refresh()
            if self._marginal.is_exact:
                return np.ones(chains.width)
            before, (acceptance, is_divergent) = self._watched(), chains.move()
            has_adapted = chains.adapt(acceptance, is_divergent)
            if not (is_stuck := is_divergent & (acceptance < 1)).any():
                break
            self._n_redrawn += 0 if has_adapted else is_stuck.sum()
        else:
            raise Unreliable("the posterior of the field is too far from normal")
        if self._origin is None:
            self._origin = before[:, 0].copy()
        for sums, values in zip(self._sums, (before, self._watched()), strict=True):
            _add_up(values, self._origin, sums)
        self._count += chains.width
        self.acceptance += (acceptance.mean() - self.acceptance) * chains.width / self._count
        return acceptance

    def _watched(self) -> Vector:
        at = self._chains.at
        return np.vstack([at.x[self._layout.coefficients], at.eta])

    def _groups(self, thetas: Vector) -> list[np.ndarray]:
        """Neighbouring draws that share a large factor: that of the first of them."""
        size, is_dear = (
            self._chains.width,
            self._layout.prior.length > _MOST_ENTRIES_FOR_SMALL_GROUPS,
        )
        while is_dear and 2 * size * _FEWEST_GROUPS <= 1.1 * len(thetas):
            size *= 2
        if not thetas.shape[1]:
            return [np.arange(len(thetas))]
        places = np.linalg.qr(thetas - thetas.mean(axis=0))[0]
        mismatch = self._mismatch(thetas[0])
        while True:
            groups = list(_split(places, np.arange(len(thetas)), size))
            if (
                size == 1
                or mismatch(thetas[[own[[0, -1]] for own in groups[:: 1 + len(groups) // 8]]])
                < _LARGEST_MISMATCH
            ):
                return groups
            size //= 2

    def _mismatch(self, theta: Vector) -> Callable[[Vector], float]:
        """How much the predictors of one draw change between pairs of θ, if θ enters them."""
        layout, marginal = self._layout, self._marginal
        if not (layout.design.ids.any() or layout.offset.ids.any()):
            return lambda pairs: 0.0
        self._atlas.evaluate(theta[None])
        variances = marginal.approximation(0).covariances[: layout.offset.length]
        self._chains.refresh()
        x, varies = self._chains.at.x[:, 0].copy(), variances > 1e-12 * variances.max()

        def predictor(pool: Vector) -> Vector:
            A, offset = layout.predictor(pool)
            return (A @ x + offset)[varies] / np.sqrt(variances[varies])

        def mismatch(pairs: Vector) -> float:
            changes = (np.subtract(*map(predictor, marginal.pools(own))) for own in pairs)
            return float(np.sqrt(np.mean([np.square(own).mean() for own in changes])))

        return mismatch


def _split(places: Vector, rows: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """As a k-d tree does. Each group is in the order of the draws, which is random."""
    if len(rows) <= size:
        yield np.sort(rows)
        return
    rows = rows[np.argsort(places[rows, places[rows].var(axis=0).argmax()])]
    for half in np.split(rows, [-(-len(rows) // size) // 2 * size]):
        yield from _split(places, half, size)


@kernel
def _add_up(values: Vector, origin: Vector, sums: Vector) -> None:
    for i in range(len(origin)):
        for value in values[i]:
            sums[0, i] += value - origin[i]
            sums[1, i] += (value - origin[i]) ** 2
