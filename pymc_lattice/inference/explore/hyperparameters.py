"""Draws θ by the cheapest method that its posterior allows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_lattice.inference.errors import Unreliable
from pymc_lattice.inference.explore.atlas import UNSETTLED, Atlas
from pymc_lattice.inference.explore.far_modes import is_alone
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
    """One θ in each row. The `search` is made only if one summit does not explain all."""
    if not len(start):
        if not atlas.evaluate(start[None])[0].is_converged:
            raise Unreliable(UNSETTLED)
        return np.zeros((count, 0))
    summit = find_summit(atlas, start)
    is_plain = summit is not None and is_alone(atlas.landscape, summit)
    is_large = atlas.marginal.space.layout.prior.length > _MOST_ENTRIES_FOR_WEIGHING
    if is_large and not is_plain:
        summit = _only_summit(atlas, search())
    if summit is not None and (is_plain or is_large):
        draws = draw_by_surrogate(atlas, summit, count, rng)
        if draws is not None:
            return draws
    if is_large:
        raise Unreliable("the posterior of the hyperparameters is far from normal")
    outline = search()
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
    own = summit.height + np.linalg.slogdet(summit.root)[1]
    return summit if special.logsumexp(masses) < own + np.log(_NEGLIGIBLE_SHARE) else None
