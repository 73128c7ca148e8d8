"""Whether any spatial pattern is left in the residuals."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_lattice.diagnostics.autocorrelation import morans_i, row_standardised
from pymc_lattice.diagnostics.conditionals import Conditionals
from pymc_lattice.diagnostics.draws import SAMPLE_DIMS
from pymc_lattice.diagnostics.evaluation import ObservedModel
from pymc_lattice.distributions.core.random_variable import is_field
from pymc_lattice.lattice.graph import as_lattice
from pymc_lattice.likelihoods.table import FAMILIES
from pymc_lattice.reading.likelihood import read_likelihood

#: For one draw: the errors of the data and of replicated data, and their variances.
Errors = tuple[np.ndarray, np.ndarray, np.ndarray]


def residual_moran(
    idata: Any,
    W: Any,
    model: pm.Model | None = None,
    *,
    var_name: str | None = None,
    areas: Any = None,
    random_seed: Any = None,
) -> xr.Dataset:
    """The posterior of the residuals' Moran's I, and its posterior predictive check.

    An area's residual is the sum of its rows' errors over its standard deviation, given one draw.
    For an observed Gaussian field, the errors are from each site's mean given the others. For a
    likelihood other than Poisson, binomial, Bernoulli, negative binomial or Normal, they are from
    the posterior predictive mean. Areas without data are left out.

    Parameters
    ----------
    idata : DataTree or InferenceData
    W : Graph, Grid or anything that Graph takes
    model : pymc.Model, optional
        The model that was sampled.
    var_name : str, optional
        The observed variable, if there are several.
    areas : sequence, optional
        The id of each observation's area. It is not needed for `disease_map`, or for one
        observation a site.
    random_seed : optional

    Returns
    -------
    Dataset
        Moran's I for each draw, ``observed`` and ``replicated``; ``p_value``, the share of draws in
        which the replicate's is larger, which is small if pattern is left; ``dispersion_p_value``,
        the same for the sum of squared residuals; and each area's mean ``residual``.
    """
    observed, lattice = ObservedModel(model, var_name), as_lattice(W, directed=True)
    draws, rows = observed.draws(idata), observed.sites(lattice, areas)
    sites, site_of_row = np.unique(rows, return_inverse=True)
    w = row_standardised(lattice.adjacency[sites][:, sites])
    statistics, squares, total = [], [], np.zeros(len(sites))
    for by_row in _errors(observed, draws, np.random.default_rng(random_seed)):
        *errors, variance = (np.bincount(site_of_row, x) for x in by_row)
        residuals = np.array(errors) / np.sqrt(np.where(variance > 0, variance, np.inf))
        statistics.append(morans_i(residuals, w))
        squares.append(np.square(residuals).sum(axis=1))
        total += residuals[0]
    mean = np.full(lattice.n_nodes, np.nan)
    mean[sites] = total / len(statistics)
    own, replicated = np.transpose(statistics).reshape(2, draws.sizes["chain"], -1)
    variables = {
        "observed": (SAMPLE_DIMS, own),
        "replicated": (SAMPLE_DIMS, replicated),
        "p_value": np.mean(replicated >= own),
        "dispersion_p_value": np.mean(np.diff(squares) >= 0),
        "residual": ("area", mean),
    }
    coords = {dim: draws.get_index(dim) for dim in SAMPLE_DIMS}
    return xr.Dataset(variables, coords | {"area": lattice.ids.rename("area")})


def _errors(observed: ObservedModel, draws: Any, rng: np.random.Generator) -> Iterator[Errors]:
    y, points = observed.y.ravel(), observed.points(draws)
    if likelihood := read_likelihood(observed.rv, observed.y.shape):
        parameters = observed.compile([likelihood.predictor, likelihood.dispersion])
        family = FAMILIES[likelihood.family]
        for eta, d in map(parameters, points):
            mean, variance = family.moments(eta, d)
            yield y - mean, family.replicate(eta, d, rng) - mean, variance
    elif is_field(observed.rv):
        conditionals = Conditionals(observed.rv)
        parameters = observed.compile(conditionals.expressions)
        for point, new in zip(points, observed.replicates(draws, rng), strict=True):
            values = parameters(point)
            pull, precision = conditionals.at(observed.y, values)
            new_pull = conditionals.at(new.reshape(observed.y.shape), values)[0]
            yield pull / precision, new_pull / precision, 1 / precision
    else:
        replicates = observed.replicates(draws, rng)
        mean, variance = replicates.mean(axis=0), replicates.var(axis=0)
        yield from ((y - mean, new - mean, variance) for new in replicates)
