"""Maps of a prediction, on the scale of the response."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lattice._messages import choice, listing
from pymc_lattice.lattice.raster_axes import compass_dims, narrowing
from pymc_lattice.lattice.reference_systems import DEGREES, is_geographic, text_of
from pymc_lattice.plots import globes, style
from pymc_lattice.plots.choropleths import fill
from pymc_lattice.plots.polygons import as_paths, height_over_width

if TYPE_CHECKING:
    import pymc as pm

_MOST_MAPS = 30
_STATISTICS = ("mean", "sd", "lower", "upper", "exceedance")
# Points lie on a raster if they fill this share of the crossings of their coordinates.
_LEAST_SHARE_OF_CELLS = 0.1

#: Draws the values of some rows on an axes, with a norm and a colour map, and gives the artist.
Painter = Callable[[Any, np.ndarray, np.ndarray, Any, Any], Any]


def plot_prediction(
    idata: Any,
    model: "pm.Model",
    new_data: Any,
    *,
    statistic: Literal["mean", "sd", "lower", "upper", "exceedance"] | None = None,
    threshold: float | None = None,
    by: str | None = None,
    ax: Any = None,
    label: str | None = None,
    log: bool = False,
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
    **options: Any,
) -> Any:
    """Map what `predict` gives for a raster, for polygons or for points.

    Parameters
    ----------
    idata, model, new_data
        As in `pymc_lattice.models.predict`. The rows are placed by their polygons, by the
        coordinates of a ``matern`` or grid term, by their points, or by a Dataset's coordinates.
    statistic : {"mean", "sd", "lower", "upper", "exceedance"}, optional
        By default the mean, or with a `threshold` the probability of exceeding it.
    threshold : float, optional
        In the units of the response: 0.2 is a prevalence of 20%.
    by : str, optional
        A column, such as the year, with a map for each value. All share one scale.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        One for each map.
    label : str, optional
        The response's name on the colour bar.
    log, limits, cmap
        As in `choropleth`.
    **options
        For `predict`: ``kind``, ``without``, ``prob``, ``extend`` and ``random_seed``.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them, with `by`.

    Examples
    --------
    >>> counties, graph = pml.datasets.nc_sids()
    >>> formula = "SID74 ~ offset(log(BIR74)) + bym2(FIPS)"
    >>> model = pml.models.regression(formula, counties, family="poisson", W=graph)
    >>> idata = pml.sample(model=model, random_seed=1)
    >>> ax = pml.plots.plot_prediction(idata, model, counties.assign(BIR74=1000), threshold=3)
    """
    # These import PyMC, which maps need not.
    from pymc_lattice.models import predict
    from pymc_lattice.models.effects.base import planar_effects
    from pymc_lattice.models.origin import origin_of, outcome_of
    from pymc_lattice.models.questions.groups import Division
    from pymc_lattice.models.questions.intensity import NewPlaces
    from pymc_lattice.models.questions.new_data import NewData
    from pymc_lattice.models.questions.row_draws import last_axis

    default = "mean" if threshold is None else "exceedance"
    name = choice("statistic", statistic or default, _STATISTICS)
    if (name == "exceedance") != (threshold is not None):
        raise ValueError("threshold and statistic='exceedance' go together. Give both or neither.")
    if "prob" in options and name not in ("lower", "upper"):
        raise ValueError("prob is for statistic='lower' or 'upper'. Leave it out.")
    outcome = outcome_of(model, options.get("outcome"))
    effects = planar_effects(outcome.terms)
    planar = next((x for x in effects if x.coordinate_columns or x.point_column), None)
    also = (planar.sources if planar else []) + [by] * (by is not None)
    if (pattern := origin_of(model).pattern) is None:
        columns = NewData(new_data, outcome, options.get("without", ()), also).columns
    else:
        columns = NewPlaces(new_data, pattern, outcome, options.get("without", ()), also).columns
        new_data = xr.Dataset(coords=new_data.coords) if hasattr(new_data, "coords") else new_data
    codes, titles = np.zeros(len(columns.labels), int), pd.Index([""])
    if by is not None:
        codes, titles = Division.of_column(columns, by)
    paint, shape, places = _painter(new_data, columns, planar, by)
    if pd.DataFrame(places).assign(map=codes).dropna().duplicated().any():
        raise ValueError(
            "Several rows lie at one place. Name what tells them apart in by=, such as the year, "
            "or keep one row for each place."
        )
    kind = str(options.get("kind", "mean")).lower()
    if (last := last_axis(outcome, kind, options.get("times"))) is not None:
        if len(last) > (_MOST_MAPS if by is None else 1):
            raise ValueError(
                f"There is a map for each {last.name}, and those are {len(last)}. Leave out any "
                "by=, or give fewer times."
            )
        titles = last if by is None else titles
    if ax is not None and np.size(ax) != len(titles):
        raise ValueError(f"There are {len(titles)} maps but {np.size(ax)} axes. Give one for each.")
    table = predict(idata, model, columns.table, summary=True, threshold=threshold, **options)

    values = table[name].to_numpy().reshape(len(codes), -1)
    label, is_single = label or response_label(outcome, kind), by is None and last is None
    if name == "exceedance":
        label, cmap = f"P({label} > {threshold:.10g})", cmap or style.PROBABILITY
        limits = limits or (None if log else (0, 1))
    elif name != "mean":
        label = f"{name if name == 'sd' else name + ' limit'} of {label}"
    norm = style.scale(values, None, log, limits)
    if is_single:
        axes = np.array([style.axes_or_new(ax, (7, 0.5 + 6 * shape))]).ravel()
    else:
        axes = style.panels(len(titles), shape) if ax is None else np.ravel(ax)
    for k, (own, title) in enumerate(zip(axes, titles.astype(str), strict=True)):
        group, column = (0, k) if by is None else (k, 0)
        rows = np.flatnonzero(codes == group)
        artist = paint(own, rows, values[rows, column], norm, style.colours(cmap, None, norm))
        own.title.set(**style.literal(title))
        if planar and planar.is_numbered and isinstance(paint, _Places):
            own.yaxis.set_inverted(True)
    style.add_colour_bar(artist, axes[0] if is_single else list(axes), label, values)
    return axes[0] if is_single else axes


def response_label(outcome: Any, kind: str = "mean") -> str:
    """What a prediction of this kind is called."""
    from pymc_lattice.models.patterns.pattern import AREA
    from pymc_lattice.models.responses.links import OF_A_SHARE

    if kind == "survival":
        return "chance of survival"
    if AREA in outcome.designs[-1].reader_sources:
        return "log intensity" if kind == "linear" else "intensity"
    is_share = outcome.designs[-1].family.link in OF_A_SHARE
    words = {"linear": "linear predictor of", "observation": "new"}
    mean = "share of" if is_share else "expected"
    return f"{words.get(kind, mean)} {style.in_words(outcome.name)}"


def _painter(
    data: Any, columns: Any, planar: Any, by: Hashable
) -> tuple[Painter, float, np.ndarray]:
    """Also the map's height over its width, and numbers that are alike for rows at one place."""
    kinds = set(map(str, getattr(data, "geom_type", []))) if hasattr(data, "to_crs") else set()
    if kinds & {"Polygon", "MultiPolygon"}:
        paths, boxes = as_paths(data), data.bounds.to_numpy()

        def paint(ax: Any, rows: np.ndarray, values: np.ndarray, *scale: Any) -> Any:
            return fill(ax, data, [paths[k] for k in rows], values, *scale)

        return paint, height_over_width(data), np.c_[boxes, [len(path) for path in paths]]
    axes = [name for name in (planar.coordinate_columns if planar else ()) if name in columns.names]
    aspect, points = planar.aspect if axes else 1.0, data.geometry if "Point" in kinds else None
    are_degrees = bool(axes and planar.locations and planar.locations.crs == DEGREES)
    if planar and planar.point_column:
        points = columns.cells(planar.point_column)
    elif not axes and isinstance(data, xr.Dataset):
        axes = [name for name in columns.labels.names if name != by]
        if len(axes) >= 2:
            blank = np.broadcast_to(0, [data.sizes[name] for name in axes])
            coords = {k: x for k, x in data.coords.items() if set(x.dims) <= set(axes)}
            raster = xr.DataArray(blank, coords, axes)
            axes, aspect = list(compass_dims(raster) or axes)[:-3:-1], 1 / narrowing(raster)
    if len(axes) == 2:
        xy = np.column_stack([columns.numbers(name, "Give coordinates.") for name in axes])
    elif points is not None:
        xy, are_degrees = points.array.bounds[:, :2], is_geographic(text_of(points))
    else:
        raise ValueError(
            f"Nothing places these rows on a map: they have {listing(columns.names, 30)}. Pass a "
            "GeoDataFrame, or a Dataset with two dimensions."
        )
    if are_degrees:
        xy, aspect = globes.in_one_piece(xy), globes.aspect_between(xy[:, 1])
    shape = style.map_shape(xy[np.isfinite(xy).all(axis=1)] * [1, aspect])
    return _Places(xy, aspect, are_degrees and planar is not None), shape, xy


class _Places:
    """Paints the cells of a raster, or else dots."""

    def __init__(self, xy: np.ndarray, aspect: float, has_degree_ticks: bool) -> None:
        self._aspect, self._has_degree_ticks = aspect, has_degree_ticks
        self._xy, self._is_known = xy, np.isfinite(xy).all(axis=1)
        known = np.unique(xy[self._is_known], axis=0)
        self._axes = [np.unique(axis) for axis in known.T]
        steps = [np.diff(axis) for axis in self._axes]
        is_even = all(len(x) > 1 and np.allclose(x, x[0], rtol=1e-2, atol=0) for x in steps)
        n_cells = len(self._axes[0]) * len(self._axes[1])
        self._is_raster = is_even and len(known) >= _LEAST_SHARE_OF_CELLS * n_cells
        self._size = float(np.clip(20_000 / len(known), 1, 40))

    def __call__(self, ax: Any, rows: np.ndarray, values: np.ndarray, norm: Any, cmap: Any) -> Any:
        (x, y), values = self._xy[rows[self._is_known[rows]]].T, values[self._is_known[rows]]
        if self._is_raster:
            across, up = self._axes
            image = np.full((len(up), len(across)), np.nan)
            image[up.searchsorted(y), across.searchsorted(x)] = values
            artist = ax.pcolormesh(across, up, image, norm=norm, cmap=cmap, rasterized=True)
        else:
            artist = ax.scatter(x, y, self._size, values, norm=norm, cmap=cmap, linewidths=0)
        ax.set_aspect(self._aspect)
        ax.set_axis_off()
        if self._has_degree_ticks:
            globes.label_degrees(ax)
        return artist
