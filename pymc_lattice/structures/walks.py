"""Random walks on unevenly spaced knots (Lindgren and Rue, 2008)."""

import numpy as np
from scipy import sparse

from pymc_lattice.linalg.jit import Vector
from pymc_lattice.linalg.null_space import Span
from pymc_lattice.linalg.structure import Structure


def walk_structure(gaps: Vector, order: int, *, is_cyclic: bool) -> Structure:
    """A walk over knots with these gaps. On a cycle, the last gap leads back to the first knot.

    In order 1, a step's variance is its gap. In order 2, the change of slope at a knot has the
    variance of half the two gaps beside it.
    """
    n = len(gaps) + (not is_cyclic)
    increments, variances = _differences(n, is_cyclic), gaps
    if order == 2:
        turns = _differences(len(gaps), is_cyclic)
        increments = turns @ sparse.diags_array(1 / gaps) @ increments
        variances = abs(turns) @ gaps / 2
    null = np.ones((n, 1))
    if order == 2 and not is_cyclic:
        places = np.r_[0, np.cumsum(gaps)]
        null = np.c_[null, (places - places.mean()) / places.std()]
    return Structure([increments.T @ sparse.diags_array(1 / variances) @ increments], Span(null))


def _differences(n: int, is_cyclic: bool) -> sparse.csr_array:
    identity, rows = sparse.eye_array(n, format="csr"), np.arange(n if is_cyclic else n - 1)
    return identity[(rows + 1) % n] - identity[rows]
