"""Tests the approximate posterior of θ against the true one, by Fisher's identity.

The true gradient of ``log p(θ | y)`` is the mean gradient of ``log p(θ, z | y)`` over exact draws
of z. If expectation propagation misses it by e(u), in standard deviations u of θ, then to first
order the mean of θ is off by ``E[e]`` and the log of its spread by ``E[u e] / 2``.
"""

from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.ep.peaks import require_one_peak
from pymc_lattice.inference.errors import Unreliable
from pymc_lattice.inference.exact.hamiltonian import Chains
from pymc_lattice.inference.explore.atlas import UNSETTLED, Atlas
from pymc_lattice.inference.gaussian.likelihood import Sites
from pymc_lattice.linalg.jit import Vector

#: In posterior standard deviations.
LARGEST_SHIFT = 0.25
LARGEST_LOG_STRETCH = 0.2

_N_BATCHES, _STEP = 4, 1e-3
_MOST_SCORES, _MOST_STORED_VALUES = 4000, 30_000_000
# The noise that rejections add, and the standard errors by which a result must be clear.
_INFLATION, _MARGIN, _WIDEST_ERROR = 1.3, 1.5, 0.12


class Shift(NamedTuple):
    """The largest estimated error in a hyperparameter's mean, and its standard error."""

    size: float
    error: float


class _Batch(NamedTuple):
    """Values of θ that are tested together. The first pools and sites are theirs; then a step's."""

    pools: list[Vector]
    sites: list[list[Sites]]
    slopes: Vector


def check_hyperparameters(atlas: Atlas, chains: Chains, thetas: Vector) -> Shift:
    """Draw z until the errors are clearly small, or raise `Unreliable`."""
    d, n = thetas.shape[1], chains.n_thetas
    points = thetas[: _N_BATCHES * n] if d else thetas[:n]
    centre, spread = thetas.mean(axis=0), thetas.std(axis=0)
    root = (
        np.linalg.cholesky(np.atleast_2d(np.corrcoef(thetas.T)) + 1e-9 * np.eye(d))
        if d
        else np.eye(0)
    )
    axes = (spread[:, None] * root).T
    batches = [_prepare(atlas, own, axes) for own in np.split(points, len(points) // n)]
    _condition(chains, batches[0], 0)
    chains.refresh()
    chains.settle(4)
    if not d:
        return Shift(0.0, 0.0)
    places, n_moves = (points - centre) / spread, 2
    scores = np.zeros((len(points), 0, d))
    while True:
        scores = np.hstack([scores, np.vstack([_scores(chains, own, n_moves) for own in batches])])
        if not np.isfinite(scores).all():
            raise Unreliable("exact moves found draws that the model does not allow")
        shifts = scores @ root.T / LARGEST_SHIFT
        stretches = shifts * places[:, None] * LARGEST_SHIFT / 2 / LARGEST_LOG_STRETCH
        both = np.dstack([shifts, stretches])
        sizes, count = abs(both.mean(axis=(0, 1))), both[..., 0].size
        errors = _INFLATION * np.sqrt(both.var(axis=1, ddof=1).mean(axis=0) / count)
        is_last = count >= _MOST_SCORES
        is_precise = errors.max() < _WIDEST_ERROR / LARGEST_SHIFT
        worst = sizes[:d].argmax()
        if (sizes + (not is_last) * _MARGIN * errors < 1).all() and is_precise:
            return Shift(LARGEST_SHIFT * sizes[worst], LARGEST_SHIFT * errors[worst])
        if (sizes - (not is_last) * 2 * _MARGIN * errors > 1).any():
            raise Unreliable("exact moves show that it misplaces the hyperparameters")
        if is_last:
            raise Unreliable("exact moves could not confirm where it puts the hyperparameters")
        n_moves = max(min(2 * n_moves, _MOST_STORED_VALUES // chains.at.z.size), 2)


def _prepare(atlas: Atlas, points: Vector, axes: Vector) -> _Batch:
    marginal, found = atlas.marginal, atlas.evaluate(points)
    if not all(own.is_converged for own in found):
        raise Unreliable(UNSETTLED)
    require_one_peak(marginal, found[0])
    stepped = points + np.vstack([0 * points[:1], _STEP * axes])[:, None]
    guesses = list(map(atlas.sites_at, stepped))
    sites = [
        [own.sites + (x - here) for own, x, here in zip(found, guess, guesses[0], strict=True)]
        for guess in guesses
    ]
    pools = np.split(marginal.pools(np.concatenate(stepped)), len(stepped))
    return _Batch(pools, sites, np.array([axes @ own.gradient for own in found]))


def _condition(chains: Chains, batch: _Batch, k: int) -> None:
    if not chains.condition(list(batch.pools[k]), batch.sites[k]):
        raise Unreliable(UNSETTLED)


def _scores(chains: Chains, batch: _Batch, n_moves: int) -> Vector:
    """Each draw's gradient less the approximation's, with the axes (θ, draw, direction)."""
    _condition(chains, batch, 0)
    chains.locate()
    chains.settle(1)
    draws, levels = [], []
    for _ in range(n_moves):
        chains.steps.adapt(chains.move(chains.steps))
        draws.append(chains.at.z.copy())
        levels.append(chains.at.logp[0].copy())
    rises = []
    for k in range(1, len(batch.pools)):
        _condition(chains, batch, k)
        rises.append(np.array(list(map(chains.locate, draws))) - levels)
    by_theta = np.transpose(rises).reshape(chains.n_thetas, -1, len(rises))
    return by_theta / _STEP - batch.slopes[:, None]
