"""Joins polygons to areas by id, and turns them into matplotlib paths."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pymc_lattice._extras import require
from pymc_lattice._messages import listing, warn
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.grid import Grid
from pymc_lattice.lattice.ids import as_labels, column_or_index, find_ids, match_ids
from pymc_lattice.lattice.mesh import Mesh
from pymc_lattice.plots import style

# What PyMC and xarray call an axis that was given no labels. Its numbers are only positions.
_UNLABELLED = re.compile(r"(.+_)?dim_[0-9]+")


def area_of_each(polygons: Any, areas: pd.Index, ids: Any) -> np.ndarray:
    """Each polygon's position in `areas`, or -1."""
    _require_polygons(polygons)
    if not areas.is_unique:
        repeated = listing(areas[areas.duplicated()].unique())
        raise GraphError(f"The ids {repeated} have several values. Give one value per area.")
    if ids is None:
        return _by_the_column_that_fits(polygons, areas)
    labels = column_or_index(polygons, ids)
    rows = find_ids(areas, labels)
    if (rows < 0).all():
        match_ids(areas, labels, owner="The areas' ids")
    undrawn = areas.delete(rows[rows >= 0])
    # A part of the map is a fair request; strays on both sides are probably misspelt.
    if len(undrawn) and (rows < 0).any():
        warn(
            f"The areas {listing(undrawn)} have no polygon, and the polygons "
            f"{listing(labels[rows < 0])} have no value. Check that their ids are spelt alike."
        )
    return rows


def _require_polygons(polygons: Any) -> None:
    if not hasattr(polygons, "geometry"):
        hint = " For a field on a mesh, use plot_surface." * isinstance(polygons, Mesh)
        hint += " For a field on a grid, use plot_field." * isinstance(polygons, Grid)
        raise TypeError(f"polygons must be a GeoDataFrame, not a {type(polygons).__name__}.{hint}")


def _by_the_column_that_fits(polygons: Any, areas: pd.Index) -> np.ndarray:
    columns = {name: polygons[name] for name in getattr(polygons, "columns", [])}
    columns.pop(polygons.geometry.name, None)
    candidates = {name: column for name, column in columns.items() if column.dtype.kind in "iuO"}
    if areas.name in candidates:
        return area_of_each(polygons, areas, columns[areas.name])
    index = polygons.index
    # Row numbers hold any smaller set of row numbers by chance.
    if index.name is not None or index.dtype.kind not in "iu" or len(index) == len(areas):
        candidates = {index.name or "the index": index} | candidates
    joins = {}
    for name, labels in candidates.items():
        with suppress(GraphError, TypeError):
            rows = find_ids(areas, as_labels(labels))
            if len(np.unique(rows[rows >= 0])) == len(areas):
                joins[name] = rows
    if not joins:
        raise GraphError(
            f"Neither the index nor a column of the polygons holds all the ids {listing(areas)}. "
            "Name the column of ids with ids=."
        )
    if len(polygons) == len(areas) and _UNLABELLED.fullmatch(str(areas.name)):
        joins["the order of the rows"] = np.arange(len(areas))
    first, *others = joins.values()
    if any((rows != first).any() for rows in others):
        raise GraphError(
            f"The areas' ids could be any of {listing(joins)}, which give different maps. Choose "
            "with ids=, a column's name, polygons.index or range(len(polygons))."
        )
    return first


def as_paths(polygons: Any) -> list[Any]:
    """One path for each row, with all its parts and holes."""
    shapely, Path = require("shapely", "geo"), require("matplotlib.path", "plots").Path
    # Normalising winds holes against their shells, which is how matplotlib knows them.
    shapes = shapely.normalize(np.asarray(polygons.geometry.array))
    parts, row_of_part = shapely.get_parts(shapes, return_index=True)
    parts, within = shapely.get_parts(parts, return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    if not len(rings):
        raise ValueError("The geometries hold no polygon. For points, pass points.buffer(radius).")
    vertices, ring = shapely.get_coordinates(rings, return_index=True)
    codes = np.full(len(ring), Path.LINETO, dtype=Path.code_type)
    starts = np.flatnonzero(np.diff(ring, prepend=-1))
    codes[starts], codes[starts - 1] = Path.MOVETO, Path.CLOSEPOLY
    row = row_of_part[within][part_of_ring][ring]
    cuts = np.searchsorted(row, np.arange(1, len(shapes)))
    return [
        Path(*pair) for pair in zip(np.split(vertices, cuts), np.split(codes, cuts), strict=True)
    ]


def frame(ax: Any, polygons: Any) -> None:
    """Fit the axes to the polygons, with true shapes and no ticks."""
    west, south, east, north = polygons.total_bounds
    ax.update_datalim([(west, south), (east, north)])
    ax.margins(0.02)
    ax.set_aspect(aspect_of(polygons))
    ax.set_axis_off()


def aspect_of(shapes: Any) -> float:
    """The length of a unit northwards over that of one eastwards, in the middle of the map."""
    if shapes.crs is None or not shapes.crs.is_geographic:
        return 1.0
    return 1 / np.cos(np.radians(shapes.total_bounds[1::2].mean()))


def height_over_width(polygons: Any) -> float:
    """The shape of the map, within what suits a figure."""
    _require_polygons(polygons)
    return style.map_shape(polygons.total_bounds.reshape(2, 2))
