"""A log-Gaussian Cox process, as a Poisson regression on the pieces of its window."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm

from pymc_lattice._extras import require
from pymc_lattice._messages import choice, listing, quote
from pymc_lattice.diagnostics.rows.pattern_cells import PatternCells
from pymc_lattice.diagnostics.rows.placement import Placement
from pymc_lattice.diagnostics.rows.source_table import SourceTable
from pymc_lattice.lattice.build.meshing.rings import diameter
from pymc_lattice.lattice.mesh import Mesh, facing_sides, located
from pymc_lattice.lattice.reference_systems import transformed
from pymc_lattice.models.building.pattern_formula import PatternFormula
from pymc_lattice.models.building.regression_model import regression_of
from pymc_lattice.models.building.trust import trusted
from pymc_lattice.models.origin import Recipe, origin_of
from pymc_lattice.models.patterns import planes
from pymc_lattice.models.patterns.layers import layer_of, sources_of, system_of_source
from pymc_lattice.models.patterns.pattern import AREA, CELL, COUNT, Pattern
from pymc_lattice.models.patterns.pieces import NEGLIGIBLE, Pieces, Tiling
from pymc_lattice.models.patterns.planes import Floats, Plane
from pymc_lattice.structures.land import OnLand

# The default step, as shares of the window's width and of the side of a triangle.
_STEP, _STEP_IN_A_SIDE = 1 / 100, 1 / 2
_POINTS_IN_A_CELL, _FEWEST_CELLS, _MOST_CELLS = 4, 25, 900
_MOST_REPEATS, _N_PROBES, _MOST_CREEKS = 0.1, 2000, 0.01
# The share of the window that stands for the area of a point itself.
_SPECK = 1e-15


def point_process(
    formula: str,
    points: Any,
    *,
    window: Any,
    covariates: Any = None,
    W: Any = None,
    priors: Mapping[str, Any] | None = None,
    nodata: Literal["refuse", "nearest", "exclude"] = "refuse",
    step: float | None = None,
    quadrature: Literal["centres", "vertices"] = "centres",
    trust: str | Sequence[str] = (),
) -> pm.Model:
    r"""A log-Gaussian Cox process, for the places of all nests, trees or cases in a window.

    The formula gives the log of the intensity :math:`\lambda`, the expected number of points in a
    unit of area. The log-likelihood is

    .. math:: \sum_i \log \lambda(s_i) - \int_{\text{window}} \lambda(s) \, ds.

    It is an **approximation** in one respect. The window is cut into small pieces, along the
    borders of every covariate, and a field or a coordinate is taken as constant within each. The
    points and the integral both see those values.

    **A formula is Python code**, so never take one from someone you do not trust.

    Parameters
    ----------
    formula : str
        As in `regression`, with nothing before the ``~``:
        ``"~ elevation + C(vegetation) + offset(log(effort)) + matern(x, y)"``.
    points : DataFrame, GeoDataFrame or array of shape (n, 2)
        A table has the columns that ``matern`` names, or else ``x`` and ``y``. A point outside the
        window is refused. Each of several points at one place counts.
    window : polygon, GeoDataFrame of polygons, or array of corners
        Where points were looked for. It may have holes and several parts.
    covariates : DataArray, Dataset, GeoDataFrame, or a list or a dict by name of these, optional
        Rasters of any resolution, or columns of polygons. All inputs are converted to the first
        projected reference system among those of the mesh, the points, the window and the
        covariates. If all are in degrees, areas are in km² on the globe.
    W, priors
        As in `regression`.
    nodata : {"refuse", "nearest", "exclude"}
        For any part of the window where a covariate has no value: an error; the nearest value; or
        a window without that part.
    step : float, optional
        The longest side of a piece. By default it is half the side of the mesh's triangles, or
        1/100 of the window's width. To measure the error, halve it and fit again.
    quadrature : {"centres", "vertices"}
        Where the integral reads the field: at the pieces' centres or, as inlabru does by default,
        at the vertices of the mesh in `W`. The points then keep their exact places. That overstates
        the integral of a rough field, so use it only to repeat such an analysis.
    trust : str or sequence of str, optional
        ``"repeats"``, to take a pattern in which over a tenth of the points repeat another's place;
        or ``"graph"``, as in `regression`.

    Returns
    -------
    pymc.Model
        With the names of `regression`. Its observed variable ``count`` has a row for each piece.
        `predict` gives the intensity, and `aggregate` the number in a region.

    See Also
    --------
    predict, aggregate, regression

    Examples
    --------
    >>> points = np.random.default_rng(0).beta(2, 3, size=(200, 2))
    >>> square = [[0, 0], [1, 0], [1, 1], [0, 1]]
    >>> model = pml.models.point_process("~ matern(x, y, max_edge=0.1)", points, window=square)
    """
    nodata = choice("nodata", nodata, ["refuse", "nearest", "exclude"])
    vouched = trusted(trust, ("repeats", "graph"))
    if not (step is None or (isinstance(step, Real) and 0 < float(step) < np.inf)):
        raise ValueError(f"step must be one positive length, not {step!r}.")
    written = PatternFormula.of(formula, sources_of(covariates))
    meshes = [x for x in (W.values() if isinstance(W, Mapping) else [W]) if isinstance(x, Mesh)]
    is_at_vertices = choice("quadrature", quadrature, ["centres", "vertices"]) == "vertices"
    if is_at_vertices and (len(meshes) != 1 or written.has_geometry):
        raise ValueError("quadrature='vertices' needs matern(x, y), and its one mesh in W.")
    systems = [*(x._crs for x in meshes), planes.system_of(points), planes.system_of(window)]
    places, labels = written.places(points)
    plane = Plane.of(places, [*systems, *map(system_of_source, written.sources.values())])
    written.require_coordinates_in(plane)
    xy, outline = plane.points(places, "points"), plane.window(window)
    if "repeats" not in vouched:
        _require_few_repeats(xy, labels)

    n_cells = np.clip(len(xy) / _POINTS_IN_A_CELL, _FEWEST_CELLS, _MOST_CELLS)
    tiling = Tiling.over(outline, n_cells, np.inf)
    fills_gaps = nodata == "nearest"
    pattern = Pattern(
        plane, outline, xy, written.axes, {}, tiling, fills_gaps, written.has_geometry
    )
    _require_inside(pattern, labels, "Check their coordinates, drop them, or widen the window.")
    step = float(step or _default_step(pattern, written.edges, meshes))
    layers = {name: layer_of(x, name, plane, outline) for name, x in written.sources.items()}
    mesh = meshes[0] if is_at_vertices else None
    pattern = pattern._replace(layers=layers, tiling=tiling._replace(step=step), mesh=mesh)
    pattern, table, pieces = _counted_pieces(pattern, labels, nodata, meshes)
    given = {
        "formula": written.text,
        "family": "poisson",
        "adjust_for": None,
        "priors": priors,
        "W": W,
        "trust": ["counts", *vouched - {"repeats"}],
    }
    try:
        return point_process_of(table, pattern=pattern.stored(), **given)
    except OnLand as error:
        _require_only_creeks(error, table, pattern)
        creeks = error.rows
    # Their rows stay, without a count, so that the default mesh is the same.
    table[COUNT] = table[COUNT].mask(np.isin(np.arange(len(table)), creeks))
    return point_process_of(table, pattern=_without(pattern, pieces.take(creeks)).stored(), **given)


def point_process_of(table: pd.DataFrame, *, pattern: Sequence[Any], **given: Any) -> pm.Model:
    """From the table of pieces, a stored `Pattern`, and the arguments of `regression_of`."""
    model = regression_of(table, **given)
    origin = origin_of(model)
    (part,), (_, arguments, (used,)) = origin.parts, origin.recipe
    recipe = Recipe("point_process", arguments | {"pattern": pattern}, [[*used, *CELL]])
    origin._replace(recipe=recipe, pattern=Pattern.restored(pattern)).attach_to(model)
    rv, centres = model[part.settings.response], table[CELL].to_numpy()[part.counted]
    PatternCells.of(centres, table[AREA].to_numpy()[part.counted]).attach_to(model, rv)
    source = SourceTable(pd.Series(part.counted, table.index), is_of_a_formula=True)
    Placement(points=centres, table=source).attach_to(model, rv)
    return model


def _counted_pieces(
    pattern: Pattern, labels: pd.Index, nodata: str, meshes: Sequence[Mesh]
) -> tuple[Pattern, Any, Pieces]:
    """The pattern with its final window, and the pieces, each with a row labelled by its place."""
    pieces, cells = pattern.pieces(np.array([pattern.window]))
    xy, areas = pieces.centres, pieces.areas
    table = pattern.covariates_at(xy)
    is_gap = table.isna().any(axis=1).to_numpy()
    if areas[is_gap].sum() > NEGLIGIBLE * areas.sum():
        if nodata != "exclude" or is_gap.all():
            raise _gap_error(table, xy, areas, pattern.plane)
        pattern = _without(pattern, pieces.take(is_gap))
        remedy = "A covariate has no value there. Drop them, or pass nodata='nearest'."
        _require_inside(pattern, labels, remedy)
    for mesh in meshes:
        _require_on_mesh(mesh, xy[~is_gap], pattern.plane)
    table[CELL], pieces = cells[pieces.cell], pieces.take(~is_gap)
    table, own = table[~is_gap], pattern.pieces_of_points(pieces)
    piece, xy, areas = pattern.nodes(xy[~is_gap], areas[~is_gap])
    if pattern.mesh is None:
        table = table.assign(**{COUNT: np.bincount(own, minlength=len(xy)), AREA: areas})
    else:
        keys = [*(pd.factorize(x)[0][piece] for _, x in table.items()), *xy.T]
        _, first, alike = np.unique(keys, axis=1, return_index=True, return_inverse=True)
        areas = np.r_[np.bincount(alike.ravel(), areas), np.full(len(own), _SPECK * areas.sum())]
        counts, xy = np.repeat([0, 1], [len(first), len(own)]), np.r_[xy[first], pattern.points]
        table = table.iloc[np.r_[piece[first], own]].assign(**{COUNT: counts, AREA: areas})
    return pattern, pattern.placed(table.set_axis(pattern.labels(xy)), xy), pieces


def _require_only_creeks(error: OnLand, table: pd.DataFrame, pattern: Pattern) -> None:
    """Any real coast has some water that a mesh lacks, which may go if it is small and empty."""
    own = table.iloc[error.rows]
    share, place = own[AREA].sum() / table[AREA].sum(), "({:g}, {:g})".format(*own.index[0])
    if pattern.mesh is not None:
        raise ValueError("quadrature='vertices' would read the field on land. Leave it out.")
    if own[COUNT].any() and not error.is_ashore:
        place = "({:g}, {:g})".format(*own[COUNT].idxmax())
    if error.is_ashore:
        raise ValueError(
            f"The barrier covers {share:.2%} of the window, as at {place}. Pass only the water, as "
            "in window=outline.difference(land)."
        )
    if own[COUNT].any() or share > _MOST_CREEKS:
        raise ValueError(
            f"{share:.2%} of the window, with {own[COUNT].sum()} points, is water that the mesh "
            f"does not tell from the land beside it, as at {place}. Use a smaller max_edge, or "
            "take such creeks and ponds out of the window, with their points."
        )


def _without(pattern: Pattern, gaps: Pieces) -> Pattern:
    """The gaps are widened by a hair, since rounding would leave threads between them."""
    shapely, hair = require("shapely", "geo"), 1e-9 * planes.width_of(pattern.window)
    holes = shapely.union_all(shapely.buffer(gaps.shapes, hair, join_style="mitre"))
    return pattern._replace(window=planes.joined(pattern.window.difference(holes)))


def _gap_error(table: pd.DataFrame, xy: Floats, areas: Floats, plane: Plane) -> ValueError:
    gaps = table.isna().mul(areas / areas.sum(), axis=0)
    name = gaps.sum().idxmax()
    return ValueError(
        f"{name!r} has no value in {100 * gaps[name].sum():.3g}% of the window, as at "
        f"{plane.words(xy[gaps[name].argmax()])}. Pass nodata='nearest' to take the nearest value, "
        "which suits a ragged border, or nodata='exclude' to leave that part out of the window."
    )


def _require_inside(pattern: Pattern, labels: pd.Index, remedy: str) -> None:
    if len(outside := np.flatnonzero(~pattern.holds(pattern.points))):
        plane, first = pattern.plane, outside[0]
        west, south, east, north = plane.bounds_in(plane.shown, pattern.window)
        raise ValueError(
            f"The rows {listing(labels[outside])} of points are outside the window, or in one of "
            f"its holes: {quote(labels[first])} is at {plane.words(pattern.points[first])}, and "
            f"the window lies within x from {west:.8g} to {east:.8g} and y from {south:.8g} to "
            f"{north:.8g}. {remedy}"
        )


def _require_on_mesh(mesh: Mesh, xy: Floats, plane: Plane) -> None:
    weights = located(mesh, transformed(xy, plane.crs, mesh._crs))[1]
    if (is_off := np.isnan(weights[:, 0])).any():
        raise ValueError(
            f"The mesh must cover the whole window, but does not reach {plane.words(xy[is_off][0])}"
            ". Build it with pml.Mesh.from_points(points, max_edge=..., boundary=window)."
        )


def _require_few_repeats(xy: Floats, labels: pd.Index) -> None:
    if (is_repeat := pd.DataFrame(xy).duplicated().to_numpy()).mean() > _MOST_REPEATS:
        raise ValueError(
            f"{is_repeat.sum()} of the {len(xy)} points repeat an earlier one's place, as the rows "
            f"{listing(labels[is_repeat])} do, and would be taken for clustering. Drop any that "
            "were recorded twice. If they were moved to the centres of areas, fit counts with "
            "regression. If they are distinct, and only rounded, pass trust='repeats'."
        )


def _default_step(pattern: Pattern, edges: Sequence[Any], meshes: Sequence[Mesh]) -> float:
    """`edges` has each Matérn term's max_edge, or None."""
    shapely = require("shapely", "geo")
    sides = [float(x) for x in edges if isinstance(x, Real) and 0 < float(x) < np.inf]
    probes = pattern.points[:: 1 + len(pattern.points) // _N_PROBES]
    for mesh in meshes:
        lengths = np.linalg.norm(facing_sides(mesh), axis=-1).max(axis=1)
        at_vertex = np.zeros(mesh.n_nodes)
        np.maximum.at(at_vertex, mesh.triangles, lengths[:, None])
        corners, weights = located(mesh, transformed(probes, pattern.plane.crs, mesh._crs))
        if (is_on := ~np.isnan(weights[:, 0])).any():
            sides.append(np.quantile(at_vertex[corners[is_on]].min(axis=1), 0.25))
    steps = [_STEP_IN_A_SIDE * x for x in sides]
    if len(sides) < max(len(edges), 1):
        steps.append(_STEP * diameter(shapely.get_coordinates(pattern.window)))
    return min(steps)
