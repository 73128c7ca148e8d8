"""The table of families, and kernels that take a family by its row number."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph import Variable

from pymc_lattice.likelihoods import binomial, negative_binomial, normal, poisson
from pymc_lattice.linalg.jit import Vector, inlined

FAMILIES = (normal.FAMILY, poisson.FAMILY, binomial.FAMILY, negative_binomial.FAMILY)


def family_of(rv: Variable) -> int | None:
    """The row of rv's family, if it has one."""
    return next(
        (k for k, f in enumerate(FAMILIES) if isinstance(rv.owner.op, f.distributions)), None
    )


def is_gaussian(rows: np.ndarray) -> np.ndarray:
    """Whether the family in each of these rows is."""
    return np.array([family.is_gaussian for family in FAMILIES])[rows]


def by_family(function: str, rows: np.ndarray, *arrays: Vector) -> Vector:
    """One of the families' NumPy functions, for observations of mixed families."""
    result = np.empty(len(rows))
    with np.errstate(all="ignore"):
        for k, family in enumerate(FAMILIES):
            result[rows == k] = getattr(family, function)(*(a[rows == k] for a in arrays))
    return result


def _by_row(function: str, unknown: Any) -> Callable[..., Any]:
    """``(row, *arguments) -> result``, which is `unknown` for a row that the table lacks."""

    def then(k: int, own: Any, otherwise: Any) -> Callable[..., Any]:
        return inlined(lambda row, *args: own(*args) if row == k else otherwise(row, *args))

    chain = inlined(lambda row, *args: unknown)
    for k, family in enumerate(FAMILIES):
        chain = then(k, getattr(family, function), chain)
    return chain


value = _by_row("value", math.nan)
derivatives = _by_row("derivatives", (math.nan, math.nan))
dispersion_term = _by_row("dispersion_term", math.nan)
data_term = _by_row("data_term", math.nan)
strength = _by_row("strength", math.nan)
