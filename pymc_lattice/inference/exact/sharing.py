"""Which draws of θ share a factorisation.

The unknowns of a group are drawn at the θ of one random member. That leaves their own distribution
as it is, and weakens only their ties to θ.
"""

from collections.abc import Callable, Iterator

import numpy as np

from pymc_lattice.inference.exact.hamiltonian import Chains
from pymc_lattice.inference.explore.atlas import Atlas
from pymc_lattice.linalg.jit import Vector

# From so many entries in the factor, so many draws share it.
_SIZES = {0: 1, 10_000: 4, 60_000: 8, 300_000: 32}
_FEWEST_GROUPS = 30
# In the predictors' standard deviations, for the typical one and for the worst. These add 1% and
# 10% to them.
_TYPICAL_MISMATCH, _WORST_MISMATCH = 0.15, 0.45
_N_PAIRS = 8


def neighbouring_draws(atlas: Atlas, chains: Chains, thetas: Vector) -> list[np.ndarray]:
    """The rows of each group. The first is the one whose θ is used."""
    entries = atlas.marginal.space.layout.prior.length
    size = max(size for least, size in _SIZES.items() if entries >= least)
    while size > 1 and size * _FEWEST_GROUPS > len(thetas):
        size //= 2
    rows, places = np.arange(len(thetas)), np.linalg.qr(thetas - thetas.mean(axis=0))[0]
    mismatch = _mismatch(atlas, chains, thetas[0]) if size > 1 else None
    while size > 1 and mismatch:
        groups = list(_split(places, rows, size))
        pairs = [own[[0, -1]] for own in groups[:: 1 + len(groups) // _N_PAIRS]]
        squares = mismatch(thetas[np.ravel(pairs)])
        if squares.mean() < _TYPICAL_MISMATCH**2 and squares.max() < _WORST_MISMATCH**2:
            return groups
        size //= 2
    return list(rows[:, None])


def _split(places: Vector, rows: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """As a k-d tree does. Each group is in the order of the draws, which is random."""
    if len(rows) <= size:
        yield np.sort(rows)
        return
    own = places[rows]
    rows, middle = (
        rows[own[:, own.var(axis=0).argmax()].argsort()],
        -(-len(rows) // size) // 2 * size,
    )
    yield from _split(places, rows[:middle], size)
    yield from _split(places, rows[middle:], size)


def _mismatch(atlas: Atlas, chains: Chains, theta: Vector) -> Callable[[Vector], Vector]:
    """The mean square change of each predictor of one draw within pairs of θ, if θ enters it."""
    marginal, layout = atlas.marginal, atlas.marginal.space.layout
    if not (layout.design.ids.any() or layout.offset.ids.any()):
        return lambda pairs: np.zeros(1)
    atlas.evaluate(theta[None])
    variances = marginal.approximation(0).covariances[: layout.offset.length]
    chains.refresh()
    x, varies = chains.at.x[:, 0].copy(), variances > 1e-12 * variances.max()

    def predictor(pool: Vector) -> Vector:
        A, offset = layout.predictor(pool)
        return (A @ x + offset)[varies] / np.sqrt(variances[varies])

    def mismatch(pairs: Vector) -> Vector:
        predictors = map(predictor, marginal.pools(pairs))
        changes = (a - b for a, b in zip(predictors, predictors, strict=True))
        return np.mean(list(map(np.square, changes)), axis=0)

    return mismatch
