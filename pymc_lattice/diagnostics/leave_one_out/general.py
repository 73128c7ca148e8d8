"""Integrates each area's own effects out of any likelihood, by moving them.

An area's rows are all the terms of the model's density that its effects enter: its observations of
this variable and of others, and its entries of a Potential.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_lattice.diagnostics.densities import checked_by_row, pointwise_logp, summands
from pymc_lattice.diagnostics.evaluation import CannotCheck, ObservedModel, Point
from pymc_lattice.diagnostics.leave_one_out.constraints import is_constrained
from pymc_lattice.diagnostics.leave_one_out.dependence import Areas, find_areas
from pymc_lattice.diagnostics.leave_one_out.effects import (
    AreaVariable,
    Shift,
    as_effect,
    candidates,
)
from pymc_lattice.diagnostics.leave_one_out.trapezoid import Trapezoid
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.graph import ModelGraph, op_kind

# Of the finite differences, in standard deviations of the shift.
_STEP = 0.01
_LEAST_VARIANCE = 1e-24

#: For one draw: the slope of each area's predictor in each effect.
Slopes = Callable[[Point], list[Vector]]


class GeneralIntegral:
    """Moves some effects that meet in one predictor. `rows` starts with the scored observations."""

    def __init__(
        self,
        observed: ObservedModel,
        rows: Callable[[Point], Vector],
        area: np.ndarray,
        effects: Sequence[AreaVariable],
        slopes: Slopes,
    ) -> None:
        self._rows, self._slopes, self._size = rows, slopes, observed.y.size
        self._moving = np.flatnonzero(area >= 0)
        self._scored, self._area = self._moving[self._moving < self._size], area[self._moving]
        self.n_areas = int(area.max()) + 1
        self.shift = Shift(observed, effects, self.n_areas)
        self.rule = Trapezoid(self._area, len(self._scored))

    def log_likelihood(self, point: Point) -> Vector:
        """Each row's log-density, given the other rows and all but its area's own effects."""
        plain, slopes = self._rows(point), self._slopes(point)
        norm = np.square(slopes).sum(axis=0)
        directions = np.array(slopes) / np.where(norm > 0, norm, 1)

        def logp(shifts: np.ndarray) -> np.ndarray:
            moved = {}
            for effect, direction in zip(self.shift.effects, directions, strict=True):
                moves = (shifts.T * direction)[:, effect.areas] * (effect.areas >= 0)
                x = point[effect.rv]
                moved[effect.rv] = (x + moves.reshape(-1, *x.shape)).astype(x.dtype, order="C")
            points = ({rv: x[k] for rv, x in moved.items()} for k in range(shifts.shape[1]))
            return np.array([self._rows(point | at) for at in points]).T[self._moving]

        def derivatives(sd: Vector) -> tuple[Vector, Vector]:
            step = _STEP * np.where(sd > 0, sd, 1)
            changes = logp(np.outer(step, [-1, 1])) - plain[self._moving, None]
            changes[~np.isfinite(changes).all(axis=1)] = 0  # at the bound of what is valid
            down, up = (np.bincount(self._area, x) for x in changes.T)
            return (up - down) / (2 * step), -(up + down) / step**2

        mean, variance = self.shift.moments(point, slopes, derivatives)
        is_free = variance > _LEAST_VARIANCE
        sd = np.sqrt(np.where(is_free, variance, _LEAST_VARIANCE))
        found = self.rule(logp, mean * is_free, sd, *derivatives(sd * is_free))
        result = plain[: self._size].copy()
        result[self._scored] = found
        return result


def movable(observed: ObservedModel) -> list[Variable]:
    """The Gaussian vectors in the likelihood that are in no prior and no joint density."""
    others = [rv for rv in observed.model.observed_RVs if getattr(rv.owner.op, "ndim_supp", 0)]
    return candidates(observed, [*observed.unknowns, *others])


def general_integrals(
    observed: ObservedModel, probes: Sequence[Point]
) -> Iterator[GeneralIntegral]:
    """One for each set of effects that can be integrated together."""
    graph = observed.graph
    logp, free = _all_rows(observed, movable(observed))
    if not free:
        return
    compiled = observed.compile([logp])

    def rows(point: Point) -> Vector:
        return compiled(point)[0]

    found: dict[Variable, tuple[Areas, AreaVariable]] = {}
    for rv in free:
        areas = find_areas(rows, rv, probes)
        if areas is None or areas.of_values[: observed.y.size].max() < 0:
            continue
        if effect := as_effect(rv, graph.shape(rv), areas.of_entries, areas.of_values.max() + 1):
            found[rv] = areas, effect
    while found:
        areas, first = found.pop(next(iter(found)))
        effects, slopes = [first], _unit_slopes(areas.of_values.max() + 1)
        for rv, (its_areas, effect) in list(found.items()):
            together = [*effects, effect]
            # Two constraints would interact.
            is_alike = sum(is_constrained(x.rv) for x in together) <= 1
            is_alike = is_alike and np.array_equal(its_areas.of_values, areas.of_values)
            if is_alike and (joint := _joint_slopes(observed, logp, together, probes)):
                effects, slopes = together, joint
                del found[rv]
        yield GeneralIntegral(observed, rows, areas.of_values, effects, slopes)


def _all_rows(observed: ObservedModel, free: list[Variable]) -> tuple[Variable, list[Variable]]:
    """The terms that these variables enter, and those of them whose terms can all be had."""
    graph, terms = observed.graph, [pointwise_logp(observed)]
    for rv in observed.model.observed_RVs:
        if rv is not observed.rv and graph.parents(rv).intersection(free):
            try:
                terms.append(pointwise_logp(ObservedModel(graph, rv)))
            except CannotCheck:
                free = [x for x in free if x not in graph.parents(rv)]
    for potential in observed.model.potentials:
        terms += [x for x in summands(graph, potential) if graph.sources(x).intersection(free)]
    flat = [checked_by_row(graph, term).astype("float64").ravel() for term in terms]
    return pt.concatenate(flat), free


def _unit_slopes(n_areas: int) -> Slopes:
    return lambda point: [np.ones(n_areas)]


def _joint_slopes(
    observed: ObservedModel,
    logp: Variable,
    effects: Sequence[AreaVariable],
    probes: Sequence[Point],
) -> Slopes | None:
    """None unless the effects reach the density only through one linear combination of them."""
    meeting = _meeting_point(observed.graph, logp, {effect.rv for effect in effects})
    if meeting is None:
        return None
    compiled = observed.compile([meeting.astype("float64").ravel()])
    own = find_areas(lambda point: compiled(point)[0], effects[0].rv, probes)
    if own is None:
        return None
    # The area of each value of the predictor, in the effects' numbering.
    numbers = np.full(own.of_values.max() + 2, -1)
    numbers[own.of_entries[own.of_entries >= 0]] = effects[0].areas[own.of_entries >= 0]
    area = numbers[own.of_values]
    values = np.flatnonzero(area >= 0)
    first = values[np.unique(area[values], return_index=True)[1]]

    def change(point: Point, moves: dict[Variable, Vector | float]) -> Vector:
        moved = {rv: (point[rv] + x).astype(rv.dtype) for rv, x in moves.items()}
        with np.errstate(invalid="ignore"):
            return compiled(point | moved)[0] - compiled(point)[0]

    def slopes(point: Point) -> list[Vector]:
        return [change(point, {effect.rv: 1.0})[first] for effect in effects]

    def is_linear(point: Point) -> bool:
        steps = np.random.default_rng(0).normal(size=(len(effects), len(first)))
        moves = {
            effect.rv: step[effect.areas].reshape(point[effect.rv].shape)
            for effect, step in zip(effects, steps, strict=True)
        }
        expected = (steps * slopes(point)).sum(axis=0)[area[values]]
        error = abs(change(point, moves)[values] - expected).max()
        return bool(error <= 1e-6 * abs(expected).max() + 1e-9)

    is_complete = len(first) == effects[0].areas.max() + 1
    return slopes if is_complete and all(map(is_linear, probes)) else None


def _meeting_point(graph: ModelGraph, logp: Variable, rvs: set[Variable]) -> Variable | None:
    """The earliest expression that lies on every path from these variables to the density."""

    @cache
    def on_every_path(var: Variable) -> list[Variable] | None:
        """None if there is no path."""
        if var in rvs:
            return [var]
        if op_kind(var) in ("Shape", "Shape_i") or not graph.sources(var) & rvs:
            return None
        paths = [path for x in var.owner.inputs if (path := on_every_path(x)) is not None]
        return [*(x for x in paths[0] if all(x in path for path in paths)), var] if paths else None

    return next(iter(on_every_path(logp) or ()), None)
