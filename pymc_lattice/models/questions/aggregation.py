"""Sums and means of predictions, draw by draw."""

import math
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from pymc_lattice._messages import choice, listing, warn
from pymc_lattice.models.effects.base import planar_effects
from pymc_lattice.models.origin import Outcome, origin_of, outcome_of
from pymc_lattice.models.patterns.pattern import Pattern
from pymc_lattice.models.questions.groups import Division, Groups, group_names
from pymc_lattice.models.questions.intensity import (
    NewPlaces,
    Summands,
    are_regions,
    pieces_of_regions,
)
from pymc_lattice.models.questions.new_data import NewData
from pymc_lattice.models.questions.row_draws import Predictions, required_rows
from pymc_lattice.models.tables.columns import Columns


def aggregate(
    idata: Any,
    model: pm.Model,
    data: Any = None,
    *,
    by: str | Sequence[str] | None = None,
    weights: str | float | None = None,
    how: Literal["sum", "mean"] = "sum",
    outcome: str | None = None,
    kind: Literal["mean", "linear", "observation", "survival"] = "mean",
    times: Any = None,
    without: str | Sequence[str] = (),
    extend: Literal["constant", "linear", "walk"] | None = None,
    clip: bool | None = None,
    random_seed: Any = None,
) -> xr.DataArray:
    """Draws of a weighted sum or mean of predictions, such as an abundance index for each year.

    Each draw is added up by itself, so the intervals allow for the correlation between rows. Only
    a few rows' draws are held at a time.

    Parameters
    ----------
    idata, model
        As in `predict`.
    data : DataFrame, GeoDataFrame, dict of columns or xarray Dataset
        The rows or cells to add up, as `predict` takes them. For a `point_process`, a polygon or a
        GeoDataFrame of polygons, by default the window: the sum is then the expected number of
        points there, and the mean is their intensity. Polygons in one group are joined, and `by`
        may also name a covariate.
    by : str or sequence of str, optional
        The columns that make the groups. By default all rows are one. A row with an empty cell
        there is in no group, and a warning counts those.
    weights : str or float, optional
        A column, such as each cell's area or population, or one number for all rows. A row with
        the weight 0 needs no other value.
    how : {"sum", "mean"}
        A mean is the sum over the group's total weight.
    outcome, kind, times, without, extend, random_seed
        As in `predict`. For the binomial families the mean is that of one trial.
    clip : bool, optional
        For a region that has over 1% of its area outside the window of a `point_process`, which is
        otherwise refused. True counts only the part inside. False extrapolates, as far as the
        covariates and the mesh reach.

    Returns
    -------
    DataArray
        Called ``total`` or ``average``, along ``chain``, ``draw``, each of `by`, and any
        ``category`` or ``time``. A group with no row is NaN. So is one with a row that lacks its
        prediction or its weight, with a warning.

    See Also
    --------
    predict, relative_risks, pymc_lattice.diagnostics.area_table

    Examples
    --------
    >>> counties, graph = pml.datasets.nc_sids()
    >>> formula = "SID74 ~ offset(log(BIR74)) + bym2(FIPS)"
    >>> model = pml.models.regression(formula, counties, family="poisson", W=graph)
    >>> idata = pml.sample(model=model, random_seed=1)
    >>> counties["side"] = np.where(counties.bounds["minx"] < -80, "west", "east")
    >>> deaths = pml.models.aggregate(idata, model, counties, by="side")
    >>> table = pml.diagnostics.area_table(deaths)
    """
    how, names = choice("how", how, ["sum", "mean"]), group_names("by", by)
    chosen, pattern = outcome_of(model, outcome), origin_of(model).pattern
    is_count = pattern is not None and str(kind).lower() == "observation"
    if is_count and how == "mean":
        raise ValueError("A new count of points is a sum. Leave out how=.")
    if pattern is not None and are_regions(data):
        if weights is not None:
            raise ValueError("A region is weighted by its own area. Leave out weights=.")
        columns, groups, weight = pieces_of_regions(data, pattern, names, clip)
    elif clip is not None:
        raise ValueError("clip= is for the polygons of a point process. Leave it out.")
    else:
        columns, groups, weight = _summands(data, chosen, pattern, names, weights, how, without)
    codes, kind = groups.codes, "mean" if is_count else kind
    if not (wanted := (codes >= 0) & (weight > 0)).any():
        raise ValueError("No row has both a group and a weight above 0. Check by= and weights=.")
    options = {"kind": kind, "times": times, "without": without, "extend": extend}
    rows = Predictions(
        idata, model, chosen, columns, random_seed=random_seed, wanted=wanted, **options
    )
    groups.require_memory_for(width := rows.draws.count * math.prod(rows.row_shape))

    totals = np.zeros((groups.count, width))
    for positions, block in rows.blocks():
        present, own = np.unique(codes[positions], return_inverse=True)
        adding = sparse.csr_array((weight[positions], (own, range(len(own)))))
        totals[present] += adding @ block.swapaxes(0, 1).reshape(len(own), width)
    if is_count:
        totals = np.random.default_rng(random_seed).poisson(totals).astype(float)
    if how == "mean":
        with np.errstate(invalid="ignore"):
            totals /= np.bincount(codes[wanted], weight[wanted], groups.count)[:, None]
    totals[np.setdiff1d(range(groups.count), codes)] = np.nan

    if (count := np.count_nonzero((codes < 0) & (weight > 0))) > 0:
        warn(f"{count:,} rows have no value of {listing(names)}, and are in no group.")
    if (lacking := (codes >= 0) & (weight != 0) & ~rows.is_predicted).any():
        totals[codes[lacking]] = np.nan
        warn(
            f"{rows.describe(lacking)} So the {how} of any group with one of them is NaN. Fill "
            "them in, drop them, or give them the weight 0."
        )
    name = "total" if how == "sum" else "average"
    values = totals.reshape(groups.count, rows.draws.count, -1).swapaxes(0, 1)
    areas = _area_column(groups, columns, chosen)
    return groups.labelled(values, rows.draws.samples, name, areas, rows.last_axis)


def _summands(
    data: Any,
    outcome: Outcome,
    pattern: Pattern | None,
    names: list[Hashable],
    weights: Any,
    how: str,
    without: Any,
) -> Summands:
    also = names + [weights] * isinstance(weights, str)
    if pattern is None:
        new = NewData(required_rows("data", data), outcome, without, also)
    elif weights is None and how == "sum":
        raise ValueError(
            "A sum of intensities is not a number of points. Pass polygons, or give the area that "
            "each row stands for in weights=."
        )
    else:
        new = NewPlaces(data, pattern, outcome, without, also)
    if new.idle_dims and how == "sum":
        raise ValueError(
            f"The prediction does not vary along the Dataset's {listing(new.idle_dims)}, so it is "
            "not clear what a cell is. Drop that with drop_dims, or name it in by, or name in "
            "weights a variable that has it."
        )
    columns = new.columns
    groups = Groups({x: Division.of_column(columns, x) for x in names}, len(columns.labels))
    return Summands(columns, groups, _weights(columns, weights))


def _area_column(groups: Groups, columns: Columns, outcome: Outcome) -> Hashable | None:
    """The map's own, or else the only one that is neither of times nor varies at one place."""
    names, source = list(groups.divisions), outcome.areas and outcome.areas.source
    if source in names:
        return source
    axes: list[Any] = next((x.coordinate_columns for x in planar_effects(outcome.terms)), [source])
    if len(names) > 1 and axes and set(axes) <= set(columns.names):
        table = pd.DataFrame({name: pd.factorize(columns.cells(name))[0] for name in axes})
        places = table.groupby(axes).ngroup()
        names = [name for name in names if groups.divisions[name].follows(places.to_numpy())]
    return groups.only_place(names, outcome.terms)


def _weights(columns: Columns, weights: Any) -> NDArray[np.float64]:
    if weights is None:
        return np.ones(len(columns.labels))
    if isinstance(weights, Real):
        if not 0 < float(weights) < np.inf:
            raise ValueError(f"weights must be a column or a positive number, not {weights}.")
        return np.full(len(columns.labels), float(weights))
    values = columns.numbers(weights, "Give each row's weight as a number.")
    remedy = "If they are a code for no data, make them 0 or NaN."
    columns.refuse(weights, values < 0, "negative weights", remedy)
    return values
