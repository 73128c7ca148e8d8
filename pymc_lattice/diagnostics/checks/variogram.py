"""How the likeness of residuals falls with distance."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy import sparse
from scipy.spatial import KDTree

from pymc_lattice._messages import warn
from pymc_lattice.diagnostics.checks.calibration import of_pattern
from pymc_lattice.diagnostics.checks.residuals import Residuals, at_some_draws
from pymc_lattice.diagnostics.rows.copies import checked_rows
from pymc_lattice.diagnostics.rows.observed import (
    CannotCheck,
    ObservedModel,
    observed_variables,
    where_possible,
)
from pymc_lattice.diagnostics.rows.placement import Placement, placements
from pymc_lattice.diagnostics.summaries.autocorrelation import morans_i
from pymc_lattice.lattice import globe

# Each band reaches half as far as the next, and the last a third of the way across the points.
_N_BANDS, _REACH = 7, 1 / 3
_FEWEST_PAIRS, _MOST_PAIRS = 30, 50_000


class Band(NamedTuple):
    """The pairs of distinct points whose distance is up to `reach`, and beyond the band before."""

    reach: float
    distance: float
    pairs: sparse.csr_array


def residual_variogram(
    idata: Any,
    model: pm.Model | None = None,
    *,
    var_name: str | None = None,
    points: Any = None,
    random_seed: Any = None,
) -> pd.DataFrame:
    """Half the mean squared difference between residuals, by their distance apart.

    The residuals are those of `residual_moran`, at about 200 of the draws, and summed at each
    distinct point. Under the right model the semivariance is near 1 at every distance.

    Parameters
    ----------
    idata : DataTree or InferenceData
    model, var_name, points, random_seed
        As in `check_fit`. A formula with ``matern``, or with a series along both the rows and the
        columns of a trial, knows its points. Between longitudes and latitudes, distances are in km
        along great circles.

    Returns
    -------
    DataFrame
        By the greatest distance in each band: the mean ``distance``; the number of ``pairs``, which
        are a sample if they are many; the posterior mean ``semivariance``; ``lower`` and ``upper``,
        between which it lies in 95% of replicated data; and an approximately calibrated
        ``p_value``, which is small if the pairs are alike. With several observed variables, the
        index also has the level ``variable``.
    """
    variables, rng = observed_variables(model, var_name), np.random.default_rng(random_seed)
    places = placements(variables, points=points)

    def of_one(observed: ObservedModel) -> pd.DataFrame:
        if not isinstance(own := places[observed], Placement) or own.points is None:
            raise CannotCheck(f"Give the coordinates of {observed.name!r} in points=.")
        residuals = at_some_draws(observed, observed.draws(idata), rng)[0]
        return variogram_of(residuals, own.points[checked_rows(observed)], observed.are_independent)

    found, skipped = where_possible(of_one, variables)
    if skipped:
        warn(skipped)
    if len(variables) == 1:
        return found[variables[0]]
    return pd.concat({x.name: table for x, table in found.items()}, names=["variable"])


def variogram_of(residuals: Residuals, points: np.ndarray, are_independent: bool) -> pd.DataFrame:
    """The result of `residual_variogram`, from each row's residuals and coordinates."""
    distinct, groups = np.unique(points, axis=0, return_inverse=True)
    both, rows = residuals.summed(groups.ravel())[:2], {}
    for reach, distance, w in _bands(distinct):
        statistics = [morans_i(x, w) for x in both]
        own, new = ((x * (x * w.sum(axis=1) - (w @ x.T).T)).sum(axis=1) / w.nnz for x in both)
        p = of_pattern(statistics[0], statistics[1], w, are_independent=are_independent)
        rows[reach] = distance, w.nnz // 2, own.mean(), *np.quantile(new, [0.025, 0.975]), p
    columns = ["distance", "pairs", "semivariance", "lower", "upper", "p_value"]
    return pd.DataFrame(list(rows.values()), pd.Index(rows, float, name="up_to"), columns)


def _bands(points: np.ndarray) -> Iterator[Band]:
    """A band with too few pairs joins the next. Where there are many, a subset of points serves."""
    n, shuffled = len(points), np.random.default_rng(0).permutation(len(points))
    is_global, start = points.shape[1] == 3, 0.0
    width = globe.greatest_distance(points) if is_global else np.hypot(*np.ptp(points, axis=0))
    for reach in _REACH * width / 2.0 ** np.arange(_N_BANDS)[::-1]:
        used, chord = shuffled[:2000], globe.chord_of(reach) if is_global else reach
        count = KDTree(points[used]).count_neighbors(KDTree(points[used]), chord) - len(used) + 2
        used = shuffled[: int(len(used) * (2 * _MOST_PAIRS / count) ** 0.5)]
        i, j = used[KDTree(points[used]).query_pairs(chord, output_type="ndarray").T]
        distances = np.linalg.norm(points[i] - points[j], axis=1)
        distances = globe.arc_of(distances) if is_global else distances
        if (is_beyond := distances > start).sum() >= _FEWEST_PAIRS:
            ends = np.r_[i[is_beyond], j[is_beyond]], np.r_[j[is_beyond], i[is_beyond]]
            pairs = sparse.csr_array((np.ones(len(ends[0])), ends), (n, n))
            yield Band(reach, distances[is_beyond].mean(), pairs)
            start = reach
