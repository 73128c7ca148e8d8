"""Fields on grids and rasters, drawn at their coordinates."""

from collections.abc import Hashable
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lattice._extras import require
from pymc_lattice.diagnostics.draws import SAMPLE_DIMS, mean_over_draws
from pymc_lattice.lattice import raster_axes
from pymc_lattice.lattice.alignment import on_lattice
from pymc_lattice.lattice.grid import Grid, is_raster, layout_of
from pymc_lattice.lattice.mesh import Mesh
from pymc_lattice.lattice.rasters import decoded
from pymc_lattice.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MAPS, _MOST_NAMES = 30, 8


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
    """Show a field on a two-dimensional grid, or a raster. Missing cells are hatched.

    A raster is drawn at its coordinates, with north up and its cells in their true shape. An array
    without coordinates has row 0 at the top.

    Parameters
    ----------
    values : array_like or DataArray
        One field. Draws are averaged, and a raster's nodata, scale and offset are applied.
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
    if isinstance(values, xr.DataArray):
        values = mean_over_draws(values) if set(SAMPLE_DIMS) & set(values.dims) else values
        label = values.name if label is None else label
    image = as_images(values, grid)
    if image.ndim != 2:
        raise ValueError(
            f"The field has shape {image.shape}, but a picture needs two axes. Select a slice, or "
            "pass the grid if it has a mask. For a field on a mesh, use plot_surface."
        )
    return draw_images(image, ax, label=label, center=center, log=log, limits=limits, cmap=cmap)


def as_images(values: Any, grid: Grid | None) -> xr.DataArray:
    """With the grid's axes last. A grid that has no coordinates leaves the values their own."""
    if is_raster(grid):
        return grid.to_xarray(values)
    if grid is not None and isinstance(values, pd.Series | xr.DataArray) and values.ndim == 1:
        values = on_lattice(values, grid).reshape(grid.field_shape)
    if isinstance(values, xr.DataArray):
        values = decoded(values)
        if grid is None:
            return values
        if values.shape[-grid.ndim :] == grid.shape:
            return values.copy(data=grid.to_xarray(values.to_numpy()).to_numpy())
    images = xr.DataArray(np.ma.asarray(values, float)) if grid is None else grid.to_xarray(values)
    own = images.dims if grid is None else grid.dims
    return images.rename({dim: f"axis {k}" for k, dim in enumerate(own)})


def draw_images(
    images: xr.DataArray,
    ax: Any,
    *,
    label: Any,
    center: float | None = None,
    log: bool = False,
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
) -> Any:
    """One map of the last two dimensions, or an array of them for any others, on one scale."""
    cells, others = Cells(images), images.dims[:-2]
    titles = [", ".join(x) for x in product(*(images.get_index(d).astype(str) for d in others))]
    if len(titles) > _MOST_MAPS:
        raise ValueError(f"That would be {len(titles)} maps. Select some along {others}.")
    if ax is not None and np.size(ax) != len(titles):
        raise ValueError(f"There are {len(titles)} maps but {np.size(ax)} axes. Give one for each.")
    values = cells.arrays(images)
    norm = style.scale(values, center, log, limits)
    axes = style.panels(len(titles), cells.shape) if ax is None else np.ravel(ax)
    if ax is None:  # with room for the ticks, which a map of polygons lacks
        axes[0].figure.set_size_inches(axes[0].figure.get_size_inches() * (1.25, 1.15))
        axes[0].figure.set_layout_engine("compressed")
    for own, title, image in zip(axes, titles, values, strict=True):
        picture = cells.draw(own, image, norm, style.colours(cmap, center, norm))
        if others:
            own.title.set(**style.literal(title))
    style.add_colour_bar(picture, list(axes) if others else axes[0], label, values)
    return axes if others else axes[0]


class _Side:
    """Where the cells lie along one side of a picture."""

    def __init__(self, images: xr.DataArray, dim: Hashable) -> None:
        self.dim, self.labels = dim, images.indexes.get(dim)
        self.way, count = raster_axes.bearing(images, dim), images.sizes[dim]
        self.is_measured = raster_axes.is_numeric(self.labels)
        centres = images[dim].to_numpy() * 1.0 if self.is_measured else np.arange(count)
        if self.way == "east" and raster_axes.latitudes(images) is not None:
            centres = _unwrapped(centres)
        self.order = np.argsort(centres)
        self.centres = centres = centres[self.order].astype(float)
        if not (np.diff(centres) > 0).all():
            raise ValueError(f"The coordinate {dim!r} has repeated or missing values. Drop them.")
        self.is_even = raster_axes.is_even(pd.Index(centres))
        self.step = raster_axes.step_of(pd.Index(centres)) if count > 1 else 1.0
        #: Whether the cells are only counted, as the rows of a matrix are.
        self.is_counted = not self.is_measured or (
            self.way is None and self.step == 1 and images[dim].dtype.kind != "f"
        )

    @property
    def edges(self) -> np.ndarray:
        centres = self.centres
        if self.is_even:
            return centres[0] + self.step * (np.arange(len(centres) + 1) - 0.5)
        centres = np.pad(centres, 1, "reflect", reflect_type="odd")
        return (centres[1:] + centres[:-1]) / 2

    def mark(self, axis: Any) -> None:
        axis.label.set(**style.literal(self.dim))
        if self.labels is None or self.is_measured:
            ticker = require("matplotlib.ticker", "plots")
            axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5], integer=self.is_counted))
            axis.set_major_formatter(numbers := ticker.ScalarFormatter(useOffset=False))
            numbers.set_scientific(False)
            return
        shown = slice(None, None, -(-len(self.labels) // _MOST_NAMES))
        names = list(self.labels.to_flat_index().astype(str)[shown])
        turn = {"rotation": 30, "ha": "right"} if axis.axis_name == "x" else {}
        axis.set_ticks(self.centres[shown], names, parse_math=False, usetex=False, **turn)


def _unwrapped(longitudes: np.ndarray) -> np.ndarray:
    """Continued past 180 degrees, if they jump there."""
    continued = np.unwrap(longitudes, period=360)
    return continued if pd.Index(continued).is_monotonic_increasing else longitudes


class Cells:
    """The places of the last two dimensions' cells in a picture, with north up and east right."""

    def __init__(self, images: xr.DataArray) -> None:
        up, across = (_Side(images, dim) for dim in images.dims[-2:])
        if up.way == "east" or across.way == "north":
            up, across = across, up
        self.up, self.across = up, across
        is_map = up.way and across.way and up.is_measured and across.is_measured
        for own, other in (up, across), (across, up):
            if is_map and len(own.centres) == 1:
                own.step = other.step
        # Other coordinates may differ in their units, so their cells are drawn square.
        self.aspect = 1 / raster_axes.narrowing(images) if is_map else across.step / up.step
        #: The picture's height over its width.
        self.shape = style.map_shape(
            np.array([[0, 0], [np.ptp(across.edges), self.aspect * np.ptp(up.edges)]])
        )

    @classmethod
    def of(cls, grid: Grid) -> "Cells":
        """Those of a grid's last two axes."""
        return cls(layout_of(grid).blank)

    def arrays(self, images: xr.DataArray) -> np.ndarray:
        """A stack of the images, each in the order of rising coordinates."""
        values = images.transpose(..., self.up.dim, self.across.dim).to_numpy()
        values = values[..., self.up.order, :][..., self.across.order]
        return values.reshape(-1, *values.shape[-2:])

    def places(self, grid: Grid) -> np.ndarray:
        """The position of each of the grid's sites on a page."""
        cells = dict(zip(grid.dims, np.unravel_index(grid.ids, grid.shape), strict=True))
        x, y = (s.centres[np.argsort(s.order)][cells[s.dim]] for s in (self.across, self.up))
        return np.column_stack([x, -y if self.up.is_counted else y])

    def draw(self, ax: Any, image: np.ndarray, norm: Any, cmap: Any) -> Any:
        """Show one of `arrays`."""
        x, y = self.across.edges, self.up.edges
        if self.up.is_even and self.across.is_even:
            place = {"origin": "lower", "extent": (x[0], x[-1], y[0], y[-1])}
            picture = ax.imshow(image, cmap, norm, interpolation="nearest", **place)
        else:
            picture = ax.pcolormesh(x, y, image, cmap=cmap, norm=norm, rasterized=True)
        ax.yaxis.set_inverted(self.up.is_counted)
        ax.set_aspect(self.aspect)
        if not np.isfinite(image).all():
            ax.patch.set(**style.MISSING)
        self.up.mark(ax.yaxis)
        self.across.mark(ax.xaxis)
        return picture

    def border(self, is_chosen: np.ndarray) -> np.ndarray:
        """The sides between chosen cells and others, as pairs of points."""
        x, y, padded = self.across.edges, self.up.edges, np.pad(is_chosen, 1)
        i, j = np.nonzero(np.diff(padded, axis=0)[:, 1:-1])
        k, m = np.nonzero(np.diff(padded, axis=1)[1:-1])
        level, upright = np.c_[x[j], y[i], x[j + 1], y[i]], np.c_[x[m], y[k], x[m], y[k + 1]]
        return np.concatenate([level, upright]).reshape(-1, 2, 2)
