"""Spatial effects of the areas of a graph."""

from collections.abc import Hashable
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pymc as pm
from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

from pymc_lattice.distributions.gaussian.bym2 import BYM2
from pymc_lattice.distributions.gaussian.car import CAR
from pymc_lattice.distributions.gaussian.icar import ICAR
from pymc_lattice.distributions.gaussian.leroux import Leroux
from pymc_lattice.lattice.graph import Graph
from pymc_lattice.models.effects.base import Effect, Places, Request
from pymc_lattice.models.formula.parts import Call
from pymc_lattice.models.priors import Default
from pymc_lattice.models.tables.area_labels import area_labels
from pymc_lattice.models.tables.columns import Columns, Mask


class Areas(NamedTuple):
    """A graph, and the column that holds its ids. Without one, they are found as by default."""

    graph: Graph
    column: str | None
    is_findable: bool = True
    #: That of the results on this map.
    dim: str = "area"

    @property
    def source(self) -> Hashable | None:
        """The column that holds the ids, if the table has it."""
        return self.graph.ids.name if self.column is None else self.column

    def complete_rows(self, columns: Columns) -> Mask:
        """The rows whose id is not empty."""
        if self.source not in columns.names:
            return np.ones(len(columns.labels), bool)
        return ~columns.blanks(self.source, self.graph.ids)

    def with_trusted_index(self, columns: Columns) -> Columns:
        """Row numbers pass for ids only in a whole table. Once they have, they get a name."""
        if self.source in columns.names or columns.table.index.names != [None]:
            return columns
        self.rows(columns)
        return Columns(columns.table.rename_axis(" "), columns.labels)

    def rows(self, columns: Columns) -> NDArray[np.intp]:
        """The site of each row of a table."""
        if not self.is_findable:
            raise ValueError(
                "The model was given its ids as a sequence, so the areas of new rows are unknown. "
                "Put the ids in a column, and build the model with its name in ids=."
            )
        return self.graph.index(area_labels(columns.table, self.graph, self.column))


class Spatial(Effect):
    """One value for each site."""

    def __init__(self, areas: Areas, *, scaled: bool = True) -> None:
        self.areas, self.scaled = areas, scaled
        self.labels, self.column = areas.graph.ids, areas.column or "area"

    @property
    def sources(self) -> list[Hashable]:
        return [] if self.areas.source is None else [self.areas.source]

    def complete_rows(self, columns: Columns) -> Mask:
        return self.areas.complete_rows(columns)

    def places(self, columns: Columns, required: Mask) -> Places:
        return Places.single(self.areas.rows(columns))

    def settings(self) -> dict[str, float]:
        return {"scaling": self.scaled, "graph": self.areas.graph.adjacency.sum()}


class ICAREffect(Spatial):
    options, is_intrinsic = ("scaled",), True

    def unit_field(self, **parameters: Any) -> tuple[Any, dict[str, Any]]:
        return ICAR, {"W": self.areas.graph, "scaled": self.scaled}


class CAREffect(Spatial):
    defaults: ClassVar = {"alpha": Default(pm.Uniform, (0, 1))}

    def unit_field(self, **parameters: Any) -> tuple[Any, dict[str, Any]]:
        return CAR, {"W": self.areas.graph, **parameters}


class LerouxEffect(Spatial):
    defaults: ClassVar = {"rho": Default(pm.Uniform, (0, 1))}
    yields_level = True

    def unit_field(self, **parameters: Any) -> tuple[Any, dict[str, Any]]:
        return Leroux, {"W": self.areas.graph, **parameters}

    def add(self, request: Request) -> TensorVariable:
        (sigma, own), graph = self.parameters(request), self.areas.graph
        return Leroux(
            request.name,
            graph,
            **own,
            sigma=sigma,
            constrained=request.has_level,
            dims=request.dims,
        )


class Convolution(Spatial):
    """An ICAR plus independent effects."""

    is_intrinsic = True

    def unit_field(self, **parameters: Any) -> tuple[Any, dict[str, Any]]:
        raise ValueError(
            "bym and bym2 are sums of two fields, so they cannot be in a product of effects. Use "
            f"leroux({self.column}), or one product with icar and another with iid."
        )


class BYMEffect(Convolution):
    options = ("scaled",)

    def add(self, request: Request) -> TensorVariable:
        name, dim, sigma = request.name, request.dims[0], self.parameters(request)[0]
        iid_sigma = request.parameter("iid_sigma", Default(pm.HalfNormal, (request.spread,)))
        u = ICAR(f"{name}_spatial", self.areas.graph, self.scaled, sigma=sigma, dims=dim)
        v = pm.Normal(f"{name}_iid", 0, iid_sigma, dims=dim)
        return pm.Deterministic(name, u + v, dims=dim)


class BYM2Effect(Convolution):
    defaults: ClassVar = {"rho": Default(pm.Beta, (0.5, 0.5))}

    def add(self, request: Request) -> TensorVariable:
        sigma, own = self.parameters(request)
        return BYM2(request.name, self.areas.graph, sigma, own["rho"], request.dims)


SPATIAL: dict[str, type[Spatial]] = {
    "bym2": BYM2Effect,
    "icar": ICAREffect,
    "leroux": LerouxEffect,
    "car": CAREffect,
    "bym": BYMEffect,
}


def is_of_areas(call: Call) -> bool:
    """Whether it needs a graph. Over two columns, ``icar`` is a grid's."""
    return call.kind in SPATIAL and len(call.arguments) == 1
