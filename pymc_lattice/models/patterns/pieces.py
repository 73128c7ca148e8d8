"""Cuts a region into pieces, within each of which the intensity is taken as constant."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_lattice._extras import require
from pymc_lattice.models.patterns.planes import Floats, Shapes, polygons_in

#: The share of an area that the gaps and overlaps in a drawing may have.
NEGLIGIBLE = 1e-4
MOST_PIECES = 1_000_000
# As a share of a length or an area: what rounding leaves where two borders coincide.
_SLIVER = 1e-6


class Pieces(NamedTuple):
    """Simple polygons, each with the number of its cell and of its region."""

    shapes: Shapes
    cell: NDArray[np.intp]
    region: NDArray[np.intp]

    def take(self, rows: NDArray[Any]) -> "Pieces":
        """These pieces."""
        return Pieces(*(x[rows] for x in self))

    @property
    def areas(self) -> Floats:
        """In the plane's units."""
        return require("shapely", "geo").area(self.shapes)

    @property
    def centres(self) -> Floats:
        """Each one's centroid or, if that is not in it, another point that is."""
        shapely = require("shapely", "geo")
        xy = shapely.get_coordinates(shapely.centroid(self.shapes))
        is_out = ~shapely.contains_xy(self.shapes, xy)
        xy[is_out] = shapely.get_coordinates(shapely.point_on_surface(self.shapes[is_out]))
        return xy

    def cut_by(self, polygons: Shapes) -> "Pieces":
        """Along the borders of polygons that do not overlap. What lies in none is kept too."""
        shapely = require("shapely", "geo")
        inside, piece, _ = _common(self.shapes, polygons)
        areas = self.areas
        covered = np.bincount(piece, shapely.area(inside), len(areas))
        if len(short := np.flatnonzero(covered < (1 - _SLIVER) * areas)):
            rest = self.shapes[short].copy()
            order = np.argsort(piece, kind="stable")
            starts, ends = (piece[order].searchsorted(short, side) for side in ("left", "right"))
            for k in np.flatnonzero(ends > starts):
                rest[k] = rest[k].difference(shapely.union_all(inside[order[starts[k] : ends[k]]]))
            rest, own = polygons_in(rest)
            is_kept = shapely.area(rest) > _SLIVER * areas[short[own]]
            inside, piece = np.r_[inside, rest[is_kept]], np.r_[piece, short[own[is_kept]]]
        return self.take(piece)._replace(shapes=inside)


class Tiling(NamedTuple):
    """A grid of cells from an `origin`, in which no piece has a side longer than `step`."""

    origin: Floats
    cell_size: Floats
    step: float

    @classmethod
    def over(cls, window: Any, n_cells: float, step: float) -> "Tiling":
        """With about so many cells' worth of the window, and whole ones across its bounds."""
        low, high = np.reshape(window.bounds, (2, 2))
        counts = np.round((high - low) / np.sqrt(window.area / n_cells) + _SLIVER).clip(1)
        return cls(low, (high - low) / counts, step)

    def pieces(self, regions: Shapes, lines: Sequence[Floats]) -> tuple[Pieces, Floats]:
        """The regions, cut also at these values of x and of y; and the centre of each cell."""
        shapely, (parts, region) = require("shapely", "geo"), polygons_in(regions)
        require_few_pieces(shapely.area(parts).sum() / min(self.step**2, self.cell_size.prod()))
        places = np.unique(np.vstack([self._under(x) for x in shapely.bounds(parts)]), axis=0)
        low, high = (self.origin + (places + k) * self.cell_size for k in (0, 1))
        cells = shapely.box(*low.T, *high.T)
        used = np.unique(shapely.STRtree(cells).query(parts, "intersects")[1])
        edges = [[self._edges(low[k, j], high[k, j], lines[j]) for j in (0, 1)] for k in used]
        counts = [(len(x) - 1) * (len(y) - 1) for x, y in edges]
        # Cells on the border lie partly outside.
        require_few_pieces(sum(counts) / 2)
        boxes = [shapely.box(x[:-1], y[:-1, None], x[1:], y[1:, None]).ravel() for x, y in edges]
        shapes, box, part = _common(np.concatenate(boxes), parts)
        return Pieces(shapes, np.repeat(used, counts)[box], region[part]), (low + high) / 2

    def _under(self, bounds: Floats) -> NDArray[Any]:
        """The column and row of each cell under a box."""
        first, last = np.floor((bounds.reshape(2, 2) - self.origin) / self.cell_size)
        require_few_pieces((last - first + 1).prod())
        return np.stack(np.meshgrid(*map(np.arange, first, last + 1)), axis=-1).reshape(-1, 2)

    def _edges(self, low: float, high: float, lines: Floats) -> Floats:
        slack = _SLIVER * (high - low)
        inner = lines[slice(*lines.searchsorted([low + slack, high - slack]))]
        edges = np.r_[low, inner[np.diff(inner, prepend=low) > slack], high]
        steps = np.r_[0, np.ceil(np.diff(edges) / self.step * (1 - _SLIVER)).cumsum()]
        return np.interp(np.arange(steps[-1] + 1), steps, edges)


def require_few_pieces(count: float) -> None:
    """Refuse an integral that would take too long."""
    if count > MOST_PIECES:
        raise ValueError(
            f"The integral would have {count:,.0f} pieces or more, and takes up to "
            f"{MOST_PIECES:,}. Check the units of max_edge and step, or coarsen the rasters, as "
            "with raster.coarsen(x=4, y=4, boundary='pad').mean()."
        )


def _common(shapes: Shapes, others: Shapes) -> tuple[Shapes, NDArray[np.intp], NDArray[np.intp]]:
    """The simple polygons that two sets have in common, and the member of each that they lie in."""
    shapely, (others, whole) = require("shapely", "geo"), polygons_in(others)
    shapely.prepare(others)
    other, own = shapely.STRtree(shapes).query(others, "intersects")
    order = np.lexsort([other, own])
    other, own = other[order], own[order]
    require_few_pieces(len(own) / 2)
    is_cut = ~shapely.covers(others[other], shapes[own])
    parts, pair = polygons_in(shapely.intersection(shapes[own[is_cut]], others[other[is_cut]]))
    pair = np.flatnonzero(is_cut)[pair]
    least = np.minimum(shapely.area(shapes)[own[pair]], shapely.area(others)[other[pair]])
    is_kept = shapely.area(parts) > _SLIVER * least
    common = np.r_[shapes[own[~is_cut]], parts[is_kept]]
    pair = np.r_[np.flatnonzero(~is_cut), pair[is_kept]]
    return common, own[pair], whole[other[pair]]
