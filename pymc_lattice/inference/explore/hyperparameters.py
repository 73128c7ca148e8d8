"""Draws θ by the cheapest method that its posterior allows."""

from collections.abc import Callable

import numpy as np

from pymc_lattice.inference.errors import Unreliable
from pymc_lattice.inference.explore.atlas import UNSETTLED, Atlas
from pymc_lattice.inference.explore.far_modes import is_alone
from pymc_lattice.inference.explore.importance import Outline, heights_at, weigh_by_ep
from pymc_lattice.inference.explore.mixture import Mixture
from pymc_lattice.inference.explore.summit import Summit, find_summit
from pymc_lattice.inference.explore.surrogate import draw_by_surrogate
from pymc_lattice.linalg.jit import Vector

_LEAST_WORTH, _MOST_WORTH = 500, 20_000
_APART = 6.0  # in standard deviations
_NEGLIGIBLE_SHARE = 1e-4


def draw_hyperparameters(
    atlas: Atlas, start: Vector, search: Callable[[], Outline], count: int, rng: np.random.Generator
) -> tuple[Vector, bool]:
    """One θ in each row, and whether they have one summit. If in doubt, it makes the `search`."""
    if not len(start):
        if not atlas.evaluate(start[None])[0].is_converged:
            raise Unreliable(UNSETTLED)
        return np.zeros((count, 0)), False
    summit = find_summit(atlas, start)
    is_plain = summit is not None and is_alone(atlas.landscape, summit)
    if atlas.is_large and not is_plain:
        summit = _only_summit(atlas, search())
    if summit is not None and (is_plain or atlas.is_large):
        draws = draw_by_surrogate(atlas, summit, count, rng)
        if draws is not None:
            return draws, True
    if atlas.is_large:
        raise Unreliable("the posterior of the hyperparameters is far from normal")
    found = weigh_by_ep(atlas, search(), min(max(count, _LEAST_WORTH), _MOST_WORTH), rng)
    return found.points[found.chosen(count, rng)], False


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
    return summit if np.logaddexp.reduce(masses) < own + np.log(_NEGLIGIBLE_SHARE) else None
