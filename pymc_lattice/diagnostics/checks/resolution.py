"""Whether a Matérn field's range suits its mesh."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from numpy.typing import NDArray
from pytensor.gradient import NullTypeGradError
from scipy.spatial import KDTree

from pymc_lattice._compat import substituted
from pymc_lattice.diagnostics.checks.finding import Finding
from pymc_lattice.diagnostics.rows.observed import (
    CannotCheck,
    ObservedModel,
    Point,
    observed_variables,
)
from pymc_lattice.distributions.gaussian.matern_factors import MaternFactor, matern_factors
from pymc_lattice.lattice.mesh import Mesh
from pymc_lattice.lattice.triangles import border_sides, side_lengths
from pymc_lattice.model_reader.density import log_density
from pymc_lattice.ops.constants import PYTHON_MODE

# The advice is five sides to a range, and a margin of one range. These leave some slack. At a
# range of 1.5 margins, the variance of the outermost data is 6% too high.
_LEAST_SIDES, _MOST_MARGINS = 4.0, 1.5
_N_DRAWS = 200


def mesh_findings(idata: Any, model: pm.Model) -> Iterator[Finding]:
    """For each Matérn field, its posterior median range against the triangles and the margin."""
    factors = [factor for rv in model.free_RVs for factor in matern_factors(rv)]
    if not factors:
        return
    try:
        variables = observed_variables(model, None)
        first = variables[0]
        points = first.probes(first.draws(idata), _N_DRAWS)
    except CannotCheck as error:
        yield Finding("mesh", None, str(error))
        return
    for factor in factors:
        of_it = f" of {factor.rv.name}" * (len(factors) > 1)
        if not (is_seen := _seen_vertices(factor, variables, points[0])).any():
            yield Finding(f"mesh{of_it}", None, "It is not clear where the data lie on the mesh.")
            continue
        range_at = first.function(factor.range, mode=PYTHON_MODE)
        medians = np.median([range_at(point) for point in points], axis=0)
        yield _resolution(f"mesh resolution{of_it}", factor, is_seen, medians.min())
        if isinstance(factor.lattice, Mesh):
            yield _margin(f"mesh margin{of_it}", factor.lattice, is_seen, medians.max())


def _resolution(check: str, factor: MaternFactor, is_seen: NDArray, range_: float) -> Finding:
    if isinstance(mesh := factor.lattice, Mesh):
        side = float(np.median(side_lengths(mesh.vertices, _holding(mesh, is_seen)).max(axis=1)))
        remedy = f"Refit with max_edge={_rough(range_ / 6)}"
    else:
        side, remedy = max(mesh.cell_size), "Use a finer grid"
    found = (
        f"The range is about {_rough(range_)}, and the sides under the data about {_rough(side)}."
    )
    advice = (
        "The range is too short for them, so it and sigma are biased, and detail is lost. "
        f"{remedy}, or add independent effects if nearby data are hardly alike."
    )
    return Finding(check, bool(range_ >= _LEAST_SIDES * side), found, advice)


def _margin(check: str, mesh: Mesh, is_seen: NDArray, range_: float) -> Finding:
    vertices = mesh.vertices
    start, end = vertices[border_sides(mesh.triangles).T]
    border = np.concatenate([start + share * (end - start) for share in np.arange(8) / 8])
    margin = float(KDTree(border).query(vertices[_holding(mesh, is_seen)].mean(axis=1))[0].min())
    found = f"The range is about {_rough(range_)}, and the margin about {_rough(margin)}."
    advice = (
        "The range is too long for the margin, so the variance is too high near the border. "
        f"Refit with margin={_rough(1.5 * range_)}, unless the border is a real barrier."
    )
    return Finding(check, bool(range_ <= _MOST_MARGINS * margin), found, advice)


def _holding(mesh: Mesh, is_seen: NDArray) -> NDArray[np.intp]:
    """The triangles under the data. Data on vertices or sides leave some corners unseen."""
    n_seen = is_seen[mesh.triangles].sum(axis=1)
    return mesh.triangles[n_seen == n_seen.max()]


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
