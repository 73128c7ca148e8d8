"""Draws θ by the cheapest method that its posterior allows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_lattice.inference.errors import Unreliable
from pymc_lattice.inference.explore.atlas import UNSETTLED, Atlas
from pymc_lattice.inference.explore.far_modes import look_around
from pymc_lattice.inference.explore.importance import draw_by_importance, heights_at
from pymc_lattice.inference.explore.mixture import Mixture
from pymc_lattice.inference.explore.summit import Summit, find_summit
from pymc_lattice.inference.explore.surrogate import draw_by_surrogate
from pymc_lattice.linalg.jit import Vector

# With more entries in the factor, thousands of runs would take longer than the exact sampler.
_MOST_ENTRIES_FOR_WEIGHING = 60_000
_APART = 6.0  # in standard deviations
_NEGLIGIBLE_SHARE = 1e-4


class Outline(NamedTuple):
    """What a search of all of θ found: a fit to the posterior, and a wider one with minor modes."""

    mixture: Mixture
    defence: Mixture


def draw_hyperparameters(
    atlas: Atlas, start: Vector, search: Callable[[], Outline], count: int, rng: np.random.Generator
) -> Vector:
    """One θ in each row. The `search` is made only if a climb from the start leaves doubts."""
    if not len(start):
        if not atlas.evaluate(start[None])[0].is_converged:
            raise Unreliable(UNSETTLED)
        return np.zeros((count, 0))
    summit = find_summit(atlas, start)
    arms = None if summit is None else look_around(atlas.landscape, summit)
    is_cheap = atlas.marginal.space.layout.prior.length <= _MOST_ENTRIES_FOR_WEIGHING
    if summit is None or arms is None:
        outline, arms = search(), np.zeros((0, len(start)))
        summit = None if is_cheap else _only_summit(atlas, outline)
    else:
        scale = (summit.root @ summit.root.T)[None]
        outline = Outline(*(Mixture(np.ones(1), summit.centre[None], k * scale) for k in (1, 9)))
    draws = None if summit is None else draw_by_surrogate(atlas, summit, arms, count, rng)
    if draws is not None:
        return draws
    if not is_cheap:
        raise Unreliable("the posterior of the hyperparameters is far from normal")
    main = outline.mixture.shares.argmax()
    atlas.set_scale(outline.mixture.centres[main], outline.mixture.roots[main])
    return draw_by_importance(atlas, *outline, count, rng)


def _only_summit(atlas: Atlas, outline: Outline) -> Summit | None:
    """The one above the main component, unless another component that lies apart has mass."""
    main = outline.mixture.shares.argmax()
    summit = find_summit(atlas, outline.mixture.centres[main], outline.mixture.roots[main])
    if summit is None:
        return None
    others = Mixture.join([(1, own) for own in outline])
    gaps = np.linalg.solve(summit.root, (others.centres - summit.centre).T)
    others = others[np.linalg.norm(gaps, axis=0) > _APART]
    masses = (
        heights_at(atlas, others.centres) + np.linalg.slogdet(others.roots)[1]
        if len(others)
        else [-np.inf]
    )
    own = summit.nodes[0].value + np.linalg.slogdet(summit.root)[1]
    return summit if special.logsumexp(masses) < own + np.log(_NEGLIGIBLE_SHARE) else None
