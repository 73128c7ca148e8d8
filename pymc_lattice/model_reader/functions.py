"""The compiled functions that turn θ and the Gaussian unknowns into a model's variables."""

from collections.abc import Callable, Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.latent_model import LatentModel
from pymc_lattice.model_reader.predictions import new_drawer
from pymc_lattice.model_reader.program import Compiled, Program, piece, vector_of

Draw = Callable[[Vector, Vector, np.random.Generator], Sequence[np.ndarray]]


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
            deviation = piece(self._x, unknown.start, unknown.shape, rv.dtype)
            self._program.replace(rv, self._program.rebuild(unknown.mean) + deviation)

    def pool(self, log_density: Variable, *extras: Variable) -> Callable[[Vector], Vector]:
        """``θ -> pool``, as `Products` defines it, with any extras at its end."""
        parts = [log_density, *self._latent.products.variables, *extras]
        pool = pt.concatenate([pt.cast(part, "float64").ravel() for part in parts])
        function = self._program.compile([self._theta], [pool])
        size = self._latent.products.pool_size + len(extras)

        def evaluate(theta: Vector) -> Vector:
            try:
                return function(theta)[0]
            except (ArithmeticError, np.linalg.LinAlgError):  # a search goes to extremes
                return np.full(size, np.nan)

        return evaluate

    def of_unknowns(self, outputs: Sequence[Variable]) -> Compiled:
        """``θ, x -> outputs``, which must hold no prediction."""
        return self._program.compile([self._theta, self._x], outputs)

    def with_predictions(self, outputs: Sequence[Variable]) -> Draw:
        """``θ, x, rng -> outputs``, with the predictions drawn afresh."""
        graph = self._latent.graph
        drawn = [rv for rv in self._predictions if rv in graph.sources(*outputs)]
        inputs = [self._theta, self._x, *(self._predictions[rv] for rv in drawn)]
        function = self._program.compile(inputs, outputs)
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
