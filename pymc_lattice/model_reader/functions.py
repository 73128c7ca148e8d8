"""The functions that turn θ and the Gaussian unknowns into a model's variables."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.batches import Batched, RandomShape
from pymc_lattice.model_reader.graph import COMPILE_LOCK
from pymc_lattice.model_reader.latent_model import LatentModel
from pymc_lattice.model_reader.predictions import new_drawer
from pymc_lattice.model_reader.program import Compiled, Program, piece, vector_of

Draw = Callable[[Vector, Vector, np.random.Generator], Sequence[np.ndarray]]

_VALUES_AT_ONCE, _HIGHEST_COST = 1_000_000, 1000


class ModelFunctions:
    """Compiles expressions in a model's variables as functions of θ and the unknowns x."""

    def __init__(self, latent: LatentModel) -> None:
        self._latent, graph = latent, latent.graph
        self._theta = vector_of(sum(map(len, latent.places.values())))
        self._x = vector_of(latent.n_unknowns)
        self._predictions = {rv: rv.type() for rv in latent.predictions}
        self._program = Program(graph, self._predictions)
        for rv, place in latent.places.items():
            var = graph.model.rvs_to_values[rv]
            self._program.replace(var, piece(self._theta, place.start, graph.shape(var), var.dtype))
        for rv, unknown in latent.unknowns.items():
            stored = piece(self._x, unknown.start, unknown.shape, self._x.dtype)
            taps = map(self._program.rebuild, unknown.taps)
            deviation = unknown.filtered(stored, *taps).astype(rv.dtype)
            self._program.replace(rv, self._program.rebuild(unknown.mean) + deviation)

    def pool(self, log_density: Variable, *extras: Variable) -> Callable[[Vector], Vector]:
        """``θ -> pool``, as `Products` defines it, with any extras at its end."""
        function = self._program.compile([self._theta], [self._pool(log_density, *extras)])
        size = self._latent.products.pool_size + len(extras)

        def evaluate(theta: Vector) -> Vector:
            try:
                return function(theta)[0]
            except (ArithmeticError, np.linalg.LinAlgError):  # a search goes to extremes
                return np.full(size, np.nan)

        return evaluate

    def pool_gradient(self, log_density: Variable) -> Callable[[Vector, Vector], Vector]:
        """From θ and a weight for each entry of the pool, to the gradient of the weighted sum."""
        weights = vector_of(self._latent.products.pool_size)
        function = self._program.compile_gradient(self._theta, weights, self._pool(log_density))

        def evaluate(theta: Vector, weights: Vector) -> Vector:
            try:
                return function(theta, weights)[0]
            except (ArithmeticError, np.linalg.LinAlgError):  # a path can go to extremes
                return np.full(len(theta), np.nan)

        return evaluate

    def of_unknowns(self, outputs: Sequence[Variable], drawn: Sequence[Variable] = ()) -> Compiled:
        """``θ, x, *drawn -> outputs``, which must hold no other prediction."""
        inputs = [self._theta, self._x, *(self._predictions[rv] for rv in drawn)]
        return self._program.compile(inputs, outputs)

    def with_predictions(self, outputs: Sequence[Variable]) -> Draw:
        """``θ, x, rng -> outputs``, with the predictions drawn afresh."""
        graph = self._latent.graph
        drawn = [rv for rv in self._predictions if rv in graph.sources(*outputs)]
        function = self.of_unknowns(outputs, drawn)
        if not drawn:
            return lambda theta, x, rng: function(theta, x)
        drawers = [new_drawer(graph, rv) for rv in drawn]
        parameter_function = self.of_unknowns([p for own in drawers for p in own.parameters])

        def draw(theta: Vector, x: Vector, rng: np.random.Generator) -> Sequence[np.ndarray]:
            values = iter(parameter_function(theta, x))
            predictions = [own([next(values) for _ in own.parameters], rng) for own in drawers]
            return function(theta, x, *predictions)

        return draw

    def value_variables(self, rvs: Sequence[Variable]) -> Draw:
        """As `with_predictions`, for the transformed values that PyMC's step methods exchange."""
        transforms = self._latent.graph.model.rvs_to_transforms
        return self.with_predictions(
            [
                rv if transforms[rv] is None else transforms[rv].forward(rv, *rv.owner.inputs)
                for rv in rvs
            ]
        )

    def _pool(self, log_density: Variable, *extras: Variable) -> Variable:
        parts = [log_density, *self._latent.products.variables, *extras]
        return pt.concatenate([pt.cast(part, "float64").ravel() for part in parts])


class BatchedFunctions:
    """As `ModelFunctions`, but not compiled, and for one θ and x in each row of a matrix."""

    def __init__(self, latent: LatentModel) -> None:
        self._latent, graph = latent, latent.graph
        self._values = [graph.model.rvs_to_values[rv] for rv in latent.hyperparameters]

    def pools(self, log_density: Variable, *extras: Variable) -> Callable[[Vector], Vector] | None:
        """``θ -> pool``, unless NumPy cannot give it, or would be slow."""
        parts = [log_density, *self._latent.products.variables, *extras]
        try:
            function = Batched(self._latent.graph, self._values, parts)
        except RandomShape:
            return None
        if function.cost > _HIGHEST_COST:
            return None
        size = self._latent.products.pool_size + len(extras)

        def evaluate(thetas: Vector) -> Vector:
            if not len(thetas):
                return np.zeros((0, size))
            if len(thetas) > 1 and len(thetas) * function.largest > _VALUES_AT_ONCE:
                return np.vstack(list(map(evaluate, np.array_split(thetas, 2))))
            try:
                found = function(len(thetas), *self._hyperparameters(thetas))
            except (ArithmeticError, ValueError):  # a search goes to extremes
                if len(thetas) == 1:
                    return np.full((1, size), np.nan)
                return np.vstack([evaluate(theta[None]) for theta in thetas])
            return np.hstack([part.reshape(len(thetas), -1) for part in found], dtype=float)

        return evaluate

    def with_predictions(self, outputs: Sequence[Variable]) -> Draw:
        """``θ, x, rng -> outputs``. They are compiled after all if NumPy cannot give them."""
        try:
            return self._in_numpy(outputs)
        except RandomShape:
            function = ModelFunctions(self._latent).with_predictions(outputs)
            return lambda thetas, x, rng: _by_rows(function, thetas, x, [rng] * len(x))

    def _in_numpy(self, outputs: Sequence[Variable]) -> Draw:
        graph, unknowns = self._latent.graph, self._latent.unknowns
        drawn = [rv for rv in self._latent.predictions if rv in graph.sources(*outputs)]
        drawers = [new_drawer(graph, rv) for rv in drawn]
        means = [
            Batched(graph, [*self._values, *unknowns], [u.mean, *u.taps]) for u in unknowns.values()
        ]
        parameters = [Batched(graph, [*self._values, *unknowns], own.parameters) for own in drawers]
        function = Batched(graph, [*self._values, *unknowns, *drawn], outputs)
        compiled = cache(lambda: ModelFunctions(self._latent).of_unknowns(outputs, drawn))

        def draw(thetas: Vector, x: Vector, rng: np.random.Generator) -> Sequence[np.ndarray]:
            count, known = len(x), self._hyperparameters(thetas)
            for unknown, mean in zip(unknowns.values(), means, strict=True):
                stored = x[:, unknown.start : unknown.start + unknown.size]
                level, *taps = mean(count, *known)  # which may use the unknowns before it
                level = np.expand_dims(level, tuple(range(1, 2 + len(unknown.shape) - level.ndim)))
                deviation = unknown.filtered(stored.reshape(count, *unknown.shape), *taps)
                known.append(deviation + level if level.any() else deviation)
            predictions: list[Any] = []
            for drawer, own in zip(drawers, parameters, strict=True):
                values = own(count, *known)
                predictions.append(
                    [drawer([np.array(p[k]) for p in values], rng) for k in range(count)]
                )
            found = function(count, *known, *predictions)
            if all(np.isfinite(own.sum()) for own in found):
                return found
            with COMPILE_LOCK:  # it may be underflow, which compiled code avoids
                safe = compiled()
            pairs = zip(predictions, drawn, strict=True)
            return _by_rows(
                safe, thetas, x, *([np.array(v, rv.dtype) for v in own] for own, rv in pairs)
            )

        return draw

    def _hyperparameters(self, thetas: Vector) -> list[np.ndarray]:
        shapes = map(self._latent.graph.shape, self._values)
        pairs = zip(self._latent.places.values(), shapes, strict=True)
        return [
            thetas[:, own.start : own.stop].reshape(len(thetas), *shape) for own, shape in pairs
        ]


def _by_rows(function: Compiled, thetas: Vector, x: Vector, *others: Any) -> list[np.ndarray]:
    rows = map(function, thetas.copy(), x.copy(), *others)
    return [np.array(values) for values in zip(*rows, strict=True)]
