"""An area's own Gaussian effects, and the shift of its predictor that they leave open.

Holding an effect fixed is always valid, and only makes the importance weights less steady. So
whatever does not fit the pattern is held fixed.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable
from scipy import sparse

from pymc_lattice.diagnostics.conditionals import Conditionals
from pymc_lattice.diagnostics.evaluation import ObservedModel, Point
from pymc_lattice.diagnostics.leave_one_out.constraints import (
    Recentring,
    is_constrained,
    null_basis,
)
from pymc_lattice.distributions.core.precision import SparsePrecision
from pymc_lattice.distributions.core.random_variable import is_field
from pymc_lattice.linalg.jit import Vector


class AreaVariable(NamedTuple):
    """A Gaussian variable, and the area of each of its entries, or -1."""

    rv: Variable
    areas: np.ndarray
    conditionals: Conditionals
    recentring: Recentring | None

    def by_area(self, values: Vector, n_areas: int) -> Vector:
        """The sums over each area's entries."""
        return np.bincount(self.areas + 1, values, n_areas + 1)[1:]


def candidates(observed: ObservedModel, used_elsewhere: Sequence[Variable]) -> list[Variable]:
    """The Gaussian vectors in the likelihood on which none of these terms depends."""
    graph, model = observed.graph, observed.model
    free = graph.parents(observed.rv).difference(*map(graph.parents, used_elsewhere))
    return [
        rv
        for rv in observed.unknowns
        if rv in free
        and graph.size(rv) > 1
        and Conditionals.exist_for(rv)
        # A transform may cut a Normal down to ordered or positive values.
        and getattr(model.rvs_to_transforms[rv], "name", None)
        in (None, "constrained", "noncentered")
        and not (is_constrained(rv) and null_basis(rv, graph.shape(rv)) is None)
    ]


def as_effect(
    rv: Variable, shape: tuple[int, ...], areas: np.ndarray, n_areas: int
) -> AreaVariable | None:
    """None if an area has several entries, and they cannot be moved as one."""
    entries = np.flatnonzero(areas >= 0)
    D = sparse.csr_array((np.ones(len(entries)), (entries, areas[entries])), (len(areas), n_areas))
    is_grouped = D.sum(axis=0).max() > 1
    if is_grouped and is_field(rv) and not isinstance(rv.owner.op.precision, SparsePrecision):
        return None
    basis = null_basis(rv, shape) if is_constrained(rv) else None
    recentring = None if basis is None else Recentring(basis, D)
    if recentring is not None and not recentring.is_even:
        return None
    return AreaVariable(rv, areas, Conditionals(rv, D if is_grouped else None, basis), recentring)


class Shift:
    """What some effects can add to each area's predictor, given all other unknowns."""

    def __init__(
        self, observed: ObservedModel, effects: Sequence[AreaVariable], n_areas: int
    ) -> None:
        self.effects, self._n_areas = list(effects), n_areas
        expressions = [x for effect in effects for x in effect.conditionals.expressions]
        self._priors = observed.compile(expressions) if expressions else lambda point: ()

    def moments(
        self,
        point: Point,
        slopes: Sequence[Vector],
        derivatives: Callable[[Vector], tuple[Vector, Vector]],
    ) -> tuple[Vector, Vector]:
        """Its mean and variance, without the area's own data.

        `slopes` are those of the predictor in each effect. `derivatives` gives the slope and minus
        the curvature of each area's log-likelihood in the predictor, from a typical shift.
        """
        priors, (mean, variance) = self._priors(point), np.zeros((2, self._n_areas))
        for k, (effect, reach) in enumerate(zip(self.effects, slopes, strict=True)):
            by_entry = effect.conditionals.at(point[effect.rv], priors[2 * k : 2 * k + 2])
            pull, precision = (effect.by_area(x, self._n_areas) for x in by_entry)
            if effect.recentring is not None:
                # The constraint shifts other areas a little. Their log-likelihood is taken to
                # second order in that shift.
                g, w = derivatives(abs(reach) / np.sqrt(_positive(precision)))
                slope, weight = effect.recentring.from_others(g * reach, w * reach**2)
                pull, precision = pull - slope, precision + weight
                reach = reach * (1 - effect.recentring.own)
            spread = reach / _positive(precision)
            mean, variance = mean - spread * pull, variance + spread * reach
        return mean, variance


def _positive(precision: Vector) -> Vector:
    """An area that has no entries, or all those under a constraint, cannot move."""
    return np.where(precision > 0, precision, np.inf)
