"""The table of families, and kernels that take a family by its row number."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph import Variable

from pymc_lattice.lanes.tracing import traced_choice
from pymc_lattice.likelihoods import (
    binomial,
    gamma,
    hazard,
    negative_binomial,
    normal,
    poisson,
    square,
    tweedie,
)
from pymc_lattice.likelihoods.family import TunedFamily
from pymc_lattice.linalg.jit import Vector

TUNED_FAMILIES = (
    *(normal.FAMILY, poisson.FAMILY, binomial.FAMILY, negative_binomial.FAMILY),
    *(normal.OF_LOGS, gamma.FAMILY, tweedie.FAMILY, hazard.FAMILY, square.FAMILY),
)


def family_of(rv: Variable) -> int | None:
    """The row of rv's family, if it has one."""
    return next(
        (k for k, f in enumerate(TUNED_FAMILIES) if isinstance(rv.owner.op, f.distributions)), None
    )


def is_gaussian(rows: np.ndarray) -> np.ndarray:
    """Whether the family in each of these rows is."""
    return np.array([family.is_gaussian for family in TUNED_FAMILIES])[rows]


def by_family(function: str, rows: np.ndarray, *arrays: Vector) -> Vector:
    """One of the families' NumPy functions, for observations of mixed families.

    As in the kernels, the last array has the powers, which most families pass over.
    """
    result = np.empty((2, len(rows)) if function == "derivatives" else len(rows))
    with np.errstate(all="ignore"):
        for k in np.flatnonzero(np.bincount(rows)):
            own = slice(None) if (rows == k).all() else rows == k
            result[..., own] = _with_power(TUNED_FAMILIES[k], function)(*(a[own] for a in arrays))
    return result


def _with_power(family: TunedFamily, function: str) -> Callable[..., Any]:
    own = getattr(family, function)
    return own if family.has_power else lambda *arguments: own(*arguments[:-1])


def _by_row(function: str, n_results: int = 1) -> Callable[..., Any]:
    """``(row, *arguments) -> result``, which is NaN for a row that the table lacks."""
    return traced_choice([_with_power(family, function) for family in TUNED_FAMILIES], n_results)


value = _by_row("value")
derivatives = _by_row("derivatives", 2)
dispersion_term = _by_row("dispersion_term")
