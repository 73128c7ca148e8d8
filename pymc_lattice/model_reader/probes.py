"""Points at which to try a reading of a model, and the model's own log-density there."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from pymc.logprob.basic import transformed_conditional_logp
from pytensor.graph import Variable

from pymc_lattice.distributions.core.random_variable import is_field
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.graph import ModelGraph
from pymc_lattice.model_reader.latent_model import LatentModel


class Probe(NamedTuple):
    """The model's value variables, and the deviations x of its Gaussian unknowns."""

    point: dict[str, np.ndarray]
    x: Vector


class OwnDensity:
    """The terms of `model.logp`, evaluated in Python.

    The Gaussian unknowns have no transforms, which the samplers do not use either. That spares
    their factorisations.
    """

    def __init__(self, latent: LatentModel) -> None:
        self._latent, model = latent, latent.graph.model
        latent.graph.refuse_stray_draws(*latent.products.variables)
        self._values = {rv: rv.type(rv.name) for rv in latent.unknowns}
        densities = transformed_conditional_logp(
            model.basic_RVs,
            rvs_to_values=model.rvs_to_values | self._values,
            rvs_to_transforms=model.rvs_to_transforms | dict.fromkeys(self._values),
        )
        self.densities = dict(zip(model.basic_RVs, densities, strict=True))

    def graph_at(self, probe: Probe) -> ModelGraph:
        """The model's graph at a probe."""
        graph = self._latent.graph.moved_to(probe.point)
        for rv, unknown in self._latent.unknowns.items():  # a mean may use those before it
            stored = probe.x[unknown.start : unknown.start + unknown.size].reshape(unknown.shape)
            deviation = unknown.filtered(stored, *map(graph.value, unknown.taps))
            value = np.asarray(graph.value(unknown.mean) + deviation, rv.dtype)
            graph.assign({rv: value, self._values[rv]: value})
        return graph

    def of(self, term: Variable, graph: ModelGraph) -> Vector:
        """The entries of a random variable's log-density, or of a Potential."""
        return np.ravel(graph.value(self.densities.get(term, term))).astype(float, copy=False)

    def total(self, terms: Iterable[Variable], graph: ModelGraph) -> tuple[float, float]:
        """The sum of these terms, and of the sizes of their entries."""
        entries = np.concatenate([[], *(self.of(term, graph) for term in terms)])
        return entries.sum(), (1 + abs(entries)).sum()


def probes(latent: LatentModel, distances: Sequence[tuple[float, float]]) -> Iterator[Probe]:
    """One for each pair of distances from the initial point: of θ, and of the predictors."""
    rng, graph = np.random.default_rng(0), latent.graph
    units = 1 / _largest_weights(latent)
    for of_theta, of_x in distances:
        point = dict(graph.initial_point)
        for rv in latent.hyperparameters:
            start = np.asarray(point[name := graph.model.rvs_to_values[rv].name])
            if start.dtype.kind == "f":
                step = of_theta * rng.normal(size=start.shape)
                point[name] = np.asarray(start + step, start.dtype)
        x = of_x * units * rng.normal(size=latent.n_unknowns)
        for rv, unknown in latent.unknowns.items():
            # Any other density is blind to the directions that its constraints remove.
            if rv.owner.op.precision.is_conditioned if is_field(rv) else unknown.n_constraints:
                own = x[unknown.start : unknown.start + unknown.size].reshape(unknown.n_fields, -1)
                own[:] = unknown.structure.null_space.project(own.T).T
        yield Probe(point, x)


def _largest_weights(latent: LatentModel) -> Vector:
    """Of each unknown in a predictor, and at least 1. Large covariates would overflow a link."""
    form, largest = latent.predictor, np.ones(latent.n_unknowns + 1)
    is_large = abs(form.matrix.data) > 1
    np.maximum.at(
        largest, form.columns[form.matrix.indices[is_large]], abs(form.matrix.data[is_large])
    )
    return largest[:-1]
