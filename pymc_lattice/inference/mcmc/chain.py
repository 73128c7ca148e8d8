"""What a move is given: a chain's point, its frozen settings, and the tools that it works with."""

import math
from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from pymc_lattice.inference.ep.marginal import Marginal, Pools
from pymc_lattice.inference.gaussian.likelihood import Sites
from pymc_lattice.inference.gaussian.state import State
from pymc_lattice.inference.mcmc.sites import LinearisedSites, MatchedSites, Secants
from pymc_lattice.lanes.lockstep import together
from pymc_lattice.linalg.jit import Vector

_NONE = np.zeros(0)


class Point(NamedTuple):
    """All of a chain's state but z, which its lane holds."""

    theta: Vector
    pool: Vector
    sites: Sites
    #: The share of each of the sites' anchors in the step of z.
    nearness: Vector
    #: For each of the forks, whether its predictor is above the valley.
    sides: np.ndarray
    state: State


class Target:
    """A group's functions of θ. Its chains, each with an index, call them together."""

    def __init__(self, pools: Pools, secants: Secants, marginal: Marginal | None) -> None:
        self._pools, self.secants, self._marginal = pools, secants, marginal

    async def point(
        self, index: int, theta: Vector, sides: np.ndarray, settings: "Settings"
    ) -> Point:
        """One that has no state yet. It has no sites either, if the prior rules it out."""
        pool, sites, nearness = await together(self._pools_of, index, theta), _NONE, _NONE
        if settings.sites and math.isfinite(pool[0]):
            values, nearness = settings.sites.anchors.at(theta)
            sites = settings.sites.of(values, pool, sides, self.secants)
        return Point(theta, pool, sites, nearness, sides, State(math.nan, None))

    async def slope(self, index: int, theta: Vector, settings: "Settings") -> Vector:
        """The gradient of the approximate marginal of θ, with the sites held still."""
        sides = np.zeros(len(settings.sites.forks.rows) if settings.sites else 0, bool)
        point = await self.point(index, theta, sides, settings)
        if not math.isfinite(point.pool[0]):
            return np.full(len(theta), np.nan)
        return await together(self._slopes_at, index, point)

    def _pools_of(self, requests: Mapping[int, tuple[Vector]]) -> Vector:
        return self._pools(np.array([theta for (theta,) in requests.values()]))

    def _slopes_at(self, requests: Mapping[int, tuple[Point]]) -> Vector:
        assert self._marginal
        thetas, pools, sites, *_ = zip(*(point for (point,) in requests.values()), strict=True)
        return self._marginal.slopes(np.array(thetas), pools, sites)


class Proposed(NamedTuple):
    """A new θ, and the log of the Hastings correction."""

    theta: Vector
    correction: float
    #: Whether its acceptance says anything about the size of the step.
    is_telling: bool = True
    #: Any pairs of a θ and its gradient along the way.
    path: tuple[tuple[Vector, Vector], ...] = ()


class Proposal(Protocol):
    """One for θ, whose `step` is an angle."""

    @property
    def wanted_acceptance(self) -> float:
        """The rate that the step is tuned to, unless it reaches the largest first."""

    @property
    def largest_step(self) -> float:
        """Tuning starts from it."""

    async def propose(
        self,
        target: Target,
        index: int,
        theta: Vector,
        settings: "Settings",
        rng: np.random.Generator,
    ) -> Proposed:
        """From a chain's θ."""


class Settings(NamedTuple):
    """All that adaptation may change. There are no sites for Normal data."""

    sites: MatchedSites | LinearisedSites | None
    #: The log of the Hamiltonian step of z, at each of the sites' anchors.
    log_steps: Vector
    proposal: Proposal
    step: float
    n_sweeps: int = 1


def log_uniform(rng: np.random.Generator) -> float:
    """A move is accepted if the log of its ratio is above this."""
    return math.log1p(-rng.random())


def acceptance_of(log_ratio: float) -> float:
    """The probability that a move is accepted."""
    return math.exp(min(log_ratio, 0)) if math.isfinite(log_ratio) else 0.0
