"""Any values, on a map."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lattice._extras import require
from pymc_lattice._messages import warn
from pymc_lattice.diagnostics.draws import mean_over_draws
from pymc_lattice.lattice.ids import as_labels
from pymc_lattice.plots import style
from pymc_lattice.plots.polygons import area_of_each, as_paths, frame, height_over_width

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def choropleth(
    values: Any,
    polygons: Any,
    *,
    ids: Any = None,
    ax: "Axes | None" = None,
    label: str | None = None,
    center: float | None = None,
    log: bool = False,
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
) -> "Axes":
    """Colour each polygon by its area's value. One with no finite value is hatched.

    Parameters
    ----------
    values : Series or DataArray
        Labelled by area id, in any order.
    polygons : GeoDataFrame
    ids : str or sequence, optional
        The column of `polygons` that holds the ids, or the ids themselves. By default, whichever
        column or index holds them all; an ambiguity is an error.
    ax : matplotlib.axes.Axes, optional
    label : str, optional
        For the colour bar. By default, the name of `values`.
    center : float, optional
        Use a diverging scale, with its middle colour at this value.
    log : bool, default False
    limits : (float, float), optional
        The ends of the colour scale. By default it covers all the values.
    cmap : str or Colormap, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if isinstance(values, xr.DataArray) and values.ndim == 1:
        values = values.to_series()
    if not isinstance(values, pd.Series) or values.index.nlevels > 1:
        raise ValueError(
            "A map needs one value per area, labelled by id, as in pd.Series(values, graph.ids). "
            "For times or outcomes, select one or use small_multiples."
        )
    shown = _by_polygon(values, polygons, ids)
    norm = style.scale(shown, center, log, limits)
    ax = style.axes_or_new(ax, (7, 0.5 + 6 * height_over_width(polygons)))
    artist = fill(ax, polygons, as_paths(polygons), shown, norm, style.colours(cmap, center, norm))
    style.add_colour_bar(artist, ax, values.name if label is None else label, shown)
    return ax


def small_multiples(
    values: Any,
    polygons: Any,
    by: str | None = None,
    *,
    ids: Any = None,
    axes: Any = None,
    label: str | None = None,
    center: float | None = None,
    log: bool = False,
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
) -> np.ndarray:
    """One map for each time or outcome, all on one colour scale.

    Parameters
    ----------
    values : DataFrame, DataArray or Series
        A table with one row per area and one column per map, or values with two labelled
        dimensions. Draws are averaged.
    polygons : GeoDataFrame
    by : str, optional
        The dimension, or level of the index, that has a map for each label.
    axes : sequence of matplotlib.axes.Axes, optional
        One for each map.
    ids, label, center, log, limits, cmap
        As in `choropleth`.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        One for each map.
    """
    if label is None and not isinstance(values, pd.DataFrame):
        label = getattr(values, "name", None)
    table = _with_a_column_per_map(values, by)
    shown = _by_polygon(table, polygons, ids)
    norm, paths, count = style.scale(shown, center, log, limits), as_paths(polygons), shown.shape[1]
    axes = style.panels(count, height_over_width(polygons)) if axes is None else np.ravel(axes)
    if len(axes) != count:
        raise ValueError(f"There are {count} maps but {len(axes)} axes. Give one for each.")
    for ax, title, column in zip(axes, table.columns, shown.T, strict=True):
        artist = fill(ax, polygons, paths, column, norm, style.colours(cmap, center, norm))
        ax.title.set(**style.literal(title))
    style.add_colour_bar(artist, list(axes), label, shown)
    return axes


def _with_a_column_per_map(values: Any, by: str | None) -> pd.DataFrame:
    if isinstance(values, pd.DataFrame):
        if by not in (None, values.columns.name):
            warn(
                f"by={by!r} has no effect on a DataFrame, which gets a map for each column. Leave "
                "it out, or pass a Series indexed by the areas and that level."
            )
        return values
    if isinstance(values, xr.DataArray):
        values = mean_over_draws(values).to_series()
    names = list(values.index.names) if isinstance(values, pd.Series) else []
    if len(names) != 2 or by not in names:
        raise ValueError(
            f"The values need two dimensions, the areas and by={by!r}, but they have {names}."
        )
    return values.unstack(by).reindex(columns=values.index.unique(by))


def _by_polygon(values: pd.Series | pd.DataFrame, polygons: Any, ids: Any) -> np.ndarray:
    rows = area_of_each(polygons, as_labels(values.index), ids)
    shown = values.astype("Float64").to_numpy(float, na_value=np.nan)[rows]
    shown[rows < 0] = np.nan
    return shown


def fill(ax: Any, polygons: Any, paths: list, values: np.ndarray, norm: Any, cmap: Any) -> Any:
    """Colour some of the polygons' paths, within the frame of all."""
    Collection = require("matplotlib.collections", "plots").PathCollection
    width = min(0.4, 4 / math.sqrt(len(paths)))
    artist = Collection(paths, cmap=cmap, norm=norm, edgecolor="0.35", linewidth=width)
    artist.set_array(np.ma.masked_invalid(values))
    ax.add_collection(artist, autolim=False)
    if missing := [paths[k] for k in np.flatnonzero(~np.isfinite(values))]:
        ax.add_collection(Collection(missing, **style.MISSING), autolim=False)
        style.add_to_key(ax, "no value", style.MISSING)
    frame(ax, polygons)
    return artist
