"""The two-stage Gibbs sampler for a field under Gaussian noise."""

import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_lattice.distributions.core.random_variable import is_field
from pymc_lattice.likelihoods.table import is_gaussian
from pymc_lattice.model_reader.errors import NotUnderstood, failures_as_not_understood
from pymc_lattice.model_reader.functions import ModelFunctions
from pymc_lattice.model_reader.gaussian_priors import as_unknown
from pymc_lattice.model_reader.graph import ModelGraph
from pymc_lattice.model_reader.latent_model import LatentModel
from pymc_lattice.model_reader.predictions import find_predictions
from pymc_lattice.sampling.steps.compiled import CompiledStep
from pymc_lattice.sampling.steps.sweeps import Sweeps


class GibbsStep(CompiledStep):
    """Draws whole fields from their Gaussian conditional, and precisions from their Gamma ones.

    The data must be Normal, with a mean that is linear in the field. The noise may be known,
    have a Gamma precision of its own, or be left to NUTS like any other variable. Missing
    observations are drawn too.

    Parameters
    ----------
    vars : list of model variables
        The field, and any precisions with Gamma or Exponential priors. Normal coefficients may be
        listed too; they are then drawn jointly with the field.
    sweeps : int, default 4
        How often the two stages alternate in one step. The precisions move slowly, and on a grid
        a sweep costs less than PyMC takes to record a draw.
    model : pm.Model, optional

    Raises
    ------
    ValueError
        If a listed variable is not conjugate. The message says why.

    Examples
    --------
    >>> image = np.random.default_rng(0).normal(size=(16, 16))
    >>> with pm.Model():
    ...     tau = pm.Gamma("tau", 1, 0.01)
    ...     x = pml.ICAR("x", pml.Grid(image.shape), tau=tau, constrained=False)
    ...     y = pm.Normal("y", x, 0.5, observed=image)
    ...     idata = pm.sample(100, tune=100, step=pml.GibbsStep([x, tau]), cores=1)
    """

    name = "gibbs"

    def __init__(self, vars: Any, *, sweeps: int = 4, model: Any = None, **kwargs: Any) -> None:
        if operator.index(sweeps) < 1:
            raise ValueError(f"sweeps must be 1 or more, but is {sweeps}.")
        model, self._sweeps = pm.modelcontext(model), sweeps
        listed = vars if isinstance(vars, list | tuple) else [vars]
        self._listed = [model.values_to_rvs.get(var, var) for var in listed]
        if strangers := [var for var in self._listed if var not in model.free_RVs]:
            raise ValueError(
                f"{strangers[0]} is not a free variable of the model. List only those."
            )
        super().__init__(model, **kwargs)
        self.vars = [model.rvs_to_values[rv] for rv in self._compiled["owned"]]

    def _compile(self) -> dict[str, Any]:
        try:
            with failures_as_not_understood():
                return self._read_model()
        except NotUnderstood as error:
            raise ValueError(
                f"GibbsStep cannot sample this model: {error}. Use pml.sample."
            ) from error.__cause__

    def step(self, point: Mapping[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[Any]]:
        compiled = self._compiled
        theta = compiled["latent"].theta(point)
        x = compiled["sweeps"].run(theta, self._sweeps, self.rng)
        return self._updated(point, compiled["values"](theta, x, self.rng)), [{}]

    def _read_model(self) -> dict[str, Any]:
        model, point = self._model, self._model.initial_point(0)
        graph = ModelGraph(model, point)
        predictions = [
            rv for rv in find_predictions(graph) if graph.parents(rv) & set(self._listed)
        ]
        listed = [rv for rv in model.free_RVs if rv in self._listed and rv not in predictions]
        gaussian = [rv for rv in listed if is_field(rv) or as_unknown(graph, rv, 0)]
        if not any(map(is_field, gaussian)):
            raise NotUnderstood("no lattice field is among the listed variables")
        latent = LatentModel(graph, gaussian, predictions)
        if not is_gaussian(latent.observations.family).all():
            raise NotUnderstood("the field's data are not Normal, so its conditional is not either")
        precisions = [rv for rv in listed if rv not in gaussian]
        functions, owned = ModelFunctions(latent), [*listed, *predictions]
        sweeps = Sweeps(latent, functions, precisions)
        sweeps.check_start(latent.theta(point))
        values = functions.value_variables(owned)
        return {"latent": latent, "owned": owned, "sweeps": sweeps, "values": values}
