"""Where the rows of a Matérn term lie, and its default mesh."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_lattice._messages import listing
from pymc_lattice.lattice.build.meshing.rings import diameter
from pymc_lattice.lattice.coordinates import check_columns
from pymc_lattice.lattice.mesh import Mesh
from pymc_lattice.lattice.strays import are_strays
from pymc_lattice.models.effects.base import Planar
from pymc_lattice.models.tables.columns import Columns, Mask

MESH_OPTIONS = ("max_edge", "margin", "gap_edge")
# The default side of a triangle, as a share of the width of the data.
_EDGE = 1 / 50


def coordinates(effect: Planar, columns: Columns, required: Mask) -> NDArray[np.float64]:
    """Each row's, in the mesh's own system."""
    return np.column_stack([axis.values(columns, required) for axis in effect.quantities])


def mesh_and_width(
    effect: Planar, columns: Columns, mesh: Mesh | None, options: Mapping[str, Any]
) -> tuple[Mesh, float]:
    """The given mesh or one built with the options of `Mesh.from_points`, and the data's width."""
    axes = effect.quantities
    if axes[0].text == axes[1].text:
        raise ValueError(f"matern({effect.column}) uses one column twice. For a curve, use rw2.")
    xy = coordinates(effect, columns, np.zeros(len(columns.labels), bool))
    is_known = ~np.isnan(xy).any(axis=1)
    xy, labels = xy[is_known], columns.labels[is_known]
    check_columns([axis.text for axis in axes], xy, columns.table)
    if not (width := len(xy) and diameter(xy)):
        raise ValueError(f"matern({effect.column}) needs rows at two or more places.")
    if (is_stray := are_strays(xy)).any():
        width = diameter(xy[~is_stray])
        if mesh is None and "max_edge" not in options:
            x, y = xy[is_stray][0]
            raise ValueError(
                f"In matern({effect.column}), the rows {listing(labels[is_stray])} lie far from "
                f"the rest, as a failed geocode does: the first is at ({x:.8g}, {y:.8g}). The "
                f"others span only {width:.3g}, and the default mesh would be too coarse for "
                "them. Correct or drop these rows. If they are right, give the side of a "
                f"triangle, as in matern({effect.column}, max_edge={width / 10:.2g})."
            )
    if mesh is None:
        points = _as_geometries(xy, columns.table, is_known)
        mesh = Mesh.from_points(points, **{"max_edge": _EDGE * width} | options)
    return mesh, width


def _as_geometries(xy: NDArray[np.float64], table: Any, is_known: Mask) -> Any:
    """The table's own points if they are these, so that the mesh has their reference system."""
    for _, column in table.items():
        if getattr(column.array, "crs", None) is not None:
            shapes = column[is_known]
            if np.array_equal(shapes.bounds, np.c_[xy, xy]):
                return shapes
    return xy
