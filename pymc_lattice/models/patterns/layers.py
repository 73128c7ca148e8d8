"""Covariates that are constant within the cells of a raster, or within polygons."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.spatial import KDTree

from pymc_lattice._extras import require
from pymc_lattice._messages import listing
from pymc_lattice.lattice import raster_axes
from pymc_lattice.lattice.rasters import decoded, require_placed, without_lone_band
from pymc_lattice.lattice.reference_systems import DEGREES, is_geographic, transformed
from pymc_lattice.models.patterns import planes
from pymc_lattice.models.patterns.pieces import NEGLIGIBLE, require_few_pieces
from pymc_lattice.models.patterns.planes import Floats, Plane, Shapes

_NODATA_CODES = (-999, -9999, -99999, -32767, -32768, 65535, -(2**31))


class Raster(NamedTuple):
    """The `values` run row by row, from the south-west. The edges are in the system `crs`."""

    values: pd.Index
    x_edges: Floats
    y_edges: Floats
    crs: str | None
    #: How far rounding may have moved the border.
    slack: float

    @classmethod
    def of(cls, raster: xr.DataArray, name: str, plane: Plane, window: Any) -> "Raster":
        """Only the part round the window is read."""
        require_placed(raster)
        raster, dims = without_lone_band(raster), raster_axes.compass_dims(raster)
        indexes: list[Any] = [raster.indexes.get(dim) for dim in dims or ()]
        if (
            not dims
            or raster.ndim != 2
            or not np.isfinite([*map(raster_axes.step_of, indexes)]).all()
        ):
            raise ValueError(
                f"The raster {name!r} has the dimensions {dict(raster.sizes)}. It needs only x and "
                "y, each with the coordinates of two or more cells. Rename them, or select one "
                "band or time."
            )
        crs = raster_system(raster) or plane.given
        west, south, east, north = plane.bounds_in(crs, window)
        steps = [abs(raster_axes.step_of(index)) for index in indexes]
        centres = [index.to_numpy(float) for index in indexes]
        if is_geographic(crs):
            east += 360 * (east < west)
            centres[1] = _turned(centres[1], (west + east) / 2)
        edges, kept = [], {}
        for dim, own, step, (low, high) in zip(
            dims, centres, steps, [(south, north), (west, east)], strict=True
        ):
            near = np.flatnonzero((low - 2 * step < own) & (own < high + 2 * step))
            if not len(near):
                raise ValueError(
                    f"The raster {name!r} has {dim} from {own.min():.8g} to {own.max():.8g}, and "
                    f"the window from {low:.8g} to {high:.8g}. Check their reference systems."
                )
            kept[dim] = near = near[np.argsort(own[near])]
            raster_axes.require_even(xr.DataArray(near, {dim: own[near]}))
            edges.append(
                np.linspace(own[near[0]] - step / 2, own[near[-1]] + step / 2, len(near) + 1)
            )
        raster = raster.isel(kept).transpose(*dims)
        values = (decoded(raster) if raster.dtype.kind in "biuf" else raster).to_numpy().ravel()
        slack = max(map(raster_axes.slack_of, indexes))
        return cls(pd.Index(values), edges[1], edges[0], crs, slack)

    def rows(self, xy: Floats, plane: Plane) -> NDArray[np.intp]:
        """The position in `values` of each point, or -1."""
        x, y = self._own(xy, plane).T
        rows, is_on = np.zeros(len(xy), np.intp), np.ones(len(xy), bool)
        for at, edges in (y, self.y_edges), (x, self.x_edges):
            rows = rows * (len(edges) - 1) + edges[1:-1].searchsorted(at)
            is_on &= (edges[0] - self.slack <= at) & (at <= edges[-1] + self.slack)
        return np.where(is_on, rows, -1)

    def nearest(self, xy: Floats, plane: Plane) -> NDArray[np.intp]:
        """As `rows`, among the cells that have a value."""
        known = np.flatnonzero(self.values.notna())
        centres = _crossings(*((x[1:] + x[:-1]) / 2 for x in (self.x_edges, self.y_edges)))
        centres = transformed(centres[known], self.crs, plane.crs)
        return known[KDTree(centres).query(xy)[1]]

    def outlines(self, plane: Plane) -> Shapes:
        """Its cells, as polygons in the plane."""
        require_few_pieces(len(self.values))
        corners = transformed(_crossings(self.x_edges, self.y_edges), self.crs, plane.crs)
        x = corners.reshape(len(self.y_edges), -1, 2)
        rings = np.stack([x[:-1, :-1], x[:-1, 1:], x[1:, 1:], x[1:, :-1]], axis=2).reshape(-1, 4, 2)
        shapely = require("shapely", "geo")
        return shapely.make_valid(shapely.polygons(rings[np.isfinite(rings).all(axis=(1, 2))]))

    def _own(self, xy: Floats, plane: Plane) -> Floats:
        xy = transformed(xy, plane.crs, self.crs)
        if is_geographic(self.crs):
            return np.c_[_turned(xy[:, 0], self.x_edges.mean()), xy[:, 1]]
        return xy


class Polygons(NamedTuple):
    """One of the `values` for each of the `shapes`, which lie in the plane."""

    values: pd.Index
    shapes: pd.Index

    @classmethod
    def of(cls, table: Any, name: str, plane: Plane, window: Any) -> "Polygons":
        """Only those that meet the window's bounding box are kept."""
        west, south, east, north = plane.bounds_in(planes.system_of(table) or plane.given, window)
        # A polygon far away may have no place in the plane.
        if west < east and len(around := table.cx[west:east, south:north]):
            table = around
        shapely, shapes = require("shapely", "geo"), plane.shapes(table, f"the covariate {name!r}")
        near = np.flatnonzero(shapely.intersects(shapes, window.envelope))
        shapes, labels = shapes[near], table.index[near]
        pairs = shapely.STRtree(shapes).query(shapes, "intersects")
        a, b = pairs[:, pairs[0] < pairs[1]]
        common = shapely.intersection(shapes[a], shapes[b])
        if (areas := shapely.area(common)).sum() > NEGLIGIBLE * window.area:
            k = areas.argmax()
            raise ValueError(
                f"The polygons of {name!r} overlap, as the rows {listing(labels[[a[k], b[k]]])} "
                "do, so a place has several values. Keep one polygon for each place."
            )
        return cls(pd.Index(table[name].iloc[near]), pd.Index(shapes, object))

    def rows(self, xy: Floats, plane: Plane) -> NDArray[np.intp]:
        """As `Raster.rows`."""
        shapely, rows = require("shapely", "geo"), np.full(len(xy), -1)
        shapes, points = self.outlines(plane), shapely.points(xy)
        shape, point = shapely.STRtree(points).query(shapes, "intersects")
        rows[point] = shape
        if len(shapes) and len(left := np.flatnonzero(rows < 0)):
            slack = planes.width_of(shapes) * 1e-6
            point, shape = shapely.STRtree(shapes).query_nearest(points[left], slack)
            rows[left[point]] = shape
        return rows

    def nearest(self, xy: Floats, plane: Plane) -> NDArray[np.intp]:
        """As `Raster.nearest`."""
        shapely, known = require("shapely", "geo"), np.flatnonzero(self.values.notna())
        return known[shapely.STRtree(self.outlines(plane)[known]).nearest(shapely.points(xy))]

    def outlines(self, plane: Plane) -> Shapes:
        """The shapes."""
        return self.shapes.to_numpy()


Layer = Raster | Polygons


def sources_of(covariates: Any) -> dict[Any, Any]:
    """The raster or the GeoDataFrame that has each name. A raster without one is under None."""
    if covariates is None:
        return {}
    if isinstance(covariates, xr.DataArray):
        return {covariates.name: covariates}
    if isinstance(covariates, pd.DataFrame) and planes.is_map(covariates):
        return dict.fromkeys(covariates.columns.drop(covariates.geometry.name), covariates)
    if isinstance(covariates, Mapping):  # as a Dataset is
        return {name: _named(name, x) for name, x in covariates.items()}
    if not isinstance(covariates, list | tuple):
        raise TypeError(
            "covariates must be rasters (an xarray DataArray or Dataset), a GeoDataFrame of "
            f"polygons, or a list or a dict of these, not a {type(covariates).__name__}."
        )
    names = pd.Index([name for x in covariates for name in sources_of(x)], object)
    if names.has_duplicates:
        raise ValueError(
            f"Several covariates are called {listing(names[names.duplicated()].unique())}. Name "
            "those that you use in a dict, as in {'elevation': raster, 'soil': polygons}."
        )
    return {name: own for x in covariates for name, own in sources_of(x).items()}


def _named(name: Any, source: Any) -> Any:
    if not (isinstance(source, xr.DataArray) or (planes.is_map(source) and name in source)):
        raise ValueError(
            f"The covariate {name!r} must be a DataArray, or a GeoDataFrame with that column."
        )
    return source


def system_of_source(source: Any) -> str | None:
    """That of a raster or of polygons."""
    return raster_system(source) if isinstance(source, xr.DataArray) else planes.system_of(source)


def raster_system(raster: xr.DataArray) -> str | None:
    """Its own, or the usual one if its coordinates are only named as degrees."""
    system = raster_axes.reference_system(raster)
    return DEGREES if system is None and raster_axes.latitudes(raster) is not None else system


def layer_of(source: Any, name: str, plane: Plane, window: Any) -> Layer:
    """Whole numbers stay whole beside nodata, since they may be the codes of categories."""
    kind = Raster if isinstance(source, xr.DataArray) else Polygons
    layer = kind.of(source, name, plane, window)
    if not len(known := layer.values.dropna()):
        raise ValueError(f"{name!r} has no value in the window. Check their reference systems.")
    if known.dtype.kind not in "iuf":
        return layer
    numbers = known.to_numpy(float)
    _require_no_code(numbers, name)
    if (numbers == numbers.round()).all() and abs(numbers).max() < 2**53:
        return layer._replace(values=layer.values.astype("Int64"))
    return layer


def _require_no_code(values: Floats, name: str) -> None:
    """Refuse a usual code for nodata that is far from all the other values."""
    is_code = np.isin(values, _NODATA_CODES) | (abs(values) > 1e30)
    if is_code.any() and abs(values[is_code]).max() > 3 * abs(values[~is_code]).max(initial=0):
        code = values[is_code][abs(values[is_code]).argmax()]
        raise ValueError(
            f"{name!r} has the value {code:.8g}, which seems to be a code for no data. Declare it, "
            "as with raster.rio.write_nodata, or make it NaN. If it is a real value, rescale it."
        )


def _crossings(x: Floats, y: Floats) -> Floats:
    return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


def _turned(longitudes: Floats, middle: float) -> Floats:
    return longitudes - 360 * np.round((longitudes - middle) / 360)
