"""A Matérn surface over two columns of coordinates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
from numpy.typing import NDArray

from pymc_lattice._messages import listing
from pymc_lattice.distributions.gaussian.matern import Matern
from pymc_lattice.lattice.build.meshing.rings import diameter
from pymc_lattice.lattice.coordinates import Points, check_columns
from pymc_lattice.lattice.mesh import Mesh, barycentric
from pymc_lattice.lattice.strays import are_strays
from pymc_lattice.lattice.triangles import locate
from pymc_lattice.models.effects.base import Places, Planar
from pymc_lattice.models.formula.covariates import Quantity
from pymc_lattice.models.formula.parts import Call
from pymc_lattice.models.priors import Default
from pymc_lattice.models.tables.columns import Columns, Mask

# As shares of the width of the data: the default side of a triangle, and a range that the default
# prior thinks too short, with probability _UNLIKELY.
_EDGE, _SHORT_RANGE, _UNLIKELY = 1 / 50, 1 / 20, 0.05


class Surface(Planar):
    """One value for each vertex of a mesh, which by default is built from the table."""

    options = ("max_edge", "margin")

    def __init__(
        self, axes: Sequence[Quantity], columns: Columns, mesh: Mesh | None, **options: Any
    ) -> None:
        super().__init__(axes)
        if axes[0].text == axes[1].text:
            raise ValueError(f"matern({self.column}) uses one column twice. For a curve, use rw2.")
        if mesh is not None and options:
            raise ValueError(
                f"matern({self.column}) has a mesh in W, so {' and '.join(options)} would have no "
                "effect. Give one or the other."
            )
        xy = self._coordinates(columns, np.zeros(len(columns.labels), bool))
        is_known = ~np.isnan(xy).any(axis=1)
        xy, labels = xy[is_known], columns.labels[is_known]
        check_columns([axis.text for axis in axes], xy, columns.table)
        if not (width := len(xy) and diameter(xy)):
            raise ValueError(f"matern({self.column}) needs rows at two or more places.")
        if (is_stray := are_strays(xy)).any():
            width = diameter(xy[~is_stray])
            if mesh is None and "max_edge" not in options:
                x, y = xy[is_stray][0]
                raise ValueError(
                    f"In matern({self.column}), the rows {listing(labels[is_stray])} lie far from "
                    f"the rest, as a failed geocode does: the first is at ({x:.8g}, {y:.8g}). The "
                    f"others span only {width:.3g}, and the default mesh would be too coarse for "
                    "them. Correct or drop these rows. If they are right, give the side of a "
                    f"triangle, as in matern({self.column}, max_edge={width / 10:.2g})."
                )
        if mesh is None:
            points = _as_geometries(xy, columns.table, is_known)
            mesh = Mesh.from_points(points, **{"max_edge": _EDGE * width} | options)
        self.mesh = mesh
        self.labels = self.mesh.ids
        rate = -_SHORT_RANGE * width * np.log(_UNLIKELY)
        self.defaults = {"range": Default(pm.InverseGamma, (1, rate))}  # type: ignore[misc]

    @property
    def layout(self) -> Mesh:
        return self.mesh

    def settings(self) -> dict[str, float]:
        # The vertices are only numbered, so this follows their order as well as their places.
        places = self.mesh.vertices - self.mesh.vertices.min(axis=0)
        return {"mesh": float(np.arange(len(places)) @ places @ [1, np.pi])}

    def scale_prior(self, spread: float) -> Default:
        return Default(pm.Exponential, (1 / spread,))

    def places(self, columns: Columns, required: Mask) -> Places:
        xy = self._coordinates(columns, required)
        known = ~np.isnan(xy).any(axis=1)
        at, weight = np.zeros((len(xy), 3), np.intp), np.full((len(xy), 3), np.nan)
        at[known], weight[known] = barycentric(self.mesh, Points(xy[known], columns.labels[known]))
        return Places(at, weight)

    def new_places(self, columns: Columns) -> Places:
        xy = self._coordinates(columns, np.ones(len(columns.labels), bool))
        places = Places(*locate(self.mesh.vertices, self.mesh.triangles, xy))
        # With no row on the mesh, the units are probably wrong, and the error says so.
        return super().new_places(columns) if np.isnan(places.weight).all() else places

    def unit_field(self, **parameters: Any) -> tuple[Any, dict[str, Any]]:
        return Matern, {"mesh_or_grid": self.mesh, **parameters}

    def _coordinates(self, columns: Columns, required: Mask) -> NDArray[np.float64]:
        return np.column_stack([axis.values(columns, required) for axis in self.quantities])


def surfaces_of(terms: Sequence[Any]) -> list[Surface]:
    """Those among the effects of these terms."""
    return [effect for term in terms for effect in term.effects if isinstance(effect, Surface)]


def _as_geometries(xy: NDArray[np.float64], table: Any, is_known: Mask) -> Any:
    """The table's own points if they are these, so that the mesh has their reference system."""
    for _, column in table.items():
        if getattr(column.array, "crs", None) is not None:
            shapes = column[is_known]
            if np.array_equal(shapes.bounds, np.c_[xy, xy]):
                return shapes
    return xy


def take_meshes(W: Any, calls: Sequence[Call]) -> tuple[dict[str, Mesh], Any]:
    """The mesh that W gives each matern call, by the call's text, and what is left of W.

    In a dict, a mesh stands under either column of its coordinates, or under the pair.
    """
    calls = [call for call in calls if call.kind == "matern"]
    if isinstance(W, Mesh) and calls:
        return {call.text: W for call in calls}, None
    meshes, rest = dict[str, Mesh](), W
    if isinstance(W, Mapping) and calls:
        taken = set()
        for call in calls:
            pair = tuple(argument.expr for argument in call.arguments)
            keys = [key for key in (pair, *pair) if key in W]
            if not all(isinstance(W[key], Mesh) and W[key] is W[keys[0]] for key in keys):
                raise ValueError(f"For {call.text}, W must hold one pml.Mesh under {keys[0]!r}.")
            meshes |= {call.text: W[keys[0]]} if keys else {}
            taken.update(keys)
        rest = {key: graph for key, graph in W.items() if key not in taken} or None
    if any(isinstance(x, Mesh) for x in (rest.values() if isinstance(rest, Mapping) else [rest])):
        raise ValueError(
            "No term uses the mesh in W. Add one such as matern(x, y). In a dict, give the mesh "
            "under its columns, as in W={('x', 'y'): mesh}."
        )
    return meshes, rest
