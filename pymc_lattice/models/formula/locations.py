"""Rows that are placed by a column of points, or by longitude and latitude."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence

import numpy as np

from pymc_lattice._extras import require
from pymc_lattice._messages import listing
from pymc_lattice.lattice import globe
from pymc_lattice.lattice.coordinates import check_degrees
from pymc_lattice.lattice.reference_systems import DEGREES, is_geographic, text_of, transformed
from pymc_lattice.lattice.triangles import Floats
from pymc_lattice.models.formula.covariates import Quantity
from pymc_lattice.models.tables.columns import Columns, Mask


class Locations(ABC):
    """Each row's place, in the reference system `crs` of a mesh."""

    #: As the formula has them.
    names: list[str]
    sources: list[Hashable]
    crs: str | None
    #: Whether distances between the rows run along the globe.
    is_global: bool

    @abstractmethod
    def read(self, columns: Columns, required: Mask, crs: str | None) -> Floats:
        """Two coordinates for each row, in `crs`. One that is not `required` may be NaN."""

    @abstractmethod
    def complete_rows(self, columns: Columns) -> Mask:
        """The rows that have a place."""


class PointColumn(Locations):
    """Points that have no reference system are taken to be in that of the fitted ones."""

    def __init__(self, name: str, columns: Columns, crs: str | None) -> None:
        self._name, self.names, self.sources, self.crs = name, [name], [name], crs
        self._fitted = text_of(columns.cells(name)) or crs
        self.is_global = crs == DEGREES or is_geographic(self._fitted)

    def read(self, columns: Columns, required: Mask, crs: str | None) -> Floats:
        shapely, cells = require("shapely", "geo"), columns.cells(self._name)
        if cells.dtype.name != "geometry":
            raise ValueError(
                f"The column {self._name!r} must hold points, as a GeoDataFrame's geometry does."
            )
        shapes, is_given = np.asarray(cells), self.complete_rows(columns)
        if (is_other := is_given & (shapely.get_type_id(shapes) != 0)).any():
            raise ValueError(
                f"In the column {self._name!r}, the rows {listing(columns.labels[is_other])} are "
                "not points. Use their .centroid or .representative_point()."
            )
        columns.require_values([self._name], required)
        xy, source = shapely.bounds(shapes)[:, :2], text_of(cells) or self._fitted
        if is_geographic(source):
            check_degrees((), xy, columns.labels, columns.table)
            if crs is None:
                raise ValueError(
                    f"The column {self._name!r} is in longitude and latitude, but the mesh has no "
                    "reference system. Convert the points to the mesh's coordinates with .to_crs, "
                    "or make the mesh from a GeoDataFrame that has one."
                )
        xy[is_given] = transformed(xy[is_given], source, crs)
        is_lost = is_given & ~np.isfinite(xy).all(axis=1)
        remedy = "Check their coordinates and their reference system."
        columns.refuse(self._name, is_lost & required, "points that lie nowhere", remedy)
        return np.where(is_lost[:, None], np.nan, xy)

    def complete_rows(self, columns: Columns) -> Mask:
        return ~columns.blanks(self._name)


class DegreeColumns(Locations):
    """Longitude and latitude, for a mesh on the sphere."""

    crs, is_global = DEGREES, True

    def __init__(self, axes: Sequence[Quantity]) -> None:
        self._axes, self.names = axes, [axis.text for axis in axes]
        self.sources = [name for axis in axes for name in axis.sources]

    def read(self, columns: Columns, required: Mask, crs: str | None) -> Floats:
        xy = np.column_stack([axis.values(columns, required) for axis in self._axes])
        check_degrees(self.names, xy, columns.labels)
        return xy

    def complete_rows(self, columns: Columns) -> Mask:
        return np.all([axis.complete_rows(columns) for axis in self._axes], axis=0)


class Coordinate(Quantity):
    """One of the numbers that give distances: two on a plane, and three, in km, on the globe."""

    def __init__(self, locations: Locations, axis: int) -> None:
        self.locations, self._axis = locations, axis
        self.text, self.sources = f"{'xyz'[axis]} of {locations.names}", locations.sources

    @classmethod
    def all_of(cls, locations: Locations) -> list["Coordinate"]:
        """In order."""
        return [cls(locations, axis) for axis in range(2 + locations.is_global)]

    def values(self, columns: Columns, required: Mask, **options: bool) -> Floats:
        own = self.locations
        if own.is_global:
            return globe.in_space(own.read(columns, required, DEGREES))[:, self._axis]
        return own.read(columns, required, own.crs)[:, self._axis]

    def complete_rows(self, columns: Columns) -> Mask:
        return self.locations.complete_rows(columns)
