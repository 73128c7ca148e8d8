"""Predictions for new rows."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_lattice._memory import require_memory
from pymc_lattice._messages import warn
from pymc_lattice.diagnostics.draws import SAMPLE_DIMS
from pymc_lattice.diagnostics.summaries.areas import exceedance, moments_and_interval
from pymc_lattice.models.origin import origin_of, outcome_of
from pymc_lattice.models.questions.intensity import NewPlaces
from pymc_lattice.models.questions.new_data import NewData
from pymc_lattice.models.questions.row_draws import Predictions, required_rows


def predict(
    idata: Any,
    model: pm.Model,
    new_data: Any = None,
    *,
    outcome: str | None = None,
    kind: Literal["mean", "linear", "observation", "survival"] = "mean",
    times: Any = None,
    without: str | Sequence[str] = (),
    summary: bool = False,
    threshold: float | None = None,
    prob: float | None = None,
    extend: Literal["constant", "linear", "walk"] | None = None,
    random_seed: Any = None,
) -> Any:
    """Posterior draws for new rows, with all their uncertainty, or a summary of them.

    A row may have other covariates, any area of the graph or point of the mesh, a period before or
    after those of the fit, or a new level of an ``iid`` term. What the fit does not hold is drawn
    from the model, given each posterior draw. Rows that share a new level or period share its draw.

    Parameters
    ----------
    idata : DataTree or InferenceData
    model : pymc.Model
        From `regression`, `disease_map` or `point_process`: the one that was sampled, or one built
        again from the same table and arguments. One that would predict otherwise is refused.
    new_data : DataFrame, GeoDataFrame, dict of columns or xarray Dataset
        With every column on the right of the formula, the offset's too. A row with an empty cell
        there, or off the mesh or grid, gets NaN, and a warning counts those. Points stand in for
        absent coordinates, if they and the mesh have a reference system. A `point_process` gives
        its intensity, and needs only places: points or a raster, by default one over its window.
        It looks up the covariates that they lack.
    outcome : str, optional
        The response's name, if the model has several. ``"presence"`` or ``"positive"`` is one part
        of a hurdle, as ``"density_presence"`` is among several outcomes.
    kind : {"mean", "linear", "observation", "survival"}
        The mean of the response; the linear predictor with its offset; a new response; or the
        chance of outliving each of `times`. For the binomial families the mean is that of one
        trial, and for ``"ordinal"`` it is the probability of each ``category``. A new response
        needs any column of trials or standard errors, and a new class that is not a number is its
        position from 0. Under ``"cox"``, all are for someone alive at the fit's earliest entry,
        and the mean and a new time are cut off at the end of follow-up.
    times : sequence of float, optional
        For ``"survival"``. By default, 51 over the whole follow-up.
    without : str or sequence of str, optional
        Random terms to take as 0, such as ``"iid_village"``, or ``"offset"`` for one unit of
        exposure. Their copies go too, and their columns are then not needed.
    summary : bool, default False
        Summarise a few rows at a time, so that a large raster needs no memory for its draws.
    threshold : float, optional
        For the summary's ``exceedance``, the probability of a value above it.
    prob : float, default 0.95
        The probability of the summary's equal-tailed interval.
    extend : {"constant", "linear", "walk"}, optional
        How ``rw1`` and ``rw2`` go on beyond their data: at their last value, with no more bends,
        or as the model draws them. By default they are drawn, and a row is refused if it is too
        far for that. Fixed terms go on as they are written.
    random_seed : optional

    Returns
    -------
    DataArray, DataFrame, GeoDataFrame or Dataset
        Draws along ``chain``, ``draw`` and ``row``, which is labelled by the index of `new_data`
        unless that has several levels; or along a Dataset's own dimensions. A summary is of the
        same kind as `new_data`, with ``mean``, ``sd``, ``lower`` and ``upper``.
        Any ``category`` or ``time`` is a last dimension, or a last level of a summary's index.
        ``attrs["n_missing"]`` counts the rows of NaN.

    See Also
    --------
    aggregate, pymc_lattice.plots.plot_prediction

    Examples
    --------
    >>> counties, graph = pml.datasets.nc_sids()
    >>> formula = "SID74 ~ offset(log(BIR74)) + bym2(FIPS)"
    >>> model = pml.models.regression(formula, counties, family="poisson", W=graph)
    >>> idata = pml.sample(model=model, random_seed=1)
    >>> per_thousand = pml.models.predict(idata, model, counties.assign(BIR74=1000))
    """
    if not summary and (threshold is not None or prob is not None):
        raise ValueError("threshold and prob describe a summary. Pass summary=True with them.")
    chosen = outcome_of(model, outcome)
    new: NewData
    if (pattern := origin_of(model).pattern) is None:
        new = NewData(required_rows("new_data", new_data), chosen, without)
        wanted = np.ones(len(new.columns.labels), bool)
    elif str(kind).lower() == "observation":
        raise ValueError("A place has an intensity, and no count. For a new count, use aggregate.")
    else:
        new = NewPlaces(new_data, pattern, chosen, without)
        wanted = new.wanted
    options: dict[str, Any] = {"kind": kind, "times": times, "without": without, "extend": extend}
    rows = Predictions(
        idata, model, chosen, new.columns, random_seed=random_seed, wanted=wanted, **options
    )
    if summary:
        table = _summary(rows, threshold, 0.95 if prob is None else prob)
        found = new.summary(table, rows.last_axis)
    else:
        found = new.draws(_all_draws(rows), rows.draws.samples, rows.kind, rows.last_axis)
    if (count := np.count_nonzero(lacking := wanted & ~rows.is_predicted)) > 0:
        warn(f"{rows.describe(lacking)} Their predictions are NaN.")
    found.attrs["n_missing"] = int(count)
    return found


def _all_draws(rows: Predictions) -> NDArray[Any]:
    shape = rows.draws.count, len(rows.is_predicted), *rows.row_shape
    require_memory(
        8 * math.prod(shape),
        f"A value for each of {shape[0]:,} draws and {shape[1]:,} rows",
        "Pass summary=True, or fewer draws, as in idata.isel(draw=slice(None, None, 10)). For "
        "totals, use aggregate.",
    )
    values = None if rows.is_predicted.all() else np.full(shape, np.nan)
    for positions, block in rows.blocks():
        values = np.empty(shape, block.dtype) if values is None else values
        values[:, positions] = block
    assert values is not None
    return values


def _summary(rows: Predictions, threshold: float | None, prob: float) -> pd.DataFrame:
    parts, width = [], math.prod(rows.row_shape)
    for positions, block in rows.blocks():
        places = (width * positions[:, None] + np.arange(width)).ravel()
        draws = xr.DataArray(
            block.reshape(1, len(block), -1), {"row": places}, (*SAMPLE_DIMS, "row")
        )
        parts.append(moments_and_interval(draws, prob))
        if threshold is not None:
            parts[-1]["exceedance"] = exceedance(draws, threshold)
    return pd.concat(parts).reindex(range(width * len(rows.is_predicted)))
