"""The course of some areas in time."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lattice._messages import listing
from pymc_lattice.diagnostics.draws import area_dim, draws_of, has_usual_level, is_area_mean
from pymc_lattice.diagnostics.summaries.areas import moments_and_interval
from pymc_lattice.lattice.ids import as_labels, match_ids
from pymc_lattice.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES, _MOST_NAMED_TICKS = len(style.DISTINCT), 10


def plot_trends(
    draws: xr.DataArray,
    areas: Any = None,
    *,
    labels: Any = None,
    along: str | None = None,
    prob: float = 0.95,
    ax: "Axes | None" = None,
) -> "Axes":
    """The posterior means of a few areas over time, each with its band and its name.

    Parameters
    ----------
    draws : DataArray
        By time, or by area and time, as `relative_risks` and `aggregate` give them.
    areas : sequence, optional
        Up to seven ids. By default all, if there are no more.
    labels : dict or Series, optional
        The name to show for each id.
    along : str, optional
        The dimension of time, if it is not clear which has the areas.
    prob : float, default 0.95
        The probability of the equal-tailed bands.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(draws, xr.DataArray):
        raise TypeError("Pass draws, such as relative_risks(idata, model, by=['county', 'year']).")
    draws = draws_of(draws, "relative_risk")
    time, curves = _curves(draws, areas, labels, along)
    tables = [moments_and_interval(curve, prob) for _, curve in curves]
    ax, times = style.axes_or_new(ax, (7, 4)), draws.get_index(time)
    is_scale = times.dtype.kind in "iufM"
    x = times.to_numpy() if is_scale else np.arange(len(times))
    order = np.argsort(x)
    for table, colour in zip(tables, style.DISTINCT, strict=False):
        own = table.iloc[order]
        ax.plot(x[order], own["mean"], color=colour, marker="o", markersize=2.5)
        ax.fill_between(x[order], own["lower"], own["upper"], color=colour, alpha=0.18, linewidth=0)
    if draws.ndim == 4:
        style.name_lines(ax, [name for name, _ in curves])
    if has_usual_level(draws) and not is_area_mean(draws):
        ax.axhline(1, color="black", linewidth=0.6)
    if not is_scale:
        step = -(-len(x) // _MOST_NAMED_TICKS)
        ax.set_xticks(x[::step], list(map(str, times[::step])), parse_math=False, usetex=False)
    elif times.dtype.kind in "iu":
        ax.locator_params(axis="x", integer=True)
    ax.xaxis.label.set(**style.literal(time))
    ax.yaxis.label.set(**style.literal(style.in_words(draws.name or "")))
    return ax


def _curves(
    draws: xr.DataArray, areas: Any, labels: Any, along: Any
) -> tuple[Any, list[tuple[Any, xr.DataArray]]]:
    """The dimension of time, and each curve's name and draws."""
    dims = draws.dims[2:]
    times = [x for x in dims if (x == along if along else len(dims) == 1 or x != area_dim(draws))]
    if len(dims) > 2 or len(times) != 1:
        raise ValueError(
            f"The draws have the dimensions {listing(dims)}, but need time and at most one other. "
            "Name time in along=, and choose one label of any third with .sel."
        )
    if len(dims) == 1:
        if areas is not None or labels is not None:
            raise ValueError(f"The draws have only {dims[0]!r}. Leave out areas and labels.")
        return times[0], [(None, draws)]
    (dim,) = set(dims) - set(times)
    ids = draws.get_index(dim)
    chosen = np.arange(len(ids)) if areas is None else match_ids(ids, areas, owner="The areas")
    if not 0 < len(chosen) <= _MOST_CURVES:
        raise ValueError(f"Choose 1 to {_MOST_CURVES} of {listing(ids)} in areas=.")
    names = ids[chosen]
    if labels is not None:
        labels = pd.Series(labels)
        labels = labels[~labels.index.duplicated()]
        names = labels.iloc[match_ids(as_labels(labels.index), names, owner="The ids of labels")]
    return times[0], [(name, draws.isel({dim: k})) for name, k in zip(names, chosen, strict=True)]
