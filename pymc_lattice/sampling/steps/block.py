"""The block sampler as a PyMC step method."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pymc as pm

from pymc_lattice._messages import warn
from pymc_lattice.inference.adapt.doubts import doubts
from pymc_lattice.inference.adapt.guide import find_guide
from pymc_lattice.inference.adapt.runs import DEFAULT_TARGET_ACCEPT, STATS, Run
from pymc_lattice.inference.problem import Problem
from pymc_lattice.lanes.lockstep import alone
from pymc_lattice.model_reader.errors import NotUnderstood, failures_as_not_understood
from pymc_lattice.model_reader.functions import ModelFunctions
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
    default_tune_steps = 300  # it cannot go on for longer where a chain mixes slowly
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
                problem = Problem(self._model, point, compiles=True)
                values = ModelFunctions(problem.latent).value_variables(self._model.free_RVs)
        except NotUnderstood as error:
            raise ValueError(
                f"BlockStep cannot sample this model: {error}. Use NUTS."
            ) from error.__cause__
        return {"problem": problem, "values": values}

    def step(self, point: Mapping[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[Any]]:
        compiled = self._compiled
        # Each of PyMC's chains brings its own generator.
        if compiled.get("rng") is not self.rng:
            problem, compiled["rng"] = compiled["problem"], self.rng
            guide = find_guide(problem, [problem.latent.theta(point)], self.rng)
            for doubt in doubts(problem, guide):
                warn(doubt)
            (compiled["run"],) = Run.group(problem, guide, self._target_accept, [self.rng])
            alone(compiled["run"].start())
        run = compiled["run"]
        with np.errstate(all="ignore"):
            alone(run.step(tuning=self.tune))
        x, stats = alone(run.draw())
        values = compiled["values"](run.point.theta.copy(), x, self.rng)
        return self._updated(point, values), [dict(zip(STATS, stats, strict=True))]
