"""The two-stage Gibbs sampler for a field under Gaussian noise."""

import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from pymc_lattice.distributions.core.random_variable import is_field
from pymc_lattice.lanes.lockstep import alone
from pymc_lattice.likelihoods.table import is_gaussian
from pymc_lattice.reading.errors import NotUnderstood, failures_as_not_understood
from pymc_lattice.reading.functions import ModelFunctions
from pymc_lattice.reading.gaussian_priors import as_unknown
from pymc_lattice.reading.graph import ModelGraph
from pymc_lattice.reading.latent_model import LatentModel
from pymc_lattice.reading.predictions import find_predictions
from pymc_lattice.sampling.block.movers import Movers, check_start
from pymc_lattice.sampling.block.sampler import DEFAULT_TARGET_ACCEPT
from pymc_lattice.sampling.steps.compiled import CompiledStep
from pymc_lattice.sampling.steps.conjugacy import gamma_conditional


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
        for _ in range(self._sweeps if compiled["places"] else 1):
            x = self._sweep(theta)
        return self._updated(point, compiled["values"](theta, x, self.rng)), [{}]

    def _sweep(self, theta: np.ndarray) -> np.ndarray:
        """Draw the fields and return them; then draw the precisions, into theta."""
        compiled = self._compiled
        state = alone(compiled["mover"].offer(theta, compiled["pool"](theta)))
        if not np.isfinite(state.logp):
            raise FloatingPointError("The field's conditional is singular. Use narrower priors.")
        x = alone(compiled["mover"].draw(state, self.rng)).x
        # Given the fields, the precisions are independent.
        gammas = iter(compiled["gammas"](theta, x) if compiled["places"] else ())
        for place, shape, rate in zip(compiled["places"], gammas, gammas, strict=True):
            theta[place] = np.log(self.rng.standard_gamma(shape) / rate)
        return x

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
        gammas = [p for rv in precisions for p in gamma_conditional(latent, rv, precisions)]
        functions, owned = ModelFunctions(latent), [*listed, *predictions]
        pool = functions.pool(pm.math.constant(0.0))
        (mover,) = Movers(latent, DEFAULT_TARGET_ACCEPT).new([self.rng])
        check_start(mover, pool, latent.theta(point))
        return {
            "latent": latent,
            "owned": owned,
            "mover": mover,
            "pool": pool,
            "places": [latent.places[rv][0] for rv in precisions],
            "gammas": functions.of_unknowns(gammas) if gammas else None,
            "values": functions.value_variables(owned),
        }
