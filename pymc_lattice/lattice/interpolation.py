"""Weighted means of the values at three vertices, for many fields and points at once."""

import numpy as np
from scipy import sparse

from pymc_lattice._memory import require_memory
from pymc_lattice.lattice.triangles import Floats, Positions

_VALUES_AT_ONCE = 2**22


def interpolated(values: Floats, corners: Positions, weights: Floats) -> Floats:
    """The last axis of `values` runs over the vertices, and that of the result over the points."""
    flat, n_points = values.reshape(-1, values.shape[-1]), len(corners)
    require_memory(
        8 * len(flat) * n_points,
        f"A value for each of {len(flat):,} fields and {n_points:,} points",
        "Project fewer points at a time, or fewer draws, or only the mean.",
    )
    starts = np.arange(0, corners.size + 1, 3)
    A = sparse.csr_array((weights.ravel(), corners.ravel(), starts), (n_points, flat.shape[1]))
    result, step = np.empty((len(flat), n_points)), max(1, _VALUES_AT_ONCE // max(A.shape))
    for start in range(0, len(flat), step):
        result[start : start + step] = (A @ flat[start : start + step].T).T
    return result.reshape(*values.shape[:-1], n_points)
