"""New rows from a table, a map or a raster, and results in the same form."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_lattice._messages import listing
from pymc_lattice.lattice.coordinates import read_points
from pymc_lattice.models.design import Design, design_of
from pymc_lattice.models.effects.surfaces import surfaces_of
from pymc_lattice.models.questions.row_draws import needed_columns
from pymc_lattice.models.tables.columns import Columns, as_table

# A variable that holds the dimensions' order.
_CELLS = " "


class NewData:
    """A Dataset has a row for each cell of the variables that are needed, or that `also` names."""

    def __init__(self, data: Any, model: pm.Model, without: Any, also: Sequence[Any] = ()) -> None:
        design, self._raster = design_of(model), None
        #: A Dataset's other dimensions.
        self.idle_dims: list[Hashable] = []
        if isinstance(data, xr.Dataset):
            self._raster = _used_part(data, [*needed_columns(model, without), *also])
            self.idle_dims = [
                x for x, n in data.sizes.items() if n > 1 and x not in self._raster.dims
            ]
            data = self._raster.to_dataframe(list(self._raster.sizes)).drop(columns=_CELLS)
        table = as_table(data)
        self._shapes = getattr(table, "geometry", None) if hasattr(table, "to_crs") else None
        self.columns = Columns(self._with_coordinates(table, design), table.index)

    def draws(self, values: NDArray[Any], samples: Mapping[str, Any], name: str) -> xr.DataArray:
        """From values of shape (draw, row)."""
        if self._raster is None:
            index = self.columns.labels
            labels = index.to_flat_index() if index.nlevels == 1 else np.arange(len(index))
            sizes, coords = {"row": len(index)}, {"row": np.asarray(labels)}
        else:
            sizes, coords = self._raster.sizes, self._raster.coords  # type: ignore[assignment]
        values = values.reshape(*map(len, samples.values()), *sizes.values())
        return xr.DataArray(values, {**samples, **coords}, [*samples, *sizes], name)

    def summary(self, table: pd.DataFrame) -> Any:
        """From a table with a row for each of ours."""
        if (raster := self._raster) is not None:
            dims, shape = list(raster.sizes), list(raster.sizes.values())
            images = {name: (dims, x.to_numpy().reshape(shape)) for name, x in table.items()}
            return xr.Dataset(images, raster.coords)
        table = table.set_axis(self.columns.labels)
        return table if self._shapes is None else table.set_geometry(self._shapes.array)

    def _with_coordinates(self, table: pd.DataFrame, design: Design) -> pd.DataFrame:
        if self._shapes is None or self._shapes.crs is None:
            return table
        for surface in surfaces_of(design.terms):
            names, crs = surface.coordinate_columns, surface.mesh._crs
            if names and crs and set(names).isdisjoint(Columns(table, table.index).names):
                is_given = ~(self._shapes.isna() | self._shapes.is_empty).to_numpy()
                xy = np.full((len(table), 2), np.nan)
                xy[is_given] = read_points(self._shapes[is_given], crs, "the new data").xy
                table = table.assign(**dict(zip(names, xy.T, strict=True)))
        return table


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
