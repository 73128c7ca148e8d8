"""Regular grids."""

import math
import operator
from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any, Literal, TypeGuard

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from pymc_lattice._memory import require_memory
from pymc_lattice._messages import choice
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.raster_layout import RasterAxis, RasterLayout
from pymc_lattice.lattice.raster_sites import site_dim, site_order
from pymc_lattice.lattice.rasters import decoded, raster_values, require_placed
from pymc_lattice.linalg.laplacian import intrinsic_structure
from pymc_lattice.linalg.structure import Structure
from pymc_lattice.linalg.transforms import Basis

Lag = tuple[int, ...]
#: What labels one axis of a field: a lattice's ids, a raster's coordinate, or nothing.
FieldAxis = Lattice | RasterAxis | None

# The measured peak while the matrix is built.
_BYTES_PER_EDGE = 56


class Grid(Lattice):
    """An immutable regular grid in any dimension.

    A field on a full grid has the grid's shape. On a masked grid it is a vector of the sites
    inside the mask, in row-major order, as in ``image[mask]``. `from_xarray` makes a grid that
    knows where its cells lie.

    Parameters
    ----------
    shape : int or tuple of int
        The number of sites along each axis.
    boundary : {"free", "torus"}
        Whether the grid ends at its borders or wraps round.
    order : int, default 1
        Neighbours lie within the `order`-th smallest distance. In two dimensions, orders 1 to 5
        give 4, 8, 12, 20 and 24 neighbours.
    mask : array of bool, optional
        True at the sites that exist.

    Examples
    --------
    >>> import pymc_lattice as pml
    >>> pml.Grid((3, 4)).n_edges
    17
    """

    _definition = ("_shape", "_boundary", "_order", "_mask", "_raster")
    # Where the cells lie, if the grid came from a raster.
    _raster: RasterLayout | None = None

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        boundary: str = "free",
        order: int = 1,
        mask: ArrayLike | None = None,
    ) -> None:
        self._shape = tuple(_positive_integer(side, "shape") for side in np.atleast_1d(shape))
        if math.prod(self._shape) < 2:
            raise GraphError(f"A grid needs at least two sites, but its shape is {self._shape}.")
        require_memory(
            (8 if mask is None else 1) * math.prod(self._shape),
            f"One field on a grid of shape {self._shape}",
            "Use a coarser grid, or a part of it at a time.",
        )
        if boundary not in ("free", "torus"):
            raise GraphError(f"boundary must be 'free' or 'torus', not {boundary!r}.")
        self._boundary = boundary
        self._order = _positive_integer(order, "order")
        self._mask = None if mask is None else _checked_mask(mask, self._shape)
        reach = int(np.max(neighbour_lags(self.ndim, self._order)))
        if boundary == "torus" and min(self._shape) <= 2 * reach:
            raise GraphError(
                f"On a torus of shape {self._shape}, neighbours of order {order} coincide. Make "
                f"every side at least {2 * reach + 1}, or use boundary='free'."
            )

    @classmethod
    def from_xarray(
        cls,
        raster: xr.DataArray,
        *,
        nodata: Literal["mask", "keep"] = "mask",
        mask: ArrayLike | None = None,
        boundary: str = "free",
        order: int = 1,
    ) -> "Grid":
        """The grid of a raster's cells, with its dimensions, coordinates and reference system.

        Parameters
        ----------
        raster : DataArray
            With evenly spaced coordinates, as ``rioxarray.open_rasterio`` gives it. Each dimension
            but a single band is an axis, in the raster's order.
        nodata : {"mask", "keep"}
            Whether cells without a value are left out, as the sea is, or are sites at which to
            predict, as under a cloud. If no cell is left out, the grid has no mask.
        mask : DataArray or array of bool, optional
            False at further cells to leave out.
        boundary, order
            As in `Grid`.

        Examples
        --------
        >>> import xarray as xr
        >>> coords = {"y": [45, 15], "x": [10, 30, 50]}
        >>> raster = xr.DataArray([[1, 2, -9], [4, 5, 6]], coords, attrs={"_FillValue": -9})
        >>> grid = pml.Grid.from_xarray(raster)
        >>> grid.cell_size, grid.values_of(raster)
        ((30.0, 20.0), array([1., 2., 4., 5., 6.]))
        >>> grid.to_xarray([6, 5, 4, 2, 1]).sel(y=45).values
        array([ 6.,  5., nan])
        """
        is_kept = choice("nodata", nodata, ("mask", "keep")) == "keep"
        values = raster_values(raster)
        if "band" in values.dims:
            raise GraphError(
                f"The raster has {values.sizes['band']} bands. Choose one, as in "
                "raster.isel(band=0), or rename that dimension if it is an axis of the grid."
            )
        require_placed(values)
        layout, exists = RasterLayout(values), is_kept | values.notnull().to_numpy()
        if isinstance(mask, xr.DataArray):
            mask = layout.aligned(decoded(mask), "The mask").fillna(0)
        if mask is not None:
            exists &= _checked_mask(mask, values.shape)
        if not exists.any():
            raise GraphError("No cell has a value. To make sites of them, pass nodata='keep'.")
        mask = None if exists.all() else exists
        grid = cls(values.shape, boundary=boundary, order=order, mask=mask)
        grid._raster = layout
        return grid

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of sites along each axis, before masking."""
        return self._shape

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self._shape)

    @property
    def boundary(self) -> str:
        """Either "free" or "torus"."""
        return self._boundary

    @property
    def order(self) -> int:
        """The order of the neighbourhood."""
        return self._order

    @property
    def dims(self) -> tuple[Hashable, ...]:
        """The names of the axes: the raster's, or else ``axis_0`` and so on."""
        return layout_of(self).dims

    @property
    def cell_size(self) -> tuple[float, ...]:
        """The distance between cells along each axis, or 1 where no coordinates give it.

        Longitude and latitude become kilometres, as they are in the middle of the raster.
        """
        return layout_of(self).cell_size

    @property
    def mask(self) -> NDArray[np.bool_] | None:
        """A copy of the mask, or None if the grid was given none."""
        return None if self._mask is None else self._mask.copy()

    @property
    def field_shape(self) -> tuple[int, ...]:
        """The shape of one field: the grid's, or a vector if there is a mask."""
        return self._shape if self._mask is None else (self.n_nodes,)

    @property
    def ids(self) -> pd.Index:
        """Each site's position in the flattened full grid."""
        return self._positions

    def to_image(self, values: ArrayLike, fill: float = np.nan) -> NDArray[np.float64]:
        """Fields in the grid's shape, with `fill` outside the mask. Leading axes are kept."""
        values = np.asarray(values, dtype=float)
        batch = values.shape[: values.ndim - len(self.field_shape)]
        if values.shape[len(batch) :] != self.field_shape:
            raise GraphError(
                f"A field on this grid has shape {self.field_shape}, not {values.shape}."
            )
        require_memory(
            8 * math.prod(batch + self._shape),
            f"An array of images with shape {batch + self._shape}",
            "Convert fewer fields at a time, or only their mean.",
        )
        image = np.full((*batch, math.prod(self._shape)), fill, dtype=float)
        image[..., self.ids] = values.reshape((*batch, self.n_nodes))
        return image.reshape(batch + self._shape)

    def values_of(self, raster: xr.DataArray) -> NDArray[np.float64]:
        """A raster's values as a field on this grid, for ``observed`` or as a covariate.

        Nodata becomes NaN, and any scale and offset are applied. The cells are matched by their
        coordinates, so the raster may be flipped or transposed. Its other dimensions come first.
        """
        images = layout_of(self).aligned(decoded(raster), "The raster").to_numpy()
        return np.ascontiguousarray(images if self._mask is None else images[..., self._mask])

    def to_xarray(self, values: ArrayLike) -> xr.DataArray:
        """Fields as a raster, with its coordinates and reference system, and NaN outside the mask.

        Parameters
        ----------
        values : DataArray, Series or array_like
            Fields, or whole images. Other dimensions, such as chain and draw or quantile, are
            kept and come first.

        Returns
        -------
        DataArray
            Of floats, with NaN for nodata. ``.rio.to_raster`` writes it to a file.
        """
        layout = layout_of(self)
        if isinstance(values, pd.Series):
            values = xr.DataArray(values)
        if not isinstance(values, xr.DataArray):
            values = xr.DataArray(np.ma.asarray(values, float))
        values = decoded(values)
        if (dim := site_dim(layout, self.n_nodes, values)) is None:
            values, count = layout.aligned(values, "The field"), self.ndim
            images = np.where(True if self._mask is None else self._mask, values, np.nan)
        else:
            values, count = values.transpose(..., dim), 1
            sites = values.to_numpy()[..., site_order(layout, self.ids, values.get_index(dim))]
            images = self.to_image(sites.reshape(values.shape[:-1] + self.field_shape))
        raster = layout.label(images, leading := values.dims[:-count]).rename(values.name)
        others = {k: x for k, x in values.coords.items() if set(x.dims) <= set(leading)}
        return raster.assign_coords(
            {k: x.variable for k, x in others.items() if k not in {*raster.coords, *self.dims}}
        )

    @cached_property
    def _positions(self) -> pd.Index:
        if self._mask is None:
            return pd.RangeIndex(math.prod(self._shape))
        return pd.Index(np.flatnonzero(self._mask))

    @cached_property
    def _weights(self) -> sparse.csr_array:
        return lag_adjacency(self, neighbour_lags(self.ndim, self._order))

    @cached_property
    def _icar(self) -> Structure:
        lags = neighbour_lags(self.ndim, self._order)
        return intrinsic_structure(self._weights, self._component_labels, fast_basis(self), lags)

    def __repr__(self) -> str:
        masked = "" if self._mask is None else f", {self.n_nodes} sites in the mask"
        named = "" if self._raster is None else f", dims={self.dims}"
        return (
            f"Grid({self._shape}, boundary={self._boundary!r}, order={self._order}{named}{masked})"
        )


def layout_of(grid: Grid) -> RasterLayout:
    """Where its cells lie."""
    return grid._raster or RasterLayout.numbered(grid.shape)


def is_raster(lattice: object) -> TypeGuard[Grid]:
    """Whether it is a grid from `Grid.from_xarray`."""
    return isinstance(lattice, Grid) and lattice._raster is not None


def field_axes(lattice: Lattice) -> tuple[FieldAxis, ...]:
    """What labels each axis of a field on the lattice."""
    if is_raster(lattice) and lattice._mask is None:
        return tuple(RasterAxis(layout_of(lattice), dim) for dim in lattice.dims)
    return (lattice,) if len(lattice.field_shape) == 1 else (None,) * len(lattice.field_shape)


def neighbour_lags(ndim: int, order: int) -> list[Lag]:
    """One lag of each ± pair within the `order`-th smallest distance, nearest first.

    The first non-zero entry of each is positive. The first `ndim` are the axes, in order.
    """
    if order == 0:
        return []
    # Squared distances are whole numbers, so the search starts from the root of the order.
    radius = math.isqrt(order) if ndim > 1 else order
    while True:
        what = f"A neighbourhood of order {order:,}"
        lags = lags_in_box(radius, ndim, what, "Use a lower order, or fewer axes.")
        squares = np.square(lags).sum(axis=1)
        distinct = np.unique(squares[squares < (radius + 1) ** 2])
        if len(distinct) >= order:
            return list(map(tuple, lags[squares <= distinct[order - 1]].tolist()))
        radius += 1 + radius // 2


def lags_in_box(radius: int, ndim: int, what: str, remedy: str) -> NDArray[np.intp]:
    """One of each ± pair of the non-zero lags with no entry beyond `radius`, nearest first.

    `what` and `remedy` are for the refusal of too many.
    """
    count = (2 * radius + 1) ** ndim // 2
    # Callers keep each lag as a tuple.
    require_memory(count * (100 + 60 * ndim), f"{what} in {ndim} dimensions", remedy)
    lags = radius - np.transpose(np.unravel_index(np.arange(count), (2 * radius + 1,) * ndim))
    return lags[np.argsort(np.square(lags).sum(axis=1), kind="stable")]


def fast_basis(lattice: Lattice, *, of_adjacency: bool = False) -> Basis | None:
    """The transform that diagonalises the lattice's Laplacian, or its adjacency, if one does."""
    if not isinstance(lattice, Grid) or lattice.mask is not None:
        return None
    if lattice.boundary == "torus":
        return Basis("hartley", lattice.shape)
    if lattice.order == 1:
        return Basis("sine" if of_adjacency else "cosine", lattice.shape)
    return None


def placements(grid: Grid, offsets: Iterable[Lag]) -> NDArray[np.int32]:
    """The row numbers under each placement of `offsets` that fits, one placement per row."""
    rows = np.full(grid.shape, -1, dtype=np.int32)
    rows.flat[grid.ids.to_numpy()] = np.arange(grid.n_nodes, dtype=np.int32)
    offsets = list(offsets)
    margin = 0 if grid.boundary == "torus" else int(np.abs(offsets).max())
    rows = np.pad(rows, [(0, margin)] * grid.ndim, constant_values=-1)
    axes = tuple(range(grid.ndim))
    covered = np.stack([np.roll(rows, np.negative(u), axes).ravel() for u in offsets], axis=1)
    return covered[(covered >= 0).all(axis=1)]


def lag_adjacency(grid: Grid, lags: Iterable[Lag]) -> sparse.csr_array:
    """The symmetric 0/1 matrix of the sites that lie one of `lags` apart."""
    steps = np.array(list(lags))
    overlaps = np.maximum(grid.shape - abs(steps) * (grid.boundary == "free"), 0)
    counts, n = overlaps.prod(axis=1, dtype=float), math.prod(grid.shape)
    n_edges = counts.sum() * grid.n_nodes / n
    require_memory(
        _BYTES_PER_EDGE * n_edges + 20 * n,
        f"The neighbour matrix of {grid}, with about {n_edges:,.0f} edges,",
        "Use a coarser grid, or a lower order.",
    )
    pairs = [placements(grid, [(0,) * grid.ndim, u]) for u in steps[counts > 0].tolist()]
    a, b = np.concatenate([np.zeros((0, 2), np.int32), *pairs]).T
    one_way = sparse.csr_array((np.ones(len(a)), (a, b)), shape=(grid.n_nodes,) * 2)
    return (one_way + one_way.T).tocsr()


def _positive_integer(value: Any, name: str) -> int:
    if not isinstance(value, int | np.integer) or value < 1:
        raise GraphError(f"{name} must be made of whole numbers of 1 or more, not {value}.")
    return operator.index(value)


def _checked_mask(mask: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.bool_]:
    mask = np.asarray(mask)
    if mask.shape != shape:
        raise GraphError(
            f"The mask has shape {mask.shape} but the grid has shape {shape}. Make them equal."
        )
    if not np.isin(mask, (0, 1)).all():
        raise GraphError("The mask must hold True (the site exists) or False, and nothing else.")
    if not mask.any():
        raise GraphError("The mask is empty. It must be True at the sites that exist.")
    return mask.astype(bool)
