"""A mode of θ and the curvature there, by a quasi-Newton climb in a trust region.

The update is BFGS with Powell's damping (Nocedal and Wright, 2006, chapter 18).
"""

from typing import NamedTuple

import numpy as np

from pymc_lattice.inference.ep.marginal import TOLERANCE, Evidence
from pymc_lattice.inference.explore.atlas import Atlas, Section
from pymc_lattice.linalg.jit import Vector

_MOST_STEPS, _STEPS_FOR_A_COORDINATE, _MOST_ROUNDS = 40, 5, 5
_LAST_GAIN = 0.2
# In standard deviations, for the differences of the gradient.
_SPAN = 1.3
_LARGEST_SURPRISE = 4.0
_FLATTEST = 0.03


class Summit(NamedTuple):
    """The posterior is about normal, with the covariance ``root rootᵀ``."""

    centre: Vector
    root: Vector
    height: float
    #: The runs at and around it.
    nodes: list[Evidence]


def find_summit(atlas: Atlas, theta: Vector, root: Vector | None = None) -> Summit | None:
    """From a start, and any guess of the `root`. None if the climb does not end at a mode."""
    (at,) = atlas.evaluate(theta[None], np.inf if root is None else TOLERANCE)
    for _ in range(_MOST_ROUNDS if at.is_converged else 0):
        if (end := climb(atlas, at, root)) is None:
            return None
        at, root = end
        atlas.set_scale(at.theta, root)
        steps = _SPAN * np.vstack([0 * at.theta, root.T, -root.T])
        at, *around = nodes = atlas.evaluate(at.theta + steps)
        if not at.is_converged:
            return None
        if not all(own.is_converged for own in around):
            root = root / 3
            continue
        ahead, behind = np.split(np.array([own.gradient for own in around]) @ root, 2)
        values, vectors = np.linalg.eigh((behind - ahead + (behind - ahead).T) / (4 * _SPAN))
        root = root @ vectors / np.sqrt(np.maximum(values, _FLATTEST))
        is_as_guessed = (
            abs(np.log(np.maximum(values, _FLATTEST))) < np.log(_LARGEST_SURPRISE)
        ).all()
        if is_as_guessed and np.linalg.norm(at.gradient @ root) < 1.5:
            step = at.gradient @ root
            return Summit(at.theta + root @ step, root, at.value + step @ step / 2, nodes)
    return None


def summit_of_block(atlas: Atlas, summit: Summit, block: np.ndarray) -> tuple[Section, Summit]:
    """The section through a summit along an independent block, and the summit within that."""
    section, centre = Section(atlas, summit.centre, block), summit.centre[block]
    root = np.linalg.cholesky(summit.root[block] @ summit.root[block].T)
    nodes = section.evaluate(centre + _SPAN * np.vstack([0 * centre, root.T, -root.T]))
    return section, Summit(centre, root, summit.height, nodes)


def climb(
    atlas: Atlas | Section, at: Evidence, root: Vector | None
) -> tuple[Evidence, Vector] | None:
    """Along the columns of any root. Gives the last point, and the root that the steps imply."""
    units, radius = (np.eye(len(at.theta)), 1.0) if root is None else (root, 3.0)
    d, is_blind = units.shape[1], root is None
    B = np.eye(d) * (max(np.linalg.norm(at.gradient), 1) if is_blind else 1)
    for _ in range(max(_MOST_STEPS, _STEPS_FOR_A_COORDINATE * d)):
        slope = at.gradient @ units
        step = np.linalg.solve(B, slope)
        gain, length = float(slope @ step) / 2, np.linalg.norm(step)
        if gain < _LAST_GAIN:
            return at, units @ np.linalg.inv(np.linalg.cholesky(B)).T
        step *= min(radius / length, 1)
        (new,) = atlas.evaluate((at.theta + units @ step)[None], max(gain / 3, TOLERANCE))
        if new.is_converged and new.value > at.value - 10 * (gain + 1):
            fall = slope - new.gradient @ units
            if is_blind and fall @ step > 0:
                B, is_blind = np.eye(d) * (fall @ step) / (step @ step), False
            B = _updated(B, step, fall)
        if new.is_converged and new.value > at.value - 0.1 * gain:
            at, radius = new, radius * (1 + (length > radius))
        else:
            radius = min(radius, length) / 3
    return None


def _updated(B: Vector, step: Vector, fall: Vector) -> Vector:
    foreseen = B @ step
    curvature = step @ foreseen
    if step @ fall < 0.2 * curvature:
        fall = foreseen + 0.8 * curvature / (curvature - step @ fall) * (fall - foreseen)
    return B - np.outer(foreseen, foreseen) / curvature + np.outer(fall, fall) / (step @ fall)
