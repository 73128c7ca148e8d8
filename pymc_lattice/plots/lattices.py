"""Neighbour graphs, and fields on grids."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pymc_lattice._extras import require
from pymc_lattice._messages import warn
from pymc_lattice.diagnostics.draws import mean_over_draws
from pymc_lattice.lattice.alignment import on_lattice, rows_of_index
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.graph import as_lattice
from pymc_lattice.lattice.grid import Grid
from pymc_lattice.lattice.ids import column_or_index
from pymc_lattice.lattice.mesh import Mesh
from pymc_lattice.plots import style
from pymc_lattice.plots.polygons import area_of_each, as_paths, frame, height_over_width

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES = 12


def plot_graph(
    W: Any, locations: Any = None, *, ids: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the neighbour graph, with its isolates and smaller components marked and named.

    Parameters
    ----------
    W : Graph, Grid or anything that Graph takes
    locations : GeoDataFrame, DataFrame or array of shape (n, 2)
        Polygons, points or coordinates. Tables are joined by id. An array is in the order of
        `ids`, or else of the graph. A Mesh or a two-dimensional Grid needs none.
    ids, ax
        As in `choropleth`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    lattice, drawing = as_lattice(W, directed=True), require("matplotlib.collections", "plots")
    xy = _positions(lattice, locations, ids)
    if hasattr(locations, "geometry"):
        ax = style.axes_or_new(ax, (7, 0.7 + 6.5 * height_over_width(locations)))
        if locations.geom_type.isin(["Polygon", "MultiPolygon"]).any():
            look = {"facecolor": "0.96", "edgecolor": "0.75", "linewidth": 0.4}
            ax.add_collection(drawing.PathCollection(as_paths(locations), **look), autolim=False)
        frame(ax, locations)
    else:
        ax = style.axes_or_new(ax)
        ax.set_aspect(1)
        ax.set_axis_off()
    ends = np.column_stack(sparse.triu(lattice.adjacency + lattice.adjacency.T).nonzero())
    ax.add_collection(drawing.LineCollection(xy[ends], color="0.4", linewidth=0.5), autolim=False)
    components = lattice.component_labels
    sizes = np.bincount(components)
    is_isolate = sizes[components] == 1
    is_main = (components == sizes.argmax()) & ~is_isolate
    kinds: list[Any] = [
        ("largest component", is_main, "o", style.BLUE, min(12, 2000 / len(xy))),
        ("smaller components", ~is_main & ~is_isolate, "s", style.ORANGE, 30),
        ("isolates", is_isolate, "X", style.VERMILION, 60),
    ]
    for name, chosen, marker, colour, size in kinds:
        if chosen.any():
            label = f"{name} ({chosen.sum()})"
            x, y = xy[chosen].T
            ax.scatter(x, y, size, colour, marker=marker, lw=0, zorder=3, label=label)
    outside = np.flatnonzero(~is_main & np.isfinite(xy).all(axis=1))
    named = outside[np.unique(components[outside], return_index=True)[1]]
    if len(named) <= _MOST_NAMES:
        style.name_points(ax, lattice.ids[named], xy[named])
    style.add_key(ax)
    return ax


def _positions(lattice: Lattice, locations: Any, ids: Any) -> np.ndarray:
    xy = np.full((lattice.n_nodes, 2), np.nan)
    if hasattr(locations, "geometry"):
        rows, inside = area_of_each(locations, lattice.ids, ids), locations.representative_point()
        is_used = (rows >= 0) & ~inside.is_empty.to_numpy()
        xy[rows[is_used]] = np.column_stack([inside[is_used].x, inside[is_used].y])
        return xy
    if ids is not None and locations is None:
        warn("ids has no effect without locations. Give them too, or leave it out.")
    if locations is None and isinstance(lattice, Mesh):
        return lattice.vertices
    if locations is None and isinstance(lattice, Grid) and lattice.ndim == 2:
        row, column = np.unravel_index(lattice.ids, lattice.shape)
        return np.column_stack([column, -row])
    if isinstance(locations, pd.DataFrame) and isinstance(ids, str):
        locations, ids = locations.set_index(ids), None
    if np.shape(locations) != xy.shape:
        raise ValueError(f"locations must be a GeoDataFrame, or coordinates of shape {xy.shape}.")
    table = pd.DataFrame(locations)
    labels = table.index if ids is None else column_or_index(table, ids)
    xy[rows_of_index(lattice, labels, "The index of locations")] = table.to_numpy(float)
    return xy


def plot_field(
    values: Any,
    grid: Grid | None = None,
    *,
    ax: "Axes | None" = None,
    label: str | None = None,
    center: float | None = None,
    log: bool = False,
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
) -> "Axes":
    """Show a field on a two-dimensional grid, with row 0 at the top. Missing cells are hatched.

    Parameters
    ----------
    values : array_like or DataArray
        One field. Draws are averaged.
    grid : Grid, optional
        Needed if it has a mask, since the field is then a vector. Only its sites are shown.
    ax, label, center, log, limits, cmap
        As in `choropleth`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if isinstance(grid, Mesh):
        raise TypeError("plot_field is for a Grid. For a Mesh, use plot_surface(values, mesh).")
    names = ["axis 0", "axis 1"]
    if isinstance(values, xr.DataArray):
        values, label = mean_over_draws(values), values.name if label is None else label
        names = values.dims if values.ndim == 2 else names
    if grid is not None and isinstance(values, pd.Series | xr.DataArray) and values.ndim == 1:
        values = on_lattice(values, grid).reshape(grid.field_shape)
    image = np.ma.filled(np.ma.asarray(values, float), np.nan)
    image = image if grid is None or image.shape == grid.shape else grid.to_image(image)
    if grid is not None and grid.mask is not None:
        image = np.where(grid.mask, image, np.nan)
    if image.ndim != 2:
        raise ValueError(
            f"The field has shape {image.shape}, but a picture needs two axes. Select a slice, or "
            "pass the grid if it has a mask. For a field on a mesh, use plot_surface."
        )
    norm, ax = style.scale(image, center, log, limits), style.axes_or_new(ax)
    picture = ax.imshow(image, style.colours(cmap, center, norm), norm, interpolation="nearest")
    if not np.isfinite(image).all():
        ax.patch.set(**style.MISSING)
    ax.yaxis.label.set(**style.literal(names[0]))
    ax.xaxis.label.set(**style.literal(names[1]))
    ax.locator_params(integer=True)
    style.add_colour_bar(picture, ax, label, image)
    return ax
