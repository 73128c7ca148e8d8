"""The block sampler for one model: what all of its chains share."""

import math
import time
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pymc as pm

from pymc_lattice.likelihoods.table import is_gaussian
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.reading.errors import NotUnderstood
from pymc_lattice.reading.functions import ModelFunctions
from pymc_lattice.reading.graph import ModelGraph
from pymc_lattice.reading.latent_model import LatentModel, read_model
from pymc_lattice.sampling.block.layout import lay_out
from pymc_lattice.sampling.block.mover import Mover
from pymc_lattice.sampling.block.sparse_movers import ExactMover, HamiltonianMover
from pymc_lattice.sampling.block.spectral_mover import SpectralMover

DEFAULT_TUNE = 300
DEFAULT_TARGET_ACCEPT = 0.8

_SMALLEST_PIVOT = 1e-12


class BlockSampler:
    """Reads and compiles a model, or raises `NotUnderstood`."""

    def __init__(
        self, model: pm.Model, point: Mapping[str, np.ndarray], target_accept: float
    ) -> None:
        if not 0 < target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, but is {target_accept}.")
        try:
            self.latent = read_model(ModelGraph(model, point))
            self.new_mover = mover_factory(self.latent, target_accept)
            start, theta = time.perf_counter(), self.latent.theta(point)
            self.functions = ModelFunctions(self.latent)
            self.pool = self.functions.pool(self.latent.log_prior())
        except RecursionError:
            raise NotUnderstood("its graph is too deep") from None
        pool = self.pool(theta)
        self.compile_seconds = time.perf_counter() - start
        check_proper(self.new_mover(), pool)


def mover_factory(latent: LatentModel, target_accept: float) -> Callable[[], Mover]:
    """Makes the fastest kind of mover that the model allows, one for each chain."""
    if (spectral := SpectralMover.if_possible(latent)) is not None:
        return lambda: spectral
    if is_gaussian(latent.observations.family).all():
        return partial(ExactMover, lay_out(latent), latent.n_unknowns)
    return partial(HamiltonianMover, lay_out(latent), latent.n_unknowns, target_accept)


def check_proper(mover: Mover, pool: Vector) -> None:
    """Refuse a model whose unknowns have a direction that neither prior nor data hold."""
    if not np.isfinite(pool).all():
        raise NotUnderstood("its log-density is not finite at the initial point")
    with np.errstate(all="ignore"):
        mover.approach_mode(pool)
        state = mover.at(pool)
    if not math.isfinite(state.logp) or (
        isinstance(mover, ExactMover) and mover.smallest_pivot(state) < _SMALLEST_PIVOT
    ):
        raise NotUnderstood(
            "its posterior is improper, or nearly so: look for a flat intercept beside an "
            "unconstrained field, or an unconstrained piece of the map without data or cases"
        )
