"""Chooses the fastest kind of mover that a model allows, and how many share the vector unit."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import numpy as np

from pymc_lattice.inference.gaussian.layout import coefficient_places, lay_out
from pymc_lattice.inference.gaussian.workspace import Workspace, as_frame
from pymc_lattice.lanes.factor import has_lanes
from pymc_lattice.likelihoods.table import is_gaussian
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.errors import NotUnderstood
from pymc_lattice.model_reader.general import compile_general
from pymc_lattice.model_reader.graph import ModelGraph
from pymc_lattice.model_reader.latent_model import LatentModel
from pymc_lattice.model_reader.propriety import require_proper
from pymc_lattice.sampling.block.general_mover import GeneralMover
from pymc_lattice.sampling.block.mover import Mover
from pymc_lattice.sampling.block.secants import Probes
from pymc_lattice.sampling.block.sparse_movers import ExactMover
from pymc_lattice.sampling.block.spectral_mover import SpectralMover
from pymc_lattice.sampling.block.tuned_mover import TunedMover

_MOST_LANES = 4
# With fewer entries in L, handing work to a spare thread would cost more than the work.
_FEWEST_ENTRIES_FOR_THREADS = 10_000


class Movers:
    """Makes one mover for each chain, and divides the chains into groups that run in lockstep.

    The draws do not depend on that division.
    """

    def __init__(
        self,
        latent: LatentModel,
        target_accept: float,
        chains: int,
        cores: int,
        *,
        fewest_for_transform: float = 0,
    ) -> None:
        require_proper(latent)
        self._target_accept, self._width, self.wants_spare = target_accept, 1, False
        self.n_groups = chains
        wants_factor = latent.cut or latent.n_unknowns < fewest_for_transform
        self._spectral = None if wants_factor else SpectralMover.if_possible(latent)
        if self._spectral:
            return
        self._general = None
        if latent.cut:
            groups = latent.cut.couplings.groups
            probes = Probes(latent.predictor, len(latent.observations.y), groups)
            pooled = np.c_[probes.pools.members, probes.pools.rows]
            layout = lay_out(latent, probes.couplings, pooled)  # which may refuse, so it goes first
            data = layout.data._replace(general=compile_general(latent.graph, latent.cut))
            at_start = ModelGraph(latent.graph.model, latent.graph.initial_point, distance=0)
            self._general = probes, latent.deviations(at_start)[coefficient_places(latent)]
            self._layout = layout._replace(data=data)
        else:
            self._layout = lay_out(latent, *np.zeros((2, 0, 2), int))
        self._frame = as_frame(self._layout)
        self._is_exact = not latent.cut and bool(is_gaussian(self._layout.data.family).all())
        self._divide(chains, cores)

    def _divide(self, chains: int, cores: int) -> None:
        is_tiny = self._layout.prior.length < _FEWEST_ENTRIES_FOR_THREADS
        self.wants_spare = not (is_tiny or self._is_exact)
        if not has_lanes(self._layout.plan):
            return
        # A further lane costs little, so two cores do more for one group than for two. F has no
        # lanes, though.
        threads = cores // 2 if self.wants_spare and not self._general else cores
        self.n_groups = max(math.ceil(chains / _MOST_LANES), min(chains, threads))
        # Each further width would be compiled anew.
        self._width = _MOST_LANES if chains > 2 * self.n_groups else 2

    def new(
        self, rngs: Sequence[np.random.Generator], spare: Executor | None = None
    ) -> list[Mover]:
        """A group's movers, one for each generator. They may give work to a `spare` thread."""
        if self._spectral:
            return [self._spectral] * len(rngs)
        accept = self._target_accept
        space = Workspace(self._layout, self._frame, self._width, rngs, spare)
        if self._general:
            return [GeneralMover(space, k, accept, *self._general, x) for k, x in enumerate(rngs)]
        if self._is_exact:
            return [ExactMover(space, lane) for lane in range(len(rngs))]
        return [TunedMover(space, lane, accept) for lane in range(len(rngs))]


def check_start(mover: Mover, pool: Callable[[Vector], Vector], theta: Vector) -> None:
    """Refuse a model whose density cannot be computed at the initial point or in line with it."""
    if not np.isfinite(pool(theta)).all():
        raise NotUnderstood("its log-density is not finite at the initial point")
    steps = (t * axis for t in (8, -8, 40, -40) for axis in np.eye(len(theta)))
    with np.errstate(all="ignore"):
        if not any(
            math.isfinite(mover.marginal(pool(theta + s)).logp) for s in [0 * theta, *steps]
        ):
            raise NotUnderstood(
                "its likelihood cannot be computed near the initial point"
                if isinstance(mover, GeneralMover)
                else "the precision of its Gaussian unknowns is singular to rounding"
            )
