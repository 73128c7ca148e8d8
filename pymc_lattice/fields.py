"""What a Gaussian field implies: its precision, full conditionals, variances and correlations.

Each function takes one field with fixed parameters, such as ``pml.CAR.dist(graph, 0.9)``, and
none forms a dense inverse. A site is an id on a graph or a masked grid, and a position such as
``(row, column)`` on any grid.
"""

from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType
from scipy import sparse

from pymc_lattice.distributions.core.precision import Precision, SparsePrecision
from pymc_lattice.distributions.core.random_variable import GaussianFieldRV
from pymc_lattice.lattice.base import Lattice
from pymc_lattice.lattice.grid import Grid
from pymc_lattice.ops.constants import current_value

__all__ = ["FullConditional", "correlations", "full_conditional", "precision_matrix", "variances"]


class FullConditional(NamedTuple):
    """Given the rest, a site has mean ``mu_i + sum(weights * (x - mu))`` and this variance."""

    #: In the field's shape, with zero at the site itself.
    weights: np.ndarray
    variance: float


def precision_matrix(field: TensorVariable) -> sparse.csr_array:
    """The sparse precision Q of the flattened field, tau included. Constraints are left out."""
    precision, tau, theta = _parts(field)
    if not isinstance(precision, SparsePrecision):
        raise ValueError(f"A {precision.name} precision is not sparse. Use full_conditional.")
    return precision.structure.matrix(tau * current_value(precision.coefficient_vector(*theta)))


def full_conditional(field: TensorVariable, site: Any) -> FullConditional:
    """The distribution of one site given all others. Constraints are left out.

    Examples
    --------
    >>> weights, variance = pml.fields.full_conditional(pml.IGMRF.dist(pml.Grid((9, 9))), (4, 4))
    >>> float(weights[4, 5]), round(variance, 12)
    (0.4, 0.05)
    """
    precision, tau, theta = _parts(field)
    i = _row(precision, site)
    if isinstance(precision, SparsePrecision):
        row = precision_matrix(field)[[i]].toarray()[0]
    else:
        unit = pt.as_tensor(np.eye(1, precision.n, i)[0]).copy()
        row = tau / 2 * current_value(pytensor.grad(precision.quadratic_form(unit, *theta), unit))
    if row[i] == 0:
        raise ValueError(f"No increment touches site {site!r}, so its conditional is flat.")
    weights = np.where(np.arange(precision.n) == i, 0, -row / row[i])
    return FullConditional(weights.reshape(precision.shape), float(1 / row[i]))


def variances(field: TensorVariable) -> np.ndarray:
    """The marginal variance of each site, in the field's shape."""
    precision, tau, theta = _parts(field, must_be_proper=True)
    return precision.variances(*theta).reshape(precision.shape) / tau


def correlations(field: TensorVariable, site: Any) -> np.ndarray:
    """Each site's correlation with this one, in the field's shape; NaN where a variance is zero."""
    precision, _, theta = _parts(field, must_be_proper=True)
    i, sd = _row(precision, site), np.sqrt(precision.variances(*theta))
    sd[sd < 1e-10 * sd.max()] = np.nan
    return (precision.covariances(i, *theta) / (sd[i] * sd)).reshape(precision.shape)


def _parts(field: Any, *, must_be_proper: bool = False) -> tuple[Precision, float, list[Any]]:
    op = getattr(getattr(field, "owner", None), "op", None)
    if not isinstance(op, GaussianFieldRV):
        raise TypeError("field must be a Gaussian field, such as pml.CAR.dist(graph, alpha=0.9).")
    tau, *theta = field.owner.inputs[3:]
    if any(isinstance(x.type, RandomType) for x in graph_inputs([tau, *theta])):
        raise ValueError("The field's parameters are random. Pass numbers to its dist method.")
    if field.ndim > len(op.precision.shape):
        raise ValueError("This is a batch of fields. Pass one field.")
    if must_be_proper and not op.constrained:
        raise ValueError("An unconstrained intrinsic field has no variances. Use constrained=True.")
    return op.precision, float(current_value(tau)), theta


def _row(precision: Precision, site: Any) -> int:
    lattice = precision.axes[0]
    if isinstance(lattice, Grid) and len(precision.shape) == 1 and isinstance(site, tuple):
        site = _flat(site, lattice.shape)
    is_id = len(precision.shape) == 1 and isinstance(lattice, Lattice)
    keys = site if isinstance(site, tuple) and not is_id else (site,)
    if len(keys) != len(precision.shape):
        raise ValueError(
            f"site needs one entry for each axis of shape {precision.shape}: {site!r}."
        )
    position = [
        axis.index([key])[0] if isinstance(axis, Lattice) else key
        for axis, key in zip(precision.axes, keys, strict=True)
    ]
    return _flat(tuple(position), precision.shape)


def _flat(position: tuple[int, ...], shape: tuple[int, ...]) -> int:
    try:
        return int(np.ravel_multi_index(position, shape))
    except (TypeError, ValueError):
        raise ValueError(f"site {position} is not a position in shape {shape}.") from None
