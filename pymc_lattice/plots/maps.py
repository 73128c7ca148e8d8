"""Maps of a posterior."""

from collections.abc import Callable, Hashable, Iterator
from functools import partial
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lattice._extras import require
from pymc_lattice._messages import listing, warn_of_idle
from pymc_lattice.diagnostics.draws import (
    area_dim,
    draws_of,
    has_usual_level,
    is_area_mean,
    mean_over_draws,
    site_index,
    usual_level,
)
from pymc_lattice.diagnostics.summaries.areas import exceedance, hot_spots, moments_and_interval
from pymc_lattice.diagnostics.summaries.mixing import ESS_LIMIT, R_HAT_LIMIT, mixing_table
from pymc_lattice.lattice.grid import Grid
from pymc_lattice.plots import style
from pymc_lattice.plots.choropleths import choropleth, small_multiples
from pymc_lattice.plots.grids import Cells, as_images, draw_images
from pymc_lattice.plots.polygons import area_of_each, as_paths

_MIXING_LABELS = {"r_hat": "R-hat", "ess_bulk": "bulk ESS", "ess_tail": "tail ESS"}


def plot_risk(
    idata: Any,
    polygons: Any,
    *,
    var_name: str = "relative_risk",
    ids: Any = None,
    ax: Any = None,
    limits: tuple[float, float] | None = None,
) -> Any:
    """Map the posterior mean of a ratio, on a diverging logarithmic scale centred at 1.

    A regression's ``area_mean`` has a linear scale, centred at its mean over the areas. Rates,
    totals and effects have a linear one too. Draws by area and year, say, give a map for each year,
    all on one scale.

    Parameters
    ----------
    idata : DataTree, InferenceData or DataArray
        A sampler's result, or one variable's draws.
    polygons : GeoDataFrame or Grid
        For a field on a grid, the grid. Its cells are drawn as in `plot_field`.
    var_name : str
    ids, ax, limits
        As in `choropleth`. For several maps, `ax` has one axes for each.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them, for several maps.

    Examples
    --------
    >>> counties, graph = pml.datasets.nc_sids()
    >>> with pml.models.disease_map(counties, graph, cases="SID74", population="BIR74"):
    ...     ax = pml.plots.plot_risk(pml.sample(random_seed=1), counties)
    """
    draws = draws_of(idata, var_name)
    mean, label = mean_over_draws(draws), style.in_words(draws.name or var_name)
    look: dict[str, Any] = {"center": 0 if mean.min() < 0 < mean.max() else None}
    if has_usual_level(draws):
        look = {"center": usual_level(mean), "log": not is_area_mean(mean)}
    values = pd.Series(mean.to_numpy().ravel(), site_index(draws))
    return _maps(values, draws, polygons, ids, ax, label=label, limits=limits, **look)


def plot_uncertainty(
    idata: Any,
    polygons: Any,
    *,
    var_name: str = "relative_risk",
    ids: Any = None,
    ax: Any = None,
    prob: float = 0.95,
) -> Any:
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
    table = moments_and_interval(draws := draws_of(idata, var_name), prob)
    label = f"width of {100 * prob:g}% interval"
    return _maps(table["upper"] - table["lower"], draws, polygons, ids, ax, label=label)


def plot_exceedance(
    idata: Any,
    polygons: Any,
    *,
    var_name: str = "relative_risk",
    ids: Any = None,
    ax: Any = None,
    threshold: float | None = None,
    fdr: float | None = None,
) -> Any:
    """Map the probability that each area is above a threshold.

    Parameters
    ----------
    idata, polygons, var_name, ids, ax
        As in `plot_risk`.
    threshold : float, optional
        By default 1 for a ratio, and for a regression's ``area_mean`` its mean over the areas.
    fdr : float, optional
        Outline each map's hot spots at this false discovery rate.

    Returns
    -------
    matplotlib.axes.Axes
    """
    draws = draws_of(idata, var_name)
    threshold = usual_level(draws, threshold)
    label = f"P({style.in_words(draws.name or var_name)} > {threshold:g})"
    look = {"label": label, "limits": (0, 1), "cmap": style.PROBABILITY}
    axes = _maps(exceedance(draws, threshold), draws, polygons, ids, ax, **look)
    if fdr is not None:
        if ax is None and np.ndim(axes):  # for the key under each map
            axes[0].figure.set_figheight(1.2 * axes[0].figure.get_figheight())
        is_grid = isinstance(polygons, Grid)
        look = style.outline(polygons.n_nodes if is_grid else len(polygons))
        select = partial(hot_spots, draws, threshold=threshold, fdr=fdr)
        if is_grid:
            spots = _hot_cells(select, draws, polygons, look)
        else:
            spots = _hot_areas(select, draws, polygons, ids, look)
        for own, (count, outlines) in zip(np.ravel(axes), spots, strict=True):
            own.add_collection(outlines, autolim=False)
            style.add_to_key(own, f"{count} hot (false discovery rate {100 * fdr:g}%)", look)
    return axes


def _hot_areas(
    select: Callable, draws: xr.DataArray, polygons: Any, ids: Any, look: dict
) -> Iterator[tuple[int, Any]]:
    """For each map, the number of hot spots and their outlines."""
    others = [str(dim) for dim in draws.dims[2:] if dim != _areas_of(draws, polygons)]
    table, paths = _by_map(select(within=others)["selected"], draws, polygons), as_paths(polygons)
    rows = area_of_each(polygons, table.index, ids)
    for is_hot in table.to_numpy().T:
        hot = [paths[k] for k in np.flatnonzero(np.append(is_hot, False)[rows])]
        yield len(hot), require("matplotlib.collections", "plots").PathCollection(hot, **look)


def _hot_cells(
    select: Callable, draws: xr.DataArray, grid: Grid, look: dict
) -> Iterator[tuple[int, Any]]:
    """As `_hot_areas`."""
    first = as_images(draws[0, 0], grid)
    selected = select(within=first.dims[:-2])["selected"]
    cells, Lines = Cells(first), require("matplotlib.collections", "plots").LineCollection
    for is_hot in cells.arrays(_on_grid(selected, draws, grid)) == 1:
        yield is_hot.sum(), Lines(cells.border(is_hot), **look)


def plot_convergence(
    idata: Any,
    polygons: Any,
    *,
    var_name: str = "relative_risk",
    ids: Any = None,
    ax: Any = None,
    statistic: Literal["r_hat", "ess_bulk", "ess_tail"] = "r_hat",
) -> Any:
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
    draws, label = draws_of(idata, var_name), _MIXING_LABELS[statistic]
    values = mixing_table(draws)[statistic].clip(upper=1e6)
    # The scale reaches past the usual limit, so that noise in a good fit does not look alarming.
    if statistic == "r_hat":
        limits, cmap = (1.0, max(2 * R_HAT_LIMIT - 1, values.max())), f"{style.SEQUENTIAL}_r"
    else:
        limits, cmap = (0.0, max(2 * ESS_LIMIT, values.max())), style.SEQUENTIAL
    return _maps(values, draws, polygons, ids, ax, label=label, limits=limits, cmap=cmap)


def _maps(
    values: pd.Series, draws: xr.DataArray, polygons: Any, ids: Any, ax: Any, **look: Any
) -> Any:
    """Of one value for each site of the draws."""
    if isinstance(polygons, Grid):
        warn_of_idle("a grid places its own cells", ids=ids)
        return draw_images(_on_grid(values, draws, polygons), ax, **look)
    if draws.ndim <= 3:
        return choropleth(values, polygons, ids=ids, ax=ax, **look)
    return small_multiples(_by_map(values, draws, polygons), polygons, ids=ids, axes=ax, **look)


def _on_grid(values: pd.Series, draws: xr.DataArray, grid: Grid) -> xr.DataArray:
    if grid.ndim < 2:
        raise ValueError(f"A map needs a grid with two axes, not {grid}.")
    first = draws.isel(chain=0, draw=0, drop=True).drop_attrs(deep=False)
    return as_images(first.copy(data=values.to_numpy(float).reshape(first.shape)), grid)


def _by_map(values: pd.Series, draws: xr.DataArray, polygons: Any) -> pd.DataFrame:
    """With a row for each area, and a column for each combination of the other labels."""
    areas, dims = _areas_of(draws, polygons), draws.dims[2:]
    array = np.moveaxis(values.to_numpy().reshape(draws.shape[2:]), dims.index(areas), 0)
    others = product(*(draws.get_index(dim).astype(str) for dim in dims if dim != areas))
    titles = [", ".join(labels) for labels in others]
    return pd.DataFrame(array.reshape(len(array), -1), draws.get_index(areas).rename(areas), titles)


def _areas_of(draws: xr.DataArray, polygons: Any) -> Hashable:
    dims = draws.dims[2:]
    if (known := area_dim(draws)) is not None:
        return known
    fitting = [dim for dim in dims if len(dims) == 1 or draws.sizes[dim] == len(polygons)]
    if len(fitting) != 1:
        raise ValueError(
            f"It is not clear which of {listing(dims)} has the areas. Rename that one, as in "
            f"draws.rename({{{dims[-1]!r}: 'area'}})."
        )
    return fitting[0]
