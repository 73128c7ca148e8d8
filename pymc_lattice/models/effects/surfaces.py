"""A Matérn surface over two columns of coordinates."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_lattice._messages import listing
from pymc_lattice.distributions.gaussian.anisotropy import (
    COMPONENTS,
    PRIOR_SD,
    Stretch,
    add_ratio_and_angle,
    stretch_of,
)
from pymc_lattice.distributions.gaussian.matern import Matern
from pymc_lattice.lattice.coordinates import Points
from pymc_lattice.lattice.mesh import Mesh, barycentric, located
from pymc_lattice.lattice.reference_systems import local_name
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.models.effects.base import Places, Planar
from pymc_lattice.models.effects.surface_meshes import (
    MESH_OPTIONS,
    coordinates,
    given_shapes,
    mesh_and_width,
)
from pymc_lattice.models.formula.covariates import Quantity
from pymc_lattice.models.formula.parts import Call
from pymc_lattice.models.priors import Default, VectorDefault
from pymc_lattice.models.tables.columns import Columns, Mask
from pymc_lattice.ops.constants import current_value
from pymc_lattice.structures.land import OnLand, are_ashore, are_unresolved, into_own_water, land_on

# As a share of the width of the data, a range that the default prior thinks too short, and the
# probability that it gives to a shorter one.
_SHORT_RANGE, _UNLIKELY = 1 / 20, 0.05
_ASHORE = (
    "lie on the barrier, where the field is cut off from the water: {}. Move them into the water "
    "or drop them. If the outline is too rough, cut them out of it, as in "
    "land.difference(points.buffer(radius).union_all()). The barrier is the land, not the water."
)
_UNRESOLVED = (
    "lie in water that the mesh does not tell from the land beside it: {}. Use a smaller "
    "max_edge, and give a mesh of your own the same barrier, as in "
    "pml.Mesh.from_points(points, max_edge=..., barrier=land)."
)


class Given(NamedTuple):
    """What W holds for one matern call."""

    mesh: Mesh | None = None
    barrier: Any = None


class Surface(Planar):
    """One value for each vertex of a mesh, which by default is built from the table."""

    options = (*MESH_OPTIONS, "barrier", "barrier_fraction", "anisotropy")

    def __init__(
        self,
        axes: Sequence[Quantity],
        columns: Columns,
        mesh: Mesh | None,
        *,
        barrier: Any = None,
        barrier_fraction: float | None = None,
        anisotropy: Any = False,
        **options: Any,
    ) -> None:
        super().__init__(axes)
        if mesh is not None and options:
            raise ValueError(
                f"matern({self.column}) has a mesh in W, so {' and '.join(options)} would have no "
                "effect. Give one or the other."
            )
        if barrier is None and barrier_fraction is not None:
            raise ValueError(f"In matern({self.column}), barrier_fraction needs a barrier= too.")
        options |= {} if barrier is None else {"barrier": barrier}
        self.mesh, width = mesh_and_width(self, columns, mesh, options)
        self.labels = self.mesh.ids
        self.land = None if barrier is None else land_on(self.mesh, barrier, barrier_fraction)
        rate = -_SHORT_RANGE * width * np.log(_UNLIKELY)
        defaults: dict[str, Any] = {"range": Default(pm.InverseGamma, (1, rate))}
        defaults |= {"anisotropy": _anisotropy_prior()} if anisotropy is True else {}
        self.defaults = defaults  # type: ignore[misc]
        self._stretch = None if isinstance(anisotropy, bool | None) else stretch_of(anisotropy)

    @classmethod
    def of(
        cls, axes: Sequence[Quantity], columns: Columns, given: Any, layout: Any, **options: Any
    ) -> "Surface":
        """From what `take_meshes` found for it, or from the `layout` of a saved fit."""
        if layout is not None:
            given = Given(layout) if isinstance(layout, Mesh) else Given(*layout)
            options = {key: x for key, x in options.items() if key not in MESH_OPTIONS}
        mesh, barrier = given or Given()
        if (key := options.pop("barrier", None)) is not None and barrier is None:
            raise ValueError(
                f"matern has barrier={key!r}, but W has no polygons under that name. Pass "
                f"W={{{key!r}: polygons}}, with any mesh or graph in the same dict."
            )
        barrier = given_shapes(axes, barrier) if layout is None else barrier
        return cls(axes, columns, mesh, barrier=barrier, **options)

    @property
    def layout(self) -> Any:
        return self.mesh if self.land is None else [self.mesh, self.land.outline]

    def settings(self) -> dict[str, float]:
        # The vertices are only numbered, so this follows their order as well as their places.
        places = self.mesh.vertices - self.mesh.vertices.min(axis=0)
        on_land = np.zeros(1) if self.land is None else -np.log(self.land.squares)
        u, v = map(current_value, self._stretch) if self._stretch else (0, 0)
        return {
            "mesh": float(np.arange(len(places)) @ places @ [1, np.pi]),
            "barrier": float(np.arange(1, len(on_land) + 1) @ on_land),
            "anisotropy": float(np.exp(u + np.pi * v)),
        }

    def scale_prior(self, spread: float) -> Default:
        return Default(pm.Exponential, (1 / spread,))

    def places(self, columns: Columns, required: Mask) -> Places:
        xy = coordinates(self, columns, required)
        known = ~np.isnan(xy).any(axis=1)
        at, weight = np.zeros((len(xy), 3), np.intp), np.full((len(xy), 3), np.nan)
        at[known], weight[known] = barycentric(self.mesh, Points(xy[known], columns.labels[known]))
        return self._on_water(Places(at, weight), xy, columns, required)

    def new_places(self, columns: Columns) -> Places:
        xy = coordinates(self, columns, np.ones(len(columns.labels), bool))
        places = Places(*located(self.mesh, xy))
        # With no row on the mesh, the units are probably wrong, and the error says so.
        if np.isnan(places.weight).all():
            return super().new_places(columns)
        return self._on_water(places, xy, columns, np.zeros(len(xy), bool))

    def unit_field(self, **parameters: Any) -> tuple[Any, dict[str, Any]]:
        vector = parameters.pop("anisotropy", None)
        stretch = self._stretch if vector is None else Stretch(vector[..., 0], vector[..., 1])
        own = {"mesh_or_grid": self.mesh, "barrier": self.land, "anisotropy": stretch}
        return Matern, own | parameters

    def _on_water(self, places: Places, xy: Vector, columns: Columns, required: Mask) -> Places:
        """A row where the field is that of the land is unplaced, or refused if it is required."""
        if self.land is None:
            return places
        is_ashore = are_ashore(self.land, xy)
        is_unresolved = are_unresolved(self.mesh, self.land, xy, *places) & ~is_ashore
        if len(rows := np.flatnonzero(is_unresolved)):
            moved = into_own_water(self.mesh, self.land, xy[rows])
            places.at[rows], places.weight[rows] = located(self.mesh, moved)
            is_unresolved[rows] = (moved == xy[rows]).all(axis=1)
        for is_wrong, words in (is_ashore, _ASHORE), (is_unresolved, _UNRESOLVED):
            if (rows := np.flatnonzero(is_wrong & required)).size:
                first = "the first is at ({:.8g}, {:.8g})".format(*xy[rows[0]])
                first += f" {name}" if (name := local_name(self.mesh._crs)) else ""
                error = OnLand(
                    f"In matern({self.column}), the rows {listing(columns.labels[rows])} "
                    + words.format(first)
                )
                error.rows, error.is_ashore = rows, is_wrong is is_ashore
                raise error
        places.weight[is_ashore | is_unresolved] = np.nan
        return places


def _anisotropy_prior() -> VectorDefault:
    def check(vector: TensorVariable) -> None:
        if pm.modelcontext(None).rvs_to_transforms.get(vector, "fixed") is not None:
            raise ValueError(
                "The prior of an anisotropy is that of log(ratio) · (cos 2 angle, sin 2 angle), "
                "which takes any real values: give one such as pm.Normal.dist(0, 0.25). To fix "
                "it, write matern(x, y, anisotropy=(ratio, angle))."
            )

    prior, words = pm.Normal.dist(0, PRIOR_SD), str(Default(pm.Normal, (0, PRIOR_SD)))
    return VectorDefault(prior, COMPONENTS, words, check, "component", add_ratio_and_angle)


def surfaces_of(terms: Sequence[Any]) -> list[Surface]:
    """Those among the effects of these terms."""
    return [effect for term in terms for effect in term.effects if isinstance(effect, Surface)]


def take_meshes(W: Any, calls: Sequence[Call]) -> tuple[dict[str, Given], Any]:
    """What W gives each matern call, by the call's text, and what is left of W.

    In a dict, a mesh stands under either column of its coordinates, or under the pair, and a
    barrier under the name that the call gives.
    """
    calls = [call for call in calls if call.kind == "matern"]
    for call in calls:
        if not isinstance(call.options.get("barrier", ""), str):
            raise ValueError(
                f"In {call.text}, barrier must be a name, as in matern(x, y, barrier='land') with "
                "W={'land': polygons}."
            )
    if isinstance(W, Mesh) and calls:
        return {call.text: Given(W) for call in calls}, None
    given, rest = dict[str, Given](), W
    if isinstance(W, Mapping) and calls:
        taken = set()
        for call in calls:
            pair = tuple(argument.expr for argument in call.arguments)
            keys, land = [key for key in (pair, *pair) if key in W], call.options.get("barrier")
            if not all(isinstance(W[key], Mesh) and W[key] is W[keys[0]] for key in keys):
                raise ValueError(f"For {call.text}, W must hold one pml.Mesh under {keys[0]!r}.")
            given[call.text] = Given(W[keys[0]] if keys else None, W.get(land))
            taken.update([*keys, land])
        rest = {key: graph for key, graph in W.items() if key not in taken} or None
    unused = list(rest.values()) if isinstance(rest, Mapping) else [rest]
    if any(isinstance(x, Mesh) for x in unused):
        raise ValueError(
            "No term uses the mesh in W. Add one such as matern(x, y). In a dict, give the mesh "
            "under its columns, as in W={('x', 'y'): mesh}."
        )
    if calls and any(hasattr(x, "geom_type") for x in unused):
        raise ValueError(
            "No term uses the polygons in W. Name a barrier in both places, as in "
            "matern(x, y, barrier='land') with W={'land': polygons}. For areas, pass "
            "pml.Graph.from_geodataframe(polygons)."
        )
    return given, rest
