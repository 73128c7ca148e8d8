"""The Gaussian unknowns given θ: the quickest algebra that a model allows, and who shares it."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import numpy as np

from pymc_lattice.inference.explore.atlas import MOST_LANES
from pymc_lattice.inference.gaussian.lane import Lane
from pymc_lattice.inference.gaussian.layout import coefficient_places, lay_out
from pymc_lattice.inference.gaussian.likelihood import Sites
from pymc_lattice.inference.gaussian.workspace import Workspace, as_frame
from pymc_lattice.inference.laplace.base import ExactLaplace, Laplace
from pymc_lattice.inference.laplace.general import GeneralLaplace
from pymc_lattice.inference.laplace.secants import Probes
from pymc_lattice.inference.laplace.tuned import TunedLaplace
from pymc_lattice.inference.spectral.field import SpectralField
from pymc_lattice.lanes.factor import has_lanes
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.errors import NotUnderstood
from pymc_lattice.model_reader.general import compile_general
from pymc_lattice.model_reader.graph import ModelGraph
from pymc_lattice.model_reader.latent_model import LatentModel
from pymc_lattice.model_reader.propriety import require_proper

# With fewer entries in L, handing work to a spare thread would cost more than the work.
_FEWEST_ENTRIES_FOR_THREADS = 10_000


class Conditionals:
    """Divides the chains into groups that run in lockstep. The draws do not depend on that.

    Unless it `may_transform`, a full grid with Normal data gets a sparse factor like any other.
    """

    def __init__(
        self, latent: LatentModel, chains: int = 1, cores: int = 1, *, may_transform: bool = True
    ) -> None:
        require_proper(latent)
        self._latent, self._width, self.wants_spare, self.n_groups = latent, 1, False, chains
        may_transform &= not latent.cut
        self.spectral = SpectralField.if_possible(latent) if may_transform else None
        if self.spectral:
            return
        groups = latent.cut.couplings.groups if latent.cut else np.zeros(0, int)
        self._probes = probes = Probes(latent.predictor, len(latent.observations.y), groups)
        self.layout = lay_out(
            latent, probes.couplings, np.c_[probes.pools.members, probes.pools.rows]
        )
        if latent.cut:  # after the layout, which may refuse
            data = self.layout.data._replace(general=compile_general(latent.graph, latent.cut))
            self.layout = self.layout._replace(data=data)
            at_start = ModelGraph(latent.graph.model, latent.graph.initial_point, distance=0)
            self._first_coefficients = latent.deviations(at_start)[coefficient_places(latent)]
        self._frame = as_frame(self.layout)
        is_tiny = self.layout.prior.length < _FEWEST_ENTRIES_FOR_THREADS
        self.wants_spare = not (is_tiny or self.layout.is_exact)
        if has_lanes(self.layout.plan):
            # A further lane costs little, so two cores do more for one group than for two. F has
            # no lanes, though, and a tiny group would only wait for the GIL.
            threads = 1 if is_tiny else cores // 2 if self.wants_spare and not latent.cut else cores
            self.n_groups = max(math.ceil(chains / MOST_LANES), min(chains, threads))
            # Each further width would be compiled anew.
            self._width = MOST_LANES if chains > 2 * self.n_groups else 2

    def lanes(
        self, rngs: Sequence[np.random.Generator], spare: Executor | None = None
    ) -> Sequence[Lane | SpectralField]:
        """One for each chain of a group. They may give work to a `spare` thread."""
        if self.spectral:
            return [self.spectral] * len(rngs)
        space = Workspace(self.layout, self._frame, self._width, rngs, spare)
        return [Lane(space, index) for index in range(len(rngs))]

    def workspace(self) -> Workspace:
        """A new one, for work that draws nothing."""
        return Workspace(self.layout, self._frame, self._width, [np.random.default_rng(0)], None)

    def laplace(self, space: Workspace | None = None) -> Laplace:
        """In this workspace, or in a new one."""
        if self.spectral:
            return self.spectral
        space = space or self.workspace()
        if self._latent.cut:
            return GeneralLaplace(space, self._probes, self._first_coefficients)
        return ExactLaplace(space) if self.layout.is_exact else TunedLaplace(space)

    def secants(self, pool: Vector, centre: Vector, spread: Vector) -> Sites:
        """As `Probes.sites`."""
        return self._probes.sites(self.layout, pool, centre, spread)

    def check_start(self, pool: Callable[[Vector], Vector], theta: Vector) -> None:
        """Refuse a model whose density cannot be computed at θ, or in line with it."""
        if not np.isfinite(pool(theta)).all():
            raise NotUnderstood("its log-density is not finite at the initial point")
        steps = (t * axis for t in (8, -8, 40, -40) for axis in np.eye(len(theta)))
        laplace = self.laplace()
        with np.errstate(all="ignore"):
            states = (laplace.marginals([pool(theta + s)], -np.inf) for s in [0 * theta, *steps])
            if not any(math.isfinite(state.logp) for (state,) in states):
                raise NotUnderstood(
                    "its likelihood cannot be computed near the initial point"
                    if self._latent.cut
                    else "the precision of its Gaussian unknowns is singular to rounding"
                )
