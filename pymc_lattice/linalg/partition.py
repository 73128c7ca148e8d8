"""Cuts a graph into compact parts of about equal size."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pymc_lattice.linalg.metis import has_metis, metis_parts

_SMOOTHING_STEPS = 50


def partition(links: sparse.csr_array, n_parts: int) -> np.ndarray:
    """Each row's part, none of them empty. Only the symmetric pattern of `links` counts."""
    if has_metis():
        parts = metis_parts(links, n_parts)
        if len(np.unique(parts)) == n_parts:
            return parts
    return _bisect(sparse.csr_array(links != 0, dtype=float), n_parts)


def _bisect(links: sparse.csr_array, n_parts: int) -> np.ndarray:
    """Cut across the graph's longest direction, and then each side in the same way."""
    parts = np.zeros(links.shape[0], dtype=int)
    if n_parts > 1:
        half = n_parts // 2
        first, second = np.split(_end_to_end(links), [len(parts) * half // n_parts])
        parts[first] = _bisect(links[first][:, first], half)
        parts[second] = half + _bisect(links[second][:, second], n_parts - half)
    return parts


def _end_to_end(links: sparse.csr_array) -> np.ndarray:
    """The rows, one component after another, each from one of its ends to the other."""
    component = csgraph.connected_components(links, directed=False)[1]
    last_of_each = np.cumsum(np.bincount(component)) - 1

    def steps_from_farthest(steps: np.ndarray) -> np.ndarray:
        ends = np.lexsort((steps, component))[last_of_each]
        return csgraph.dijkstra(links, indices=ends, min_only=True)

    from_one_end = steps_from_farthest(steps_from_farthest(np.zeros(len(component))))
    position = from_one_end - steps_from_farthest(from_one_end)
    # Whole numbers of steps tie often, which would leave a ragged cut.
    neighbourhood_size = 1 + links.sum(axis=1)
    for _ in range(_SMOOTHING_STEPS):
        position = (position + links @ position) / neighbourhood_size
    return np.lexsort((position, component))
