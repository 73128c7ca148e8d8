"""The block sampler as a PyMC step method."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pymc as pm

from pymc_lattice._messages import warn
from pymc_lattice.lanes.lockstep import alone
from pymc_lattice.model_reader.errors import NotUnderstood, failures_as_not_understood
from pymc_lattice.sampling.block.chain import STATS, Chain
from pymc_lattice.sampling.block.doubts import doubts
from pymc_lattice.sampling.block.sampler import DEFAULT_TARGET_ACCEPT, DEFAULT_TUNE, BlockSampler
from pymc_lattice.sampling.steps.compiled import CompiledStep


class BlockStep(CompiledStep):
    """The block sampler, for ``pm.sample(step=pml.BlockStep())``.

    It updates every free variable of the model: the Gaussian unknowns together with their
    hyperparameters. `sample` runs the same sampler with less overhead.

    Parameters
    ----------
    target_accept : float, default 0.8
        The acceptance rate to which the Hamiltonian move of the Gaussian unknowns is tuned.
    model : pm.Model, optional

    Raises
    ------
    ValueError
        If the model is not one that the block sampler can read. The message says why.

    Examples
    --------
    >>> data, graph = pml.datasets.germany_oral()
    >>> with pml.models.disease_map(data, graph, cases="cases", expected="expected"):
    ...     idata = pm.sample(100, tune=100, step=pml.BlockStep(), cores=1)
    """

    name = "block"
    _can_be_split = False
    default_tune_steps = DEFAULT_TUNE
    stats_dtypes_shapes: ClassVar[dict] = {name: (kind, []) for name, kind in STATS.items()}

    def __init__(
        self, *, target_accept: float = DEFAULT_TARGET_ACCEPT, model: Any = None, **kwargs: Any
    ) -> None:
        if not 0 < target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, but is {target_accept}.")
        self._target_accept = target_accept
        super().__init__(pm.modelcontext(model), **kwargs)
        self.vars = self._model.value_vars

    def _compile(self) -> dict[str, Any]:
        point = self._model.initial_point(0)
        try:
            with failures_as_not_understood():
                sampler = BlockSampler(self._model, point, self._target_accept)
                values = sampler.functions.value_variables(self._model.free_RVs)
        except NotUnderstood as error:
            raise ValueError(
                f"BlockStep cannot sample this model: {error}. Use NUTS."
            ) from error.__cause__
        return {"sampler": sampler, "values": values}

    def step(self, point: Mapping[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[Any]]:
        compiled = self._compiled
        # Each of PyMC's chains brings its own generator.
        if compiled.get("rng") is not self.rng:
            sampler, compiled["rng"] = compiled["sampler"], self.rng
            survey = sampler.survey([sampler.latent.theta(point)], self.rng)
            for doubt in doubts(sampler.latent, survey):
                warn(doubt)
            compiled["chain"] = Chain(sampler, sampler.new_mover(self.rng), survey, self.rng)
        chain = compiled["chain"]
        alone(chain.step(tuning=self.tune))
        x, stats = alone(chain.draw())
        values = compiled["values"](chain.theta, x, self.rng)
        return self._updated(point, values), [dict(zip(STATS, stats, strict=True))]
