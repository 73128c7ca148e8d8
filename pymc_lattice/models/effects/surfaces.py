"""A Matérn surface over two columns of coordinates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_lattice.distributions.gaussian.matern import Matern
from pymc_lattice.lattice.coordinates import Points
from pymc_lattice.lattice.mesh import Mesh, barycentric, located
from pymc_lattice.models.effects.base import Places, Planar
from pymc_lattice.models.effects.surface_meshes import MESH_OPTIONS, coordinates, mesh_and_width
from pymc_lattice.models.formula.covariates import Quantity
from pymc_lattice.models.formula.parts import Call
from pymc_lattice.models.priors import Default
from pymc_lattice.models.tables.columns import Columns, Mask

# As a share of the width of the data, a range that the default prior thinks too short, and the
# probability that it gives to a shorter one.
_SHORT_RANGE, _UNLIKELY = 1 / 20, 0.05


class Surface(Planar):
    """One value for each vertex of a mesh, which by default is built from the table."""

    options = MESH_OPTIONS

    def __init__(
        self, axes: Sequence[Quantity], columns: Columns, mesh: Mesh | None, **options: Any
    ) -> None:
        super().__init__(axes)
        if mesh is not None and options:
            raise ValueError(
                f"matern({self.column}) has a mesh in W, so {' and '.join(options)} would have no "
                "effect. Give one or the other."
            )
        self.mesh, width = mesh_and_width(self, columns, mesh, options)
        self.labels = self.mesh.ids
        rate = -_SHORT_RANGE * width * np.log(_UNLIKELY)
        self.defaults = {"range": Default(pm.InverseGamma, (1, rate))}  # type: ignore[misc]

    @classmethod
    def of(
        cls, axes: Sequence[Quantity], columns: Columns, given: Any, layout: Any, **options: Any
    ) -> "Surface":
        """From what `take_meshes` found for it, or from the `layout` of a saved fit."""
        return cls(axes, columns, layout or given, **{} if layout else options)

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
        xy = coordinates(self, columns, required)
        known = ~np.isnan(xy).any(axis=1)
        at, weight = np.zeros((len(xy), 3), np.intp), np.full((len(xy), 3), np.nan)
        at[known], weight[known] = barycentric(self.mesh, Points(xy[known], columns.labels[known]))
        return Places(at, weight)

    def new_places(self, columns: Columns) -> Places:
        xy = coordinates(self, columns, np.ones(len(columns.labels), bool))
        places = Places(*located(self.mesh, xy))
        # With no row on the mesh, the units are probably wrong, and the error says so.
        return super().new_places(columns) if np.isnan(places.weight).all() else places

    def unit_field(self, **parameters: Any) -> tuple[Any, dict[str, Any]]:
        return Matern, {"mesh_or_grid": self.mesh, **parameters}


def surfaces_of(terms: Sequence[Any]) -> list[Surface]:
    """Those among the effects of these terms."""
    return [effect for term in terms for effect in term.effects if isinstance(effect, Surface)]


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
