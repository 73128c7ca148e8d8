"""An image as the spectral methods read it: values, gaps, and the columns of its mean."""

import itertools
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pymc_lattice._messages import listing
from pymc_lattice.lattice.grid import Grid
from pymc_lattice.lattice.raster_axes import positions_in, step_of
from pymc_lattice.lattice.raster_layout import RasterLayout
from pymc_lattice.lattice.rasters import decoded, raster_values
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.spectral.lags import whole_number

Covariates = Mapping[Any, Any] | None
_HIGHEST_TREND = 4


@dataclass(frozen=True, eq=False)
class Image:
    """The values are zero in the gaps. The columns, by name, have mean zero over the seen cells."""

    values: Vector
    seen: np.ndarray
    columns: dict[str, Vector]
    #: The image as it was given, decoded, before any mask.
    raster: xr.DataArray
    is_masked: bool
    trend: int

    def without(self, cells: np.ndarray) -> "Image":
        """The image with further gaps."""
        require_independent(self.columns, seen := self.seen & ~cells)
        return replace(self, values=self.values * seen, seen=seen)

    @property
    def mask(self) -> np.ndarray | None:
        """The seen cells, unless those are all."""
        return None if self.seen.all() else self.seen

    @property
    def layout(self) -> "Layout":
        """What another image must share with this one, for a spectrum to carry over."""
        steps = tuple(step_of(self.raster.indexes.get(dim)) for dim in self.raster.dims)
        hidden = ~self.seen & ~np.isnan(self.raster.to_numpy())
        return Layout(self.raster.dims, steps, tuple(self.columns), hidden, self.is_masked)


class Layout(NamedTuple):
    """An image without its values."""

    dims: tuple[Hashable, ...]
    #: With their signs, or NaN.
    steps: tuple[float, ...]
    columns: tuple[str, ...]
    #: The cells whose values the mask left out.
    hidden: np.ndarray
    is_masked: bool

    def require_like(self, image: Image) -> None:
        """Refuse an image whose lags or columns would mean something else."""
        other = image.layout
        is_named = "dim_0" not in (self.dims[0], other.dims[0])
        if len(self.dims) != len(other.dims) or (is_named and self.dims != other.dims):
            raise ValueError(
                f"The fit has the dimensions {listing(self.dims)}, but the image has "
                f"{listing(other.dims)}. Give it the same ones, in the same order."
            )
        if (abs(np.divide(other.steps, self.steps) - 1) > 0.01).any():
            raise ValueError(
                f"The fitted image's coordinates move in steps of {self.steps}, but this one's in "
                f"steps of {other.steps}. Sort or resample it to match, or fit it itself."
            )
        own, given = ({x for x in a.columns if x.startswith("beta(")} for a in (self, other))
        if own != given:
            raise ValueError(
                f"The fit has the coefficients [{listing(sorted(own))}], but the covariates give "
                f"[{listing(sorted(given))}]. Give predict the covariates that fit had."
            )
        is_same_size = self.hidden.shape == image.seen.shape
        if is_same_size and not other.is_masked and (self.hidden & image.seen).any():
            raise ValueError(
                "The image has values at cells that the fit's mask left out. Pass that mask again "
                "to predict them, or mask=np.ones(image.shape, bool) to use them."
            )


def read_image(
    image: ArrayLike, mask: Any = None, covariates: Covariates = None, trend: int = 0
) -> Image:
    """NaN, nodata and the cells outside the mask are gaps."""
    if isinstance(image, xr.DataArray):
        raster = raster_values(image)
    else:
        raster = xr.DataArray(_real(image, "image"))
    if "band" in raster.dims:
        raise ValueError(
            f"The raster has {raster.sizes['band']} bands, which would count as an axis in space. "
            "Choose one, as with .sel(band=1), or rename that dimension if it is such an axis."
        )
    values = raster.to_numpy()
    if values.size < 2:
        raise ValueError(f"An image needs at least two sites, but its shape is {values.shape}.")
    seen = ~np.isnan(values)
    if mask is not None:
        seen &= _checked_mask(mask, raster)
    if not seen.any():
        raise ValueError("Every cell of the image is a gap. Check its nodata value and the mask.")
    if np.isinf(values[seen]).any():
        raise ValueError(
            f"The image has {np.isinf(values[seen]).sum()} infinite values, as the logarithm of "
            "zero gives. Use another transformation, or make them gaps with NaN."
        )
    check_varies(values[seen])
    columns = _monomials(raster, trend) | _covariates(raster, covariates, seen)
    columns = {name: x - x[seen].mean() for name, x in columns.items()}
    require_independent(columns, seen)
    return Image(np.where(seen, values, 0.0), seen, columns, raster, mask is not None, trend)


def check_varies(values: Vector) -> None:
    """Refuse a constant image."""
    if values.min() == values.max():
        raise ValueError(
            f"The image is constant (every value is {values.flat[0]:g}), so it has no spectrum. "
            "Check that it was read and cropped as you meant."
        )


def require_independent(columns: dict[str, Vector], seen: np.ndarray) -> None:
    """Refuse a column that the constant and the earlier ones explain at the seen cells."""
    X = np.column_stack([np.ones(seen.sum()), *(x[seen] for x in columns.values())])
    left = np.zeros(X.shape[1])
    left[: min(X.shape)] = abs(np.diag(np.linalg.qr(X, mode="r")))
    for name, is_new in zip(columns, (left > 1e-8 * np.linalg.norm(X, axis=0))[1:], strict=True):
        if not is_new:
            raise ValueError(
                f"At the seen cells, {name!r} is constant or a sum of the trend and other "
                "covariates. Leave it out, or lower the trend."
            )


def require_known_signs(seen: np.ndarray, symmetry: str = "none") -> None:
    """Refuse seen cells that would look the same if every other cell had its sign reversed."""
    positions = np.ix_(*(np.arange(side) for side in seen.shape))
    for count in [seen.ndim] if symmetry == "complete" else range(1, seen.ndim + 1):
        for axes in itertools.combinations(positions, count):
            is_odd = sum(axes) % 2 == 1
            if np.sum(seen & is_odd) in (0, seen.sum()):
                raise ValueError(
                    "Every other row, column or cell is a gap, so the seen cells cannot tell "
                    "whether neighbours are alike or opposed. Leave out the empty rows or columns, "
                    "or fit a fuller image and predict this one from that fit."
                )


def _checked_mask(mask: Any, raster: xr.DataArray) -> np.ndarray | bool:
    if isinstance(mask, xr.DataArray):
        mask = np.nan_to_num(_on_cells_of(raster, mask, "mask"))
    checked = Grid(raster.shape, mask=_without_band(np.asarray(mask), raster)).mask
    return True if checked is None else checked


def _without_band(values: np.ndarray, raster: xr.DataArray) -> np.ndarray:
    """An array may still have the lone band that the raster was opened with."""
    return values[0] if values.shape == (1, *raster.shape) else values


def _real(values: Any, what: str) -> Vector:
    if isinstance(values, xr.Dataset | str | PathLike):
        raise TypeError(
            f"The {what} must be an array, not a {type(values).__name__}. Select one variable of a "
            "Dataset, or open a file with rioxarray.open_rasterio."
        )
    if np.iscomplexobj(values):
        raise ValueError(f"The {what} is complex. Give real values.")
    try:
        return np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The {what} must hold numbers. For categories, give a covariate of 0 and 1 for each "
            "but the first."
        ) from error


def _monomials(raster: xr.DataArray, trend: int) -> dict[str, Vector]:
    """Products of up to `trend` positions, which count cells from the middle."""
    if whole_number(trend, "trend", 0) > _HIGHEST_TREND:
        raise ValueError(f"trend is a polynomial's degree, 0 to {_HIGHEST_TREND}, not {trend}.")
    names = [str(dim).replace("dim_", "axis_") for dim in raster.dims]
    positions = [x - x.mean() for x in np.indices(raster.shape, sparse=True)]
    return {
        "*".join(names[a] for a in axes): np.broadcast_to(
            math.prod(positions[a] for a in axes), raster.shape
        )
        for degree in range(1, trend + 1)
        for axes in itertools.combinations_with_replacement(range(raster.ndim), degree)
    }


def _covariates(
    raster: xr.DataArray, covariates: Covariates, seen: np.ndarray
) -> dict[str, Vector]:
    if not isinstance(covariates, Mapping | None):
        raise TypeError("covariates must be a Dataset or a dictionary: {'elevation': heights}.")
    columns = {}
    for name, given in ({} if covariates is None else covariates).items():
        values = _on_cells_of(raster, given, f"covariate {name!r}")
        if n_missing := np.sum(seen & ~np.isfinite(values)):
            raise ValueError(
                f"The covariate {name!r} is missing at {n_missing} cells where the image is seen. "
                "Fill those, or leave them out with mask=."
            )
        columns[f"beta({name})"] = np.where(np.isfinite(values), values, np.nan)
    return columns


def _on_cells_of(raster: xr.DataArray, given: Any, what: str) -> Vector:
    """Values for the raster's cells: by their coordinates if both have them, or else in order."""
    if isinstance(given, xr.DataArray):
        given = decoded(given)
        RasterLayout(raster).require_same_system(given, f"The {what}")
        if raster.dims[0] != "dim_0":
            if not set(given.dims) <= set(raster.dims):
                raise ValueError(
                    f"The {what} has the dimensions {listing(given.dims)}, but the image has "
                    f"{listing(raster.dims)}. Rename them."
                )
            for dim in set(given.indexes) & set(raster.indexes):
                if (at := positions_in(given.indexes[dim], raster.indexes[dim])).min() < 0:
                    raise ValueError(
                        f"The {what} lacks some of the image's coordinates along {dim!r}. Resample "
                        "it to the image's cells, as with .rio.reproject_match or .interp_like."
                    )
                given = given.isel({dim: at})
            absent = {dim: size for dim, size in raster.sizes.items() if dim not in given.dims}
            given = given.expand_dims(absent).transpose(*raster.dims)
    if (values := _without_band(_real(given, what), raster)).shape != raster.shape:
        raise ValueError(
            f"The {what} has shape {values.shape}, but the image has {raster.shape}. Give one "
            "value for each cell."
        )
    return values
