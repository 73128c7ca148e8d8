"""Points that lie far from the rest, as failed geocodes do."""

import numpy as np
from numpy.typing import NDArray

# How many times further from the centre a stray is than any of the rest. Geocoders write zeros
# when they fail, so the origin needs less.
_FAR, _FAR_FOR_ORIGIN = 8, 3
# Fewer places than this may lie close together by chance.
_FEWEST_PLACES = 6


def are_strays(xy: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Which points lie beyond a wide, empty ring round half or more of the distinct places."""
    places = np.unique(xy, axis=0)
    centre = np.quantile(places, 0.5, axis=0, method="lower")
    distances = np.linalg.norm(places - centre, axis=1)
    order = np.argsort(distances)[max(_FEWEST_PLACES, (len(places) + 1) // 2) - 1 :]
    inner, outer = distances[order[:-1]], distances[order[1:]]
    is_gap = outer > np.where(places[order[1:]].any(axis=1), _FAR, _FAR_FOR_ORIGIN) * inner
    return np.linalg.norm(xy - centre, axis=1) > inner[is_gap].min(initial=np.inf)
