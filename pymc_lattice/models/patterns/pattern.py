"""What a point process remembers in order to give its intensity anywhere."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lattice._extras import require
from pymc_lattice.lattice.coordinates import Points
from pymc_lattice.lattice.mesh import Mesh, barycentric
from pymc_lattice.lattice.reference_systems import are_same, transformed
from pymc_lattice.models.patterns import planes
from pymc_lattice.models.patterns.layers import Layer, Polygons, Raster
from pymc_lattice.models.patterns.pieces import Pieces, Tiling, require_few_pieces
from pymc_lattice.models.patterns.planes import Floats, Plane, Shapes

#: The columns of a piece's number of points, its area, its place, and the centre of its cell.
COUNT, AREA, GEOMETRY, CELL = "count", "piece_area", "geometry", ["piece_cell_x", "piece_cell_y"]
# As shares of the window's width. A point on a border between cells belongs, as in GDAL, to the one
# east or south of it; and one that rounding put just outside the window is in it.
_NUDGE, _SLACK = np.array([2e-8, -1e-8]), 1e-6


class Pattern(NamedTuple):
    """The `window` and the `points` lie in the plane. `axes` are the formula's x and y."""

    plane: Plane
    window: Any
    points: Floats
    axes: Sequence[str]
    layers: dict[str, Layer]
    tiling: Tiling
    #: Whether a place in the window without a value takes the nearest.
    fills_gaps: bool
    #: Whether the formula reads the places from a GeoDataFrame.
    has_geometry: bool
    #: The one at whose vertices the integral is taken, if it is not at the pieces' centres.
    mesh: Mesh | None = None

    def pieces(self, regions: Shapes) -> tuple[Pieces, Floats]:
        """Those within which every covariate is constant, and the centre of each cell."""
        aligned: list[Raster] = []
        outlines = {}
        for layer in self.layers.values():
            if isinstance(layer, Raster) and are_same(layer.crs, self.plane.crs):
                aligned.append(layer)
            else:
                shapes = layer.outlines(self.plane)
                outlines[require("shapely", "geo").get_coordinates(shapes).tobytes()] = shapes
        lines = [np.unique(np.concatenate([[], *(x[k] for x in aligned)])) for k in (1, 2)]
        pieces, cells = self.tiling.pieces(regions, lines)
        for shapes in outlines.values():
            pieces = pieces.cut_by(shapes)
        require_few_pieces(len(pieces.shapes))
        return pieces, cells

    def nodes(self, centres: Floats, areas: Floats) -> tuple[NDArray[np.intp], Floats, Floats]:
        """The piece, the place and the weight of each term of the integral."""
        pieces = np.arange(len(areas))
        if self.mesh is None:
            return pieces, centres, areas
        corners, shares = barycentric(self.mesh, Points(centres, pd.Index(pieces)))
        piece, corner = np.nonzero(shares > 0)
        weights = areas[piece] * shares[piece, corner]
        return piece, self.mesh.vertices[corners[piece, corner]], weights

    def holds(self, xy: Floats) -> NDArray[np.bool_]:
        """Whether each point is in the window, or on its border."""
        shapely = require("shapely", "geo")
        shapely.prepare(self.window)
        is_in = shapely.intersects_xy(self.window, xy)
        others = np.flatnonzero(~is_in & np.isfinite(xy).all(axis=1))
        slack = _SLACK * planes.width_of(self.window)
        is_in[others] = shapely.dwithin(self.window, shapely.points(xy[others]), slack)
        return is_in

    def pieces_of_points(self, pieces: Pieces) -> NDArray[np.intp]:
        """The one that holds each point."""
        shapely = require("shapely", "geo")
        return shapely.STRtree(pieces.shapes).nearest(shapely.points(self._nudged(self.points)))

    def covariates_at(self, xy: Floats, skip: Collection[Any] = ()) -> pd.DataFrame:
        """A row for each point, with empty cells where nothing is known."""
        found, known = {}, np.flatnonzero(np.isfinite(xy).all(axis=1))
        for name, layer in self.layers.items():
            if name in skip:
                continue
            rows = np.full(len(xy), -1)
            rows[known] = layer.rows(self._nudged(xy[known]), self.plane)
            if self.fills_gaps:
                gaps = np.flatnonzero((rows < 0) | layer.values.isna()[rows])
                if len(gaps := gaps[self.holds(xy[gaps])]):
                    rows[gaps] = layer.nearest(xy[gaps], self.plane)
            found[name] = layer.values.array.take(rows, allow_fill=True)
        return pd.DataFrame(found, range(len(xy)))

    def labels(self, xy: Floats) -> pd.Index:
        """For pieces, their rounded places, so that a message about a row says where it is."""
        digits = 4 if self.plane.is_globe else 2 - int(np.floor(np.log10(self.tiling.step)))
        shown = transformed(xy, self.plane.crs, self.plane.shown)
        return pd.MultiIndex.from_arrays(shown.round(digits).T)

    def placed(self, table: pd.DataFrame, xy: Floats) -> pd.DataFrame:
        """The table, with these places in the form that the formula reads."""
        table = pd.DataFrame(table).assign(**dict(zip(self.axes, xy.T, strict=True)))
        if not (self.has_geometry or self.plane.is_globe):
            return table
        crs = self.plane.shown
        geopandas, xy = require("geopandas", "geo"), transformed(xy, self.plane.crs, crs)
        points = geopandas.points_from_xy(*xy.T, crs=crs)
        points[~np.isfinite(xy).all(axis=1)] = None
        return geopandas.GeoDataFrame(table.assign(**{GEOMETRY: points}))

    def stored(self) -> list[Any]:
        """In the types that a saved fit holds."""
        layers = {name: list(x) for name, x in self.layers.items()}
        lists = {"plane": list(self.plane), "axes": list(self.axes), "tiling": list(self.tiling)}
        return list((self._asdict() | lists | {"layers": layers}).values())

    @classmethod
    def restored(cls, stored: Sequence[Any]) -> "Pattern":
        """The inverse of `stored`."""
        plane, window, points, axes, own, tiling, *rest = stored
        layers: dict[str, Layer] = {
            name: Polygons(*x) if len(x) == len(Polygons._fields) else Raster(*x)
            for name, x in own.items()
        }
        return cls(Plane(*plane), window, points, axes, layers, Tiling(*tiling), *rest)

    def _nudged(self, xy: Floats) -> Floats:
        return xy + _NUDGE * planes.width_of(self.window)
