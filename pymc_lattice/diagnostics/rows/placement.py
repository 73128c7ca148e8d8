"""Where and when each observation was made: from a formula, from dimensions, or from the user."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from pytensor.graph import Variable
from scipy import sparse

from pymc_lattice._messages import listing
from pymc_lattice.diagnostics.rows.copies import checked_rows
from pymc_lattice.diagnostics.rows.layers import MOST_OUTCOMES, Layers
from pymc_lattice.diagnostics.rows.observed import CannotCheck, ObservedModel
from pymc_lattice.diagnostics.rows.source_table import SourceTable
from pymc_lattice.distributions.core.random_variable import is_field
from pymc_lattice.distributions.gaussian.matern_factors import matern_factors
from pymc_lattice.lattice import globe
from pymc_lattice.lattice.alignment import rows_in
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.coordinates import degree_columns, read_points
from pymc_lattice.lattice.graph import Graph, as_lattice
from pymc_lattice.lattice.grid import Grid
from pymc_lattice.lattice.mesh import Mesh
from pymc_lattice.lattice.reference_systems import DEGREES, local_name

_ATTRIBUTE = "_pymc_lattice_placement"
_N_NEAREST = 6


class Placement(NamedTuple):
    """Each observation's site and coordinates, if known. With no `lattice`, sites are groups."""

    lattice: Lattice | None = None
    sites: np.ndarray | None = None
    #: Two coordinates on a plane, or three on the globe, in km from its centre.
    points: np.ndarray | None = None
    periods: Sequence[Layers] = ()
    outcomes: Sequence[Layers] = ()
    #: Whether the sites are the distinct points, with the nearest ones for their neighbours.
    is_scattered: bool = False
    #: A formula's.
    table: SourceTable | None = None
    #: For a hurdle's presence: the names of the whole response, and of its positive part.
    hurdle: tuple[str, str] | None = None

    @property
    def may_have_periods(self) -> bool:
        """Whether sites have several rows, and nothing known tells them apart."""
        if self.sites is None or self.periods:
            return False
        cells = np.unique([self.sites, *(own.codes for own in self.outcomes)], axis=1)
        return len(self.sites) >= 2 * cells.shape[1]

    def of_rows(self, observed: ObservedModel, name: str, values: Any) -> Any:
        """The observations' values, from an argument with one for each row."""
        return (self.table or SourceTable.of(observed)).take(name, values, observed.name)

    def attach_to(self, model: pm.Model, rv: Variable) -> None:
        """Let the checks of this observed variable find it."""
        setattr(model, _ATTRIBUTE, getattr(model, _ATTRIBUTE, {}) | {rv: self})

    def of_residuals(self, observed: ObservedModel) -> "Placement":
        """That of the checked rows."""
        rows = checked_rows(observed)
        sites, points = (None if x is None else x[rows] for x in (self.sites, self.points))
        periods, outcomes = ([x.take(rows) for x in own] for own in (self.periods, self.outcomes))
        return self._replace(sites=sites, points=points, periods=periods, outcomes=outcomes)

    def neighbours(self, rows: np.ndarray) -> sparse.csr_array:
        """The adjacency of these observations' sites, which are distinct."""
        if self.lattice is None or self.sites is None:
            return sparse.csr_array((len(rows), len(rows)))
        if self.is_scattered and self.points is not None and len(rows) < self.lattice.n_nodes:
            return _nearest(self.points[rows]).adjacency
        return self.lattice.adjacency[self.sites[rows]][:, self.sites[rows]]


def mark_as_loaded(model: pm.Model) -> None:
    """Its table may have lost the column that names its sites."""
    for rv, placement in getattr(model, _ATTRIBUTE).items():
        placement._replace(table=placement.table._replace(is_whole=False)).attach_to(model, rv)


def placements(
    variables: Sequence[ObservedModel],
    W: Any = None,
    areas: Any = None,
    points: Any = None,
    periods: Any = None,
) -> dict[ObservedModel, Placement | str]:
    """That of each variable, or why it has no place in W. The arguments are `check_fit`'s."""
    lattice = None if W is None else as_lattice(W, directed=True)
    given = {"areas": areas, "points": points, "periods": periods}
    each = [_of_each(variables, *pair) for pair in given.items()]
    found: dict[ObservedModel, Placement | str] = {}
    for observed in variables:
        try:
            found[observed] = _placement(observed, lattice, *(own[observed] for own in each))
        except CannotCheck as reason:
            found[observed] = str(reason)
    return found


def row_labels(observed: ObservedModel) -> pd.Index:
    """What the user calls each observation. For a formula, that is its table's index."""
    if (table := _known(observed).table) is None:
        return observed.labels()
    labels = table.labels
    return labels.rename("row") if labels.names == [None] else labels


def completed_by(
    presence: ObservedModel, variables: Iterable[ObservedModel]
) -> tuple[str, ObservedModel] | None:
    """If it is half of a hurdle, the response's name and the other half among these variables."""
    name, positive = _known(presence).hurdle or ("", None)
    return next(((name, x) for x in variables if x.name == positive), None)


def _known(observed: ObservedModel) -> Placement:
    return getattr(observed.model, _ATTRIBUTE, {}).get(observed.rv, Placement())


def require_sites(observed: ObservedModel, placement: Placement | str) -> Placement:
    """The placement, if it has a lattice."""
    if isinstance(placement, str):
        raise CannotCheck(placement)
    if placement.lattice is None:
        raise CannotCheck(
            f"The model does not say where {observed.name!r} was observed. Pass its map as W, or "
            "its coordinates as points=."
        )
    return placement


def _of_each(variables: Sequence[ObservedModel], name: str, given: Any) -> dict[ObservedModel, Any]:
    """It is a dict by name, or one sequence for all variables of its length."""
    if isinstance(given, Mapping):
        names = [name for observed in variables for name in (observed.name, observed.rv.name)]
        if unknown := [name for name in given if name not in names]:
            raise ValueError(
                f"{name} names {listing(unknown)}, but the observed variables in use are "
                f"{listing([observed.name for observed in variables])}."
            )
        return {x: given.get(x.name, given.get(x.rv.name)) for x in variables}
    count = len(given) if name == "points" and given is not None else np.size(given)
    tables = {x: _known(x).table or SourceTable.of(x) for x in variables}
    fitting = [x for x in variables if count in (x.y.size, len(tables[x].counted))] or variables
    return {x: given if x in fitting else None for x in variables}


def _placement(
    observed: ObservedModel, lattice: Lattice | None, areas: Any, points: Any, periods: Any
) -> Placement:
    own = _known(observed)
    if points is not None:
        rows = own.of_rows(
            observed, "points", points if hasattr(points, "iloc") else np.asarray(points)
        )
        own = own._replace(points=_read_places(rows, observed.model, lattice))
    if isinstance(lattice, Mesh) and areas is None and not is_field(observed.rv):
        if own.points is None:
            raise CannotCheck(
                "A mesh does not say which observations are neighbours. Pass their coordinates "
                "as points=."
            )
    elif lattice is not None:
        try:
            own = _on_lattice(observed, own, lattice, areas)
        except CannotCheck:
            if own.points is None:
                raise
    elif areas is not None:
        raise ValueError("areas= gives ids in a map, so pass that map as W too.")
    if own.lattice is None and own.points is not None:
        distinct, sites = np.unique(own.points, axis=0, return_inverse=True)
        own = own._replace(lattice=_nearest(distinct), sites=sites.ravel(), is_scattered=True)
    if periods is not None:
        values = (
            periods
            if isinstance(periods, pd.Series | pd.Index | pd.Categorical)
            else np.ravel(periods)
        )
        values = pd.Series(own.of_rows(observed, "periods", values))
        if values.isna().any():
            raise ValueError("periods= has a missing value. Give each observation its period.")
        own = own._replace(periods=[Layers.of(getattr(periods, "name", None) or "period", values)])
    return own


def _read_places(points: Any, model: pm.Model, lattice: Lattice | None) -> np.ndarray:
    """On the globe if they show that they are degrees, or if the model's mesh is the sphere."""
    lattices = [lattice, *(x.lattice for rv in model.free_RVs for x in matern_factors(rv))]
    meshes = [x for x in lattices if isinstance(x, Mesh)]
    if hasattr(points, "geom_type"):
        are_degrees = points.crs is not None and points.crs.is_geographic
    else:
        are_degrees = bool(degree_columns(getattr(points, "columns", ())))
    if are_degrees or (meshes and all(x.is_spherical or local_name(x._crs) for x in meshes)):
        return globe.in_space(read_points(points, DEGREES).xy)
    return read_points(points).xy


def _on_lattice(observed: ObservedModel, own: Placement, lattice: Lattice, areas: Any) -> Placement:
    given, n = observed.as_given(), lattice.n_nodes

    def sites_along(dim: Any) -> np.ndarray:
        labels = observed.coordinate(dim)
        return np.arange(n) if labels is None else rows_in(lattice, labels)

    named, key = observed.model.named_vars, f"{given.dims[0]}_area" if given.dims else ""
    row_area = observed.graph.value(named[key]) if key.endswith("row_area") and key in named else ()
    if isinstance(areas, pd.Series):
        sites = lattice.index(own.of_rows(observed, "areas", areas))
    elif areas is not None:
        sites = lattice.index(np.ravel(areas) if np.ndim(areas) > 1 else areas)
    elif np.size(row_area) == given.size and (labels := observed.coordinate("area")) is not None:
        sites = rows_in(lattice, labels)[row_area]
    elif own.table is not None:
        sites = own.table.sites_in(lattice)
    elif given.shape == (n,):
        sites = sites_along(given.dims[0])
    elif given.shape == lattice.field_shape:
        sites = np.arange(n)
    elif given.shape.count(n) == 1:
        places, axis = np.indices(given.shape).reshape(given.ndim, -1), given.shape.index(n)
        sites = sites_along(given.dims[axis])[places[axis]]
        for dim, codes in zip(given.dims, places[:, observed.seen.ravel()], strict=True):
            if 1 < given.sizes[dim] != n:
                own = _with_axis(own, dim, codes, given.get_index(dim), observed.coordinate(dim))
    else:
        raise CannotCheck(
            f"{observed.name!r} has shape {given.shape}, on a lattice of {n} sites. Give the id of "
            "each observation's site in areas=."
        )
    sites = own.of_rows(observed, "areas", sites)
    if own.points is None and isinstance(lattice, Grid) and len(lattice.field_shape) == 2:
        own = own._replace(points=np.column_stack(np.divmod(sites, lattice.field_shape[1])) * 1.0)
    return own._replace(lattice=lattice, sites=sites)


def _with_axis(
    own: Placement, dim: Any, codes: np.ndarray, index: pd.Index, labels: pd.Index | None
) -> Placement:
    """Numbers and dates are periods, and names are outcomes. An axis without labels may be both."""
    layers = Layers.of(dim, index[codes])
    is_ordered = layers.is_ordered or index.dtype.kind == "m"
    if is_ordered or len(index) > MOST_OUTCOMES:
        own = own._replace(periods=[*own.periods, layers])
    if (labels is None or not is_ordered) and len(index) <= MOST_OUTCOMES:
        own = own._replace(outcomes=[*own.outcomes, layers])
    return own


def _nearest(points: np.ndarray) -> Graph:
    if len(points) < 2:
        return Graph(sparse.csr_array((len(points), len(points))))
    return Graph.from_knn(points, min(_N_NEAREST, len(points) - 1), degrees=False)
