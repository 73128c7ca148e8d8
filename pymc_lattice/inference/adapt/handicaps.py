"""The models on which NUTS should be quicker than the block sampler."""

from collections.abc import Callable, Iterator

import numpy as np

from pymc_lattice._messages import listing
from pymc_lattice.inference.explore.landscape import Height, Landscape
from pymc_lattice.inference.explore.lines import Line
from pymc_lattice.inference.problem import MOST_TO_SEARCH, Problem
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.latent_model import LatentModel
from pymc_lattice.model_reader.linear_form import OFFSET

_BULK = 2.0
_LARGEST_RATIO = 5.0
_FEWEST_VALUES = 3


def handicap(problem: Problem) -> str:
    """Why NUTS would do better, if it would."""
    cut = problem.latent.cut
    if cut and (ops := cut.couplings.opaque_ops):
        return f"its likelihood ties observations together through {listing(ops)}"
    if cut and len(problem.start) > MOST_TO_SEARCH:
        return f"it has over {MOST_TO_SEARCH} hyperparameters, and a likelihood without tuned code"
    if len(problem.start) > MOST_TO_SEARCH and _n_locations(problem.latent) > MOST_TO_SEARCH:
        return f"over {MOST_TO_SEARCH} of its unknowns are neither Gaussian nor scales of such"
    prior = Landscape(problem.pool, problem.conditionals.laplace()).prior_alone
    with np.errstate(all="ignore"):
        return _funnel(problem.latent, prior, problem.start)


def _n_locations(latent: LatentModel) -> int:
    """The hyperparameters that scale no Gaussian unknown. No field holds those in place."""
    form = latent.predictor
    scales = np.r_[latent.precision_ids(), form.ids[form.columns != OFFSET]]
    return sum(map(len, latent.places.values())) - len(latent.coordinates_behind(scales))


def _funnel(latent: LatentModel, prior: Callable[[Vector], Height], theta: Vector) -> str:
    """Which hyperparameters have a prior whose width another one sets; empty if few do."""
    axes, places = np.eye(len(theta)), latent.places

    def width(point: Vector, i: int) -> float:
        return float(np.ptp(Line(prior, point, axes[i], _BULK).ends()))

    def moved(j: int) -> Iterator[Vector]:
        for t in Line(prior, theta, axes[j], _BULK, climbs=False).ends():
            # In a funnel the density rises all the way to underflow.
            yield theta + (t if np.isfinite(prior(theta + t * axes[j]).total) else t / 16) * axes[j]

    children, count = list[str](), 0
    for child, own in places.items():
        parents = [j for rv in latent.graph.parents(child) for j in places.get(rv, ())]
        points = [point for j in parents for point in moved(j)]
        widths = np.array([[width(point, i) for point in [theta, *points]] for i in own if points])
        if found := sum(row.max() > _LARGEST_RATIO * row.min() for row in widths):
            children, count = [*children, child.name], count + found
    if count < _FEWEST_VALUES:
        return ""
    return f"{listing(children)} is not Gaussian and has a random scale, which makes a funnel"
