"""The intensity of a point process, with its window and its points."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from pymc_lattice._extras import require
from pymc_lattice._messages import choice
from pymc_lattice.plots import style

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.axes import Axes

_LABELS = {"mean": "", "sd": "sd of ", "lower": "lower limit of ", "upper": "upper limit of "}


def plot_intensity(
    idata: Any,
    model: "pm.Model",
    *,
    statistic: Literal["mean", "sd", "lower", "upper"] = "mean",
    points: bool = True,
    without: Any = (),
    ax: "Axes | None" = None,
    label: str | None = None,
    log: bool = False,
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
) -> "Axes":
    """Map the intensity of a `point_process` within its window, under its points.

    For another raster, or the probability of exceeding a threshold, use `plot_prediction`.

    Parameters
    ----------
    idata, model, without
        As in `pymc_lattice.models.predict`.
    statistic : {"mean", "sd", "lower", "upper"}
        The limits are those of the 95% interval.
    points : bool, default True
        Whether to draw them.
    ax, label, log, limits, cmap
        As in `plot_prediction`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    # These import PyMC, which maps need not.
    from pymc_lattice.models import predict
    from pymc_lattice.models.origin import origin_of

    if (pattern := origin_of(model).pattern) is None:
        raise TypeError("This needs the model of a point_process. Use plot_prediction.")
    name = choice("statistic", statistic, _LABELS)
    image = predict(idata, model, summary=True, without=without)[name]
    x, y, values = *(image[axis].to_numpy() for axis in pattern.axes), image.to_numpy()
    shapely, norm = require("shapely", "geo"), style.scale(values, None, log, limits)
    shape = style.map_shape(shapely.get_coordinates(pattern.window))
    ax = style.axes_or_new(ax, (7, 0.5 + 6 * shape))
    colours = style.colours(cmap, None, norm)
    artist = ax.pcolormesh(x, y, values, norm=norm, cmap=colours, rasterized=True)
    for ring in shapely.get_rings(shapely.get_parts(pattern.window)):
        ax.plot(*shapely.get_coordinates(ring).T, color="black", linewidth=0.8)
    if points:
        size = float(np.clip(4000 / len(pattern.points), 1, 14))
        x, y = pattern.points.T
        ax.scatter(x, y, size, "white", edgecolors="black", linewidths=size**0.5 / 7)
    ax.set_aspect(1)
    ax.set_axis_off()
    unit = "points per km²" if pattern.plane.is_globe else "points per unit of area"
    style.add_colour_bar(artist, ax, _LABELS[name] + (label or unit), values)
    return ax
