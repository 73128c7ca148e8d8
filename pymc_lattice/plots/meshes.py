"""The triangles of a mesh."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_lattice._extras import require
from pymc_lattice._messages import listing
from pymc_lattice.lattice.coordinates import as_user_gave, read_points
from pymc_lattice.lattice.mesh import Mesh, located
from pymc_lattice.lattice.reference_systems import local_name
from pymc_lattice.lattice.triangles import border_sides, sides
from pymc_lattice.plots import globes, style
from pymc_lattice.plots.rasters import is_area

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_mesh(
    mesh: Any, points: Any = None, *, var_name: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw a mesh's triangles and any points, with those outside the mesh marked.

    Parameters
    ----------
    mesh : Mesh or pymc.Model
        A mesh, or a model with a `Matern` field or a ``matern`` term.
    points : array of shape (n, 2), DataFrame of two columns, or GeoDataFrame, optional
        On the sphere, or where ``matern(geometry)`` made the projection, bare numbers are longitude
        and latitude.
    var_name : str, optional
        The field, if the model has several meshes.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> sites = pml.datasets.baltimore()[["X", "Y"]]
    >>> ax = pml.plots.plot_mesh(pml.Mesh.from_points(sites, max_edge=6), sites)
    """
    if isinstance(mesh, Mesh) and var_name is not None:
        raise ValueError("var_name chooses among a model's meshes. With a Mesh, leave it out.")
    if var_name is not None and var_name not in (terms := term_meshes(mesh)):
        raise ValueError(f"{var_name!r} is not one of the Matern fields, [{listing(terms)}].")
    mesh = mesh_of(mesh, var_name)
    xy = None if points is None else read_points(as_user_gave(points, mesh._crs), mesh._crs).xy
    vertices, triangles = mesh.vertices, mesh.triangles
    edges = np.unique(np.sort(sides(triangles)), axis=0)
    lines = vertices[edges]
    if mesh.is_spherical:
        west = globes.western_edge((vertices if mesh._region is None else mesh._region)[:, 0])
        lines = globes.great_circles(mesh, edges, west)
        xy = None if xy is None else globes.counted_from(west, xy)
    ax = style.axes_or_new(ax, (6.5, 0.9 + 5.8 * style.map_shape(lines[:, 0])))
    Lines = require("matplotlib.collections", "plots").LineCollection
    width = float(np.clip(18 / np.sqrt(len(vertices)), 0.1, 0.6))
    label = f"{len(vertices):,} vertices"
    ax.add_collection(Lines(lines, color="0.5", linewidth=width, label=label))
    ax.add_collection(Lines(vertices[border_sides(triangles)], color="0.2", linewidth=0.9))
    if xy is not None:
        is_outside = np.isnan(located(mesh, xy)[1][:, 0])
        kinds: list[Any] = [
            ("points", ~is_outside, "o", style.BLUE, np.clip(3000 / len(xy), 0.5, 12)),
            ("outside the mesh", is_outside, "X", style.VERMILION, 50),
        ]
        for name, chosen, marker, colour, size in kinds:
            if chosen.any():
                (x, y), label = xy[chosen].T, f"{name} ({chosen.sum():,})"
                ax.scatter(x, y, size, colour, marker=marker, lw=0, zorder=3, label=label)
    # The ticks stay, since max_edge and margin are chosen in these units.
    ax.set_aspect(1)
    ax.margins(0.02)
    ax.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    ax.locator_params(nbins=5)
    if mesh.is_spherical:
        globes.label_degrees(ax)
    elif units := local_name(mesh._crs):
        ax.set_ylabel(units)
    place: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 2.2}
    ax.legend(**place, ncols=3, fontsize="small", frameon=False)
    return ax


def mesh_of(source: Any, var_name: Any) -> Mesh:
    """A mesh itself, or that of a model's field, which needs no name if there is one mesh."""
    if isinstance(source, Mesh):
        return source
    if not hasattr(source, "named_vars"):
        raise TypeError(
            "mesh must be a pml.Mesh, or a model with a Matern field, not a "
            f"{type(source).__name__}. For a Grid use plot_field, and for areas choropleth."
        )
    meshes = term_meshes(source)
    if var_name in meshes:
        return meshes[var_name]
    if not meshes:
        raise ValueError("The model has no Matern field on a mesh. Pass the field's pml.Mesh.")
    first, *others = meshes.values()
    if not all(np.array_equal(mesh.vertices, first.vertices) for mesh in others):
        raise ValueError(f"The fields {listing(meshes)} have different meshes. Choose by var_name.")
    return first


def term_meshes(model: Any) -> dict[str, Mesh]:
    """The mesh of each of a model's Matérn fields."""
    return {x.rv.name: x.lattice for x in _factors(model) if isinstance(x.lattice, Mesh)}


def or_water(region: Any, model: Any, mesh: Mesh) -> Any:
    """The region or, by default, the water round the data, if the fields have a barrier."""
    lands = [x.land for x in _factors(model) if x.lattice is mesh]
    if region is not None or not lands or any(x is None for x in lands):
        return region
    ground = mesh.vertices if mesh._region is None else mesh._region
    if not is_area(ground):
        ground = require("shapely", "geo").MultiPoint(ground).convex_hull
    return require("geopandas", "geo").GeoSeries([ground - lands[0].outline], crs=mesh._crs)


def _factors(model: Any) -> list[Any]:
    if not hasattr(model, "basic_RVs"):
        return []
    # This imports PyMC, which maps need not.
    from pymc_lattice.distributions.gaussian.matern_factors import matern_factors

    return [x for rv in model.basic_RVs for x in matern_factors(rv)]
