"""The block sampler for one model: what all of its chains share."""

import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from functools import partial
from threading import Event

import numpy as np
import pymc as pm

from pymc_lattice._messages import listing
from pymc_lattice.inference.explore.landscape import Landscape
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.batches import RandomShape
from pymc_lattice.model_reader.comparison import Comparison
from pymc_lattice.model_reader.errors import ImproperPosterior, NotUnderstood
from pymc_lattice.model_reader.functions import BatchedFunctions, ModelFunctions
from pymc_lattice.model_reader.graph import ModelGraph
from pymc_lattice.model_reader.latent_model import read_model
from pymc_lattice.sampling.block.funnels import describe_funnel
from pymc_lattice.sampling.block.mover import Mover
from pymc_lattice.sampling.block.movers import Movers, check_start
from pymc_lattice.sampling.block.search.population import Population, explore
from pymc_lattice.sampling.block.search.survey import Explorer, Survey, survey

DEFAULT_TUNE = 300
DEFAULT_TARGET_ACCEPT = 0.8

#: Where the pool holds what PyMC's transforms of the Gaussian unknowns add to the log-density.
LOG_JACOBIAN = -2
_LOG_PRIOR = -1

# For a stage of a population with one hyperparameter, in a mover's units of `work`.
_WORK_PER_STAGE = 1.1e7
_LARGEST_VALUE = 1e100
_NOTABLE_CHANGE = 0.08


class BlockSampler:
    """Reads and compiles a model, or raises `NotUnderstood` or `ImproperPosterior`.

    Unless it `compiles`, `pool` runs in NumPy until `compile_pool` is called. A grid with fewer
    unknowns than `fewest_for_transform` gets a sparse factor, where a fast transform would do.
    """

    def __init__(
        self,
        model: pm.Model,
        point: Mapping[str, np.ndarray],
        target_accept: float,
        chains: int = 1,
        cores: int = 1,
        *,
        compiles: bool = True,
        fewest_for_transform: float = 0,
    ) -> None:
        if not 0 < target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, but is {target_accept}.")
        try:
            self.latent = latent = read_model(ModelGraph(model, point))
            comparison = Comparison(latent)
            comparison.check_gaussian_terms()
            start, self._theta = time.perf_counter(), latent.theta(point)
            self.movers = Movers(
                latent, target_accept, chains, cores, fewest_for_transform=fewest_for_transform
            )
            prior = latent.log_prior(comparison.own.densities)
            self._parts = prior + latent.log_normaliser(), latent.log_jacobian(), prior
            #: From θ to its pool; and the same for one θ in each row.
            self.pool: Callable[[Vector], Vector] = lambda theta: self.pools(theta[None])[0]
            try:
                if not compiles:
                    self.pools = BatchedFunctions(latent).pools(*self._parts)
            except RandomShape:
                compiles = True
            if compiles:
                self.compile_pool()
        except RecursionError:
            raise NotUnderstood("its graph is too deep") from None
        self.pool(self._theta)
        self.compile_seconds = time.perf_counter() - start
        comparison.check_log_prior(lambda theta: self.pool(theta)[_LOG_PRIOR])
        check_start(self.new_mover(), self.pool, self._theta)

    def compile_pool(self) -> None:
        """Make `pool` quick for one θ, and safe from underflow."""
        self.functions = ModelFunctions(self.latent)
        self.pool = pool = self.functions.pool(*self._parts)
        self.pools = lambda thetas: np.array(list(map(pool, thetas)))

    def new_mover(self, rng: np.random.Generator | None = None) -> Mover:
        """A mover for one chain or search."""
        return self.movers.new([rng or np.random.default_rng(0)])[0]

    def handicap(self) -> str:
        """Why NUTS would do better, if it would."""
        if self.latent.cut and (ops := self.latent.cut.couplings.opaque_ops):
            return f"its likelihood ties observations together through {listing(ops)}"
        prior = Landscape(self.pool, self.new_mover()).prior_alone
        with np.errstate(all="ignore"):
            return describe_funnel(self.latent, prior, self._theta)

    def explore(
        self, theta: Vector, effort: int, rng: np.random.Generator, stop: Event | None = None
    ) -> Population:
        """One population, which is larger where points are cheap."""

        def pool(theta: Vector) -> Vector:
            if stop is not None and stop.is_set():
                raise CancelledError
            return self.pool(theta)

        mover, d = self.new_mover(rng), len(theta)
        affordable, most = _WORK_PER_STAGE * d**1.5 / mover.work, 60 + 60 * d
        size = int(np.clip(affordable, 12 + 5 * d + d * d, most))
        wanted = int(np.clip(affordable, size, 2 * size))
        n_rows = self.latent.predictor.shape[0]
        return explore(Landscape(pool, mover), theta, effort * size, effort * wanted, n_rows, rng)

    def survey(
        self, starts: Sequence[Vector], rng: np.random.Generator, explorer: Explorer | None = None
    ) -> Survey:
        """The posterior of θ, by populations that the explorer grows; by default, in turn."""
        found = survey(explorer or partial(map, self.explore), starts, rng)
        sample = found.points[:: 1 + len(found.points) // 100]
        sizes = np.array([abs(np.r_[theta, self._precisions(theta)]) for theta in sample])
        is_extreme = (sizes > _LARGEST_VALUE) | ((sizes < 1 / _LARGEST_VALUE) & (sizes > 0))
        if is_extreme.any(axis=1).mean() > 0.03:
            widest = np.ptp(sample, axis=0).argmax()
            names = [rv.name for rv, own in self.latent.places.items() if widest in own]
            raise ImproperPosterior(
                f"The posterior is improper, or nearly so: {listing(names)} runs off beyond the "
                "range of floating-point numbers, since the data do not bound it. Give it a prior "
                "that does, such as a HalfNormal on a standard deviation."
            )
        return found

    def reshapes(self, theta: Vector, steps: Vector) -> np.ndarray:
        """For each coordinate, whether its step notably changes a precision or a design weight."""
        latent, products = self.latent, self.latent.products.evaluator()
        ids = np.flatnonzero(np.bincount(np.r_[self._precision_ids(), latent.predictor.ids]))

        def weights(at: Vector) -> Vector:
            return products(self.pool(at))[ids]

        middle = weights(theta)
        changes = [abs(weights(theta + s) - weights(theta - s)) / 2 for s in np.diag(steps)]
        return np.array([not (x <= _NOTABLE_CHANGE * abs(middle)).all() for x in changes], bool)

    def _precision_ids(self) -> np.ndarray:
        latent = self.latent
        weights = [c for prior in latent.priors.values() for c in prior.coefficients]
        return np.concatenate([w.ids for w in [*weights, latent.observations.dispersion]])

    def _precisions(self, theta: Vector) -> Vector:
        """The random factors of the priors' precisions and of the dispersions."""
        ids = np.flatnonzero(np.bincount(self._precision_ids())[1:]) + 1
        return self.pool(theta)[self.latent.products.right[ids]]
