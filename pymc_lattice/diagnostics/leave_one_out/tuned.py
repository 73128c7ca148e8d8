"""Integrates each area's own effects out of a tuned family with a linear predictor."""

from collections.abc import Sequence

import numpy as np
from pytensor.graph import Variable

from pymc_lattice.diagnostics.evaluation import ObservedModel, Point
from pymc_lattice.diagnostics.leave_one_out.constraints import is_constrained
from pymc_lattice.diagnostics.leave_one_out.effects import (
    AreaVariable,
    Shift,
    as_effect,
    candidates,
)
from pymc_lattice.diagnostics.leave_one_out.quadrature import derivatives, integrated_logp
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.likelihood import Likelihood

#: For each effect, the one entry of it in each row's predictor, or -1.
Entries = dict[Variable, np.ndarray]


class TunedIntegral:
    """Takes the effects that divide the rows most finely. Rows that share them form an area.

    `probes` are a few draws, at which the pattern is checked.
    """

    def __init__(
        self, observed: ObservedModel, likelihood: Likelihood, probes: Sequence[Point]
    ) -> None:
        self._observed, self._family = observed, likelihood.family
        self._likelihood = observed.compile([likelihood.predictor, likelihood.dispersion])
        self._y, chosen = observed.y.astype(float).ravel(), Entries()
        model, in_dispersion = observed.model, observed.graph.sources(likelihood.dispersion)
        terms = [*observed.unknowns, *model.observed_RVs, *model.potentials]
        found = {
            rv: entries
            for rv in candidates(observed, [term for term in terms if term is not observed.rv])
            if rv not in in_dispersion and (entries := self._read(rv)) is not None
        }
        for rv in sorted(found, key=lambda rv: -len(np.unique(found[rv]))):
            together = chosen | {rv: found[rv]}
            if _are_alike(together) and all(self._is_linear(together, at) for at in probes):
                chosen = together
        entries = next(iter(chosen.values()), np.zeros(len(self._y)))
        _, self._first_rows, self._area = np.unique(entries, return_index=True, return_inverse=True)
        self.n_areas = len(self._first_rows)
        self._order = np.argsort(self._area, kind="stable")
        self._starts = np.r_[0, np.cumsum(np.bincount(self._area))]
        effects = [effect for pair in chosen.items() if (effect := self._effect(*pair))]
        self.shift = Shift(observed, effects, self.n_areas)

    def log_likelihood(self, point: Point) -> Vector:
        """Each row's log-density, given the other rows and all but its area's own effects."""
        eta, d = self._likelihood(point)

        def by_area(typical: Vector) -> tuple[Vector, Vector]:
            slope, weight = derivatives(self._family, self._y, eta, d)
            return np.bincount(self._area, slope), np.bincount(self._area, weight)

        changes = (self._change(point, eta, {effect.rv: 1.0}) for effect in self.shift.effects)
        mean, variance = self.shift.moments(point, [x[self._first_rows] for x in changes], by_area)
        rows, logp = self._order, np.empty(len(eta))
        data = self._y[rows], eta[rows], d[rows]
        logp[rows] = integrated_logp(self._family, *data, self._starts, mean, variance)
        return logp

    def _change(self, point: Point, eta: Vector, moves: dict) -> Vector:
        moved = point | {rv: (point[rv] + x).astype(rv.dtype) for rv, x in moves.items()}
        # A row with no exposure has a predictor of -inf, and does not change.
        return np.subtract(
            self._likelihood(moved)[0], eta, out=np.zeros(len(eta)), where=np.isfinite(eta)
        )

    def _read(self, rv: Variable) -> np.ndarray | None:
        """Raising each entry by its own position shows which entry a row holds."""
        graph, shape = self._observed.graph, self._observed.graph.shape(rv)
        point = {x: np.array(graph.value(x), x.dtype, order="C") for x in self._observed.unknowns}
        eta, size = self._likelihood(point)[0], graph.size(rv)
        slopes = self._change(point, eta, {rv: 1.0})
        ramp = self._change(point, eta, {rv: np.arange(size).reshape(shape) / size})
        with np.errstate(invalid="ignore"):
            entries = np.divide(size * ramp, slopes, out=-np.ones(len(eta)), where=slopes != 0)
        entries = np.rint(entries)
        is_usable = ((entries >= -1) & (entries < size)).all() and entries.max() >= 0
        return entries.astype(np.intp) if is_usable else None

    def _effect(self, rv: Variable, entries: np.ndarray) -> AreaVariable | None:
        graph = self._observed.graph
        areas = np.full(graph.size(rv) + 1, -1)  # the last is for rows that hold no entry
        areas[entries] = self._area
        return as_effect(rv, graph.shape(rv), areas[:-1], self.n_areas)

    def _is_linear(self, effects: Entries, point: Point) -> bool:
        """Whether a random move shifts all an area's rows by its slopes times its own entries."""
        rng, eta = np.random.default_rng(0), self._likelihood(point)[0]
        moves = {rv: rng.normal(size=point[rv].shape) for rv in effects}
        expected = np.zeros(len(eta))
        for rv, entries in effects.items():
            _, first, area = np.unique(entries, return_index=True, return_inverse=True)
            slopes = self._change(point, eta, {rv: 1.0})[first][area]
            expected += slopes * np.append(moves[rv], 0)[entries]
        found = self._change(point, eta, moves)
        is_close = abs(found - expected).max() <= 1e-6 * abs(found).max() + 1e-9
        return bool(np.isfinite(found).all() and is_close)


def _are_alike(effects: Entries) -> bool:
    """Whether they divide the rows in the same way. Two constraints would interact."""
    entries = np.array(list(effects.values()))
    counts = {np.unique(entries, axis=1).shape[1], *(len(np.unique(row)) for row in entries)}
    return len(counts) == 1 and sum(map(is_constrained, effects)) <= 1
