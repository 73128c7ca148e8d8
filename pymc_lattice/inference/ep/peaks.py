"""Looks across each cavity for a second peak, which nodes about the mean would miss."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.ep.groups import Approximation, Batch, Groups
from pymc_lattice.inference.ep.marginal import Evidence, Marginal
from pymc_lattice.inference.errors import Unreliable
from pymc_lattice.linalg.jit import Vector

_GRID = np.linspace(-12, 12, 121)  # in the cavity's standard deviations
_APART = 3.0  # in the approximation's
_N_HALVINGS = 14
# As a share of the variance that the approximation has.
_MOST_HIDDEN_VARIANCE = 0.3


class Peaks(NamedTuple):
    """The highest further peak of some rows' predictors. Places are measured from their means."""

    rows: np.ndarray
    #: What it would add to the variance, as a share. This is zero if there is no such peak.
    hidden_variances: Vector
    #: Its mass, over that of the approximation.
    odds: Vector
    places: Vector
    widths: Vector
    #: The lowest place on the way to it, and how far that lies below the lower peak.
    valleys: Vector
    depths: Vector


def require_one_peak(marginal: Marginal, at: Evidence) -> None:
    """Raise `Unreliable` if some predictor has a second peak that would add much variance."""
    if not (groups := marginal.groups):  # the tuned families are log-concave
        return
    marginal(at.theta[None], [at.sites], np.inf, with_gradient=False)
    for peaks in second_peaks(groups, marginal.approximation(0)):
        if (peaks.hidden_variances > _MOST_HIDDEN_VARIANCE).any():
            raise Unreliable("the posterior of some predictor has more than one peak")


def second_peaks(groups: Groups, q: Approximation) -> Iterator[Peaks]:
    """Along each member of the groups in turn, with the others at their means."""
    for batch in groups.batches:
        for member in range(batch.members.shape[1]):
            yield from _scan(groups, batch, member, q)


def _scan(groups: Groups, batch: Batch, member: int, q: Approximation) -> Iterator[Peaks]:
    m, V, slopes, W = batch.gaussians(q)
    precision, slope = np.linalg.inv(V)[:, member, member], slopes[:, member]
    cavity = np.maximum(precision - W[:, member, member], 1e-8 * precision)
    axis, spacing = np.eye(m.shape[1])[member], (_GRID[1] - _GRID[0]) / np.sqrt(cavity)

    def heights(steps: Vector) -> Vector:
        rises = list(groups.rises(q, batch, steps[..., None] * axis))
        return np.array(rises) - steps * (slope + cavity * steps / 2)

    steps = _GRID[:, None] / np.sqrt(cavity) - slope / cavity
    seen, own = heights(steps), np.arange(len(m))
    is_apart = abs(steps) > np.maximum(_APART / np.sqrt(precision), spacing)
    is_peak = is_apart[1:-1] & (seen[1:-1] > seen[:-2]) & (seen[1:-1] >= seen[2:])
    if not is_peak.any():
        return
    best = 1 + np.where(is_peak, seen[1:-1], -np.inf).argmax(axis=0)
    place, top = steps[best, own], seen[best, own]
    between = np.where((steps * place > 0) & (abs(steps) < abs(place)), seen, np.inf)
    valley, width = steps[between.argmin(axis=0), own], np.full(len(m), np.nan)
    is_beyond = is_apart & ((steps - valley) * place > 0)
    mass = spacing * np.exp(np.where(is_beyond, seen, -np.inf)).sum(axis=0)
    # The peak may be far narrower than the spacing.
    for _ in range(_N_HALVINGS):
        spacing = spacing / 2
        places = np.array([place, place - spacing, place + spacing])
        around = np.vstack([top, heights(places[1:])])
        mass = np.maximum(mass, spacing * np.exp(around).sum(axis=0))
        fall = 2 * top - around[1:].sum(axis=0)
        is_resolved = np.isnan(width) & (around.argmax(axis=0) == 0) & (fall > 0) & (fall < 2)
        width[is_resolved] = spacing[is_resolved] / np.sqrt(fall[is_resolved])
        place, top = places[around.argmax(axis=0), own], around.max(axis=0)
    odds = np.where(is_peak.any(axis=0), mass * np.sqrt(precision / (2 * np.pi)), 0)
    hidden, depth = odds * precision * place**2, np.minimum(top, 0) - between.min(axis=0)
    yield Peaks(
        batch.members[:, member], hidden, odds, place, np.fmax(width, spacing), valley, depth
    )
