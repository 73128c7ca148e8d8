"""Predictions for new rows."""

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
from pymc_lattice.models.questions.new_data import NewData
from pymc_lattice.models.questions.row_draws import Predictions


def predict(
    idata: Any,
    model: pm.Model,
    new_data: Any,
    *,
    kind: Literal["mean", "linear", "observation"] = "mean",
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
        From `regression` or `disease_map`: the one that was sampled, or one built again from the
        same table and arguments. One that would predict otherwise is refused.
    new_data : DataFrame, GeoDataFrame, dict of columns or xarray Dataset
        With every column on the right of the formula, the offset's too. A row with an empty cell
        there, or off the mesh, gets NaN, and a warning counts those. Point geometries stand in for
        absent coordinates, if they and the mesh have a reference system.
    kind : {"mean", "linear", "observation"}
        The mean of the response, which for the binomial families is that of one trial; the linear
        predictor with its offset; or a new response, which is never censored. The last needs any
        column of trials or standard errors.
    without : str or sequence of str, optional
        Random terms to take as 0, such as ``"iid_village"``, or ``"offset"`` for one unit of
        exposure. Their columns are then not needed.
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
    new = NewData(new_data, model, without)
    rows = Predictions(idata, model, new.columns, kind, without, extend, random_seed)
    if summary:
        found = new.summary(_summary(rows, threshold, 0.95 if prob is None else prob))
    else:
        found = new.draws(_all_draws(rows), rows.draws.samples, rows.kind)
    if (count := np.count_nonzero(~rows.is_predicted)) > 0:
        warn(f"{rows.describe(~rows.is_predicted)} Their predictions are NaN.")
    found.attrs["n_missing"] = int(count)
    return found


def _all_draws(rows: Predictions) -> NDArray[Any]:
    shape = rows.draws.count, len(rows.is_predicted)
    require_memory(
        8 * shape[0] * shape[1],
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
    parts = []
    for positions, block in rows.blocks():
        draws = xr.DataArray(block[None], {"row": positions}, (*SAMPLE_DIMS, "row"))
        parts.append(moments_and_interval(draws, prob))
        if threshold is not None:
            parts[-1]["exceedance"] = exceedance(draws, threshold)
    return pd.concat(parts).reindex(range(len(rows.is_predicted)))
