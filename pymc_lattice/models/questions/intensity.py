"""The places and the regions at which a point process is predicted."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_lattice._extras import require
from pymc_lattice._messages import listing
from pymc_lattice.lattice.coordinates import degree_columns
from pymc_lattice.lattice.raster_axes import compass_dims
from pymc_lattice.lattice.rasters import without_lone_band
from pymc_lattice.lattice.reference_systems import DEGREES, are_same, transformed
from pymc_lattice.models.origin import Outcome
from pymc_lattice.models.patterns import planes
from pymc_lattice.models.patterns.layers import raster_system
from pymc_lattice.models.patterns.pattern import AREA, GEOMETRY, Pattern
from pymc_lattice.models.patterns.pieces import NEGLIGIBLE
from pymc_lattice.models.patterns.planes import Floats, Shapes
from pymc_lattice.models.questions.groups import Division, Groups
from pymc_lattice.models.questions.new_data import NewData
from pymc_lattice.models.questions.row_draws import needed_columns
from pymc_lattice.models.tables.cell_points import CellPoints
from pymc_lattice.models.tables.columns import Columns, Mask, as_table

_PIXELS_ACROSS = 200
# The share of a region that two drawings of one border may leave outside the window.
_RAGGED_BORDER = 0.01


class NewPlaces(NewData):
    """Points or a raster, with the covariates that they lack, for one unit of area each.

    Without data, they are a raster over the window, of which only the cells inside are `wanted`.
    """

    def __init__(
        self, data: Any, pattern: Pattern, outcome: Outcome, without: Any, also: Sequence[Any] = ()
    ) -> None:
        is_default, crs = data is None, None
        data = _over_window(pattern) if is_default else data
        if isinstance(data, xr.DataArray):
            data = without_lone_band(data)
            data = data.to_dataset(name=AREA if data.name is None else data.name)
        if isinstance(data, xr.Dataset):
            data = data.squeeze("band") if data.sizes.get("band") == 1 else data
            axes, crs, ones = _axes_of_raster(data, pattern)
            data, also = data.assign({AREA: ones}), [*also, AREA]
        else:
            data, axes = _as_rows(data, pattern), pattern.axes
        super().__init__(data, outcome, without, also)
        table, labels = self.columns.table, self.columns.labels
        if planes.is_map(data):
            xy, crs = _coordinates_of_points(data), planes.system_of(data)
        else:
            xy = _numbers(self.columns, axes)
        if crs is None and pattern.plane.is_globe:
            raise ValueError(
                "The fit is in degrees. Call the coordinates lon and lat, or give the places a "
                "reference system."
            )
        xy = transformed(xy, crs, pattern.plane.crs)
        xy = np.where(np.isfinite(xy), xy, np.nan)
        needed = needed_columns(outcome, without) + list(also)
        skip = [x for x in pattern.layers if x in self.columns.names or x not in needed]
        found = {name: x.array for name, x in pattern.covariates_at(xy, skip).items()}
        self.columns = Columns(pattern.placed(table, xy).assign(**found, **{AREA: 1.0}), labels)
        self.wanted = pattern.holds(xy) if is_default else np.ones(len(xy), bool)


def _as_rows(data: Any, pattern: Pattern) -> pd.DataFrame:
    """A GeoDataFrame, if there are points or the formula needs them."""
    given = pattern.plane.given
    if isinstance(data, np.ndarray | list | tuple):
        data = pd.DataFrame(np.atleast_2d(data), columns=pattern.axes)
        if not are_same(given, pattern.plane.crs):
            return _with_points(data, pattern.axes, given)
    table = data.to_frame(GEOMETRY) if isinstance(data, pd.Series) else as_table(data)
    if GEOMETRY in table and table[GEOMETRY].dtype.name == "geometry" and not planes.is_map(table):
        table = require("geopandas", "geo").GeoDataFrame(table)
    if planes.is_map(table):
        return table.set_crs(given) if given and table.crs is None else table
    if given and not set(pattern.axes) <= set(table) and (names := degree_columns(list(table))):
        return _with_points(table, names, DEGREES)
    if not pattern.has_geometry or pattern.plane.is_globe:
        return table
    return pattern.placed(table, _numbers(Columns(table, table.index), pattern.axes))


def _with_points(table: pd.DataFrame, axes: Sequence[Hashable], crs: str | None) -> Any:
    points = CellPoints(list(axes), crs).shapes(Columns(table, table.index))
    return require("geopandas", "geo").GeoDataFrame(table, geometry=points.array)


def _numbers(columns: Columns, axes: Sequence[Hashable]) -> Floats:
    return np.column_stack([columns.numbers(name, "Give coordinates.") for name in axes])


def _over_window(pattern: Pattern) -> xr.Dataset:
    side = planes.width_of(pattern.window) / _PIXELS_ACROSS
    low, high = np.reshape(pattern.window.bounds, (2, 2))
    x, y = (np.arange(a + min(side, b - a) / 2, b, side) for a, b in zip(low, high, strict=True))
    coords: dict[Any, Any] = {pattern.axes[1]: y, pattern.axes[0]: x}
    if pattern.plane.crs is not None:
        coords["spatial_ref"] = (), 0, {"crs_wkt": pattern.plane.crs}
    return xr.Dataset(coords=coords)


def _axes_of_raster(data: xr.Dataset, pattern: Pattern) -> tuple[Any, str | None, xr.Variable]:
    """The names of its x and y, its system, and a 1 for each place."""
    blank = xr.DataArray(np.broadcast_to(0, [*data.sizes.values()]), data.coords, [*data.sizes])
    axes: Any = pattern.axes
    if not set(axes) <= set(data.variables):
        axes = (compass_dims(blank) or ())[::-1]
    if not axes or not set(axes) <= set(data.variables):
        raise ValueError(
            f"The raster needs the coordinates {listing(pattern.axes)}. Rename its own."
        )
    # As its variables have them, or else as a raster is drawn.
    own = [dim for name in axes[::-1] for dim in data[name].dims]
    order = dict.fromkeys(x for y in (*(x.dims for x in data.values()), own) for x in y if x in own)
    ones = xr.Variable(list(order), np.ones([data.sizes[dim] for dim in order]))
    return axes, raster_system(blank), ones


def _coordinates_of_points(table: Any) -> Floats:
    if (is_other := (table.geom_type.fillna("Point") != "Point").to_numpy()).any():
        raise ValueError(
            f"The rows {listing(table.index[is_other])} are not points, and an intensity is that "
            "of a point. For the number in each polygon, use aggregate."
        )
    return table.bounds.to_numpy()[:, :2]


def are_regions(data: Any) -> bool:
    """Whether it is polygons, a ring of corners, or None for the window."""
    if planes.is_map(data):
        return not (data.geom_type.fillna("Point") == "Point").all()
    return data is None or hasattr(type(data), "wkb") or isinstance(data, list | tuple | np.ndarray)


class Summands(NamedTuple):
    """The rows that `aggregate` adds up, their groups and their weights."""

    columns: Columns
    groups: Groups
    weight: NDArray[np.float64]


def pieces_of_regions(
    data: Any, pattern: Pattern, by: Sequence[Hashable], clip: bool | None
) -> Summands:
    """Each of `by` is a column of the regions, or a covariate. A group's polygons are joined."""
    shapes = np.array([pattern.window]) if data is None else pattern.plane.shapes(data, "regions")
    table = pd.DataFrame(data) if planes.is_map(data) else pd.DataFrame(index=[0])
    given = Columns(table, table.index)
    of_regions = [name for name in by if name in given.names or name not in pattern.layers]
    divisions = {name: Division.of_column(given, name) for name in of_regions}
    _, first, group = np.unique(
        Groups(divisions, len(table)).codes, return_index=True, return_inverse=True
    )
    regions = np.array([planes.joined(shapes[group == k]) for k in range(len(first))])
    if data is not None and clip is not False:
        regions = _within(regions, pattern.window, may_cut=bool(clip))
    pieces = pattern.pieces(regions)[0]
    xy, areas = pieces.centres, pieces.areas
    found = pattern.covariates_at(xy)
    areas[_are_slivers(found.isna().any(axis=1).to_numpy(), areas, pieces.region, xy, pattern)] = 0
    piece, xy, areas = pattern.nodes(xy, areas)
    found = pattern.placed(found.iloc[piece], xy).assign(**{AREA: 1.0})
    columns = Columns(found, pattern.labels(xy))
    divisions = {
        k: x._replace(codes=x.codes[first[pieces.region[piece]]]) for k, x in divisions.items()
    }
    divisions = {x: divisions[x] if x in divisions else Division.of_column(columns, x) for x in by}
    return Summands(columns, Groups(divisions, len(xy)), areas)


def _within(regions: Shapes, window: Any, may_cut: bool) -> Shapes:
    shapely = require("shapely", "geo")
    inside = shapely.intersection(regions, window)
    if not (shares := shapely.area(inside) / shapely.area(regions)).any():
        raise ValueError(
            "No region meets the window. Check their reference systems. To extrapolate beyond the "
            "window, pass clip=False."
        )
    if not may_cut and shares.min() < 1 - _RAGGED_BORDER:
        raise ValueError(
            f"Up to {1 - shares.min():.0%} of a region lies outside the window, where nobody "
            "looked. Pass clip=True to count only the parts inside, or clip=False to extrapolate."
        )
    return inside


def _are_slivers(is_gap: Mask, areas: Floats, region: Any, xy: Floats, pattern: Pattern) -> Mask:
    """The gaps that the fit left out too, and any that are negligible in their region."""
    is_small = np.bincount(region, areas * is_gap) <= NEGLIGIBLE * np.bincount(region, areas)
    is_sliver = is_gap & is_small[region]
    is_sliver[is_gap] |= pattern.holds(xy[is_gap])
    return is_sliver
