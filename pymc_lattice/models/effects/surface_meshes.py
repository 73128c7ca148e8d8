"""Where the rows of a Matérn term lie, and its default mesh."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_lattice._extras import require
from pymc_lattice._messages import listing
from pymc_lattice.lattice import globe
from pymc_lattice.lattice.build.meshing.rings import diameter
from pymc_lattice.lattice.coordinates import (
    as_user_gave,
    check_bare_geometry,
    check_columns,
    read_outline,
)
from pymc_lattice.lattice.mesh import Mesh
from pymc_lattice.lattice.reference_systems import (
    DEGREES,
    LOCAL_REACH,
    is_geographic,
    system_for,
    text_of,
)
from pymc_lattice.lattice.strays import are_strays
from pymc_lattice.models.effects.base import Planar
from pymc_lattice.models.formula.code import column_of
from pymc_lattice.models.formula.covariates import Quantity
from pymc_lattice.models.formula.locations import Coordinate, DegreeColumns, PointColumn
from pymc_lattice.models.formula.parts import Call
from pymc_lattice.models.tables.columns import Columns, Mask

MESH_OPTIONS = ("max_edge", "margin", "gap_edge")
# The default side of a triangle, as a share of the width of the data.
_EDGE = 1 / 50
_NOT_A_PLACE = "Give projected coordinates, such as metres east and north."


def surface_axes(call: Call, columns: Columns, given: Any) -> Sequence[Quantity]:
    """What places the rows of a matern call. `given` is any mesh, or a sequence that starts so."""
    mesh = given[0] if isinstance(given, Sequence) else given
    if len(call.arguments) == 1:
        return Coordinate.all_of(_point_column(call, columns, mesh))
    axes = [Quantity([x], columns, _NOT_A_PLACE) for x in call.arguments]
    if axes[0].text == axes[1].text:
        raise ValueError(f"{call.text} uses one column twice. For a curve, use rw2.")
    return Coordinate.all_of(DegreeColumns(axes)) if mesh and mesh.is_spherical else axes


def given_shapes(axes: Sequence[Quantity], shapes: Any) -> Any:
    """Polygons as the user gave them. Bare ones beside points in degrees are in degrees too."""
    if shapes is None or not isinstance(axes[0], Coordinate):
        return shapes
    if not hasattr(shapes, "set_crs"):
        shapes = read_outline(shapes, None, "barrier")[0]
    return as_user_gave(shapes, axes[0].locations.crs)


def coordinates(effect: Planar, columns: Columns, required: Mask) -> NDArray[np.float64]:
    """Each row's, in the mesh's own system."""
    if effect.locations:
        return effect.locations.read(columns, required, effect.locations.crs)
    return np.column_stack([axis.values(columns, required) for axis in effect.quantities])


def mesh_and_width(
    effect: Planar, columns: Columns, mesh: Mesh | None, options: Mapping[str, Any]
) -> tuple[Mesh, float]:
    """The given mesh or one built with the options of `Mesh.from_points`, and the data's width."""
    own, optional = effect.locations, np.zeros(len(columns.labels), bool)
    xy, crs = coordinates(effect, columns, optional), own.crs if own else None
    is_known = ~np.isnan(xy).any(axis=1)
    xy, labels = xy[is_known], columns.labels[is_known]
    if own is None:
        check_columns([axis.text for axis in effect.quantities], xy, columns.table)
    if not (width := len(xy) and _width(xy, crs)):
        raise ValueError(f"matern({effect.column}) needs rows at two or more places.")
    shown = around_zero = xy
    if own and own.is_global:
        shown = own.read(columns, optional, DEGREES)[is_known]
        around_zero = globe.in_space(shown) - globe.in_space(np.zeros(2))
    if (is_stray := are_strays(around_zero)).any():
        width = _width(xy[~is_stray], crs)
        if mesh is None and "max_edge" not in options:
            (x, y), unit = shown[is_stray][0], " km" * (shown is not xy)
            raise ValueError(
                f"In matern({effect.column}), the rows {listing(labels[is_stray])} lie far from "
                f"the rest, as a failed geocode does: the first is at ({x:.8g}, {y:.8g}). The "
                f"others span only {width:.3g}{unit}, and the default mesh would be too coarse for "
                "them. Correct or drop these rows. If they are right, give the side of a "
                f"triangle, as in matern({effect.column}, max_edge={width / 10:.2g})."
            )
    if mesh is not None:
        return mesh, width
    options = {"max_edge": _EDGE * width, **options}
    if crs == DEGREES:
        if planar := [key for key in options if key not in ("max_edge", "gap_edge")]:
            raise ValueError(
                f"The rows of matern({effect.column}) do not lie within {LOCAL_REACH:,} km of one "
                f"centre, so its mesh is the whole sphere, which takes no {listing(planar)}. Leave "
                "that out, or project the points yourself with .to_crs."
            )
        return Mesh.sphere(xy, **options), width
    if own:
        points = require("geopandas", "geo").GeoSeries.from_xy(*xy.T, crs=crs)
    else:
        points = _as_geometries(xy, columns.table, is_known)
    return Mesh.from_points(points, **options), width


def _point_column(call: Call, columns: Columns, mesh: Mesh | None) -> PointColumn:
    """In the mesh's system; or else in its own, unless that is in degrees."""
    name = column_of(call.argument)
    if name is None or columns.cells(name).dtype.name != "geometry":
        raise ValueError(
            f"{call.text} needs two columns of coordinates, as in matern(x, y), or a "
            "GeoDataFrame's column of points, as in matern(geometry)."
        )
    crs, optional = text_of(columns.cells(name)), np.zeros(len(columns.labels), bool)
    if mesh is not None:
        column = PointColumn(name, columns, mesh._crs)
    elif is_geographic(crs):
        degrees = PointColumn(name, columns, DEGREES).read(columns, optional, DEGREES)
        degrees = degrees[~np.isnan(degrees[:, 0])]
        column = PointColumn(name, columns, system_for(degrees) if len(degrees) else DEGREES)
    else:
        column = PointColumn(name, columns, crs)
    if crs is None and column.crs != DEGREES:
        xy = column.read(columns, optional, None)
        check_bare_geometry("the table", xy[~np.isnan(xy[:, 0])], columns.table)
    return column


def _width(xy: NDArray[np.float64], crs: str | None) -> float:
    return globe.greatest_distance(globe.in_space(xy)) if crs == DEGREES else diameter(xy)


def _as_geometries(xy: NDArray[np.float64], table: Any, is_known: Mask) -> Any:
    """The table's own points if they are these, so that the mesh has their reference system."""
    for _, column in table.items():
        if getattr(column.array, "crs", None) is not None:
            shapes = column[is_known]
            if np.array_equal(shapes.bounds, np.c_[xy, xy]):
                return shapes
    return xy
