"""Whether a Matérn field's range suits its mesh."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.gradient import NullTypeGradError
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from pymc_lattice._compat import substituted
from pymc_lattice.diagnostics.checks.finding import Finding
from pymc_lattice.diagnostics.rows.observed import (
    CannotCheck,
    ObservedModel,
    Point,
    observed_variables,
)
from pymc_lattice.diagnostics.rows.placement import placements
from pymc_lattice.distributions.gaussian.matern_factors import MaternFactor, matern_factors
from pymc_lattice.lattice.coordinates import read_points
from pymc_lattice.lattice.mesh import Mesh, facing_sides, located
from pymc_lattice.lattice.triangles import border_sides, sides
from pymc_lattice.model_reader.density import log_density
from pymc_lattice.ops.constants import PYTHON_MODE
from pymc_lattice.structures.land import Land, are_ashore, are_unresolved

# The advice is five sides to a range, and a margin of one range. These leave some slack. At a
# range of 1.5 margins, the variance of the outermost data is 6% too high.
_LEAST_SIDES, _MOST_MARGINS = 4.0, 1.5
_N_DRAWS = 200


def mesh_findings(idata: Any, model: pm.Model, points: Any = None) -> Iterator[Finding]:
    """For each Matérn field, its posterior median range against the triangles and the margin."""
    factors = [factor for rv in model.free_RVs for factor in matern_factors(rv)]
    if not factors:
        return
    try:
        variables = observed_variables(model, None)
        first = variables[0]
        draws = first.probes(first.draws(idata), _N_DRAWS)
    except CannotCheck as error:
        yield Finding("mesh", None, str(error))
        return
    for factor in factors:
        of_it = f" of {factor.rv.name}" * (len(factors) > 1)
        if not (is_seen := _seen_vertices(factor, variables, draws[0])).any():
            yield Finding(f"mesh{of_it}", None, "It is not clear where the data lie on the mesh.")
            continue
        range_at = first.function(pt.stack(factor.extremes), mode=PYTHON_MODE)
        shortest, longest = np.median([range_at(point) for point in draws], axis=0)
        yield _resolution(f"mesh resolution{of_it}", factor, is_seen, shortest.min())
        if gap_edge := getattr(factor.lattice, "_gap_edge", None):
            yield _gaps(f"mesh gaps{of_it}", gap_edge, shortest.min())
        if isinstance(factor.lattice, Mesh) and not factor.lattice.is_spherical:
            yield _margin(f"mesh margin{of_it}", factor, is_seen, longest.max())
        if factor.land is not None and not _is_of_a_formula(first):
            yield _shore(f"mesh shore{of_it}", factor, is_seen, points)


def _resolution(check: str, factor: MaternFactor, is_seen: NDArray, range_: float) -> Finding:
    if isinstance(mesh := factor.lattice, Mesh):
        side = float(np.median(_lengths(mesh)[_holding(factor, is_seen)].max(axis=1)))
        remedy = f"Refit with max_edge={_rough(range_ / 6)}"
    else:
        side, remedy = max(mesh.cell_size), "Use a finer grid"
    found = (
        f"The {'shortest ' * bool(factor.stretch)}range is about {_rough(range_)}, and the sides "
        f"under the data about {_rough(side)}."
    )
    advice = (
        "The range is too short for them, so it and sigma are biased, and detail is lost. "
        f"{remedy}, or add independent effects if nearby data are hardly alike."
    )
    return Finding(check, bool(range_ >= _LEAST_SIDES * side), found, advice)


def _gaps(check: str, gap_edge: float, range_: float) -> Finding:
    found = f"The range is about {_rough(range_)}, and gap_edge is {_rough(gap_edge)}."
    advice = (
        "Between the clusters the field's variance is then wrong, and so are the intervals of "
        f"predictions there. Refit with gap_edge={_rough(range_ / 6)}."
    )
    return Finding(check, bool(range_ >= _LEAST_SIDES * gap_edge), found, advice)


def _margin(check: str, factor: MaternFactor, is_seen: NDArray, range_: float) -> Finding:
    mesh: Any = factor.lattice
    holding = mesh.triangles[_holding(factor, is_seen)]
    margin = _by_water(mesh, factor.land, holding) if factor.land else _straight(mesh, holding)
    if margin == np.inf:
        return Finding(check, True, "No water leads from the data to a border of the mesh.")
    found = (
        f"The {'longest ' * bool(factor.stretch)}range is about {_rough(range_)}, and the margin "
        f"about {_rough(margin)}{' by water' * bool(factor.land)}."
    )
    advice = (
        "The range is too long for the margin, so the variance is too high near the border. "
        f"Refit with margin={_rough(1.5 * range_)}, unless the border is a real barrier."
    )
    return Finding(check, bool(range_ <= _MOST_MARGINS * margin), found, advice)


def _straight(mesh: Mesh, holding: NDArray[np.intp]) -> float:
    """The distance from these triangles to the border."""
    vertices = mesh.vertices
    start, end = vertices[border_sides(mesh.triangles).T]
    border = np.concatenate([start + share * (end - start) for share in np.arange(8) / 8])
    return float(KDTree(border).query(vertices[holding].mean(axis=1))[0].min())


def _by_water(mesh: Mesh, land: Land, holding: NDArray[np.intp]) -> float:
    """The same along the triangles' sides, to where the border is not land."""
    wet, n = mesh.triangles[land.is_water], mesh.n_nodes
    lengths = np.roll(_lengths(mesh)[land.is_water], 1, axis=1)  # in the order of `sides`
    paths = sparse.csr_matrix((lengths.ravel(), tuple(sides(wet).T)), (n, n))
    distances = csgraph.dijkstra(paths, False, np.unique(holding), min_only=True)
    border = border_sides(mesh.triangles)
    is_open = np.isin(border @ [n, 1], sides(wet) @ [n, 1])
    return float(distances[border[is_open]].min(initial=np.inf))


def _shore(check: str, factor: MaternFactor, is_seen: NDArray, points: Any) -> Finding:
    """As a formula does with its rows. Without their places, only a clear shore can pass."""
    mesh: Any = factor.lattice
    land: Any = factor.land
    if points is None:
        count = is_seen[mesh.triangles[~land.is_water]].all(axis=1).sum()
        found = f"Data may lie in {count} triangles of land." + " Pass points=." * bool(count)
        return Finding(check, None if count else True, found)
    given = points.values() if isinstance(points, Mapping) else [points]
    xy = np.vstack([read_points(x, mesh._crs).xy for x in given])
    count = (are_ashore(land, xy) | are_unresolved(mesh, land, xy, *located(mesh, xy))).sum()
    found = f"{count} of the points are on land, or in water that the mesh does not tell from it."
    advice = (
        "The field there is not that of their own water. Move them off the land, and use a finer "
        "mesh that follows it: pml.Mesh.from_points(points, max_edge=..., barrier=land)."
    )
    return Finding(check, bool(count == 0), found, advice)


def _is_of_a_formula(observed: ObservedModel) -> bool:
    placement = placements([observed])[observed]
    return not isinstance(placement, str) and placement.table is not None


def _lengths(mesh: Mesh) -> NDArray[np.float64]:
    return np.linalg.norm(facing_sides(mesh), axis=-1)


def _holding(factor: MaternFactor, is_seen: NDArray) -> NDArray[np.bool_]:
    """Which triangles are under the data. Data on vertices or sides leave some corners unseen."""
    mesh: Any = factor.lattice
    n_seen = is_seen[mesh.triangles].sum(axis=1) * (factor.land.is_water if factor.land else 1)
    return n_seen == n_seen.max()


def _seen_vertices(factor: MaternFactor, variables: list[ObservedModel], point: Point) -> NDArray:
    """Where the likelihood has a slope, however the field is joined to the data."""
    first = variables[0]
    if factor.rv not in first.unknowns:
        return np.zeros(factor.lattice.n_nodes, bool)
    terms = [log_density(first.graph, x.rv) for x in variables] + first.model.potentials
    for rv in first.unknowns:
        if factor.rv in first.graph.sources(*rv.owner.inputs[1:]):
            terms.append(log_density(first.graph, rv, rv))
    total = sum(term.sum() for term in terms)
    # No gradient passes through a random variable, so each gets a stand-in meanwhile.
    own = {rv: rv.type() for rv in first.unknowns}
    try:
        slope = pytensor.grad(substituted(total, own), own[factor.rv], disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        return np.zeros(factor.lattice.n_nodes, bool)
    slope = substituted(slope, {stand_in: rv for rv, stand_in in own.items()})
    with np.errstate(all="ignore"):
        values = first.function(slope, mode=PYTHON_MODE)(point)
    return (values != 0).reshape(-1, factor.lattice.n_nodes, factor.stride).any(axis=(0, 2))


def _rough(length: float) -> str:
    """Two digits, and no exponent for a length in metres."""
    return f"{float(f'{length:.2g}'):.12g}"
