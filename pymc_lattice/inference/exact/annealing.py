"""The marginal likelihood: importance sampling of θ, corrected by annealing z (Neal, 2001).

Each annealed chain goes from the Gaussian approximation to the true posterior at one θ. So the
approximation sets the standard error, and leaves no bias, unless the annealing is cut short.
"""

import math
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.ep.peaks import require_one_peak
from pymc_lattice.inference.errors import Unreliable
from pymc_lattice.inference.exact.hamiltonian import Chains
from pymc_lattice.inference.explore.atlas import Atlas
from pymc_lattice.inference.explore.importance import (
    Outline,
    Weighted,
    heights_at,
    weigh,
    weigh_by_ep,
)
from pymc_lattice.inference.explore.mixture import Mixture, best_mixture
from pymc_lattice.linalg.jit import Vector

_WORTH, _WORTH_IF_LARGE = 600, 60
_N_PILOTS, _N_CHAINS, _MOST_ROUNDS = 16, 64, 4
_FEWEST_TEMPERATURES, _MOST_TEMPERATURES = 8, 2000
_WANTED_VARIANCE, _WANTED_ERROR = 0.6, 0.1
# For one chain: its steps, times the entries of the factor and the rows' equivalent.
_MOST_WORK, _ENTRIES_FOR_A_ROW = 2e9, 20


class Estimate(NamedTuple):
    """A value with its Monte Carlo standard error."""

    value: float
    error: float


def log_marginal_likelihood(atlas: Atlas, draws: Vector, rng: np.random.Generator) -> Estimate:
    """The draws of θ only guide the proposals."""
    found, has_sites = _weighed(atlas, draws, rng)
    error = math.sqrt(max(1 / found.worth - 1 / len(found.points), 0))
    if atlas.marginal.is_exact:
        return Estimate(found.log_mass, error)
    correction = _Annealer(atlas, found, has_sites, rng).correction()
    return Estimate(found.log_mass + correction.value, math.hypot(error, correction.error))


def _weighed(atlas: Atlas, draws: Vector, rng: np.random.Generator) -> tuple[Weighted, bool]:
    """Under expectation propagation, and True; or by heights that only annealing normalises."""
    marginal = atlas.marginal

    def by_laplace(points: Vector) -> Vector:
        atlas.landscape.centre_on(draws[0])
        return np.array([own.total for own in atlas.landscape.heights(points)])

    has_sites = bool(marginal.groups or not marginal.space.layout.data.general.value)
    if not draws.shape[1]:
        if has_sites and np.isfinite(heights := heights_at(atlas, draws)).all():
            return Weighted(draws, heights, np.zeros(1)), True
        if marginal.is_exact:
            raise Unreliable("the precision of its Gaussian unknowns is singular to rounding")
        return Weighted(draws, np.zeros(1), np.zeros(1)), False
    guide = Mixture(np.ones(1), draws.mean(axis=0)[None], np.diag(draws.var(axis=0))[None])
    fit = best_mixture(draws, np.ones(len(draws)), len(draws) / 4, guide, rng)
    outline = Outline(fit, Mixture(fit.shares, fit.centres, 4 * fit.scales))
    wanted = _WORTH_IF_LARGE if atlas.is_large else _WORTH
    if marginal.is_exact:
        return weigh_by_ep(atlas, outline, wanted, rng), True
    if has_sites:
        with suppress(Unreliable):
            return weigh_by_ep(atlas, outline, wanted, rng), True
    return weigh(by_laplace, outline, wanted, rng), False


class _Annealer:
    def __init__(
        self, atlas: Atlas, found: Weighted, has_sites: bool, rng: np.random.Generator
    ) -> None:
        self._atlas, self._found, self._has_sites = atlas, found, has_sites
        self._chains, self._choose = Chains(atlas.marginal, rng), partial(found.chosen, rng=rng)

    def correction(self) -> Estimate:
        """The log of the true mass over that of the weighted points."""
        chains, layout = self._chains, self._atlas.marginal.space.layout
        rows = self._choose(chains.n_thetas)
        if self._has_sites:
            for at in self._atlas.evaluate(self._found.points[rows], with_gradient=False):
                require_one_peak(self._atlas.marginal, at)
        self._start(rows)
        chains.settle(8)
        size = layout.prior.length + _ENTRIES_FOR_A_ROW * layout.offset.length
        count = _FEWEST_TEMPERATURES
        most = max(int(_MOST_WORK / size / chains.steps.count), count)
        while count < most:
            excess = np.nan_to_num(self._works(_N_PILOTS, count).var() / _WANTED_VARIANCE, nan=9)
            if excess < 1.5:
                break
            count = min(math.ceil(count * min(excess, 8)), most, _MOST_TEMPERATURES)
            if excess < 8 or count == _MOST_TEMPERATURES:
                break
        works = self._works(_N_CHAINS, count)
        for _ in range(_MOST_ROUNDS - 1 if count < most else 0):
            if _log_mean(works).error > _WANTED_ERROR:
                works = np.vstack([works, self._works(_N_CHAINS, count)])
        return _log_mean(works)

    def _works(self, n_chains: int, n_temperatures: int) -> Vector:
        """The log-weights, with the axes (θ, chain)."""
        chains, works = self._chains, []
        n, betas = chains.n_thetas, np.linspace(0, 1, n_temperatures + 1) ** 2
        for rows in self._choose(n_chains // chains.width * n).reshape(-1, n):
            self._start(rows)
            total = self._atlas.marginal.log_constant() - self._found.heights[rows]
            for beta, step in zip(betas[1:], np.diff(betas), strict=True):
                total = total + step * chains.misfits()
                chains.move(chains.steps, beta)
            works.append(np.fmax(total, -np.inf).reshape(n, -1))
        return np.vstack(works)

    def _start(self, rows: np.ndarray) -> None:
        atlas, marginal, points = self._atlas, self._atlas.marginal, self._found.points[rows]
        if self._has_sites:
            sites = [own.sites for own in atlas.evaluate(points, with_gradient=False)]
        else:
            sites = list(map(atlas.laplace_sites, points))
        if not self._chains.condition(list(marginal.pools(points)), sites):
            raise Unreliable("the Gaussian approximation of its field could not be factored")
        self._chains.refresh()


def _log_mean(works: Vector) -> Estimate:
    """Of their exponentials. If a few would outweigh the rest, the works are taken as normal."""
    variance, n = works.var(ddof=1), len(works)
    if np.isfinite(variance) and variance > 4:
        error = works.mean(axis=1).var(ddof=1) / n + variance**2 / 2 / (works.size - 1)
        return Estimate(works.mean() + variance / 2, math.sqrt(error))
    value = np.logaddexp.reduce(works, axis=None) - math.log(works.size)
    return Estimate(value, np.exp(works - value).mean(axis=1).std(ddof=1) / math.sqrt(n))
