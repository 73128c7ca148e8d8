"""Finds each area's own Gaussian effects in a model, and integrates them out.

Holding an effect fixed is always valid, and only makes the importance weights less steady. So
whatever does not fit the pattern, one value for each row and a linear predictor, is held fixed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pytensor.graph import Variable

from pymc_lattice.diagnostics.conditionals import Conditionals
from pymc_lattice.diagnostics.evaluation import ObservedModel, Point
from pymc_lattice.diagnostics.leave_one_out.constraints import (
    Recentring,
    is_constrained,
    recentring_of,
)
from pymc_lattice.diagnostics.leave_one_out.quadrature import derivatives, integrated_logp
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.reading.likelihood import Likelihood


class Effect(NamedTuple):
    """A Gaussian variable, and the one entry of it in each row's predictor, or -1."""

    rv: Variable
    entries: np.ndarray
    conditionals: Conditionals
    recentring: Recentring | None


class OwnEffects:
    """The effects that divide the rows most finely. Rows that share them form an area.

    `probes` are a few draws, at which the pattern is checked.
    """

    def __init__(
        self, observed: ObservedModel, likelihood: Likelihood, probes: Sequence[Point]
    ) -> None:
        self._observed, self._family = observed, likelihood.family
        self._likelihood = observed.compile([likelihood.predictor, likelihood.dispersion])
        self._y, self.effects = observed.y.astype(float).ravel(), list[Effect]()
        found = [e for rv in _candidates(observed, likelihood) if (e := self._read(rv))]
        for effect in sorted(found, key=lambda effect: -len(np.unique(effect.entries))):
            together = [*self.effects, effect]
            if _are_alike(together) and all(self._is_linear(together, at) for at in probes):
                self.effects = together
        areas = self.effects[0].entries if self.effects else np.zeros(len(self._y))
        self._order = np.argsort(areas, kind="stable")
        self._starts = np.r_[np.unique(areas[self._order], return_index=True)[1], len(areas)]
        self._first_rows = self._order[self._starts[:-1]]
        expressions = [x for effect in self.effects for x in effect.conditionals.expressions]
        self._priors = observed.compile(expressions) if expressions else lambda point: ()

    def log_likelihood(self, point: Point) -> Vector:
        """Each row's log-density, given the other rows and all but its area's own effects."""
        (eta, d), priors = self._likelihood(point), self._priors(point)
        mean, variance = np.zeros((2, len(self._first_rows)))
        for k, (rv, entries, conditionals, recentring) in enumerate(self.effects):
            pull, precision = conditionals.at(point[rv], priors[2 * k : 2 * k + 2])
            slopes, own = self._change(point, eta, {rv: 1.0}), entries[self._first_rows]
            reach = slopes[self._first_rows]
            if recentring is not None:
                # The constraint shifts other areas a little. Their log-likelihood is taken to
                # second order in that shift.
                g, w = derivatives(self._family, self._y, eta, d)
                by_site = (
                    np.bincount(entries.clip(0), x, len(pull)) for x in (g * slopes, w * slopes**2)
                )
                slope, weight = recentring.from_others(*by_site)
                pull, precision = pull - slope, precision + weight
                reach = reach * (1 - recentring.own[own])
            spread = reach / np.where(precision[own] > 0, precision[own], np.inf)
            mean, variance = mean - spread * pull[own], variance + spread * reach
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

    def _read(self, rv: Variable) -> Effect | None:
        """Raising each entry by its own position shows which entry a row holds."""
        graph, shape = self._observed.graph, self._observed.graph.shape(rv)
        point = {x: np.array(graph.value(x), x.dtype, order="C") for x in self._observed.unknowns}
        eta, size = self._likelihood(point)[0], graph.size(rv)
        slopes = self._change(point, eta, {rv: 1.0})
        ramp = self._change(point, eta, {rv: np.arange(size).reshape(shape) / size})
        entries = np.rint(np.divide(size * ramp, slopes, out=-np.ones(len(eta)), where=slopes != 0))
        recentring = recentring_of(rv, shape) if is_constrained(rv) else None
        is_usable = ((entries >= -1) & (entries < size)).all() and entries.max() >= 0
        if not is_usable or (is_constrained(rv) and recentring is None):
            return None
        return Effect(rv, entries.astype(np.intp), Conditionals(rv), recentring)

    def _is_linear(self, effects: list[Effect], point: Point) -> bool:
        """Whether a random move shifts all an area's rows by its slopes times its own entries."""
        rng, eta = np.random.default_rng(0), self._likelihood(point)[0]
        moves = {effect.rv: rng.normal(size=point[effect.rv].shape) for effect in effects}
        expected = np.zeros(len(eta))
        for rv, entries, _, _ in effects:
            _, first, area = np.unique(entries, return_index=True, return_inverse=True)
            slopes = self._change(point, eta, {rv: 1.0})[first][area]
            expected += slopes * np.append(moves[rv], 0)[entries]
        found = self._change(point, eta, moves)
        return bool(abs(found - expected).max() <= 1e-6 * abs(found).max() + 1e-9)


def _candidates(observed: ObservedModel, likelihood: Likelihood) -> list[Variable]:
    """The Gaussian vectors in the predictor on which no other density depends."""
    graph, model = observed.graph, observed.model
    others = [*observed.unknowns, *model.observed_RVs, *model.potentials]
    parents = [graph.parents(term) for term in others if term is not observed.rv]
    free = graph.sources(likelihood.predictor).difference(
        graph.sources(likelihood.dispersion), *parents
    )
    return [
        rv
        for rv in observed.unknowns
        if rv in free
        and graph.size(rv) > 1
        and Conditionals.exist_for(rv)
        # A transform may cut a Normal down to ordered or positive values.
        and getattr(model.rvs_to_transforms[rv], "name", None)
        in (None, "constrained", "noncentered")
    ]


def _are_alike(effects: list[Effect]) -> bool:
    """Whether they divide the rows in the same way. Two constraints would interact."""
    entries = np.array([effect.entries for effect in effects])
    counts = {np.unique(entries, axis=1).shape[1], *(len(np.unique(row)) for row in entries)}
    return len(counts) == 1 and sum(effect.recentring is not None for effect in effects) <= 1
