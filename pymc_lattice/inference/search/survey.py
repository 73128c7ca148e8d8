"""What independent populations agree on: the map of θ from which every chain starts."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.errors import NO_VALID_START
from pymc_lattice.inference.explore.mixture import (
    Mixture,
    best_mixture,
    effective_size,
    fit_mixture,
    resample,
)
from pymc_lattice.inference.search.population import Population, weights_from
from pymc_lattice.inference.search.valleys import find_valleys
from pymc_lattice.linalg.jit import Vector

#: Grows one population for each start, multiple of the usual size and generator, in any place.
Explorer = Callable[
    [Sequence[Vector], Sequence[int], Sequence[np.random.Generator]], Iterable[Population]
]

_EFFORTS = (1, 2, 3)
_MOST_UNCONFIRMED_MASS = 0.02
# Laplace's approximation can understate a mode. At the last power, one 15 nats down still shows.
_DEFENSIVE_BETAS = (0.55, 0.25)
_N_RESAMPLED = 2000


class Survey(NamedTuple):
    """Points from the posterior of θ, and mixtures that are fitted to it."""

    points: Vector
    #: How many independent draws the points are worth.
    worth: float
    mixture: Mixture
    #: Wider, and with modes that seem to have no mass.
    defence: Mixture
    #: For each coordinate, the values that lie between modes.
    valleys: list[Vector]
    #: Whether two settled populations saw nearly all of the mass.
    is_confirmed: bool = True
    #: As in `Population`.
    may_be_cut_off: bool = False

    @property
    def has_one_mode(self) -> bool:
        """Whether no coordinate has a valley."""
        return not any(map(len, self.valleys))


def survey(explore: Explorer, starts: Sequence[Vector], rng: np.random.Generator) -> Survey:
    """Add pairs of ever larger populations, until they confirm each other. Each start gets one."""
    starts = list(np.unique(starts, axis=0))
    batch, populations = (starts * 2)[: max(2, len(starts))], list[Population]()
    for effort in _EFFORTS:
        populations += explore(batch, [effort] * len(batch), rng.spawn(len(batch)))
        points = np.vstack([population.points for population in populations])
        if not len(points):
            raise ValueError(NO_VALID_START)
        heights = np.concatenate([population.heights for population in populations])
        coverages = np.block([[p.coverage(q.points) for q in populations] for p in populations])
        coverage = np.logaddexp.reduce(coverages)
        weights = weights_from(heights - coverage)
        # A population has seen a point if one of its draws there would have had a modest weight.
        has_seen = 0.2 * np.exp(coverages - coverage) > weights
        has_seen &= np.array([[population.is_settled] for population in populations])
        is_confirmed = weights[has_seen.sum(axis=0) < 2].sum() < _MOST_UNCONFIRMED_MASS
        # If none has settled, more would fare no better.
        if is_confirmed or not has_seen.any():
            break
        batch = batch[:2]

    guide = Mixture.join([(1, p.guide) for p in populations if len(p.points)])
    weights = weights_from(heights - coverage, n_equal=2)
    worth = effective_size(weights)
    mixture = best_mixture(points, weights, worth, guide, rng)
    defences = []
    for beta in _DEFENSIVE_BETAS:
        warm = weights_from(beta * heights - coverage, n_equal=round(len(points) ** 0.5 / 4))
        warm_worth = effective_size(warm)
        size = min(len(mixture) + 2, 1 + int(warm_worth) // (4 + 4 * points.shape[1]))
        defences.append((beta, fit_mixture(points, warm, warm_worth, size, guide, rng)))
    draws = points[resample(weights, _N_RESAMPLED, rng)]
    return Survey(
        points=draws,
        worth=worth,
        mixture=mixture,
        defence=Mixture.join(defences),
        valleys=[find_valleys(values, worth) for values in draws.T],
        is_confirmed=bool(is_confirmed),
        may_be_cut_off=any(population.may_be_cut_off for population in populations),
    )
