"""The tempered search on one model: how large its populations are, and what it refuses."""

from collections.abc import Sequence
from concurrent.futures import CancelledError
from functools import partial
from threading import Event

import numpy as np

from pymc_lattice._messages import listing
from pymc_lattice.inference.explore.landscape import Landscape
from pymc_lattice.inference.problem import Problem
from pymc_lattice.inference.search.population import Population, explore
from pymc_lattice.inference.search.survey import Explorer, Survey, survey
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.errors import ImproperPosterior

# For a stage of a population with one hyperparameter, in the units of `Laplace.work`.
_WORK_PER_STAGE = 1.1e7
_LARGEST_VALUE = 1e100


def grow(
    problem: Problem,
    theta: Vector,
    effort: int,
    rng: np.random.Generator,
    stop: Event | None = None,
) -> Population:
    """One population, which is larger where points are cheap."""
    pools, laplace, d = problem.compiled_pools(), problem.conditionals.laplace(), len(theta)

    def pool(theta: Vector) -> Vector:
        if stop is not None and stop.is_set():
            raise CancelledError
        return pools(theta[None])[0]

    affordable, most = _WORK_PER_STAGE * d**1.5 / laplace.work, 60 + 60 * d
    size = int(np.clip(affordable, 12 + 5 * d + d * d, most))
    wanted = int(np.clip(affordable, size, 2 * size))
    n_rows = problem.latent.predictor.shape[0]
    return explore(Landscape(pool, laplace), theta, effort * size, effort * wanted, n_rows, rng)


def search(
    problem: Problem,
    starts: Sequence[Vector],
    rng: np.random.Generator,
    explorer: Explorer | None = None,
) -> Survey:
    """The posterior of θ, by populations that the explorer grows; by default, in turn."""
    latent, pools = problem.latent, problem.compiled_pools()
    found = survey(explorer or partial(map, partial(grow, problem)), starts, rng)
    precisions = latent.products.right[np.flatnonzero(np.bincount(latent.precision_ids())[1:]) + 1]
    sample = found.points[:: 1 + len(found.points) // 100]
    sizes = np.array([abs(np.r_[theta, pools(theta[None])[0, precisions]]) for theta in sample])
    is_extreme = (sizes > _LARGEST_VALUE) | ((sizes < 1 / _LARGEST_VALUE) & (sizes > 0))
    if is_extreme.any(axis=1).mean() > 0.03:
        widest = np.ptp(sample, axis=0).argmax()
        names = [rv.name for rv, own in latent.places.items() if widest in own]
        raise ImproperPosterior(
            f"The posterior is improper, or nearly so: {listing(names)} runs off beyond the "
            "range of floating-point numbers, since the data do not bound it. Give it a prior "
            "that does, such as a HalfNormal on a standard deviation."
        )
    return found
