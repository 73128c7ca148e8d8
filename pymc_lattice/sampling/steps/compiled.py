"""What the Gaussian step methods share."""

import hashlib
import pickle
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.random.type import RandomType


class CompiledStep(BlockedStep):
    """A step that is never assigned automatically, and compiles again when it must."""

    _can_be_split = True

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        # PyMC would make a step for each variable.
        is_refused = kwargs.get("blocked") is False and not cls._can_be_split
        if is_refused and pm.modelcontext(kwargs.get("model")).free_RVs[1:]:
            raise ValueError(
                f"{cls.__name__} updates all variables together. Leave out blocked=False."
            )
        return super().__new__(cls, *args, **kwargs)

    def __init__(self, model: pm.Model, rng: Any = None, blocked: bool = True) -> None:
        self._model, self.tune, self.rng = model, True, np.random.default_rng(rng)
        self._cache: dict[str, Any] = {}
        self._compiled  # noqa: B018  (an unsuitable model is refused at once)

    @abstractmethod
    def _compile(self) -> dict[str, Any]:
        """Everything that is not pickled."""

    @property
    def _compiled(self) -> dict[str, Any]:
        """The result of `_compile`, which freezes the data, for the data as they are now."""
        cache = self._cache
        if cache.get("rng") is not self.rng:  # each of PyMC's chains brings its own generator
            data = hashlib.sha256(
                pickle.dumps([x.get_value() for x in self._shared_data()])
            ).digest()
            if cache.get("data") != data:
                cache["compiled"], cache["data"] = self._compile(), data
            cache["rng"] = self.rng
        return cache["compiled"]

    def _shared_data(self) -> list[Any]:
        model = self._model
        inputs = graph_inputs([*model.basic_RVs, *model.potentials, *model.rvs_to_values.values()])
        return [
            x
            for x in inputs
            if isinstance(x, SharedVariable) and not isinstance(x.type, RandomType)
        ]

    def _updated(
        self, point: Mapping[str, np.ndarray], values: Iterable[np.ndarray]
    ) -> dict[str, np.ndarray]:
        """The point, with new values for this step's variables."""
        return {**point, **{v.name: np.asarray(x) for v, x in zip(self.vars, values, strict=True)}}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cache": {}}
