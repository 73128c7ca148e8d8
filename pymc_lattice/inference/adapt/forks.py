"""Finds the rows whose predictor has two peaks with some mass, and which of them cross together."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.ep.groups import Approximation
from pymc_lattice.inference.ep.peaks import Peaks, second_peaks
from pymc_lattice.inference.explore.atlas import Atlas
from pymc_lattice.inference.laplace.base import Mode
from pymc_lattice.inference.mcmc.sites import Forks, Secants
from pymc_lattice.linalg.jit import Vector

_LEAST_HIDDEN_VARIANCE, _LEAST_DEPTH, _MOST_CLIMBS = 0.05, 1.0, 8


class Linearisation(NamedTuple):
    """At one θ: a mode, and the predictors' means and standard deviations around it."""

    pool: Vector
    mode: Mode
    centre: Vector
    spread: Vector


def find_forks(atlas: Atlas, secants: Secants, scanned: Sequence[Linearisation]) -> Forks:
    """Those at any of these θ. Each is described at the first that has it."""
    found = dict[int, tuple]()
    for at in scanned:
        found = dict(_forks_at(atlas, secants, at)) | found
    if not found:
        return Forks()
    rows, columns = np.array(list(found)), map(np.transpose, zip(*found.values(), strict=True))
    forks, flips = Forks(rows, *columns), np.eye(len(rows), dtype=bool)
    sides = forks.sides(scanned[0].centre)
    for k, other in enumerate(1 - sides):
        peak = rows[k], forks.centres[other, k], forks.spreads[other, k]
        flips[k] |= forks.sides(_moved(atlas, secants, scanned[0], *peak).eta) != sides
    return forks._replace(flips=flips)


def _forks_at(atlas: Atlas, secants: Secants, at: Linearisation) -> Iterator[tuple[int, tuple]]:
    if not (groups := atlas.marginal.groups):
        return
    q = atlas.marginal.under(at.pool, secants(at.pool, at.centre, at.spread))
    for peaks in second_peaks(groups, q):
        odds = _joint_odds(atlas, secants, at, q, peaks)
        hidden = odds * peaks.places**2 / q.covariances[peaks.rows]
        for k in np.flatnonzero((hidden > _LEAST_HIDDEN_VARIANCE) & (peaks.depths > _LEAST_DEPTH)):
            row, order = peaks.rows[k], 1 if peaks.places[k] > 0 else -1
            centres = at.centre[row], q.mean[row] + peaks.places[k]
            spreads, share = (at.spread[row], peaks.widths[k]), min(odds[k], 1) / (1 + odds[k])
            yield row, (q.mean[row] + peaks.valleys[k], centres[::order], spreads[::order], share)


def _joint_odds(
    atlas: Atlas, secants: Secants, at: Linearisation, q: Approximation, peaks: Peaks
) -> Vector:
    """A peak that is slight for one row may have mass once others follow, as two outliers do."""
    odds, is_slight = peaks.odds.copy(), peaks.hidden_variances < _LEAST_HIDDEN_VARIANCE
    slight = np.flatnonzero(is_slight & (peaks.odds > 0) & (peaks.depths > _LEAST_DEPTH))
    for k in slight[np.argsort(-odds[slight])][:_MOST_CLIMBS]:
        row, place = peaks.rows[k], peaks.places[k]
        start = _moved(atlas, secants, at, row, q.mean[row] + place, peaks.widths[k])
        mode = atlas.laplace.mode_at(at.pool, start)
        if mode and (mode.eta[row] - q.mean[row] - peaks.valleys[k]) * place > 0:
            odds[k] = max(odds[k], np.exp(min(mode.logp - at.mode.logp, 100)))
    return odds


def _moved(
    atlas: Atlas, secants: Secants, at: Linearisation, row: int, place: float, width: float
) -> Mode:
    """The mean of the unknowns, once this row's site is that of another peak."""
    centre, spread = at.centre.copy(), at.spread.copy()
    centre[row], spread[row] = place, width
    eta = atlas.marginal.under(at.pool, sites := secants(at.pool, centre, spread)).mean
    return Mode(-np.inf, atlas.marginal.space.trial.x[:, 0].copy(), eta, sites)
