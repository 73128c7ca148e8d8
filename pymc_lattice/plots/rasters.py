"""The pixels on which a field of a mesh is drawn."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_lattice._extras import require
from pymc_lattice.lattice.build.meshing import rings
from pymc_lattice.lattice.build.meshing.regions import convex_ring, polygon_rings, valid_polygon
from pymc_lattice.lattice.coordinates import read_outline, read_points
from pymc_lattice.lattice.mesh import Mesh
from pymc_lattice.lattice.triangles import Floats, border_sides, locate
from pymc_lattice.plots import style

_PIXELS = 300_000


class Raster:
    """The pixels of a region, each with its place in the mesh. `plot_surface` explains `region`."""

    def __init__(self, mesh: Mesh, region: Any) -> None:
        if isinstance(region, str) and region != "mesh":
            raise ValueError(f"region must be polygons, points or 'mesh', not {region!r}.")
        region = mesh._region if region is None else region
        self._cover(mesh, None if isinstance(region, str) else region)

    def _cover(self, mesh: Mesh, region: Any) -> None:
        """Without a region, the whole mesh."""
        vertices, triangles, contains = mesh.vertices, mesh.triangles, None
        if region is None:
            self._outline = vertices[border_sides(triangles)]
        else:
            outline, contains = _read_region(region, mesh._crs)
            self._outline = np.stack(rings.sides(outline), axis=1)
        xy = self._lay_pixels(self._outline[:, 0])
        self._wanted = np.ones(xy.shape[:2], bool)
        if contains is not None:
            self._wanted = contains(xy.reshape(-1, 2)).reshape(xy.shape[:2])
        self._corners, self._weights = locate(vertices, triangles, xy[self._wanted])
        if not (is_on_mesh := ~np.isnan(self._weights[:, 0])).any():
            raise ValueError(
                "No visible part of the region lies on the mesh. Check that both have the same "
                "coordinates, or choose a smaller region."
            )
        if contains is None:
            self._wanted = is_on_mesh.reshape(self._wanted.shape)
            self._corners, self._weights = self._corners[is_on_mesh], self._weights[is_on_mesh]

    def _lay_pixels(self, corners: Floats, aspect: float = 1.0) -> Floats:
        """The centres of about square pixels over these corners, as (row, column, 2)."""
        self._box, shown = np.sort(corners, axis=0)[[0, -1]].T, corners * [1, aspect]
        self.shape, size = style.map_shape(shown), np.ptp(shown, axis=0)
        counts = np.clip(size * np.sqrt(_PIXELS / size.prod()), 100, 3000).astype(int)
        self._axes = [
            np.linspace(a, b, 2 * n + 1)[1::2] for (a, b), n in zip(self._box, counts, strict=True)
        ]
        return np.stack(np.meshgrid(*self._axes), axis=-1)

    def image(self, values: Floats) -> Floats:
        """Values at the vertices, linear in each triangle, and NaN outside the region."""
        image = np.full(self._wanted.shape, np.nan)
        known = np.where(np.isfinite(values), values, np.nan)
        image[self._wanted] = (self._weights * known[self._corners]).sum(axis=1)
        return image

    def draw(self, ax: Any, image: Floats, norm: Any, cmap: Any) -> Any:
        """Show an image within the region's outline, hatched where it has no value."""
        place = {"origin": "lower", "extent": self._box.ravel(), "interpolation": "nearest"}
        picture = ax.imshow(image, cmap, norm, **place)
        if (missing := self._wanted & np.isnan(image)).any():
            look = {"colors": [style.MISSING["facecolor"]], "hatches": [style.MISSING["hatch"]]}
            ax.contourf(*self._axes, missing, [0.5, 1.5], **look)
            style.add_to_key(ax, "no value", style.MISSING)
        Lines = require("matplotlib.collections", "plots").LineCollection
        ax.add_collection(Lines(self._outline, color="0.35", linewidth=0.6), autolim=False)
        ax.use_sticky_edges = False
        ax.margins(0.02)
        ax.set_axis_off()
        return picture


def is_area(region: Any) -> bool:
    """Whether it is polygons, and not points."""
    return any("Point" not in str(kind) for kind in np.ravel(getattr(region, "geom_type", [])))


def _read_region(region: Any, crs: str | None) -> tuple[list[Floats], Callable[[Floats], NDArray]]:
    """The rings of some polygons or of the hull of some points, and a test of being inside."""
    if is_area(region):
        shapely, polygon = require("shapely", "geo"), valid_polygon(read_outline(region, crs)[0])
        shapely.prepare(polygon)
        return polygon_rings(polygon), lambda xy: shapely.intersects_xy(polygon, *xy.T)
    hull = convex_ring(read_points(region, crs, "region").xy)
    if len(hull) < 3:
        raise ValueError("The points of region lie on one line. Give a polygon, or leave it out.")
    return [hull], require("matplotlib.path", "plots").Path(hull).contains_points
