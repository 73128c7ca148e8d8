"""One sweep: z moves with θ fixed, and then θ with z fixed (Knorr-Held and Rue, 2002).

With z fixed the unknowns follow the sites' Gaussian, as in the partly non-centred samplers of
Christensen, Roberts and Sköld (2006). So a change of one site also takes its predictor to another
peak: that is a mode jump (Tjelmeland and Hegstad, 2001). All is accepted on the true posterior.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.gaussian.lane import Lane
from pymc_lattice.inference.gaussian.state import UNFACTORED, is_accepted
from pymc_lattice.inference.mcmc.chain import (
    Point,
    Proposed,
    Settings,
    Target,
    acceptance_of,
    log_uniform,
)
from pymc_lattice.inference.mcmc.field import FieldInfo, move_field
from pymc_lattice.inference.mcmc.sites import Forks, MatchedSites
from pymc_lattice.inference.spectral.field import SpectralField

_MOST_JUMPS = 4


class Info(NamedTuple):
    """How a sweep went."""

    field: FieldInfo
    proposed: Proposed | None
    acceptance: float


async def sweep(
    target: Target,
    index: int,
    lane: Lane | SpectralField,
    point: Point,
    settings: Settings,
    count: int,
    rng: np.random.Generator,
) -> tuple[Point, Info]:
    """The sweep with this `count`, of the chain with this `index` in its group."""
    field, proposed, acceptance = FieldInfo(), None, 1.0
    for k in rng.permutation(len(point.sides))[:_MOST_JUMPS] if len(point.sides) else ():
        assert isinstance(lane, Lane) and settings.sites
        if (choice := rng.random()) < 0.8:  # or two equal peaks would take strict turns
            alone = np.arange(len(point.sides)) == k
            sides = point.sides ^ (alone if choice < 0.4 else settings.sites.forks.flips[k])
            other = await target.point(index, point.theta, sides, settings)
            keep_to(lane, settings.sites.forks, sides)
            point = (await _offer(target, lane, settings, point, other, 0.0, rng))[0]
            keep_to(lane, settings.sites.forks, point.sides)
    if len(point.theta):  # This does not depend on z, so it can be factored beside the move.
        proposed = await settings.proposal.propose(target, index, point.theta, settings, rng)
        other = await target.point(index, proposed.theta, point.sides, settings)
    if settings.sites:
        assert isinstance(lane, Lane)
        if proposed and len(other.sites):
            lane.expect(other.pool, other.sites)
        step = math.exp(point.nearness @ settings.log_steps)
        point, field = await move_field(lane, point, step, count, rng)
    if proposed:
        point, acceptance = await _offer(
            target, lane, settings, point, other, proposed.correction, rng
        )
    return point, Info(field, proposed, acceptance)


def keep_to(lane: Lane, forks: Forks, sides: np.ndarray) -> None:
    """Let the lane keep only states on these sides, for which its sites were chosen."""
    if len(sides):
        lane.fence(lambda eta: bool((forks.sides(eta) == sides).all()))


async def _offer(
    target: Target,
    lane: Lane | SpectralField,
    settings: Settings,
    point: Point,
    other: Point,
    correction: float,
    rng: np.random.Generator,
) -> tuple[Point, float]:
    """Metropolis and Hastings' test, with z fixed. Gives the point, and the chance of the other."""
    floor = point.state.logp - correction + log_uniform(rng)
    if not math.isfinite(other.pool[0] + correction):
        return point, 0.0
    state = await lane.offer(other.pool, other.sites, floor)
    if state is UNFACTORED and isinstance(settings.sites, MatchedSites):
        state = await lane.offer(
            other.pool, settings.sites.concave(other.pool, target.secants), floor
        )
    acceptance = acceptance_of(state.logp - point.state.logp + correction)
    return other._replace(state=state) if is_accepted(state.logp, floor) else point, acceptance
