"""Maps of a posterior."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from pymc_lattice._extras import require
from pymc_lattice._messages import listing
from pymc_lattice.diagnostics.draws import AREA_MEAN, draws_of, mean_over_draws, usual_level
from pymc_lattice.diagnostics.summaries.areas import exceedance, hot_spots, moments_and_interval
from pymc_lattice.diagnostics.summaries.mixing import ESS_LIMIT, R_HAT_LIMIT, mixing_table
from pymc_lattice.plots import style
from pymc_lattice.plots.choropleths import choropleth
from pymc_lattice.plots.polygons import area_of_each, as_paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MIXING_LABELS = {"r_hat": "R-hat", "ess_bulk": "bulk ESS", "ess_tail": "tail ESS"}


def plot_risk(
    idata: Any,
    polygons: Any,
    *,
    var_name: str = "relative_risk",
    ids: Any = None,
    ax: "Axes | None" = None,
    limits: tuple[float, float] | None = None,
) -> "Axes":
    """Map the posterior mean of a ratio, on a diverging logarithmic scale centred at 1.

    A regression's ``area_mean`` has a linear scale, centred at its mean over the areas.

    Parameters
    ----------
    idata : DataTree, InferenceData or DataArray
        A sampler's result, or one variable's draws.
    polygons : GeoDataFrame
    var_name : str
    ids, ax, limits
        As in `choropleth`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> counties, graph = pml.datasets.nc_sids()
    >>> with pml.models.disease_map(counties, graph, cases="SID74", population="BIR74"):
    ...     ax = pml.plots.plot_risk(pml.sample(random_seed=1), counties)
    """
    mean = mean_over_draws(draws_of(idata, var_name))
    label = style.in_words(mean.name or var_name)
    center, log = usual_level(mean), mean.name != AREA_MEAN
    return choropleth(
        mean, polygons, ids=ids, ax=ax, label=label, center=center, log=log, limits=limits
    )


def plot_uncertainty(
    idata: Any,
    polygons: Any,
    *,
    var_name: str = "relative_risk",
    ids: Any = None,
    ax: "Axes | None" = None,
    prob: float = 0.95,
) -> "Axes":
    """Map the width of each area's equal-tailed interval.

    Parameters
    ----------
    idata, polygons, var_name, ids, ax
        As in `plot_risk`.
    prob : float, default 0.95

    Returns
    -------
    matplotlib.axes.Axes
    """
    table = moments_and_interval(draws_of(idata, var_name), prob)
    label = f"width of {100 * prob:g}% interval"
    return choropleth(table["upper"] - table["lower"], polygons, ids=ids, ax=ax, label=label)


def plot_exceedance(
    idata: Any,
    polygons: Any,
    *,
    var_name: str = "relative_risk",
    ids: Any = None,
    ax: "Axes | None" = None,
    threshold: float | None = None,
    fdr: float | None = None,
) -> "Axes":
    """Map the probability that each area is above a threshold.

    Parameters
    ----------
    idata, polygons, var_name, ids, ax
        As in `plot_risk`.
    threshold : float, optional
        By default 1, or for a regression's ``area_mean`` its mean over the areas.
    fdr : float, optional
        Outline the hot spots at this false discovery rate.

    Returns
    -------
    matplotlib.axes.Axes
    """
    draws = draws_of(idata, var_name)
    threshold = usual_level(draws, threshold)
    label = f"P({style.in_words(draws.name or var_name)} > {threshold:g})"
    probability = exceedance(draws, threshold)
    ax = choropleth(
        probability, polygons, ids=ids, ax=ax, label=label, limits=(0, 1), cmap=style.PROBABILITY
    )
    if fdr is not None:
        selected = hot_spots(draws, threshold=threshold, fdr=fdr)["selected"]
        rows, paths = area_of_each(polygons, selected.index, ids), as_paths(polygons)
        hot = [paths[k] for k in np.flatnonzero(np.append(selected, False)[rows])]
        look = style.outline(len(paths))
        outlines = require("matplotlib.collections", "plots").PathCollection(hot, **look)
        ax.add_collection(outlines, autolim=False)
        style.add_to_key(ax, f"{len(hot)} hot (false discovery rate {100 * fdr:g}%)", look)
    return ax


def plot_convergence(
    idata: Any,
    polygons: Any,
    *,
    var_name: str = "relative_risk",
    ids: Any = None,
    ax: "Axes | None" = None,
    statistic: Literal["r_hat", "ess_bulk", "ess_tail"] = "r_hat",
) -> "Axes":
    """Map R-hat or the effective sample size (ESS). Dark is bad in both.

    Parameters
    ----------
    idata, polygons, var_name, ids, ax
        As in `plot_risk`.
    statistic : {"r_hat", "ess_bulk", "ess_tail"}

    Returns
    -------
    matplotlib.axes.Axes
    """
    if statistic not in _MIXING_LABELS:
        raise ValueError(f"statistic must be one of {listing(_MIXING_LABELS)}, not {statistic!r}.")
    values, label = mixing_table(draws_of(idata, var_name))[statistic], _MIXING_LABELS[statistic]
    values = values.clip(upper=1e6)
    # The scale reaches past the usual limit, so that noise in a good fit does not look alarming.
    if statistic == "r_hat":
        limits, cmap = (1.0, max(2 * R_HAT_LIMIT - 1, values.max())), f"{style.SEQUENTIAL}_r"
    else:
        limits, cmap = (0.0, max(2 * ESS_LIMIT, values.max())), style.SEQUENTIAL
    return choropleth(values, polygons, ids=ids, ax=ax, label=label, limits=limits, cmap=cmap)
