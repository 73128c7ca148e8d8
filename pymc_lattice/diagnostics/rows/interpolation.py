"""A costly function of a few hyperparameters, at every draw, by kriging between some draws."""

from collections.abc import Callable
from itertools import islice

import numpy as np

from pymc_lattice.inference.explore.kriging import Kriging, far_apart
from pymc_lattice.linalg.jit import Vector

#: With more coordinates than this, the anchors would be most of the draws.
MOST_COORDINATES = 10
_MOST_ANCHORS, _LENGTHS = 600, (2.0, 4.0, 8.0)
# Of the root mean square error where it should be largest: for a column, and for the sum of all of
# them over the root of their number. A column that varies much may be off by a share of that.
_TOLERANCE, _TOLERANCE_OF_THE_SUM, _TOLERABLE_SHARE = 0.02, 0.05, 0.05


def at_all_draws(function: Callable[[int], Vector], coordinates: Vector) -> Vector:
    """``function(k)`` for each row k of the coordinates, on which alone it depends.

    Anchors are added, each as far as possible from the others, until those before a batch foretell
    it. If they never do, every draw is evaluated.
    """
    distinct, first, inverse = np.unique(coordinates, True, True, axis=0)
    if len(distinct) == 1:
        return np.tile(function(0), (len(coordinates), 1))
    places, d = _whitened(distinct), distinct.shape[1]
    middle, most = int(np.square(places).sum(axis=1).argmin()), min(_MOST_ANCHORS, len(places) // 2)
    order, values = list(islice(far_apart(places, middle), most)), np.zeros((0, 0))
    count = 6 + 4 * d
    while count <= len(order):
        n_known = len(values)
        new = np.array([function(first[k]) for k in order[n_known:count]])
        values = np.vstack([values, new]) if n_known else new
        if n_known and np.isfinite(values).all():
            guess = _kriged(places[order[:n_known]], values[:n_known], places[order[n_known:count]])
            if _is_close(guess - new, values.std(axis=0)):
                return _kriged(places[order[:count]], values, places[inverse.ravel()])
        count += count // 2
    known = dict(zip(order, values, strict=False))
    rows = [known[k] if k in known else function(draw) for k, draw in enumerate(first)]
    return np.array([rows[k] for k in inverse.ravel()])


def _whitened(points: Vector) -> Vector:
    scaled = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-100)
    axes, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    return axes[:, sizes > 1e-6 * sizes[0]] * len(points) ** 0.5


def _kriged(anchors: Vector, values: Vector, places: Vector) -> Vector:
    best = Kriging.best(anchors, values, _LENGTHS)
    return best.shares(best.squared_distances(places)) @ values


def _is_close(errors: Vector, spreads: Vector) -> bool:
    each, whole = np.square(errors).mean(axis=0) ** 0.5, np.square(errors.sum(axis=1)).mean() ** 0.5
    is_close = each < _TOLERANCE + _TOLERABLE_SHARE * spreads
    return bool(is_close.all() and whole < _TOLERANCE_OF_THE_SUM * len(each) ** 0.5)
