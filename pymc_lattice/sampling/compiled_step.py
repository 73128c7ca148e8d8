"""What the Gaussian step methods share."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep


class CompiledStep(BlockedStep):
    """A step that is never assigned automatically, and compiles again after pickling."""

    def __init__(self, model: pm.Model, rng: Any = None, blocked: bool = True) -> None:
        self._model, self.tune, self.rng = model, True, np.random.default_rng(rng)
        self._compiled  # noqa: B018  (an unsuitable model is refused at once)

    @abstractmethod
    def _compile(self) -> dict[str, Any]:
        """Everything that is not pickled."""

    @cached_property
    def _compiled(self) -> dict[str, Any]:
        """The result of `_compile`."""
        return self._compile()

    def _updated(
        self, point: Mapping[str, np.ndarray], values: Iterable[np.ndarray]
    ) -> dict[str, np.ndarray]:
        """The point, with new values for this step's variables."""
        return {**point, **{v.name: np.asarray(x) for v, x in zip(self.vars, values, strict=True)}}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}
