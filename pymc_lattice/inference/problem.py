"""A model, read for the approximation and for the exact sampler."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from functools import cached_property, partial

import numpy as np
import pymc as pm
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_lattice.inference.conditionals import Conditionals
from pymc_lattice.inference.ep.groups import Groups
from pymc_lattice.inference.ep.marginal import Marginal, Pools, Pullback
from pymc_lattice.inference.errors import Unreliable
from pymc_lattice.inference.explore.atlas import Atlas
from pymc_lattice.inference.explore.landscape import LOG_PRIOR
from pymc_lattice.inference.gaussian.prior_entries import constraints
from pymc_lattice.inference.gaussian.workspace import Workspace
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.comparison import Comparison
from pymc_lattice.model_reader.errors import NotUnderstood, failures_as_not_understood
from pymc_lattice.model_reader.functions import BatchedFunctions, ModelFunctions
from pymc_lattice.model_reader.general import compile_entries
from pymc_lattice.model_reader.graph import COMPILE_LOCK, ModelGraph
from pymc_lattice.model_reader.latent_model import read_model

#: Where the pool holds what PyMC's transforms of the Gaussian unknowns add to the log-density.
LOG_JACOBIAN = -2
#: From the first number of hyperparameters, gradients are compiled, and steer the chains if there
#: is one mode. Beyond the second, a search for modes would take longer than the chains.
MANY_HYPERPARAMETERS, MOST_TO_SEARCH = 9, 16


class Problem:
    """Raises `NotUnderstood` or `ImproperPosterior`.

    A grid with fewer unknowns than `fewest_for_transform` gets a sparse factor, where a fast
    transform would do. If it `compiles`, the model's functions of θ never run in NumPy.
    """

    def __init__(
        self,
        model: pm.Model,
        point: Mapping[str, np.ndarray],
        chains: int = 1,
        cores: int = 1,
        fewest_for_transform: float = 0,
        *,
        compiles: bool = False,
    ) -> None:
        self.compile_seconds, self._compiled = 0.0, list[Pools]()
        with COMPILE_LOCK, failures_as_not_understood():
            try:
                self.latent = latent = read_model(ModelGraph(model, point))
                comparison, self.start = Comparison(latent), latent.theta(point)
                comparison.check_gaussian_terms()
                prior = latent.log_prior(comparison.own.densities)
                self._parts = prior + latent.log_normaliser(), latent.log_jacobian(), prior
                self.has_many = len(self.start) >= MANY_HYPERPARAMETERS
                may_transform = latent.n_unknowns >= fewest_for_transform and not self.has_many
                with self._compiling():
                    self.conditionals = Conditionals(
                        latent, chains, cores, may_transform=may_transform
                    )
                compiles |= self.has_many
                in_numpy = None if compiles else BatchedFunctions(latent).pools(*self._parts)
                is_sound = in_numpy and np.isfinite(in_numpy(self.start[None])).all()
                #: `pools` in NumPy, which spares compiling, if that is sound and quick.
                self.first_pools = in_numpy if in_numpy and is_sound else self.compiled_pools()
            except RecursionError:
                raise NotUnderstood("its graph is too deep") from None
            comparison.check_log_prior(lambda theta: self.pool(theta)[LOG_PRIOR])
            self.conditionals.check_start(self.pool, self.start)
            #: The sites of a likelihood without tuned code, unless it is no product over them.
            self.groups = self._read_groups()
            if len(self.start) > MOST_TO_SEARCH and latent.cut and not self.groups:
                raise NotUnderstood(
                    f"it has over {MOST_TO_SEARCH} hyperparameters, and a likelihood that ties "
                    "many predictors together"
                )

    def pools(self, thetas: Vector) -> Vector:
        """The pool of each row, by compiled code once there is any."""
        return (self._compiled[0] if self._compiled else self.first_pools)(thetas)

    def pool(self, theta: Vector) -> Vector:
        """That of one θ."""
        return self.pools(theta[None])[0]

    def compiled_pools(self) -> Pools:
        """They are quick for one θ, and safe from underflow far out."""
        with self._compiling() if not self._compiled else nullcontext():
            if not self._compiled:  # unless another thread has just done it
                (pool := ModelFunctions(self.latent).pool(*self._parts))(self.start)
                self._compiled.append(lambda thetas: np.array([pool(x.copy()) for x in thetas]))
        return self._compiled[0]

    def _read_groups(self) -> Groups | None:
        latent = self.latent
        if latent.cut:
            layout = self.conditionals.layout
            with self._compiling(), suppress(Unreliable):
                groups = Groups(layout, latent.cut, partial(compile_entries, latent.graph))
                dispersion = layout.dispersion.values(latent.products.at(latent.graph))
                groups.require_separate(latent.cut.check, dispersion)
                return groups
        return None

    @property
    def has_sites(self) -> bool:
        """Whether expectation propagation applies."""
        return not self.conditionals.spectral and bool(self.groups or not self.latent.cut)

    def marginal(self, space: Workspace, pools: Pools) -> Marginal:
        """That of θ, in this workspace."""
        return Marginal(space, pools, self.groups, self._log_measure, self._pullback)

    def atlas(self) -> Atlas:
        """A new one. There must be a sparse factor."""
        space = self.conditionals.workspace()
        marginal, laplace = self.marginal(space, self.pools), self.conditionals.laplace(space)
        return Atlas(marginal, laplace, self.latent.independent_blocks())

    @cached_property
    def _pullback(self) -> Pullback | None:
        if not self.has_many:
            return None
        layout, to_pool = self.conditionals.layout, self.latent.products.pullback()
        with suppress(NotUnderstood), self._compiling():  # a prior may have no gradient
            to_theta = ModelFunctions(self.latent).pool_gradient(self._parts[0])
            to_theta(self.start, np.zeros(self.latent.products.pool_size))
            size = self.latent.products.pool_size
            return Pullback(
                lambda theta, pool, g: to_theta(theta.copy(), to_pool(pool[:size], g.copy())),
                self.latent.coordinates_behind(layout.dispersion.ids),
            )
        return None

    @cached_property
    def _log_measure(self) -> float:
        """With constraints ``C x = 0``, the determinant of K has a factor ``det C Cᵀ``."""
        C, sizes = constraints(self.latent)[0], self.latent.unknowns.values()
        n_free = sum(own.size - own.n_fields * own.n_constraints for own in sizes)
        gram = sparse.csc_array(C @ C.T)
        pivots = splu(gram, "MMD_AT_PLUS_A").U.diagonal() if C.shape[0] else 1.0
        return (n_free * math.log(2 * math.pi) + np.log(np.abs(pivots)).sum()) / 2

    @contextmanager
    def _compiling(self) -> Iterator[None]:
        with COMPILE_LOCK, failures_as_not_understood():
            start = time.perf_counter()
            yield
            self.compile_seconds += time.perf_counter() - start
