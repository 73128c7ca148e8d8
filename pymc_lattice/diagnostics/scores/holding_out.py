"""Makes a copy of a model that has not seen some of its data."""

from collections.abc import Mapping

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import Variable

from pymc_lattice.diagnostics.rows.densities import pointwise_logp
from pymc_lattice.diagnostics.rows.imputation import unused_imputations
from pymc_lattice.diagnostics.rows.observed import ObservedModel, observed_variables
from pymc_lattice.distributions.core.random_variable import is_field
from pymc_lattice.distributions.responses.weighted import weighted
from pymc_lattice.model_reader.density import log_density
from pymc_lattice.model_reader.observations import is_tuned


def held_out_name(rv: Variable) -> str:
    """The free variable that stands for an observed field's held-out values."""
    return f"{rv.name}_held_out"


def without(model: pm.Model, held_out: Mapping[str, np.ndarray]) -> pm.Model:
    """`held_out` has the flat positions to leave out, by the name of the observed variable."""
    # Model.copy refuses a model that has initial values.
    model = cloudpickle.loads(cloudpickle.dumps(model))
    variables = observed_variables(model, None)
    for rv in unused_imputations(variables[0].graph):
        model.free_RVs.remove(rv)
        del model.rvs_to_initial_values[rv]
    with model:
        for observed in variables:
            if observed.rv.name in held_out:
                _observe_the_rest(observed, held_out[observed.rv.name])
                model.observed_RVs.remove(observed.rv)
    return model


def _observe_the_rest(observed: ObservedModel, rows: np.ndarray) -> None:
    rv, y = observed.rv, observed.y
    kept = np.delete(np.arange(y.size), rows)
    if is_field(rv):
        start = np.full(len(rows), y.flat[kept].mean())
        held_out = pm.Flat(held_out_name(rv), shape=len(rows), initval=start)
        completed = pt.as_tensor(y.astype(float).ravel())[rows].set(held_out).reshape(y.shape)
        pm.Potential(f"{rv.name}_density", log_density(observed.graph, rv, completed))
    elif len(kept) and is_tuned(rv):
        # As an observed variable, unlike a Potential, it keeps its tuned kernels.
        plain, weights = observed.plain, observed.weights.copy()
        weights[rows] = 0
        rest = weighted(change_dist_size(plain, y.shape), weights.reshape(y.shape))
        observed.model.register_rv(rest, f"{rv.name}_kept", observed=y)
    elif len(kept):
        logp = pointwise_logp(observed).ravel()[kept]
        pm.Potential(f"{rv.name}_density", observed.weights[kept] * logp)
