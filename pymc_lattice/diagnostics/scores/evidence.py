"""The marginal likelihood of a latent Gaussian model."""

import math
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from pymc.distributions.transforms import _default_transform
from pymc.util import get_random_generator
from pytensor.graph import Variable

from pymc_lattice._messages import listing
from pymc_lattice.diagnostics.draws import joint_draws
from pymc_lattice.diagnostics.rows.observed import unconstrained
from pymc_lattice.diagnostics.rows.pattern_cells import cells_of
from pymc_lattice.inference.errors import Unreliable
from pymc_lattice.inference.exact.annealing import log_marginal_likelihood
from pymc_lattice.inference.explore.atlas import MOST_LANES
from pymc_lattice.inference.problem import Problem
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.errors import NotUnderstood
from pymc_lattice.model_reader.graph import COMPILE_LOCK, ModelGraph
from pymc_lattice.model_reader.initial_point import initial_point
from pymc_lattice.model_reader.latent_model import LatentModel
from pymc_lattice.model_reader.unknowns import Field, ProperUnknown, Unknown
from pymc_lattice.sampling.run.threads import limited_blas

_FEWEST_DRAWS = 50


def marginal_likelihood(
    idata: Any, model: pm.Model | None = None, *, random_seed: Any = None
) -> pd.Series:
    """The log of the probability of the data under the model, with its standard error.

    The difference between two models of the same data is the log of their Bayes factor. It depends
    on the priors far more than a posterior does: a prior that is ten times too wide costs
    ``log(10)`` for each parameter. Intrinsic fields are normalised, so any two fields compare.

    Parameters
    ----------
    idata : DataTree or InferenceData
        From :func:`~pymc_lattice.approximate` or any sampler. Its hyperparameters guide an
        importance sampler, and annealing removes the error of the Gaussian approximation.
    model : pymc.Model, optional
        One that the block sampler takes. A `Potential` counts as part of the likelihood.
    random_seed : optional

    Returns
    -------
    Series
        ``log_ml``, and ``se``, its Monte Carlo standard error.

    Raises
    ------
    ValueError
        If a prior is flat or does not integrate to one, or the model is not latent Gaussian.

    Examples
    --------
    >>> data, graph = pml.datasets.germany_oral()
    >>> model = pml.models.disease_map(data, graph, cases="cases", expected="expected")
    >>> idata = pml.approximate(model=model, random_seed=1)
    >>> found = pml.diagnostics.marginal_likelihood(idata, model, random_seed=1)
    """
    model, rng = pm.modelcontext(model), get_random_generator(random_seed)
    try:
        with limited_blas(1), np.errstate(all="ignore"):
            with COMPILE_LOCK:
                problem = Problem(model, initial_point(model, None), MOST_LANES, 1, math.inf)
            _require_normalised(problem.latent)
            atlas, draws = problem.atlas(), _hyperparameters(idata, problem.latent)
            if len(draws.T) and not np.isfinite(atlas.marginal.pools(_beyond(draws))[:, 0]).all():
                problem.compiled_pools()  # since that may be underflow
            found = log_marginal_likelihood(atlas, draws, rng)
    except (NotUnderstood, Unreliable) as reason:
        raise ValueError(
            f"The marginal likelihood of this model cannot be found: {reason}. Compare models by "
            "loo or block_cv."
        ) from reason.__cause__
    result = pd.Series(found, ["log_ml", "se"], float)
    for rv in model.observed_RVs:
        if (cells := cells_of(model, rv)) is not None:
            result["log_ml"] += cells.excess(problem.latent.graph.value(rv))
    return result


def _require_normalised(latent: LatentModel) -> None:
    flat = [rv.name for rv, unknown in latent.unknowns.items() if _is_flat(unknown)]
    flat += [
        x.name for x in latent.hyperparameters if isinstance(x.owner.op, pm.Flat | pm.HalfFlat)
    ]
    if flat:
        raise ValueError(
            f"The prior of {listing(flat)} is flat in some direction, so the marginal likelihood "
            "is not defined. Use a proper prior, and constrained=True for an intrinsic field."
        )
    if cut := [rv.name for rv in latent.hyperparameters if _may_be_cut(latent.graph, rv)]:
        raise ValueError(
            f"The transform of {listing(cut)} may cut off part of its prior, which then does not "
            "integrate to one. Use a prior with that support, such as a sum of positive steps."
        )


def _may_be_cut(graph: ModelGraph, rv: Variable) -> bool:
    """Whether its transform differs from the one that covers its support."""
    own, usual = graph.model.rvs_to_transforms[rv], _default_transform(rv.owner.op, rv)
    if own is None or type(own) is not type(usual):
        return own is not None
    value = usual.backward(graph.model.rvs_to_values[rv], *rv.owner.inputs)
    return not np.allclose(graph.value(value), graph.value(rv), rtol=1e-6, atol=0)


def _is_flat(unknown: Unknown) -> bool:
    if isinstance(unknown, Field):
        return unknown.n_constraints < unknown.structure.null_space.dimension
    # A series has a density for its steps, and may have one for its start.
    return not isinstance(unknown, ProperUnknown) and len(unknown.increments) < 2


def _hyperparameters(idata: Any, latent: LatentModel) -> Vector:
    """The distinct draws of θ."""
    if not (rvs := latent.hyperparameters):
        return np.zeros((1, 0))
    thetas = unconstrained(latent.graph, rvs, joint_draws(idata, [rv.name for rv in rvs]))
    thetas = thetas[np.isfinite(thetas).all(axis=1)]
    if len(np.unique(thetas, axis=0)) < _FEWEST_DRAWS:
        raise ValueError(f"The marginal likelihood needs {_FEWEST_DRAWS} distinct draws or more.")
    return thetas


def _beyond(draws: Vector) -> Vector:
    """A point a little past each end of each coordinate's draws."""
    centre = np.median(draws, axis=0)
    return np.vstack([centre + 1.5 * np.diag(end - centre) for end in (draws.min(0), draws.max(0))])
