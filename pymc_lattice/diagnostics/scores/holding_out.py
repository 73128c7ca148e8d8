"""Makes a copy of a model that has not seen some of its data."""

from collections.abc import Mapping

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_lattice.diagnostics.rows.densities import pointwise_logp
from pymc_lattice.diagnostics.rows.imputation import unused_imputations
from pymc_lattice.diagnostics.rows.observed import ObservedModel, observed_variables
from pymc_lattice.distributions.core.random_variable import is_field
from pymc_lattice.likelihoods.table import family_of
from pymc_lattice.model_reader.density import log_density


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
    elif len(kept) and family_of(rv) is not None:
        # As an observed variable, unlike a Potential, it keeps its tuned kernels.
        op, rng = rv.owner.op, pytensor.shared(np.random.default_rng(0))
        params = (pt.broadcast_to(p, y.shape).reshape((y.size,)) for p in op.dist_params(rv.owner))
        fewer = op.make_node(rng, None, *(p[kept] for p in params)).outputs[1]
        observed.model.register_rv(fewer, f"{rv.name}_kept", observed=y.ravel()[kept])
    elif len(kept):
        pm.Potential(f"{rv.name}_density", pointwise_logp(observed).ravel()[kept])
