"""Fits the sites at a few θ, before any chain starts: once for each mode of the unknowns."""

import math
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.adapt.forks import Linearisation, find_forks
from pymc_lattice.inference.ep.groups import Approximation
from pymc_lattice.inference.errors import NO_VALID_START
from pymc_lattice.inference.explore.atlas import Atlas
from pymc_lattice.inference.laplace.base import Mode
from pymc_lattice.inference.laplace.general import narrow_spread
from pymc_lattice.inference.laplace.secants import put_intercepts
from pymc_lattice.inference.mcmc.chart import Chart
from pymc_lattice.inference.mcmc.sites import (
    ROOT,
    Anchors,
    Forks,
    LinearisedSites,
    MatchedSites,
    Secants,
)
from pymc_lattice.linalg.jit import Vector

# Of the moments' squared errors. The sites that a run gives are one sweep better than that.
_TOLERANCE = 0.5
_BALLAST, _LEAST_SHARE_OF_WEIGHT = 0.05, 0.2
_MOST_LINEARISATIONS = 12
#: In standard deviations, beyond which a mode is a separate one.
APART = 6.0
_MOST_MODES, _ANCHORS_TO_SCAN = 4, 4


class Basin(NamedTuple):
    """The sites around one mode of the unknowns, and that mode at the first anchor."""

    sites: MatchedSites | LinearisedSites
    mode: Mode


class Anchoring:
    """The `points` are from the posterior of θ. The first of the `thetas` is a typical one."""

    def __init__(
        self, atlas: Atlas, secants: Secants, chart: Chart, points: Vector, thetas: Vector
    ) -> None:
        self._atlas, self._marginal, self._secants = atlas, atlas.marginal, secants
        self._chart, self._points, self._thetas = chart, points, thetas
        self._pools = atlas.marginal.pools(thetas)
        self._n = atlas.marginal.space.layout.offset.length

    def basins(self, *, may_match: bool) -> list[Basin]:
        """Modes that differ only in the forks are one, since a chain can jump between those."""
        first = next(filter(None, map(self._atlas.laplace.modes_at, self._pools)), None)
        if not first:
            raise ValueError(NO_VALID_START)
        basins = list[Basin]()
        while first and len(basins) < _MOST_MODES:
            mode = first.pop(0)
            forks, spread = self._scan(mode)
            gaps = (abs(own.eta - mode.eta) / spread for own in first)
            first = [own for own, gap in zip(first, gaps, strict=True) if gap.max() > APART]
            is_plain = not (basins or first or len(forks.rows))
            sites = self._matched() if is_plain and may_match else None
            basins.append(Basin(sites or LinearisedSites(self._linearised(mode), forks), mode))
        return basins

    def _matched(self) -> MatchedSites | None:
        """None unless expectation propagation settles at nearly all anchors."""
        atlas, n, found = self._atlas, self._n, dict[int, tuple[Vector, Approximation]]()
        for k, theta in enumerate(self._thetas):
            (own,) = atlas.evaluate(theta[None], _TOLERANCE, with_gradient=False)
            if own.is_converged:
                found[k] = own.sites, self._marginal.approximation(0)
            elif not k or k - len(found) > len(self._thetas) / 5:
                return None
        sites, moments = zip(*found.values(), strict=True)
        couplings, typical = self._marginal.space.layout.couplings, moments[0]
        slopes = [put_intercepts(couplings, own.copy(), -typical.mean) for own in sites]
        slope, w, coupled = np.hsplit(np.array(slopes), [n, 2 * n])
        variance = np.max([q.covariances[:n] for q in moments], axis=0)
        variance, least = np.maximum(variance, 1e-12 * (variance.mean() or 1)), w.min(axis=0)
        total = w + (ballast := np.maximum(_BALLAST / variance, -2 * least))
        coupled /= np.sqrt(total[:, couplings].prod(axis=2))
        values = np.hstack([slope / total, total ** (1 / ROOT), coupled])
        anchors = self._anchors(list(found), values)
        least = np.minimum(least, _LEAST_SHARE_OF_WEIGHT * least)
        spread = np.sqrt(abs(typical.covariances[:n]))
        return MatchedSites(anchors, couplings, typical.mean, spread, ballast, least)

    def _linearised(self, mode: Mode) -> Anchors:
        found = self._linearisations(mode, len(self._thetas))
        if not found:
            raise ValueError(NO_VALID_START)
        values = [np.r_[own.centre, np.log(own.spread)] for own in found.values()]
        return self._anchors(list(found), np.array(values))

    def _anchors(self, kept: list[int], values: Vector) -> Anchors:
        return Anchors(self._chart, self._points, self._thetas[kept], values)

    def _scan(self, mode: Mode) -> tuple[Forks, Vector]:
        """The forks around a mode, and the predictors' widest spreads. A fork's is infinite."""
        count = _ANCHORS_TO_SCAN if self._marginal.space.layout.data.general.value else 0
        scanned = list(self._linearisations(mode, count).values())
        forks = find_forks(self._atlas, self._secants, scanned)
        widest = np.max([narrow_spread(mode), *(own.spread for own in scanned)], axis=0)
        widest[forks.rows] = np.inf
        return forks, widest

    def _linearisations(self, mode: Mode, count: int) -> dict[int, Linearisation]:
        """At those of the first anchors at which this mode can be followed."""
        modes = ((pool, self._atlas.laplace.mode_at(pool, mode)) for pool in self._pools[:count])
        return {
            k: Linearisation(pool, own, *self._linearise(pool, own))
            for k, (pool, own) in enumerate(modes)
            if own
        }

    def _linearise(self, pool: Vector, mode: Mode) -> tuple[Vector, Vector]:
        """Centres and spreads whose secants give them back as the predictors' means and sds."""
        least = narrow_spread(mode)
        centre = self._marginal.under(pool, mode.sites).mean
        centre, sd = np.where(np.isfinite(centre), centre, mode.eta), self._sds()
        # Laplace's full spread can reach over a cliff, as for a group without cases.
        spread, best = np.fmax(sd / 2, least), (math.inf, mode.eta, least)
        for _ in range(_MOST_LINEARISATIONS):
            mean = self._marginal.under(pool, self._secants(pool, centre, spread)).mean
            sd = np.fmax(self._sds(), least)
            shifts, ratios = (mean - centre) / np.maximum(sd, spread), np.log(sd / spread)
            if not math.isfinite(misfit := shifts @ shifts + ratios @ ratios):
                break
            best = min(best, (misfit, centre, spread), key=lambda own: own[0])
            if misfit < 0.1 * _TOLERANCE:
                break
            centre = centre + (mean - centre) * min(1, 0.7 / abs(shifts).max())
            spread = spread * np.exp(0.8 * ratios.clip(-0.7, 0.7))
        return best[1:]

    def _sds(self) -> Vector:
        return np.sqrt(self._marginal.approximation(0).covariances[: self._n])
