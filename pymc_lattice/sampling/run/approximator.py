"""A model, read for expectation propagation."""

import math

import numpy as np
import pymc as pm
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_lattice.inference.ep.groups import Groups
from pymc_lattice.inference.ep.marginal import Marginal
from pymc_lattice.inference.errors import Unreliable
from pymc_lattice.inference.explore.atlas import Atlas
from pymc_lattice.inference.explore.importance import Outline
from pymc_lattice.inference.gaussian.prior_entries import constraints
from pymc_lattice.model_reader.errors import failures_as_not_understood
from pymc_lattice.model_reader.general import compile_entries
from pymc_lattice.model_reader.initial_point import initial_point
from pymc_lattice.model_reader.latent_model import LatentModel
from pymc_lattice.sampling.block.sampler import DEFAULT_TARGET_ACCEPT, BlockSampler
from pymc_lattice.sampling.block.sparse_movers import ExactMover
from pymc_lattice.sampling.run.threads import COMPILE_LOCK

_LANES = 4
# From this size, the exact sampler's fast transform beats a sparse factor by far.
_LARGE_GRID = 40_000


class Approximator:
    """Raises `NotUnderstood` unless the model is latent Gaussian.

    Laplace's approximation and the tempered search are the block sampler's.
    """

    def __init__(self, model: pm.Model, fewest_for_transform: float = _LARGE_GRID) -> None:
        with COMPILE_LOCK:
            point = initial_point(model, None)
        with COMPILE_LOCK, failures_as_not_understood():
            self._sampler = BlockSampler(
                model,
                point,
                DEFAULT_TARGET_ACCEPT,
                _LANES,
                compiles=False,
                fewest_for_transform=fewest_for_transform,
            )
        self.latent = self._sampler.latent
        self.start = self.latent.theta(point)

    def atlas(self, rng: np.random.Generator, *, has_sites: bool = True) -> Atlas:
        """Raises `Unreliable` if it `has_sites`, and the likelihood is not a product over them."""
        latent, sampler, groups = self.latent, self._sampler, None
        mover = sampler.new_mover(rng)
        if not isinstance(mover, ExactMover):
            raise Unreliable("exact draws are quicker for Normal data on a large grid")
        if latent.cut and has_sites:
            with COMPILE_LOCK:
                entries = compile_entries(latent.graph, latent.cut)
                groups = Groups(mover.layout, latent.cut.couplings, entries)
                groups.require_separate(
                    latent.cut.check,
                    mover.layout.dispersion.values(latent.products.at(latent.graph)),
                )
        pools = lambda thetas: sampler.pools(thetas)  # noqa: E731  (`compile` replaces it)
        return Atlas(Marginal(mover.space, pools, groups, _log_measure(latent)), mover)

    def compile(self) -> None:
        """Compile the model's functions of θ, which guards them from underflow far out."""
        with COMPILE_LOCK, failures_as_not_understood():
            self._sampler.compile_pool()
            self._sampler.pool(self.start)

    def search(self, rng: np.random.Generator) -> Outline:
        """All modes of θ, as the exact sampler would find them."""
        self.compile()
        survey = self._sampler.survey([self.start], rng)
        if not survey.is_confirmed or survey.may_be_cut_off:
            raise Unreliable("the search for the modes of the hyperparameters left doubts")
        return Outline(survey.mixture, survey.defence)


def _log_measure(latent: LatentModel) -> float:
    """With constraints ``C x = 0``, the determinant of K has a factor ``det C Cᵀ``."""
    C, sizes = constraints(latent)[0], latent.unknowns.values()
    n_free = sum(own.size - own.n_fields * own.n_constraints for own in sizes)
    pivots = splu(sparse.csc_array(C @ C.T), "MMD_AT_PLUS_A").U.diagonal() if C.shape[0] else 1.0
    return (n_free * math.log(2 * math.pi) + np.log(np.abs(pivots)).sum()) / 2
