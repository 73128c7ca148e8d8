"""Intrinsic fields over the rows and columns of a grid."""

import re
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from pymc_lattice.distributions.gaussian.igmrf import IGMRF
from pymc_lattice.lattice.grid import Grid
from pymc_lattice.lattice.raster_axes import narrowing
from pymc_lattice.models.effects.base import Line, Places, Planar, Request
from pymc_lattice.models.effects.cells import GridAxis
from pymc_lattice.models.effects.naming import as_name
from pymc_lattice.models.priors import Default
from pymc_lattice.models.tables.columns import Columns, Mask
from pymc_lattice.ops.constants import fixed_value
from pymc_lattice.structures.stencils import second_order_structure

# Either axis may weigh 50 times the other. In Mercer and Hall's wheat, one weighs about 20 times.
_LOG_RATIO_SD = 2.0
_ACROSS = re.compile(r"(x|col(umn)?s?|lon(g|gitude)?|east(ing)?)(_.*)?", re.IGNORECASE)
_UPWARDS = re.compile(r"(y|lat(itude)?|north(ing)?)(_.*)?", re.IGNORECASE)


class Gridded(Planar):
    """One value for each cell of a full grid, whether it has a row or not."""

    def __init__(self, axes: Sequence[GridAxis]) -> None:
        super().__init__([axis.quantity for axis in axes])
        self._axes, self.grid = axes, Grid([axis.count for axis in axes])
        self.labels = pd.RangeIndex(self.grid.n_nodes)

    @property
    def axes(self) -> Sequence[GridAxis]:
        return self._axes

    @property
    def across(self) -> int:
        """The axis that runs across a map: the second, unless the names say otherwise."""
        first, second = (_ACROSS.fullmatch(axis.column) for axis in self._axes)
        is_up = [bool(_UPWARDS.fullmatch(axis.column)) for axis in self._axes]
        return 0 if (first and not second) or is_up == [False, True] else 1

    @property
    def aspect(self) -> float:
        up = self._axes[1 - self.across]
        strip = xr.DataArray(np.zeros((up.count, 1)), {"lat": up.labels}, ["lat", "lon"])
        return 1 / narrowing(strip) if up.is_latitude else 1.0

    @property
    def is_numbered(self) -> bool:
        counts = (x.labels[0] in (0, 1) and (np.diff(x.labels) == 1).all() for x in self._axes)
        return all(counts) and not _UPWARDS.fullmatch(self._axes[1 - self.across].column)

    @property
    def coordinate_columns(self) -> list[str]:
        return super().coordinate_columns[:: -1 if self.across else 1]

    def places(self, columns: Columns, required: Mask) -> Places:
        i, j = (axis.index(columns, required) for axis in self._axes)
        is_inside = self._axes[0].covers(i) & self._axes[1].covers(j)
        return Places.single(i * self.grid.shape[1] + j, is_inside)

    def new_places(self, columns: Columns) -> Places:
        places = super().new_places(columns)
        if np.isnan(places.weight).all():
            raise ValueError(
                f"No new row lies on the grid, which has {self._axes[0].describe()} and "
                f"{self._axes[1].describe()}. Check the units. To predict beyond it, fit with rows "
                "there that have no response."
            )
        return places


class IntrinsicGrid(Gridded):
    """The axes' weights multiply to 1, since sigma sets their common scale."""

    options: ClassVar[tuple[str, ...]] = ("scaled",)
    is_intrinsic = True
    defaults: ClassVar = {"weight_ratio": Default(pm.LogNormal, (0, _LOG_RATIO_SD))}
    order: ClassVar[int]

    def __init__(self, axes: Sequence[GridAxis], *, scaled: bool = True) -> None:
        super().__init__(axes)
        self._scale = self._typical_variance() if scaled else 1.0

    def settings(self) -> dict[str, float]:
        return {"scaling": self._scale, "order": self.order}

    def unit_field(self, **parameters: Any) -> tuple[Any, dict[str, Any]]:
        ratio = pt.as_tensor(parameters["weight_ratio"])
        if (value := fixed_value(ratio)) is not None and not (value > 0).all():
            raise ValueError(f"The weight_ratio of {self.column} must be positive, not {value}.")
        weights = self._scale ** (1 / self.order) * ratio[..., None] ** np.array([0.5, -0.5])
        return IGMRF, {"W": self.grid, "order": self.order, "axis_weights": weights}

    @abstractmethod
    def _typical_variance(self) -> float:
        """The geometric mean of the unscaled variances, at equal weights."""


class GridICAR(IntrinsicGrid):
    order = 1

    def _typical_variance(self) -> float:
        return float(self.grid.scaling_factors[0])


class ThinPlate(IntrinsicGrid):
    """Its prior is flat along planes, so the slope along each axis is a parameter of its own."""

    options, order = ("scaled", "trend"), 2

    def __init__(
        self, axes: Sequence[GridAxis], *, scaled: bool = True, trend: bool = True
    ) -> None:
        if short := [axis.column for axis in axes if axis.count < 3]:
            raise ValueError(
                f"rw2 needs three or more cells along each axis, but {short[0]} has two. Use icar."
            )
        super().__init__(axes, scaled=scaled)
        self._has_plane = trend

    @property
    def lines(self) -> Sequence[Line]:
        return self._axes if self._has_plane else ()

    def add(self, request: Request) -> TensorVariable:
        if not (own := [x for x in self.lines if x.quantity.text not in request.held_lines]):
            return super().add(request)
        values = super().add(request._replace(name=f"{request.name}_nonlinear"))
        for axis, line in zip(
            self._axes, np.ix_(*(x.line_at_labels for x in self._axes)), strict=True
        ):
            if axis in own:
                values += request.trend(f"trend_{as_name(axis.column)}") * line
        return pm.Deterministic(request.name, values, dims=request.dims)

    def _typical_variance(self) -> float:
        variances = second_order_structure(self.grid, "thin_plate").variances(np.ones(1))
        return float(np.exp(np.log(variances).mean()))
