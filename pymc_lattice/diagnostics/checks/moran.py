"""Whether any spatial pattern is left in the residuals."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_lattice._messages import warn
from pymc_lattice.diagnostics.checks.calibration import of_pattern, of_spread
from pymc_lattice.diagnostics.checks.residuals import Residuals, in_batches
from pymc_lattice.diagnostics.draws import SAMPLE_DIMS
from pymc_lattice.diagnostics.rows.observed import (
    CannotCheck,
    ObservedModel,
    observed_variables,
    where_possible,
)
from pymc_lattice.diagnostics.rows.placement import Placement, placements, require_sites
from pymc_lattice.diagnostics.summaries.autocorrelation import morans_i, row_standardised


def residual_moran(
    idata: Any,
    W: Any = None,
    model: pm.Model | None = None,
    *,
    var_name: str | None = None,
    areas: Any = None,
    points: Any = None,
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
    W, areas, points
        As in `check_fit`. A formula's model needs none of them.
    model : pymc.Model, optional
        The model that was sampled.
    var_name : str, optional
        One observed variable. By default, all.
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
    variables, rng = observed_variables(model, var_name), np.random.default_rng(random_seed)
    places = placements(variables, W, areas, points)

    def of_one(observed: ObservedModel) -> xr.Dataset:
        placement = require_sites(observed, places[observed])
        return pattern_of(observed, placement, *in_batches(observed, observed.draws(idata), rng))

    found, skipped = where_possible(of_one, variables)
    if skipped:
        warn(skipped)
    return side_by_side(found, len(variables))


def side_by_side(found: dict[ObservedModel, xr.Dataset], n_variables: int) -> xr.Dataset:
    """One Dataset, with a dimension for the variables if there are several."""
    if n_variables == 1:
        return next(iter(found.values()))
    names = pd.Index([observed.name for observed in found], name="variable")
    return xr.concat(list(found.values()), names, join="outer")


def pattern_of(
    observed: ObservedModel, placement: Placement, batches: Iterable[Residuals], draws: xr.Dataset
) -> xr.Dataset:
    """The result of `residual_moran` for one variable."""
    lattice, placement = placement.lattice, placement.of_residuals(observed)
    assert lattice is not None and placement.sites is not None
    sites, first, groups = np.unique(placement.sites, return_index=True, return_inverse=True)
    if not (adjacency := placement.neighbours(first)).nnz:
        raise CannotCheck(
            f"No two sites with data on {observed.name!r} are neighbours, so they have no pattern."
        )
    w, statistics, total = row_standardised(adjacency), [], np.zeros(len(sites))
    for batch in batches:
        both = batch.summed(groups)[:2]
        statistics.append([*(morans_i(x, w) for x in both), *(np.mean(x**2, axis=1) for x in both)])
        total += both[0].sum(axis=0)
    own, replicated, own_squares, replicated_squares = np.hstack(statistics)
    mean = np.full(lattice.n_nodes, np.nan)
    mean[sites] = total / len(own)
    are_independent = observed.are_independent
    pattern = of_pattern(own, replicated, w, are_independent=are_independent)
    spread = of_spread(own_squares, replicated_squares, len(sites), are_independent=are_independent)
    variables = {
        "observed": (SAMPLE_DIMS, own.reshape(draws.sizes["chain"], -1)),
        "replicated": (SAMPLE_DIMS, replicated.reshape(draws.sizes["chain"], -1)),
        "p_value": np.mean(replicated >= own),
        "dispersion_p_value": np.mean(replicated_squares >= own_squares),
        "residual": ("area", mean),
        "calibrated_p_value": pattern,
        "calibrated_dispersion_p_value": spread,
    }
    coords = {dim: draws.get_index(dim) for dim in SAMPLE_DIMS}
    return xr.Dataset(variables, coords | {"area": lattice.ids.rename("area")})
