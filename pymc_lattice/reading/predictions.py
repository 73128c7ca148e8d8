"""Draws a free variable that nothing depends on, such as a missing observation."""

import contextlib
import logging
from collections.abc import Sequence

import numpy as np
from pytensor.graph import Variable

_log = logging.getLogger("pymc.lattice")


class PredictionDrawer:
    """A value that cannot be drawn, such as a count beyond 9e18, must not end a run.

    It becomes the largest integer, or NaN. No other variable's density depends on it.
    """

    def __init__(self, rv: Variable, shape: tuple[int, ...]) -> None:
        self._name, self._op, self._dtype = rv.name, rv.owner.op, np.dtype(rv.dtype)
        self._shape, self._size = shape, shape[: len(shape) - self._op.ndim_supp]
        self._has_warned = False

    def __call__(self, parameters: Sequence[np.ndarray], rng: np.random.Generator) -> np.ndarray:
        try:
            return np.asarray(self._op.rng_fn(rng, *parameters, self._size), self._dtype)
        except (ValueError, OverflowError) as error:
            return self._one_by_one(parameters, rng, error)

    def _one_by_one(
        self, parameters: Sequence[np.ndarray], rng: np.random.Generator, error: Exception
    ) -> np.ndarray:
        stand_in = np.iinfo(self._dtype).max if self._dtype.kind in "iu" else np.nan
        if not self._has_warned:
            self._has_warned = True
            _log.warning(
                f"Some values of {self._name!r} cannot be drawn ({error}), and are recorded as "
                f"{stand_in}. Tighten the priors of its parameters where there are no data."
            )
        values = np.full(self._shape, stand_in, self._dtype)
        batches = [
            np.broadcast_to(x, (*self._size, *np.shape(x)[np.ndim(x) - ndim :]))
            for x, ndim in zip(parameters, self._op.ndims_params, strict=True)
        ]
        for at in np.ndindex(self._size):
            with contextlib.suppress(ValueError, OverflowError):
                values[at] = self._op.rng_fn(rng, *(np.asarray(x[at]) for x in batches), ())
        return values
