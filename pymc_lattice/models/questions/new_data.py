"""New rows from a table, a map or a raster, and results in the same form."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from pymc_lattice._messages import listing
from pymc_lattice.lattice.coordinates import read_points
from pymc_lattice.lattice.rasters import with_decoded_variables
from pymc_lattice.models.effects.surfaces import Surface, surfaces_of
from pymc_lattice.models.origin import Outcome
from pymc_lattice.models.questions.row_draws import needed_columns
from pymc_lattice.models.tables.cell_points import CellPoints
from pymc_lattice.models.tables.columns import Columns, as_table

# A variable that holds the dimensions' order.
_CELLS = " "


class NewData:
    """A Dataset has a row for each cell of the variables that are needed, or that `also` names."""

    def __init__(self, data: Any, outcome: Outcome, without: Any, also: Sequence[Any] = ()) -> None:
        self._raster = None
        #: A Dataset's other dimensions.
        self.idle_dims: list[Hashable] = []
        needed, cells = [*needed_columns(outcome, without), *also], None
        surfaces = [x for x in surfaces_of(outcome.terms) if set(x.sources) <= set(needed)]
        if isinstance(data, xr.Dataset):
            if any(_lacks_places(x, list(data.variables)) for x in surfaces):
                cells = CellPoints.of_raster(data)
            self._raster = _used_part(data, needed + (cells.names if cells else []))
            self.idle_dims = [
                x for x, n in data.sizes.items() if n > 1 and x not in self._raster.dims
            ]
            values = with_decoded_variables(self._raster)
            data = values.to_dataframe(list(self._raster.sizes)).drop(columns=_CELLS)
        table = as_table(data)
        self._shapes = getattr(table, "geometry", None) if hasattr(table, "to_crs") else None
        self.columns = Columns(self._with_places(table, surfaces, cells), table.index)

    def draws(
        self, values: NDArray[Any], samples: Mapping[str, Any], name: str, last: pd.Index | None
    ) -> xr.DataArray:
        """From values of shape (draw, row), and then any `last` axis."""
        if self._raster is None:
            index = self.columns.labels
            labels = index.to_flat_index() if index.nlevels == 1 else np.arange(len(index))
            sizes, coords = {"row": len(index)}, {"row": np.asarray(labels)}
        else:
            sizes, coords = self._raster.sizes, self._raster.coords  # type: ignore[assignment]
        sizes, coords = with_last_axis(sizes, coords, last)
        values = values.reshape(*map(len, samples.values()), *sizes.values())
        return xr.DataArray(values, {**samples, **coords}, [*samples, *sizes], name)

    def summary(self, table: pd.DataFrame, last: pd.Index | None) -> Any:
        """From a table with a row for each of ours, and within that for each of any `last` axis."""
        if (raster := self._raster) is not None:
            sizes, coords = with_last_axis(raster.sizes, raster.coords, last)
            shape = list(sizes.values())
            images = {k: (list(sizes), x.to_numpy().reshape(shape)) for k, x in table.items()}
            return xr.Dataset(images, coords)
        index, count = self.columns.labels, 1 if last is None else len(last)
        if last is not None:
            levels = [index.repeat(count).get_level_values(k) for k in range(index.nlevels)]
            index = pd.MultiIndex.from_arrays([*levels, last[np.arange(len(table)) % count]])
        table = table.set_axis(index)
        return (
            table if self._shapes is None else table.set_geometry(self._shapes.array.repeat(count))
        )

    def _with_places(
        self, table: pd.DataFrame, surfaces: Sequence[Surface], cells: CellPoints | None
    ) -> pd.DataFrame:
        """With the columns that a surface reads, where the data give its places in another way."""
        columns, shapes = Columns(table, table.index), self._shapes
        for surface in (x for x in surfaces if _lacks_places(x, columns.names)):
            if shapes is None and (cells := cells or CellPoints.of_table(columns.names)):
                shapes = cells.shapes(columns)
            if surface.point_column:
                if shapes is None:
                    raise ValueError(
                        f"matern({surface.column}) needs the places of the new data. Pass a "
                        "GeoDataFrame of points, a table with the columns lon and lat, or a raster "
                        "along lon and lat, or along x and y."
                    )
                table = table.assign(**{surface.point_column: shapes.array})
            elif shapes is not None and shapes.crs is not None:
                is_given = ~(shapes.isna() | shapes.is_empty).to_numpy()
                xy = np.full((len(table), 2), np.nan)
                xy[is_given] = read_points(shapes[is_given], surface.mesh._crs, "the new data").xy
                table = table.assign(**dict(zip(surface.coordinate_columns, xy.T, strict=True)))
        return table


def _lacks_places(surface: Surface, names: Sequence[Hashable]) -> bool:
    """Whether none of the surface's columns is among these, though points could stand for them."""
    takes_points = surface.point_column or (surface.coordinate_columns and surface.mesh._crs)
    return bool(takes_points) and set(surface.sources).isdisjoint(names)


def with_last_axis(sizes: Any, coords: Any, last: pd.Index | None) -> tuple[Any, Any]:
    """The sizes and coordinates of some dimensions, and of any classes or times."""
    if last is None:
        return sizes, coords
    if last.name in (*sizes, *coords):
        raise ValueError(f"The result has a dimension {last.name!r} of its own. Rename the data's.")
    return {**sizes, last.name: len(last)}, {**coords, last.name: last}


def _used_part(data: xr.Dataset, names: Sequence[Hashable]) -> xr.Dataset:
    """Any other variable's dimensions would repeat the cells, and a total count them twice."""
    if bare := [name for name in names if name in data.sizes and name not in data.coords]:
        raise ValueError(
            f"The Dataset's dimension {listing(bare)} has no coordinates. Give it some, with "
            "assign_coords."
        )
    used = [data[name] for name in names if name in data.variables]
    if not (dims := {dim for x in used for dim in x.dims}):
        raise ValueError(
            f"The Dataset has no variable or coordinate {listing(names, 30)} along a dimension. "
            "Rename its own, or pass a table."
        )
    # As the largest variable has them, which is how a raster is drawn.
    largest = sorted(data.variables.values(), key=lambda x: -x.ndim)
    order = dict.fromkeys(dim for x in largest for dim in x.dims if dim in dims)
    cells = xr.Variable(list(order), np.broadcast_to(False, [data.sizes[dim] for dim in order]))
    variables = {x.name: x.variable for x in used if x.name not in data.coords}
    coords = {name: x for name, x in data.coords.items() if dims.issuperset(x.dims)}
    return xr.Dataset({_CELLS: cells} | variables, coords)
