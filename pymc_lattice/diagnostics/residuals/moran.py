"""Whether any spatial pattern is left in the residuals."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_lattice._messages import warn
from pymc_lattice.diagnostics.autocorrelation import morans_i, row_standardised
from pymc_lattice.diagnostics.conditionals import Conditionals
from pymc_lattice.diagnostics.draws import SAMPLE_DIMS, thinned
from pymc_lattice.diagnostics.evaluation import (
    CannotCheck,
    ObservedModel,
    Point,
    areas_of_each,
    observed_variables,
    where_possible,
)
from pymc_lattice.diagnostics.residuals.calibration import (
    calibrated_p_value,
    chi_squared_scores,
    moran_scores,
)
from pymc_lattice.diagnostics.residuals.quantiles import quantile_residuals
from pymc_lattice.distributions.core.random_variable import is_field
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.graph import as_lattice
from pymc_lattice.likelihoods.table import TUNED_FAMILIES
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.likelihood import read_likelihood

_N_PROBES, _MOST_SLOW_DRAWS = 3, 400

#: For one draw: each row's residual, that of replicated data, and the row's weight in its area.
Residuals = tuple[Vector, Vector, Vector]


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

    Given one draw, each observation has a randomised quantile residual [1]_, which is standard
    Normal under any likelihood. For an observed Gaussian field it is from each site's distribution
    given the others. An area's residual is the standardised sum of its rows'. Areas without data
    are left out.

    Parameters
    ----------
    idata : DataTree or InferenceData
    W : Graph, Grid or anything that Graph takes
    model : pymc.Model, optional
        The model that was sampled.
    var_name : str, optional
        One observed variable. By default, all.
    areas : sequence or dict of sequences, optional
        The id of each observation's area, or a dict of these by observed variable. It is not needed
        for `disease_map` or `regression`, or for one value per site, even if some are missing.
    random_seed : optional

    Returns
    -------
    Dataset
        Moran's I for each draw, ``observed`` and ``replicated``; ``p_value``, the share of draws in
        which the replicate's is larger, which is small if pattern is left; ``dispersion_p_value``,
        the same for the sum of squared residuals; and each area's mean ``residual``. Those two
        p-values keep near one half. ``calibrated_p_value`` and ``calibrated_dispersion_p_value``
        have an approximate correction for the double use of the data. With several observed
        variables, all have a first dimension ``variable``.

    Notes
    -----
    A `CustomDist` with neither ``logcdf`` nor ``random`` has its density added up numerically, at
    about 400 of the draws.

    References
    ----------
    .. [1] Dunn, P. K. and Smyth, G. K. (1996). Randomized quantile residuals. Journal of
       Computational and Graphical Statistics 5, 236-244.
    """
    variables = observed_variables(model, var_name)
    found, skipped = residuals_of_each(variables, idata, W, areas, random_seed)
    if skipped:
        warn(skipped)
    return side_by_side(found, len(variables))


def residuals_of_each(
    variables: list[ObservedModel], idata: Any, W: Any, areas: Any, random_seed: Any
) -> tuple[dict[ObservedModel, xr.Dataset], str]:
    """The result for each variable that has one, and why the others do not."""
    lattice, rng = as_lattice(W, directed=True), np.random.default_rng(random_seed)
    areas = areas_of_each(variables, areas)
    return where_possible(lambda x: _of_one(x, idata, lattice, areas[x], rng), variables)


def side_by_side(found: dict[ObservedModel, xr.Dataset], n_variables: int) -> xr.Dataset:
    """One Dataset, with a dimension for the variables if there are several."""
    if n_variables == 1:
        return next(iter(found.values()))
    names = pd.Index([observed.name for observed in found], name="variable")
    return xr.concat(list(found.values()), names, join="outer")


def _of_one(
    observed: ObservedModel, idata: Any, lattice: Lattice, areas: Any, rng: np.random.Generator
) -> xr.Dataset:
    draws, rows = observed.draws(idata), observed.sites(lattice, areas)
    sites, site_of_row = np.unique(rows, return_inverse=True)
    if not (adjacency := lattice.adjacency[sites][:, sites]).nnz:
        raise CannotCheck(
            f"No two sites with data on {observed.name!r} are neighbours, so they have no pattern."
        )
    w = row_standardised(adjacency)
    if is_field(observed.rv):
        by_draw = _given_the_other_sites(observed, draws, rng)
    else:
        quantiles = quantile_residuals(observed, observed.probes(draws, _N_PROBES), rng)
        draws = thinned(draws, _MOST_SLOW_DRAWS) if quantiles.is_slow else draws
        weights = _weights(observed, is_needed=len(sites) < len(rows))
        by_draw = ((*quantiles.at(point), weights(point)) for point in observed.points(draws))
    statistics, squares, total = [], [], np.zeros(len(sites))
    for *by_row, weight in by_draw:
        sums = np.array([np.bincount(site_of_row, weight * x) for x in by_row])
        residuals = sums / np.sqrt(np.bincount(site_of_row, weight**2))
        statistics.append(morans_i(residuals, w))
        squares.append(np.square(residuals).sum(axis=1))
        total += residuals[0]
    if not np.isfinite(total).all():
        raise CannotCheck(f"The residuals of {observed.name!r} are undefined at some draws.")
    mean = np.full(lattice.n_nodes, np.nan)
    mean[sites] = total / len(statistics)
    own, replicated = np.transpose(statistics).reshape(2, draws.sizes["chain"], -1)
    own_squares, replicated_squares = np.transpose(squares).reshape(2, *own.shape)
    pattern, spread = np.mean(replicated >= own), np.mean(replicated_squares >= own_squares)
    variables = {
        "observed": (SAMPLE_DIMS, own),
        "replicated": (SAMPLE_DIMS, replicated),
        "p_value": pattern,
        "dispersion_p_value": spread,
        "residual": ("area", mean),
    }
    # The residuals of a joint distribution are not independent, so their scores are not known.
    if not getattr(observed.rv.owner.op, "ndim_supp", 0):
        pattern = calibrated_p_value(moran_scores(own, w))
        spread = calibrated_p_value(chi_squared_scores(own_squares, len(sites)))
    variables |= {"calibrated_p_value": pattern, "calibrated_dispersion_p_value": spread}
    coords = {dim: draws.get_index(dim) for dim in SAMPLE_DIMS}
    return xr.Dataset(variables, coords | {"area": lattice.ids.rename("area")})


def _weights(observed: ObservedModel, is_needed: bool) -> Callable[[Point], Vector]:
    """Standard deviations, where known. A row that expects almost no cases is mostly noise."""
    rv, shape = observed.rv, observed.y.shape
    uncensored = rv.owner.inputs[0] if isinstance(rv.owner.op, pm.Censored) else rv
    if not is_needed or (likelihood := read_likelihood(uncensored, shape)) is None:
        return lambda point: np.ones(observed.y.size)
    parameters = observed.compile([likelihood.predictor, likelihood.dispersion])
    variance = TUNED_FAMILIES[likelihood.family].variance
    return lambda point: np.sqrt(variance(*parameters(point)) + 1e-200)


def _given_the_other_sites(
    observed: ObservedModel, draws: xr.Dataset, rng: np.random.Generator
) -> Iterator[Residuals]:
    conditionals = Conditionals(observed.rv)
    parameters = observed.compile(conditionals.expressions)
    for point, new in zip(observed.points(draws), observed.replicates(draws, rng), strict=True):
        values = parameters(point)
        pull, precision = conditionals.at(observed.y, values)
        new_pull = conditionals.at(new.reshape(observed.y.shape), values)[0]
        yield pull * precision**-0.5, new_pull * precision**-0.5, precision**-0.5
