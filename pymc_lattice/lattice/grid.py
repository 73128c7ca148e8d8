"""Regular grids."""

import math
import operator
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from pymc_lattice._memory import require_memory
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.linalg.laplacian import intrinsic_structure
from pymc_lattice.linalg.structure import Structure
from pymc_lattice.linalg.transforms import Basis

Lag = tuple[int, ...]

# The measured peak while the matrix is built.
_BYTES_PER_EDGE = 56


class Grid(Lattice):
    """An immutable regular grid in any dimension.

    A field on a full grid has the grid's shape. On a masked grid it is a vector of the sites
    inside the mask, in row-major order, as in ``image[mask]``.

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

    _definition = ("_shape", "_boundary", "_order", "_mask")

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
        return f"Grid({self._shape}, boundary={self._boundary!r}, order={self._order}{masked})"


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
