"""Refuses to carry a walk so far beyond its data that its own prior makes the prediction."""

import numpy as np
from numpy.typing import NDArray

from pymc_lattice.models.effects.base import Places
from pymc_lattice.models.effects.series import Walk
from pymc_lattice.models.effects.term import Term
from pymc_lattice.models.tables.columns import Columns

# A second-order walk may go on for half the range of its data, or else for a few steps.
_SHARE_OF_RANGE, _FEW_STEPS = 0.5, 5
# With this sd on the log scale, a mean is seven times the median, and rests on a few draws.
_LARGEST_LOG_SD = 2.0
_ROWS_TO_TRY = 200


def require_near_data(term: Term, columns: Columns) -> None:
    """Refuse rows far beyond a second-order walk, whose sd grows as the distance to the 3/2."""
    for walk, values, steps in _walks(term, columns):
        span = float(walk.steps_beyond(np.array(2 * walk.limits[1] - walk.limits[0])))
        allowed = max(_SHARE_OF_RANGE * span, min(_FEW_STEPS, span), 1)
        if walk.order == 2 and steps.max() > allowed + 1e-6:
            raise _refusal(term, walk, values[steps.argmax()], "where it would run wild")


def require_steady_mean(
    term: Term, x: NDArray[np.float64], places: Places, columns: Columns
) -> None:
    """Refuse rows beyond a walk at which the exponential of its draws x has no useful mean."""
    for walk, values, steps in _walks(term, columns):
        steps = np.where(np.isnan(places.weight).any(axis=1), 0, steps)
        rows = np.argsort(-steps)[:_ROWS_TO_TRY]
        rows = rows[steps[rows] > 1 + 1e-6]
        sd = (x[:, places.at[rows]] * places.weight[rows]).sum(axis=-1).std(axis=0)
        if (sd > _LARGEST_LOG_SD).any():
            reason = f"where its sd is {sd.max():.1f} on the log scale, so a mean would be absurd"
            raise _refusal(term, walk, values[rows[sd.argmax()]], reason)


def _walks(term: Term, columns: Columns) -> list[tuple[Walk, NDArray, NDArray]]:
    """Each walk, its value in each row, and the steps from there to its data."""
    everywhere = np.ones(len(columns.labels), bool)
    walks = [effect for effect in term.effects if isinstance(effect, Walk)]
    values = [walk.quantity.values(columns, everywhere) for walk in walks]
    return [(walk, x, walk.steps_beyond(x)) for walk, x in zip(walks, values, strict=True)]


def _refusal(term: Term, walk: Walk, value: float, reason: str) -> ValueError:
    first, last, new = map(walk.quantity.shown, (*walk.limits, value))
    return ValueError(
        f"The data of {term.name!r} have {walk.quantity.text} from {first} to {last}, but a new "
        f"row has {new}, {reason}. Check the units of the new "
        "rows, or say how the curve goes on: extend='constant' keeps its last value, 'linear' its "
        "last slope, and 'walk' draws on from the model."
    )
