"""One figure that sums up a fit."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lattice._extras import require
from pymc_lattice._messages import warn
from pymc_lattice.diagnostics.draws import draws_of, is_area_mean, usual_level
from pymc_lattice.diagnostics.summaries.areas import area_table
from pymc_lattice.diagnostics.summaries.mixing import ESS_LIMIT, R_HAT_LIMIT
from pymc_lattice.lattice.grid import Grid
from pymc_lattice.plots import style
from pymc_lattice.plots.grids import Cells
from pymc_lattice.plots.maps import plot_exceedance, plot_risk
from pymc_lattice.plots.polygons import height_over_width

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pymc_lattice.diagnostics.checks.verdict import FitCheck

_FDR, _LINE_WIDTH = 0.05, 150


def plot_overview(
    idata: Any,
    polygons: Any = None,
    *,
    check: "FitCheck | None" = None,
    var_name: str = "relative_risk",
    ids: Any = None,
) -> "Figure":
    """Risk, hot spots, intervals, mixing, residual pattern and `check_fit`'s report, in one figure.

    Parameters
    ----------
    idata : DataTree or InferenceData
    polygons : GeoDataFrame or Grid, optional
        Without them, the maps are left out.
    check : FitCheck, optional
        From `pymc_lattice.diagnostics.check_fit`. By default, ``check_fit(idata)``.
    var_name : str
        A ratio for each area.
    ids
        As in `choropleth`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    from pymc_lattice.diagnostics.checks.verdict import (
        check_fit,  # which imports PyMC; maps need not
    )

    if ids is not None and polygons is None:
        warn("ids has no effect without polygons. Give them too, or leave it out.")
    draws, check = draws_of(idata, var_name), check_fit(idata) if check is None else check
    table = area_table(draws)
    if not is_area_mean(draws):
        style.require_positive(table["lower"].to_numpy())
    lines = [
        part
        for line in str(check).splitlines()
        for part in textwrap.wrap(line, _LINE_WIDTH, subsequent_indent="  ")
    ]
    if isinstance(polygons, Grid):
        heights = [1.2 + 4.4 * Cells.of(polygons).shape]
    else:
        heights = [] if polygons is None else [0.5 + 4.8 * height_over_width(polygons)]
    heights += [3.2, 0.2 * len(lines) + 0.1]
    plt = require("matplotlib.pyplot", "plots")
    figure = plt.figure(figsize=(12, sum(heights)), layout="constrained")
    *maps, charts, words = figure.subfigures(len(heights), height_ratios=heights)
    for row in maps:
        left, right = row.subplots(1, 2)
        plot_risk(draws, polygons, ids=ids, ax=left)
        plot_exceedance(draws, polygons, ids=ids, ax=right, fdr=_FDR)
    axes = charts.subplots(1, 2 + (check.residuals is not None))
    _intervals(axes[0], table, draws.rename(draws.name or var_name))
    _mixing(axes[1], table)
    if check.residuals is not None:
        _residual_pattern(axes[2], check.residuals)
    words.text(0.01, 0.95, "", va="top", linespacing=1.4).set(**style.literal("\n".join(lines)))
    return figure


def _intervals(ax: Any, table: pd.DataFrame, draws: xr.DataArray) -> None:
    ordered, places = table.sort_values("mean", ascending=False), 1 + np.arange(len(table))
    ax.vlines(places, ordered["lower"], ordered["upper"], color="0.75", linewidth=0.8)
    ax.plot(places, ordered["mean"], ".", color=style.BLUE, markersize=3)
    ax.axhline(usual_level(draws), color="black", linewidth=0.6)
    ax.set(xlabel="areas, in order of their means", title="Means and 95% intervals")
    ax.yaxis.label.set(**style.literal(style.in_words(draws.name)))
    if not is_area_mean(draws):
        ax.set(yscale="log")
        style.ratio_ticks(ax.yaxis, *ax.get_ylim())


def _mixing(ax: Any, table: pd.DataFrame) -> None:
    ax.plot(table["ess_bulk"], table["r_hat"], ".", color=style.BLUE, markersize=3)
    ax.axhline(R_HAT_LIMIT, color=style.VERMILION, linestyle="--", linewidth=0.8)
    ax.axvline(ESS_LIMIT, color=style.VERMILION, linestyle="--", linewidth=0.8)
    ax.set(xlabel="bulk ESS", ylabel="R-hat", title="Mixing of each area")
    ax.set_xlim(left=0)


def _residual_pattern(ax: Any, residuals: xr.Dataset) -> None:
    own, new = (residuals[name].values.ravel() for name in ("observed", "replicated"))
    bins = np.linspace(np.nanmin([own, new]), np.nanmax([own, new]), min(40, 5 + len(own) // 15))
    ax.hist(new, bins, color="0.75", label="replicated")
    ax.hist(own, bins, histtype="step", color=style.BLUE, linewidth=1.5, label="observed")
    ax.set(xlabel="Moran's I", ylabel="draws", title="Pattern in the residuals")
    ax.legend(frameon=False, fontsize="small")
