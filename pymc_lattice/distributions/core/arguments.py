"""Reading the arguments that all distributions share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_lattice._messages import warn
from pymc_lattice.ops.constants import current_value

#: What PyMC's model takes, rather than `dist`.
MODEL_KEYWORDS = ("initval", "total_size", "transform", "default_transform", "rng")


def warn_of_idle_keywords(keywords: Mapping[str, Any], observed: Any) -> None:
    """Warn of those `MODEL_KEYWORDS` that PyMC would accept and then pass over."""
    if keywords.get("rng") is not None:
        warn("rng has no effect in a model. Give random_seed when you draw or sample.")
    if observed is None:
        return
    # Missing values are sampled, and PyMC gives them the transforms but no starting value.
    is_whole = isinstance(observed, TensorVariable) or not np.isnan(as_floats(observed)).any()
    for key in ("initval", "transform", "default_transform") if is_whole else ("initval",):
        if keywords.get(key) is not None:
            warn(f"{key} has no effect on an observed variable. Leave it out.")


def as_flag(name: str, value: Any, default: bool) -> bool:
    """True or False, where None is the default. Text such as "False" would count as true."""
    if value is None:
        return default
    if not isinstance(value, int | np.integer | np.bool_) or value not in (0, 1):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def as_parameter(value: Any) -> TensorVariable:
    """A number, an array, a tensor or a list of them, as a float64 tensor."""
    if isinstance(value, list | tuple) and any(isinstance(v, TensorVariable) for v in value):
        value = pt.stack(pt.broadcast_arrays(*map(as_parameter, value)), axis=-1)
    if isinstance(value, TensorVariable):
        return pt.cast(value, "float64")
    return pt.as_tensor(np.asarray(value, dtype=float))


def as_floats(observed: Any) -> np.ndarray:
    """The current observations, with NaN where they are missing or masked."""
    if isinstance(observed, TensorVariable):
        observed = current_value(observed)
    elif hasattr(observed, "isna"):
        observed = observed.to_numpy(dtype=float, na_value=np.nan)
    return np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan)


def as_tuple(shape: Any) -> tuple[Any, ...]:
    """A shape or a single length, as a tuple."""
    is_sequence = isinstance(shape, list | tuple) or getattr(shape, "ndim", 0) > 0
    return tuple(shape) if is_sequence else (shape,)


def fits(shape: tuple[int, ...], lengths: Any, *, stretch: bool = True) -> bool:
    """Whether shape matches the last lengths. None matches all; so does 1, if it may stretch."""
    pairs = zip(reversed(shape), reversed(lengths), strict=False)
    return len(shape) <= len(lengths) and all(
        b is None or a == b or (stretch and a == 1) for a, b in pairs
    )
