"""Neighbours by distance."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from pymc_lattice._extras import require
from pymc_lattice._memory import memory_limit, require_memory
from pymc_lattice._messages import listing
from pymc_lattice.lattice import globe
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.build.sources import as_numbers
from pymc_lattice.lattice.coordinates import is_latitude, seem_degrees
from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.ids import as_ids, column_or_index, match_ids
from pymc_lattice.lattice.weights import BYTES_PER_LINK, undirected_matrix

# Distances that agree to this relative precision are equal, as on a grid with spacing 0.1.
_ROUNDING = 1e-9


def nearest_matrix(
    locations: Any, ids: Any, k: int, degrees: bool | None
) -> tuple[sparse.csr_array, pd.Index | None]:
    """The directed 0/1 matrix from each site to its `k` nearest, and the ids."""
    points, ids = _coordinates(locations, ids, degrees)
    n = len(points)
    if not isinstance(k, int | np.integer) or not 1 <= k < n:
        raise GraphError(f"With {n} sites, k must be a whole number from 1 to {n - 1}, not {k}.")
    require_memory(
        BYTES_PER_LINK * n * int(k), f"Linking each of {n:,} sites to its {k:,} nearest", "Lower k."
    )
    tree = KDTree(points)
    distances, nearest = tree.query(points, k + 2)
    reach = distances[:, k] * (1 + _ROUNDING)
    chosen = nearest[:, 1 : k + 1]
    # The tree breaks ties arbitrarily, and may put a coincident site before the site itself.
    for i in np.flatnonzero((distances[:, k + 1] <= reach) | (distances[:, 1] == 0)):
        near = np.setdiff1d(tree.query_ball_point(points[i], reach[i]), i)
        tied = np.linalg.norm(points[near] - points[i], axis=1) >= reach[i] * (1 - 2 * _ROUNDING)
        chosen[i] = near[np.argsort(tied, kind="stable")[:k]]
    rows = np.repeat(np.arange(n), k)
    return sparse.csr_array((np.ones(n * k), (rows, chosen.ravel())), shape=(n, n)), ids


def band_matrix(
    locations: Any, ids: Any, threshold: float, degrees: bool | None
) -> tuple[sparse.csr_array, pd.Index | None]:
    """The 0/1 matrix of sites within `threshold` of each other, and the ids."""
    if degrees is None and _in_degrees(locations, degrees):
        raise GraphError(
            "The coordinates are degrees, which are not distances. Pass degrees=True, and give the "
            "threshold in kilometres."
        )
    if not 0 < threshold < np.inf:
        raise GraphError(f"threshold must be a positive distance, not {threshold}.")
    points, ids = _coordinates(locations, ids, degrees)
    tree, n, reach = KDTree(points), len(points), threshold * (1 + _ROUNDING)
    if degrees:
        reach = 2 * np.sin(min(reach / globe.RADIUS, np.pi) / 2)
    if BYTES_PER_LINK * n**2 > memory_limit():
        n_links = int(tree.count_neighbors(tree, reach)) - n
        require_memory(
            BYTES_PER_LINK * n_links,
            f"A band of {threshold:g}, which joins {n_links // 2:,} pairs of the {n:,} sites,",
            "Lower the threshold and check its units, or use Graph.from_knn.",
        )
    a, b = tree.query_pairs(reach, output_type="ndarray").T
    if len(a) == 0:
        enough = tree.query(points, 2)[0][:, 1].max()
        if degrees:
            enough = 2 * globe.RADIUS * np.arcsin(min(enough / 2, 1))
        raise GraphError(
            f"No two sites are within {threshold:g}. Every site has a neighbour within "
            f"{enough:.4g}; check the units."
        )
    return undirected_matrix(a, b, n), ids


def island_links(
    graph: Lattice, locations: Any, ids: Any, degrees: bool | None
) -> sparse.csr_array:
    """The 0/1 matrix of new edges that make `graph` connected."""
    shapes = _shapes_of_sites(graph, locations, ids, degrees)
    links = sparse.csr_array((graph.n_nodes,) * 2)
    labels = graph.component_labels
    while labels.max() > 0:
        links = links.maximum(undirected_matrix(*_bridges(shapes, labels), graph.n_nodes))
        labels = csgraph.connected_components(graph.adjacency + links, directed=False)[1]
    return links


def _bridges(
    shapes: NDArray[np.object_], labels: NDArray[np.intp]
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The shortest link out of each component but the largest."""
    shapely = require("shapely", "geo")
    on_mainland = labels == np.bincount(labels).argmax()
    mainland, offshore = np.flatnonzero(on_mainland), np.flatnonzero(~on_mainland)
    mainland_tree = shapely.STRtree(shapes[mainland])
    pairs = []
    for island in np.unique(labels[offshore]):
        inside, others = offshore[labels[offshore] == island], offshore[labels[offshore] != island]
        options = []
        for sites, tree in ((mainland, mainland_tree), (others, shapely.STRtree(shapes[others]))):
            if len(sites):
                (near, far), distance = tree.query_nearest(shapes[inside], return_distance=True)
                options += list(zip(distance, inside[near], sites[far], strict=True))
        pairs.append(min(options)[1:])
    a, b = np.transpose(pairs)
    return a, b


def _shapes_of_sites(
    graph: Lattice, locations: Any, ids: Any, degrees: bool | None
) -> NDArray[np.object_]:
    shapely = require("shapely", "geo")
    points, labels = _coordinates(locations, ids, degrees)
    if _in_degrees(locations, degrees):
        shapes = _projected(locations, points)
    elif hasattr(locations, "geom_type"):
        shapes = np.asarray(locations.geometry)
    elif points.shape[1] == 2:
        shapes = shapely.points(points)
    else:
        raise GraphError(f"Give two coordinates per site, not {points.shape[1]}.")
    if labels is None or (ids is None and not graph.has_ids):
        if len(shapes) != graph.n_nodes:
            raise GraphError(f"Give one location per site: {graph.n_nodes}, not {len(shapes)}.")
        return shapes
    if ids is None and graph.ids.name in getattr(locations, "columns", ()):
        labels = as_ids(locations[graph.ids.name])
    return shapes[match_ids(labels, graph.ids, owner="The ids of the locations")]


def _projected(locations: Any, on_sphere: NDArray[np.float64]) -> NDArray[np.object_]:
    """Shapes in a plane that touches the sphere at their centre."""
    x, y, z = np.vstack([on_sphere, on_sphere.mean(axis=0)]).T
    longitude, latitude = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    if hasattr(locations, "geom_type"):
        shapes = locations.geometry
    else:
        shapes = require("geopandas", "geo").GeoSeries.from_xy(longitude[:-1], latitude[:-1])
    shapes = shapes if shapes.crs else shapes.set_crs(4326)
    return np.asarray(shapes.to_crs(f"+proj=aeqd +lon_0={longitude[-1]} +lat_0={latitude[-1]}"))


def _coordinates(
    locations: Any, ids: Any, degrees: bool | None
) -> tuple[NDArray[np.float64], pd.Index | None]:
    """One point per site, on the unit sphere if they are in degrees, and the ids."""
    is_spherical, names = _in_degrees(locations, degrees), []
    if isinstance(locations, pd.DataFrame | pd.Series):
        labels = as_ids(column_or_index(locations, ids))
    else:
        labels = None if ids is None else as_ids(ids)
    if hasattr(locations, "geom_type"):
        shapely = require("shapely", "geo")
        shapes = np.asarray(locations.geometry)
        centres = shapely.centroid(_in_one_piece(shapes) if is_spherical else shapes)
        points = shapely.bounds(centres)[:, :2]
    else:
        if isinstance(locations, pd.DataFrame):
            locations = _coordinate_columns(locations, None if labels is None else labels.name)
            names = list(locations.columns)
        points = as_numbers(locations, "locations")
        points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or len(points) < 2 or not 1 <= points.shape[1] <= 3:
        raise GraphError(
            "locations must have one row per site, and only its one to three coordinates as "
            f"columns, but the shape is {points.shape}."
        )
    if labels is not None and len(labels) != len(points):
        raise GraphError(f"There are {len(points)} locations but {len(labels)} ids.")
    if (unknown := np.flatnonzero(~np.isfinite(points).all(axis=1))).size:
        raise GraphError(
            f"The sites {listing(unknown if labels is None else labels[unknown])} have no "
            "location: it is empty, NaN or infinite. Give them one, or drop them."
        )
    if is_spherical:
        return _on_sphere(points, names), labels
    is_unstated = degrees is None and getattr(locations, "crs", None) is None
    table = locations if isinstance(locations, pd.DataFrame) else None
    if is_unstated and seem_degrees(names, points, table):
        raise GraphError(
            "The columns' names suggest longitude and latitude, which are not distances. Pass "
            "degrees=True to measure along the sphere, in kilometres, or degrees=False if the "
            "coordinates are planar."
        )
    return points, labels


def _on_sphere(points: NDArray[np.float64], names: list[Any]) -> NDArray[np.float64]:
    is_swapped = [is_latitude(name) for name in names] == [True, False]
    is_swapped |= [str(name).lower() for name in names] == ["y", "x"]
    if points.shape[1] != 2 or is_swapped or (abs(points) > [360.001, 90.001]).any():
        raise GraphError(
            "Degrees must be two coordinates: first the longitude, then the latitude, which lies "
            "from -90 to 90. Check their order, and any reference system."
        )
    longitude, latitude = np.radians(points.T)
    ring = np.cos(latitude)
    return np.c_[ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]


def _in_one_piece(shapes: NDArray[np.object_]) -> NDArray[np.object_]:
    """The shapes, with the longitudes of any that crosses the map's border made continuous."""
    shapely = require("shapely", "geo")
    west, _, east, _ = shapely.bounds(shapes).T
    shapes = shapes.copy()
    for k in np.flatnonzero(east - west > 180):
        points = shapely.get_coordinates(shapes[k])
        points[:, 0] += 360 * np.round((points[0, 0] - points[:, 0]) / 360)
        # One that is still wide goes round a pole.
        if 0 < np.ptp(points[:, 0]) < 180:
            shapes[k] = shapely.set_coordinates(shapely.force_2d(shapes[k]), points)
    return shapes


def _coordinate_columns(table: pd.DataFrame, id_column: Any) -> pd.DataFrame:
    table = table.drop(columns=[id_column], errors="ignore")
    names = {name.strip().lower() for name in table.columns if isinstance(name, str)}
    if len(names) > 2 and names != {"x", "y", "z"}:
        raise GraphError(
            f"It is not clear which of the columns {listing(table.columns, 10)} are coordinates. "
            "Keep only those, and any that ids= names. Call three coordinates x, y and z."
        )
    return table


def _in_degrees(locations: Any, degrees: bool | None) -> bool:
    """What the reference system says, or else the user."""
    if not (degrees is None or isinstance(degrees, bool | np.bool_)):
        raise GraphError(f"degrees must be True or False, not {degrees!r}.")
    if (crs := getattr(locations, "crs", None)) is None or not hasattr(locations, "geom_type"):
        return bool(degrees)
    if degrees is not None and degrees != crs.is_geographic:
        raise GraphError(
            f"degrees={degrees} contradicts the reference system, {crs.name}. Leave it out, or "
            "correct the reference system."
        )
    return bool(crs.is_geographic)
