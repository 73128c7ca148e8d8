"""Triangle meshes, for data at points."""

from contextlib import suppress
from functools import cached_property, reduce
from numbers import Real
from operator import add
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from pymc_lattice._messages import listing, quote
from pymc_lattice.lattice import globe
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.build.meshing.regions import Hull, valid_polygon
from pymc_lattice.lattice.build.meshing.triangulation import triangulate
from pymc_lattice.lattice.build.sphere.geodesic import geodesic_mesh
from pymc_lattice.lattice.build.sphere.hulls import SphericalHull
from pymc_lattice.lattice.coordinates import Points, read_outline, read_points, unmasked
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.interpolation import interpolated
from pymc_lattice.lattice.reference_systems import DEGREES
from pymc_lattice.lattice.triangles import checked_triangles, locate, opposite_sides, sides

_SAMPLE_DIMS = ("chain", "draw")


class Mesh(Lattice):
    """An immutable mesh of triangles, on which a `Matern` field has its values.

    A field has one value for each vertex, and is linear within each triangle. Most meshes come
    from `from_points` or `sphere`; this constructor takes a plane one that was made elsewhere.

    Parameters
    ----------
    vertices : array of shape (n, 2), DataFrame or GeoDataFrame
        Projected coordinates, not longitude and latitude.
    triangles : array of shape (m, 3)
        The row numbers of each triangle's vertices, from 0.

    Examples
    --------
    >>> mesh = pml.Mesh([[0, 0], [1, 0], [0, 1], [1, 1]], [[0, 1, 2], [1, 2, 3]])
    >>> mesh.project([0.0, 1.0, 2.0, 3.0], [[0.5, 0.25]])
    array([1.])
    """

    _definition = ("_vertices", "_triangles", "_crs", "_gap_edge", "_region")
    _gap_edge: float | None = None
    # What the mesh was built for, unless that is all of it: a polygon, or points that span a hull.
    _region: Any = None

    def __init__(self, vertices: Any, triangles: ArrayLike) -> None:
        xy, _, self._crs = read_points(vertices, name="vertices")
        self._vertices, self._triangles = xy.copy(), checked_triangles(xy, triangles)

    @classmethod
    def from_points(
        cls,
        points: Any,
        *,
        max_edge: float,
        margin: float | None = None,
        boundary: Any = None,
        barrier: Any = None,
        gap_edge: float | None = None,
    ) -> "Mesh":
        """A mesh that is fine over the data, and grows coarser in a margin round them.

        The points are not vertices, so clusters and repeats add nothing to its size.

        Parameters
        ----------
        points : array of shape (n, 2), DataFrame of two columns, or GeoDataFrame
            Projected coordinates. Longitude and latitude are refused where a reference system or
            the columns' names show them. For those, see `sphere`.
        max_edge : float
            The longest side of a triangle over the data, in the units of the coordinates. It
            should be under a fifth of the field's range.
        margin : float, optional
            How far the mesh reaches beyond the data. A field's variance doubles at the border, so
            this should be at least the range. By default it is half the width of the region.
        boundary : polygon, GeoDataFrame of polygons, or array of corners, optional
            The region to cover finely, in place of the points' convex hull. It may be concave, and
            have holes or several parts. The margin fills bays and holes too; with ``margin=0``
            the mesh follows the boundary, so that correlation must go round them. One that is
            too narrow for `max_edge` is refused.
        barrier : polygon, GeoDataFrame of polygons, or array of corners, optional
            Land, for the `Matern` field that has the same `barrier`. The triangles follow its
            shore, and grow inland.
        gap_edge : float, optional
            For clustered points, the longest side in the gaps between them. `max_edge` then holds
            only at the points. For maps of the gaps, this too should be under a fifth of the range.

        Examples
        --------
        >>> sales = pml.datasets.baltimore()
        >>> mesh = pml.Mesh.from_points(sales[["X", "Y"]], max_edge=4, margin=40)
        """
        _check_edges(max_edge, gap_edge)
        if not (margin is None or _is_length(margin)):
            raise GraphError(f"margin must be one length of 0 or more, not {margin!r}.")
        xy, _, crs = read_points(points)
        if boundary is not None:
            boundary, crs = read_outline(boundary, crs)
        if barrier is not None:
            barrier, crs = read_outline(barrier, crs, "barrier")
        mesh = cls(*triangulate(xy, float(max_edge), margin, boundary, barrier, gap_edge))
        mesh._crs, mesh._gap_edge = crs, gap_edge
        if boundary is not None:
            mesh._region = valid_polygon(boundary)
        elif margin is None or margin >= max_edge:
            # A little wider than the points, which may lie on a line.
            (mesh._region,) = Hull(xy).grown(max_edge / 2, max_edge / 10)
        return mesh

    @classmethod
    def sphere(
        cls, points: Any = None, *, max_edge: float, gap_edge: float | None = None
    ) -> "Mesh":
        """A mesh of the whole Earth, which is taken as a sphere of radius 6,371 km.

        Places on it are longitude and latitude. Lengths, such as a field's range, are in km. It has
        no border, and so needs no margin.

        Parameters
        ----------
        points : array of shape (n, 2), DataFrame of two columns, or GeoDataFrame, optional
            Longitude and then latitude, or points in any reference system. The mesh is fine over
            their convex hull, and grows coarser beyond it. Without points, or if no hemisphere
            holds them, that hull is the whole sphere.
        max_edge : float
            The longest side of a triangle over the data, in km. It should be under a fifth of the
            field's range.
        gap_edge : float, optional
            The longest side in the gaps between the points, such as the oceans between stations on
            land. By default it is `max_edge`.

        Examples
        --------
        >>> mesh = pml.Mesh.sphere(max_edge=1000)
        >>> latitude = mesh.vertices[:, 1]
        >>> mesh.project(latitude, [[179.5, -17.0], [-179.5, -17.0]]).round()
        array([-17., -17.])
        """
        _check_edges(max_edge, gap_edge)
        if points is None and gap_edge is not None:
            raise GraphError("gap_edge is for the gaps between points. Give them, or leave it out.")
        places = None if points is None else globe.in_space(read_points(points, DEGREES).xy)
        vertices, triangles = geodesic_mesh(places, float(max_edge), gap_edge)
        mesh = restored(globe.in_degrees(vertices), triangles, DEGREES, gap_edge)
        if places is not None and not (hull := SphericalHull(places)).is_whole:
            mesh._region = globe.in_degrees(hull.grown(max_edge / 2))
        return mesh

    @property
    def is_spherical(self) -> bool:
        """Whether the mesh is from `sphere`."""
        return self._crs == DEGREES

    @property
    def vertices(self) -> NDArray[np.float64]:
        """A copy of the vertices' x and y, or longitude and latitude, of shape (n, 2)."""
        return self._vertices.copy()

    @property
    def triangles(self) -> NDArray[np.intp]:
        """A copy of each triangle's three vertices, anticlockwise."""
        return self._triangles.copy()

    @property
    def ids(self) -> pd.Index:
        """The vertices' row numbers."""
        return pd.RangeIndex(len(self._vertices))

    def project(self, field: Any, points: Any) -> Any:
        """A field's values at points, each a weighted mean of the three vertices round it.

        Parameters
        ----------
        field : tensor, array or DataArray
            With the vertices along its last axis. Other axes, such as time or draws, are kept.
        points : array of shape (n, 2), DataFrame of two columns, or GeoDataFrame
            A GeoDataFrame is converted to the mesh's reference system, if both have one. A point
            outside the mesh raises `GraphError`. On the sphere, the longitude comes first, and may
            run from -180 or from 0.

        Returns
        -------
        tensor, array or DataArray
            With the points in place of the vertices. In a DataArray their dimension is ``point``,
            labelled by the index of `points`.
        """
        given = read_points(points, self._crs)
        corners, weights = barycentric(self, given)
        if isinstance(field, xr.DataArray):
            field = self._with_vertices_last(field)
            values = interpolated(field.to_numpy(), corners, weights)
            dims, labels = (*field.dims[:-1], "point"), given.labels.to_flat_index().to_numpy()
            kept = field.isel({field.dims[-1]: 0}, drop=True).coords
            return xr.DataArray(values, {**kept, "point": labels}, dims, field.name)
        if isinstance(field, pd.Series | pd.DataFrame):
            field = self._with_vertices_last(xr.DataArray(field)).to_numpy()
        if not hasattr(field, "owner"):
            self._require_vertices(np.shape(field))
            return interpolated(unmasked(field), corners, weights)
        self._require_vertices(_shape_of(field))
        terms = (w * field[..., k] for k, w in zip(corners.T, weights.T, strict=True))
        return reduce(add, terms)

    def _require_vertices(self, shape: tuple[int | None, ...]) -> None:
        if not shape or shape[-1] not in (None, self.n_nodes):
            raise GraphError(
                f"The field has shape {shape}, but the mesh has {self.n_nodes} vertices. Give a "
                "field on this mesh, with the vertices along its last axis."
            )

    def _with_vertices_last(self, field: xr.DataArray) -> xr.DataArray:
        dims = [d for d, n in field.sizes.items() if n == self.n_nodes and d not in _SAMPLE_DIMS]
        field = field.transpose(..., *dims[-1:])
        self._require_vertices(field.shape)
        labels = field.get_index(field.dims[-1])
        # Labels other than our own ids say nothing about the order.
        are_ids = labels.dtype.kind in "iu" and np.array_equal(np.sort(labels), self.ids)
        is_shuffled = are_ids and not labels.is_monotonic_increasing
        return field.sortby(field.dims[-1]) if is_shuffled else field

    @cached_property
    def _weights(self) -> sparse.csr_array:
        a, b = sides(self._triangles).T
        one_way = sparse.csr_array((np.ones(len(a)), (a, b)), shape=(self.n_nodes,) * 2)
        return sparse.csr_array(one_way.maximum(one_way.T))

    def __repr__(self) -> str:
        where = ", on the sphere" * self.is_spherical
        return f"Mesh({self.n_nodes} vertices, {len(self._triangles)} triangles{where})"


def cartesian(mesh: Mesh) -> NDArray[np.float64]:
    """The vertices in coordinates that give lengths. On the sphere those are three, in km."""
    return globe.in_space(mesh._vertices) if mesh.is_spherical else mesh.vertices


def located(mesh: Mesh, xy: NDArray[np.float64]) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """The three vertices round each point, and their weights, which are NaN outside the mesh."""
    return locate(cartesian(mesh), mesh._triangles, globe.in_space(xy) if mesh.is_spherical else xy)


def facing_sides(mesh: Mesh) -> NDArray[np.float64]:
    """The side that faces each corner, in its triangle's plane, as (triangle, corner, 2).

    On the sphere it is in km, east and north.
    """
    facing = opposite_sides(cartesian(mesh), mesh._triangles)
    if not mesh.is_spherical:
        return facing
    return facing @ globe.east_and_north(np.cross(facing[:, 0], facing[:, 1])).mT


def stored_parts(mesh: Mesh) -> list[Any]:
    """What `restored` takes."""
    return [mesh.vertices, mesh.triangles, mesh._crs, mesh._gap_edge, mesh._region]


def restored(
    vertices: ArrayLike,
    triangles: ArrayLike,
    crs: str | None,
    gap_edge: float | None = None,
    region: Any = None,
) -> Mesh:
    """A mesh from its parts, as a saved fit has them."""
    mesh = Mesh.__new__(Mesh)
    mesh._vertices, mesh._crs = read_points(vertices, name="vertices").xy.copy(), crs
    mesh._triangles = checked_triangles(cartesian(mesh), triangles)
    mesh._gap_edge, mesh._region = gap_edge, region
    return mesh


def barycentric(mesh: Mesh, points: Points) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """The three vertices round each point, and their weights."""
    corners, weights = located(mesh, points.xy)
    if (outside := np.flatnonzero(np.isnan(weights[:, 0]))).size:
        (x, y), (west, south), (east, north) = (
            points.xy[outside[0]],
            mesh._vertices.min(axis=0),
            mesh._vertices.max(axis=0),
        )
        raise GraphError(
            f"The points {listing(points.labels[outside])} are outside the mesh: "
            f"{quote(points.labels[outside[0]])} is at ({x:.8g}, {y:.8g}), and the mesh lies "
            f"within x from {west:.8g} to {east:.8g} and y from {south:.8g} to {north:.8g}. Check "
            "their units and the order of x and y, or build the mesh from these points too."
        )
    return corners, weights


def _shape_of(tensor: Any) -> tuple[int | None, ...]:
    """As far as it is known. A length that comes from a model's dims must be computed."""
    if tensor.ndim and tensor.type.shape[-1] is None:
        with suppress(Exception):  # PyTensor's, for a free input; this layer cannot import it
            return tuple(tensor.shape.eval(mode="FAST_COMPILE").tolist())
    return tensor.type.shape


def _check_edges(max_edge: Any, gap_edge: Any) -> None:
    if not (_is_length(max_edge) and max_edge > 0):
        raise GraphError(f"max_edge must be one positive length, not {max_edge!r}.")
    if not (gap_edge is None or (_is_length(gap_edge) and gap_edge >= max_edge)):
        raise GraphError(f"gap_edge must be one length of max_edge or more, not {gap_edge!r}.")


def _is_length(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) < np.inf
