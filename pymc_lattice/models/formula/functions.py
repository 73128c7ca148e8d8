"""The functions that a formula may call."""

from collections.abc import Sized
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS
from scipy import special

from pymc_lattice._memory import require_memory
from pymc_lattice.models.formula import limits

#: formulaic's own exp10 is x to the tenth.
FUNCTIONS: dict[str, Any] = TRANSFORMS | {
    "exp10": special.exp10,
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "logit": special.logit,
}

_SPLINE = ("df", "knots", "lower_bound", "upper_bound")
#: The functions that make many columns, and their arguments after the first.
BASES = {
    "C": ("contrasts",),
    "bs": ("df", "knots", "degree"),
    "cc": _SPLINE,
    "cr": _SPLINE,
    "cs": _SPLINE,
    "hashed": ("levels",),
    "poly": ("degree",),
}


def require_sound_basis(name: str, x: Any, /, *values: Any, **named: Any) -> None:
    """Refuse a call of one of `BASES` that is too large, or that x cannot bear."""
    given = dict(zip(BASES[name], values, strict=False)) | named
    degree = given.get("degree", 1)
    if degree > limits.HIGHEST_DEGREE:
        raise ValueError(
            f"Its degree is {degree:,}, and the limit is {limits.HIGHEST_DEGREE}. For a flexible "
            "curve, use rw2."
        )
    sizes = [given.get(option) for option in ("degree", "df", "levels", "knots")]
    count = max((len(x) if isinstance(x, Sized) else x for x in sizes if x is not None), default=1)
    limits.require_few_coefficients(count, "It")
    require_memory(32 * count * np.size(x), f"{name} with {count:,} columns", "Ask for fewer.")
    if name == "poly" and degree >= (n_values := len(np.unique(x))):
        raise ValueError(f"Its degree must be below the number of distinct values, {n_values}.")
    if name == "cc" and not {"lower_bound", "upper_bound"} & set(given) and not np.mod(x, 1).any():
        low, high = np.min(x), np.max(x)
        raise ValueError(
            f"It would take {low:g} and {high:g} as one point of the cycle. Say where the cycle "
            f"starts and ends, as in lower_bound={low:g}, upper_bound={high + 1:g}."
        )
