"""Maps of a field on a mesh."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr

from pymc_lattice._extras import require
from pymc_lattice._messages import choice, warn
from pymc_lattice.diagnostics.draws import site_blocks
from pymc_lattice.diagnostics.summaries.areas import exceedance
from pymc_lattice.lattice.coordinates import as_user_gave
from pymc_lattice.lattice.mesh import Mesh
from pymc_lattice.lattice.triangles import Floats
from pymc_lattice.plots import style
from pymc_lattice.plots.globes import GlobeRaster
from pymc_lattice.plots.meshes import or_water
from pymc_lattice.plots.rasters import Raster
from pymc_lattice.plots.response_surfaces import response_draws
from pymc_lattice.plots.vertex_draws import vertex_draws

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATISTICS = ("mean", "sd", "exceedance")


def plot_surface(
    idata: Any,
    mesh: Any,
    *,
    var_name: str | None = None,
    statistic: str | Sequence[str] | None = None,
    threshold: float | None = None,
    scale: Literal["response", "linear"] | None = None,
    region: Any = None,
    select: Mapping[str, Any] | None = None,
    ax: Any = None,
    label: str | None = None,
    center: float | None = None,
    log: bool = False,
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
) -> Any:
    """Map a field's posterior mean, standard deviation and probability of exceeding a threshold.

    Each is computed from the draws at every vertex, and is drawn as linear between vertices.

    Parameters
    ----------
    idata : DataTree, InferenceData, DataArray or array
        A sampler's result, or draws at the vertices, such as ``np.exp(intercept + field)``. An
        array has one row per draw. One value for each vertex gives a single map.
    mesh : Mesh or pymc.Model
        The field's mesh, or a model with a `Matern` field or a ``matern`` term.
    var_name : str, optional
        Needed if the result has several variables on the mesh.
    statistic : {"mean", "sd", "exceedance"} or a list of them, optional
        By default all three, or the mean if `ax` is one axes.
    threshold : float, optional
        By default `center`; or 0 if the mean takes both signs; or else its rounded average.
    scale : {"response", "linear"}, optional
        For a formula's model. By default the maps show the mean of the response, such as a
        prevalence, for one unit of exposure and without any ``iid`` terms. If that needs covariates
        which `select` does not give, or with `var_name`, they show the term on the scale of the
        linear predictor, and then take a `threshold` only with ``"linear"``.
    region : polygons, points or "mesh", optional
        Show only a polygon, a GeoDataFrame of polygons, or the convex hull of some points. By
        default it is the points or the `boundary` that the mesh was built for, less a model's
        barrier. A mesh made elsewhere is shown whole, as with ``"mesh"``. The colour scales cover
        only what is shown.
    select : dict, optional
        One label for each further dimension or covariate, as in ``{"year": 2020}``.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        One for each statistic.
    label : str, optional
        The field's name on the colour bars.
    center, log, limits, cmap
        As in `choropleth`. They apply to the first map. A mean of both signs is centred at 0.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them, for several maps.

    Examples
    --------
    >>> mesh = pml.Mesh.from_points([[0, 0], [1, 0], [1, 1], [0, 1]], max_edge=0.1)
    >>> draws = pm.draw(pml.Matern.dist(mesh, 0.6, 1.0), 10, random_seed=1)
    >>> axes = pml.plots.plot_surface(np.exp(draws), mesh, threshold=2, label="risk")
    """
    predicted = response_draws(idata, source := mesh, var_name, select, scale, threshold)
    draws, mesh = predicted or vertex_draws(idata, source, var_name, select)
    region = or_water(region, source, mesh)
    has_draws = draws.shape[0] * draws.shape[1] > 1
    names = _chosen(statistic, ax, has_draws)
    if threshold is not None and "exceedance" not in names:
        warn("threshold has no effect without statistic='exceedance'. Add that, or leave it out.")
    raster, (mean, sd) = _raster(mesh, region), _moments(draws)
    images = {"mean": raster.image(mean), "sd": raster.image(sd)}
    name = style.in_words(draws.name) if label is None else label
    labels = {"mean": f"mean of {name}" if has_draws else name, "sd": f"sd of {name}"}
    shown = images["mean"][np.isfinite(images["mean"])]
    zero = 0.0 if shown.size and shown.min() < 0 < shown.max() else None
    if "exceedance" in names:
        levels = (threshold, center if names[0] == "mean" else None, zero, _round_average(shown))
        level = next(x for x in levels if x is not None)
        images["exceedance"] = raster.image(exceedance(draws, level).to_numpy())
        labels["exceedance"] = f"P({name} > {level:.10g})"

    looks: dict[str, dict[str, Any]] = {
        "mean": {"center": None if log else zero},
        "sd": {},
        "exceedance": {} if log and names[0] == "exceedance" else {"limits": (0, 1)},
    }
    looks["exceedance"]["cmap"] = style.PROBABILITY
    given = {"center": center, "log": log, "limits": limits, "cmap": cmap}
    looks[names[0]] |= {key: value for key, value in given.items() if value is not None}
    scales = [_scale(images[x], **looks[x]) for x in names]
    axes = _new_axes(len(names), raster.shape) if ax is None else np.ravel(ax)
    for own, x, colours in zip(axes, names, scales, strict=True):
        style.add_colour_bar(raster.draw(own, images[x], *colours), own, labels[x], images[x])
        if select:
            own.title.set(**style.literal(", ".join(f"{k} = {v}" for k, v in select.items())))
    return axes if len(axes) > 1 else axes[0]


def term_surfaces(mean: xr.DataArray, mesh: Mesh, region: Any, ax: "Axes | None") -> Any:
    """A term's mean as a map, or as a map for each period or level on one scale."""
    if mean.ndim == 1:
        return plot_surface(mean, mesh, region=region, ax=ax, label=str(mean.name), center=0)
    if ax is not None:
        raise ValueError(
            f"{mean.name!r} needs several maps, so it makes its own figure. Leave out ax, or draw "
            "one with plot_surface(..., select=...)."
        )
    mean, raster = mesh._with_vertices_last(mean), _raster(mesh, region)
    images = np.array([raster.image(values) for values in mean.to_numpy()], np.float32)
    axes, scale = style.panels(len(images), raster.shape), _scale(images, center=0)
    for own, title, image in zip(axes, mean.get_index(mean.dims[0]), images, strict=True):
        picture = raster.draw(own, image, *scale)
        own.title.set(**style.literal(title))
    style.add_colour_bar(picture, list(axes), mean.name, images)
    return axes


def _raster(mesh: Mesh, region: Any) -> Raster:
    return (GlobeRaster if mesh.is_spherical else Raster)(mesh, as_user_gave(region, mesh._crs))


def _chosen(statistic: str | Sequence[str] | None, ax: Any, has_draws: bool) -> list[str]:
    if statistic is None:
        statistic = _STATISTICS if has_draws and (ax is None or np.size(ax) > 1) else "mean"
    asked: list[Any] = np.ravel(statistic).tolist() or [statistic]
    names = [choice("statistic", x, _STATISTICS) for x in asked]
    if not has_draws and set(names) != {"mean"}:
        raise ValueError("One value for each vertex has no sd or exceedance. Pass the draws.")
    if ax is not None and np.size(ax) != len(names):
        raise ValueError(
            f"There are {len(names)} maps but {np.size(ax)} axes. Give one for each, or choose "
            "the maps with statistic=."
        )
    return names


def _moments(draws: xr.DataArray) -> Floats:
    """Each vertex's mean and standard deviation, a few vertices at a time."""
    ddof = int(draws.shape[0] * draws.shape[1] > 1)
    with np.errstate(invalid="ignore"):
        return np.hstack([(x.mean((1, 2)), x.std((1, 2), ddof=ddof)) for x in site_blocks(draws)])


def _round_average(values: Floats) -> float:
    """The mean, to the digits that matter beside the values' spread."""
    if not values.size:
        return 0.0
    spread = max(values.std(), 1e-6 * abs(values.mean())) or 1.0
    return round(float(values.mean()), -int(np.floor(np.log10(spread / 2))))


def _scale(
    image: np.ndarray,
    center: float | None = None,
    log: bool = False,
    limits: Any = None,
    cmap: Any = None,
) -> tuple[Any, Any]:
    norm = style.scale(image, center, log, limits)
    return norm, style.colours(cmap, center, norm)


def _new_axes(count: int, shape: float) -> np.ndarray:
    """Wide maps go one above another, and others side by side."""
    is_column = count == 1 or shape < 0.5
    grid, width = ((count, 1), 7.0) if is_column else ((1, count), 4.4)
    # A map that is too tall for its place would push its colour bar's label off the figure.
    size = width * grid[1], (0.5 + (width - 0.8) * shape) * grid[0]
    plt = require("matplotlib.pyplot", "plots")
    return np.ravel(plt.subplots(*grid, figsize=size, layout="constrained")[1])
