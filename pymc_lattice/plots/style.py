"""The colours, scales and labels that all plots share."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_lattice._extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# ColorBrewer's maps, viridis and the Okabe-Ito colours all suit colour-blind readers.
DIVERGING, SEQUENTIAL, PROBABILITY = "RdBu_r", "viridis", "PuOr_r"
BLUE, ORANGE, VERMILION, GREY = "#0072B2", "#E69F00", "#D55E00", "0.6"
DISTINCT = BLUE, VERMILION, "#009E73", "#CC79A7", ORANGE, "#56B4E9", "black"
MISSING = {"facecolor": "0.85", "edgecolor": "0.45", "hatch": "////", "linewidth": 0.3}
# Ticks within one power of ten, from the coarsest set to the finest.
_ROUND_MULTIPLES = (1,), (1, 2, 5), (1, 1.5, 2, 3, 5, 7), (1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 8)


def colours(cmap: Any, center: float | None, norm: Any) -> Any:
    """The user's colour map or the default, cropped so that any center has its middle colour."""
    cmap = cmap if cmap is not None else SEQUENTIAL if center is None else DIVERGING
    place = 0.5 if center is None else float(norm(center))
    if np.isclose(place, 0.5):
        return cmap
    whole = require("matplotlib.pyplot", "plots").get_cmap(cmap)
    kept = 0.5 + (np.linspace(0, 1, 256) - place) / (2 * max(place, 1 - place))
    cropped = require("matplotlib.colors", "plots").ListedColormap(whole(kept), whole.name)
    return cropped.with_extremes(bad=whole.get_bad())


def axes_or_new(ax: "Axes | None", size: tuple[float, float] = (5.5, 4)) -> "Axes":
    """`ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    return require("matplotlib.pyplot", "plots").subplots(figsize=size, layout="constrained")[1]


def panels(count: int, shape: float) -> np.ndarray:
    """The axes of a new figure, for maps with this height over width."""
    columns = min(count, math.ceil(math.sqrt(count * shape * 1.5)))
    rows = math.ceil(count / columns)
    size = 3.6 * columns + 1, (3.6 * shape + 0.4) * rows
    figure = require("matplotlib.pyplot", "plots").figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)])


def map_shape(points: np.ndarray) -> float:
    """The height over the width of the points' bounding box, within what suits a figure."""
    width, height = np.ptp(points, axis=0)
    return float(np.clip(height / width, 0.35, 1.3))


def literal(text: Any) -> dict[str, Any]:
    """Properties under which matplotlib shows a name as it is written."""
    return {"text": str(text), "parse_math": False, "usetex": False}


def in_words(name: Any) -> str:
    """A variable's name as a label."""
    return str(name).replace("_", " ")


def name_points(ax: "Axes", names: Any, points: np.ndarray) -> None:
    """Write each name beside its point."""
    for name, point in zip(names, points, strict=True):
        ax.annotate(xy=point, xytext=(5, 4), textcoords="offset points", size=8, **literal(name))


def name_lines(ax: "Axes", names: Any) -> None:
    """A legend for the latest lines."""
    # Older versions of matplotlib would drop a label that starts with an underscore.
    legend = ax.legend(ax.lines[-len(names) :], [" "] * len(names), frameon=False)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(**literal(name))


def scale(values: np.ndarray, center: float | None, log: bool, limits: Any = None) -> Any:
    """A colour scale that covers the values, and is symmetric about any center."""
    colors = require("matplotlib.colors", "plots")
    known = values[np.isfinite(values)]
    if log:
        require_positive(known)
    if center is not None and not (0 if log else -np.inf) < center < np.inf:
        raise ValueError(f"center must be finite, and positive on a log scale, not {center}.")
    if limits is not None and not (0 if log else -np.inf) < limits[0] < limits[1]:
        raise ValueError(f"limits must increase, and be positive on a log scale, not {limits}.")
    if limits is None:
        known = np.log(known) if log else known
        low, high = (known.min(), known.max()) if known.size else (0.0, 0.0)
        if center is not None or low == high:
            middle = low if center is None else np.log(center) if log else center
            reach = max(high - middle, middle - low) or 0.1
            low, high = middle - reach, middle + reach
        limits = np.exp([low, high]) if log else (low, high)
    return (colors.LogNorm if log else colors.Normalize)(*limits)


def require_positive(values: np.ndarray) -> None:
    """Refuse what a logarithmic scale would hide."""
    if (values <= 0).any():
        raise ValueError(
            f"A logarithmic scale needs positive values, but one is {np.nanmin(values):.3g}. Plot "
            "a ratio, such as the exponential of an effect, or use choropleth(..., center=0)."
        )


def add_colour_bar(artist: Any, axes: Any, label: Any, values: np.ndarray) -> None:
    """A labelled colour bar beside one map, or beside a list of them."""
    norm = artist.norm
    slack = 1e-9 * (norm.vmax - norm.vmin)
    below, above = (values < norm.vmin - slack).any(), (values > norm.vmax + slack).any()
    extend = "both" if below and above else "min" if below else "max" if above else "neither"
    if isinstance(axes, list):
        place = {"ax": axes, "shrink": 0.8}
    else:
        place = {"cax": axes.inset_axes((1.03, 0.05, 0.03, 0.9))}
    bar = artist.axes.figure.colorbar(artist, extend=extend, **place)
    bar.ax.yaxis.label.set(**literal("" if label is None else label))
    if isinstance(norm, require("matplotlib.colors", "plots").LogNorm):
        ratio_ticks(bar.ax.yaxis, norm.vmin, norm.vmax)


def ratio_ticks(axis: Any, low: float, high: float) -> None:
    """Round numbers along a logarithmic axis, in place of powers of ten."""
    ticks = _round_ratios(low * (1 - 1e-12), high * (1 + 1e-12))
    axis.set_ticks(ticks, [f"{tick:.12g}" for tick in ticks])
    axis.set_ticks([], minor=True)


def _round_ratios(low: float, high: float) -> np.ndarray:
    """About five round numbers in the range. They are evenly spaced if it is narrow."""
    powers = np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    powers = powers[powers % np.ceil(len(powers) / 8) == 0]
    choices = [np.outer(10**powers, multiples).ravel() for multiples in _ROUND_MULTIPLES]
    choices = [ticks[(low <= ticks) & (ticks <= high)] for ticks in choices]
    if len(choices[-1]) >= 4:
        return min(choices, key=lambda ticks: abs(len(ticks) - 5.5))
    even = require("matplotlib.ticker", "plots").MaxNLocator(6, steps=[1, 2, 5], min_n_ticks=3)
    ticks = even.tick_values(low, high)
    return ticks[(low <= ticks) & (ticks <= high)]


def outline(n_areas: int) -> dict[str, Any]:
    """A black line on a white one, which shows on any colour. It is thinner among many areas."""
    effects = require("matplotlib.patheffects", "plots")
    width = float(np.clip(15 / np.sqrt(n_areas), 0.4, 1.1))
    halo = [effects.Stroke(linewidth=2.6 * width, foreground="white"), effects.Normal()]
    return {"facecolor": "none", "edgecolor": "black", "linewidth": width, "path_effects": halo}


def add_to_key(ax: "Axes", label: str, look: dict[str, Any]) -> None:
    """Say under the map what a hatching or an outline means."""
    ax.add_artist(
        require("matplotlib.patches", "plots").Polygon([(np.nan, np.nan)], label=label, **look)
    )
    add_key(ax)


def add_key(ax: "Axes") -> None:
    """The legend of all labelled artists, under the map."""
    place: Any = {"loc": "upper left", "bbox_to_anchor": (0, 0), "borderaxespad": 0}
    if ax.axison:  # under the ticks and their label
        Shift = require("matplotlib.transforms", "plots").ScaledTranslation
        place["bbox_transform"] = ax.transAxes + Shift(0, -0.45, ax.figure.dpi_scale_trans)
    ax.legend(**place, ncols=3, fontsize="small", frameon=False)
