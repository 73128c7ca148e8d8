"""Points for the rows of a table or the cells of a raster that has no column of shapes."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_lattice._extras import require
from pymc_lattice.lattice.coordinates import degree_columns
from pymc_lattice.lattice.raster_axes import compass_dims, latitudes, reference_system
from pymc_lattice.lattice.reference_systems import DEGREES
from pymc_lattice.models.tables.columns import Columns


class CellPoints(NamedTuple):
    """The `names` of x and y, and their reference system if that is known."""

    names: list[Hashable]
    crs: Any

    @classmethod
    def of_table(cls, names: list[Hashable]) -> "CellPoints | None":
        """From columns that are plainly longitude and latitude."""
        return cls(found, DEGREES) if (found := degree_columns(names)) else None

    @classmethod
    def of_raster(cls, data: xr.Dataset) -> "CellPoints | None":
        """From its dimensions, or from variables that are longitude and latitude."""
        # Unless a file was opened with decode_coords="all", its system is among the variables.
        raster: Any = data.set_coords([name for name, x in data.items() if not x.ndim])
        dims = list(reversed(compass_dims(raster) or ()))
        if dims and (crs := reference_system(raster) or data.attrs.get("crs")):
            return cls(dims, crs)
        if latitudes(raster) is not None:
            return cls(dims, DEGREES)
        is_plain = [str(name).lower() for name in dims] in (["x", "y"], ["easting", "northing"])
        return cls.of_table(list(data.variables)) or (cls(dims, None) if is_plain else None)

    def shapes(self, columns: Columns) -> Any:
        """A GeoSeries, which is empty where a coordinate is."""
        x, y = (columns.numbers(name, "Give coordinates.") for name in self.names)
        points = require("geopandas", "geo").GeoSeries.from_xy(x, y, crs=self.crs)
        return points.mask(np.isnan(x + y)).set_axis(columns.table.index)
