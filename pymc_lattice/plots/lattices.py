"""Neighbour graphs."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_lattice._extras import require
from pymc_lattice._messages import warn
from pymc_lattice.lattice.alignment import rows_of_index
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.graph import as_lattice
from pymc_lattice.lattice.grid import Grid
from pymc_lattice.lattice.ids import column_or_index
from pymc_lattice.lattice.mesh import Mesh
from pymc_lattice.plots import globes, style
from pymc_lattice.plots.grids import Cells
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
        grid = lattice if locations is None and isinstance(lattice, Grid) else None
        ax.set_aspect(1 if grid is None else Cells.of(grid).aspect)
        ax.set_axis_off()
    ends = np.column_stack(sparse.triu(lattice.adjacency + lattice.adjacency.T).nonzero())
    lines = xy[ends]
    if locations is None and isinstance(lattice, Mesh) and lattice.is_spherical:
        lines = globes.great_circles(lattice, ends, -180)
    ax.add_collection(drawing.LineCollection(lines, color="0.4", linewidth=0.5), autolim=False)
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
        return Cells.of(lattice).places(lattice)
    if isinstance(locations, pd.DataFrame) and isinstance(ids, str):
        locations, ids = locations.set_index(ids), None
    if np.shape(locations) != xy.shape:
        raise ValueError(f"locations must be a GeoDataFrame, or coordinates of shape {xy.shape}.")
    table = pd.DataFrame(locations)
    labels = table.index if ids is None else column_or_index(table, ids)
    xy[rows_of_index(lattice, labels, "The index of locations")] = table.to_numpy(float)
    return xy
