"""A picture of one term of a regression."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_lattice._messages import listing, warn
from pymc_lattice.diagnostics.draws import SAMPLE_DIMS, draws_of, joint_draws, mean_over_draws
from pymc_lattice.diagnostics.summaries.areas import moments_and_interval
from pymc_lattice.lattice.raster_axes import compass_dims, is_numeric
from pymc_lattice.plots import style
from pymc_lattice.plots.cells import term_images
from pymc_lattice.plots.choropleths import choropleth, small_multiples
from pymc_lattice.plots.grids import draw_images
from pymc_lattice.plots.meshes import or_water, term_meshes
from pymc_lattice.plots.surfaces import term_surfaces

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.axes import Axes

_MOST_NAMED_ROWS, _MOST_NAMED_CURVES = 40, 6


def plot_term(
    idata: Any,
    model: "pm.Model",
    term: str,
    polygons: Any = None,
    *,
    ids: Any = None,
    ax: "Axes | None" = None,
    prob: float = 0.95,
) -> Any:
    """One term's posterior, on the scale of the linear predictor.

    A walk, an autoregression or a spline is a curve with its band. An effect of areas is a map if
    there are polygons. Any other, and the coefficients, are a forest plot. A product of two effects
    is a map for each period, a curve for each level, or else a grid of means. A ``matern`` term is
    a map of its mean, within any polygons; `plot_surface` shows its uncertainty too. A term on
    a grid is an image of its mean. A product includes the levels and lines that were added to
    complete it.

    Parameters
    ----------
    idata : DataTree or InferenceData
    model : pymc.Model
        From `pymc_lattice.models.regression` or `pymc_lattice.models.disease_map`.
    term : str
        A random term's name, such as ``"rw2_age"``; a fixed one, such as ``"bs(age, df=4)"``;
        ``"beta"`` for all the coefficients; or a Cox model's ``"baseline"``. Among several outcomes
        or parts, the last three start with the prefix, as in ``"lung_beta"``.
    polygons : GeoDataFrame, optional
    ids, ax
        As in `choropleth`.
    prob : float, default 0.95
        The probability of the equal-tailed bands and intervals.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of them, for several maps.
    """
    draws, is_ordered = _draws_of_term(idata, model, term)
    if (mesh := term_meshes(model).get(term)) is not None:
        if ids is not None or prob != 0.95:
            warn("ids and prob have no effect on a map of a surface's mean. See plot_surface.")
        return term_surfaces(mean_over_draws(draws), mesh, or_water(polygons, model, mesh), ax)
    if (grid := _grid_of(model, term)) is not None:
        if polygons is not None or ids is not None or prob != 0.95:
            warn("polygons, ids and prob have no effect on an image of means. See plot_prediction.")
        return term_images(mean_over_draws(draws), *grid, ax)
    dims = [str(dim) for dim in draws.dims if dim not in SAMPLE_DIMS]
    if polygons is not None:
        if any(is_ordered) and len(dims) == 1:
            raise ValueError(f"{term!r} is not an effect of areas. Leave out the polygons.")
        if prob != 0.95:
            warn("prob has no effect on a map of means. See plot_uncertainty.")
        return _maps(mean_over_draws(draws), polygons, ids, ax, term)
    if ids is not None:
        warn("ids has no effect without polygons. Give them too, or leave it out.")
    if len(dims) == 2 and compass_dims(draws) and all(is_numeric(draws.get_index(x)) for x in dims):
        if prob != 0.95:
            warn("prob has no effect on a map of means. Leave it out.")
        return draw_images(mean_over_draws(draws), ax, label=term, center=0)
    ax = style.axes_or_new(ax)
    if any(is_ordered):
        _curves(ax, draws, dims[is_ordered.index(True)], prob, term)
    elif len(dims) == 1:
        _forest(ax, moments_and_interval(draws, prob), term)
    else:
        _grid(ax, mean_over_draws(draws), term)
    return ax


def _draws_of_term(idata: Any, model: "pm.Model", term: str) -> tuple[xr.DataArray, list[bool]]:
    """The draws, and whether each of their dimensions is a continuum."""
    # These import PyMC, which maps need not.
    from pymc_lattice.models.effects.series import Series
    from pymc_lattice.models.fingerprint import fitted_terms, require_same_model
    from pymc_lattice.models.origin import origin_of

    designs = [part.design for part in origin_of(model).parts]
    require_same_model(idata, model)
    terms = [x for design in designs for x in fitted_terms(idata, design)]
    random = {x.name: x for x in terms}
    if term in random:
        is_ordered = [isinstance(effect, Series) for effect in random[term].effects]
        return _with_margins(idata, random[term], terms), is_ordered
    fields = [x.prefix + name for x in designs for name in x.family.fields]
    if term in fields:
        return draws_of(idata, term), [True]
    owners = {
        x.prefix + name: x
        for x in designs
        for name in [*["beta"] * bool(x.covariates.labels), *x.covariates.terms]
    }
    # formulaic spaces a term in its own way.
    term = next((x for x in owners if x.replace(" ", "") == term.replace(" ", "")), term)
    if term not in owners:
        known = listing([*random, *fields, *owners], 30)
        raise ValueError(f"The model has no term {term!r}. Choose one of {known}.")
    fixed, prefix = owners[term].covariates, owners[term].prefix
    beta, term = draws_of(idata, prefix + "beta"), term.removeprefix(prefix)
    if term == "beta":
        return beta, [False]
    own = beta.sel({prefix + "covariate": [fixed.labels[k] for k in fixed.columns_of(term)]})
    if (curve := fixed.curve(term)) is None:
        return own, [False]
    x, basis = curve
    # The intercept holds the level, so the curve is drawn about its own mean.
    values = own.to_numpy() @ (basis - basis.mean(axis=0)).T
    return xr.DataArray(values, {str(x.name): x}, (*SAMPLE_DIMS, str(x.name))), [True]


def _grid_of(model: "pm.Model", name: str) -> tuple[Any, list[str]] | None:
    """The term's effect on a grid, if it has one, and that effect's dimensions."""
    from pymc_lattice.models.effects.grids import Gridded
    from pymc_lattice.models.origin import origin_of

    terms = (x for part in origin_of(model).parts for x in part.design.terms if x.name == name)
    found = ((x, term.dims_of(x)) for term in terms for x in term.effects if isinstance(x, Gridded))
    return next(found, None)


def _with_margins(idata: Any, product: Any, terms: Sequence[Any]) -> xr.DataArray:
    """A term's draws, plus those of the levels and lines that complete it."""
    margins = [x for x in terms if x.implied_by == product.name]
    draws = joint_draws(idata, [x.name for x in (product, *margins)])
    total = draws[product.name]
    for margin in margins:
        along, line = margin.slope and margin.slope.along, xr.DataArray(1.0)
        if along is not None:
            dim = next(dim for dim, axis in product.axes.items() if axis is along)
            line = xr.DataArray(along.line_at_labels, {dim: along.labels.rename(None)}, [dim])
        total = total + draws[margin.name] * line
    return total.rename(product.name)


def _maps(mean: xr.DataArray, polygons: Any, ids: Any, ax: Any, term: str) -> Any:
    if mean.ndim == 1:
        return choropleth(mean, polygons, ids=ids, ax=ax, label=term, center=0)
    if ax is not None:
        raise ValueError(f"{term!r} needs several maps, so it makes its own figure. Leave out ax.")
    by = next(str(dim) for dim in mean.dims if dim != "area")
    return small_multiples(mean, polygons, by, ids=ids, label=term, center=0)


def _curves(ax: Any, draws: xr.DataArray, along: str, prob: float, term: str) -> None:
    x, others = draws[along].to_numpy(), [d for d in draws.dims if d not in (*SAMPLE_DIMS, along)]
    levels = draws.get_index(others[0]) if others else [None]
    if len(levels) > _MOST_NAMED_CURVES:
        means = mean_over_draws(draws).transpose(along, ...)
        ax.plot(x, means, color=style.BLUE, linewidth=0.5, alpha=max(0.3, 4 / len(levels)))
    for k, level in enumerate(levels if len(levels) <= _MOST_NAMED_CURVES else ()):
        table = moments_and_interval(draws.isel(dict.fromkeys(others, k)), prob)
        (line,) = ax.plot(x, table["mean"], color=None if others else style.BLUE, label=str(level))
        band = {"color": line.get_color(), "alpha": 0.2, "linewidth": 0}
        ax.fill_between(x, table["lower"], table["upper"], **band)
    if others and len(levels) <= _MOST_NAMED_CURVES:
        style.name_lines(ax, levels)
    ax.axhline(0, color="black", linewidth=0.6)
    if x.dtype.kind == "i":
        ax.locator_params(axis="x", integer=True)
    elif x.dtype.kind != "f":  # dates and names are long
        ax.tick_params(axis="x", labelrotation=45)
    ax.xaxis.label.set(**style.literal(along))
    ax.yaxis.label.set(**style.literal(term))


def _forest(ax: Any, table: pd.DataFrame, term: str) -> None:
    is_named = len(table) <= _MOST_NAMED_ROWS
    table, rows = table if is_named else table.sort_values("mean"), np.arange(len(table))
    ax.hlines(rows, table["lower"], table["upper"], color=style.GREY, linewidth=1)
    ax.plot(table["mean"], rows, "o", color=style.BLUE, markersize=4 if is_named else 1.5)
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.xaxis.label.set(**style.literal(term))
    if is_named:
        ax.set_yticks(rows, list(map(str, table.index)), parse_math=False, usetex=False)
    else:
        ax.yaxis.label.set(**style.literal(f"{table.index.name}, in order of their means"))


def _grid(ax: Any, mean: xr.DataArray, term: str) -> None:
    values = mean.to_numpy()
    norm = style.scale(values, 0, False)
    image = ax.imshow(values, norm=norm, cmap=style.DIVERGING, aspect="auto", interpolation="none")
    style.add_colour_bar(image, ax, term, values)
    for axis, dim in zip((ax.yaxis, ax.xaxis), mean.dims, strict=True):
        axis.label.set(**style.literal(dim))
        labels = list(map(str, mean.get_index(dim))) * (mean.sizes[dim] <= _MOST_NAMED_ROWS)
        axis.set_ticks(range(len(labels)), labels, parse_math=False, usetex=False)
