"""The exchange algorithm of Murray, Ghahramani and MacKay."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_lattice.distributions.discrete.auto_model import (
    NO_PERFECT_DRAW,
    auto_models,
    parameters_at_values,
)
from pymc_lattice.ops.sweeps import MOST_UPDATES, draw_field
from pymc_lattice.ops.unknown_constant import UnknownConstant

_TARGET_ACCEPTANCE = 0.25
_MOST_PARAMETERS = 200


@dataclass_state
class _ExchangeState(StepMethodState):
    tune: bool
    root: np.ndarray
    n_adapted: int


class ExchangeStep(BlockedStep):
    """Exact updates of the parameters of discrete fields with ``likelihood="exchange"``.

    In the exchange algorithm [1]_, each random-walk proposal draws a field at the proposed
    parameters, which cancels the unknown normalising constant from the acceptance ratio. The draw
    is exact, unless the field was given `sweeps`; then the posterior is approximate. The proposal's
    covariance is fitted during tuning. `pml.sample` chooses this step where it is needed.

    Parameters
    ----------
    vars : list of variables, optional
        By default, every free variable on which such a field's alpha or beta depends.
    proposals : int, default 10
        The number of proposals between stored draws.
    model, rng, initial_point, compile_kwargs
        As for PyMC's step methods.

    References
    ----------
    .. [1] Murray, I., Ghahramani, Z. and MacKay, D. J. C. (2006). MCMC for doubly-intractable
       distributions. Proceedings of the 22nd Conference on Uncertainty in Artificial Intelligence,
       359-366.

    Examples
    --------
    >>> present = pml.datasets.hopkins_forest() > 0
    >>> with pm.Model():
    ...     alpha, beta = pm.Normal("alpha", 0, 2), pm.Normal("beta", 0, 0.5)
    ...     z = pml.Autologistic("z", pml.Grid((40, 40)), alpha, beta, "exchange", observed=present)
    ...     step = pml.ExchangeStep()
    """

    name = "exchange"
    stats_dtypes_shapes: ClassVar[dict] = {"exchange_acceptance": (np.float64, [])}
    _state_class = _ExchangeState

    def __init__(
        self,
        vars: Any = None,
        *,
        proposals: int = 10,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: dict[str, np.ndarray] | None = None,
        compile_kwargs: dict[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        if not isinstance(proposals, int | np.integer) or proposals < 1:
            raise ValueError(f"proposals must be a positive integer, not {proposals!r}.")
        if not (needed := exchange_variables(model)):
            raise ValueError(
                "ExchangeStep needs a field with likelihood='exchange' and random parameters. "
                "This model has none, so leave the step out."
            )
        self.vars = needed if vars is None else get_value_vars_from_user_vars(vars, model)
        point = model.initial_point() if initial_point is None else initial_point
        size = sum(point[v.name].size for v in self.vars)
        if size > _MOST_PARAMETERS or any(v.dtype != "float64" for v in self.vars):
            raise ValueError(
                f"ExchangeStep is a random walk on at most {_MOST_PARAMETERS} continuous "
                f"parameters, but {self.vars} hold {size} or are discrete. Simplify alpha and "
                "beta, or use likelihood='exact' or 'pseudo'."
            )
        # A field that these variables do not move needs no auxiliary draw.
        moved = [rv for rv in _exchange_fields(model) if set(_parents(model, rv)) & set(self.vars)]
        self._fields = [rv.owner.op.field for rv in moved]
        outputs = [x for rv in moved for x in parameters_at_values(model, rv)]
        self._evaluate = model.compile_fn(
            [_without_unknown_constants(model.logp()), *outputs],
            inputs=model.value_vars,
            on_unused_input="ignore",
            **(compile_kwargs or {}),
        )
        self.proposals, self.rng = proposals, get_random_generator(rng)
        self.tune, self.root, self.n_adapted = True, 0.1 * np.eye(size), 0

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict]]:
        """Make `proposals` Metropolis moves."""
        x, layout = DictToArrayBijection.map({v.name: point[v.name] for v in self.vars})
        current, accepted = self._evaluate(point), 0
        for _ in range(self.proposals):
            noise = self.rng.standard_normal(len(x))
            y = x + self.root @ noise
            candidate = DictToArrayBijection.rmap(RaveledVars(y, layout), start_point=point)
            proposed = self._evaluate(candidate)
            log_ratio = proposed[0] - current[0] if np.isfinite(proposed[0]) else -np.inf
            if log_ratio > -np.inf:
                log_ratio += self._log_constant_ratio(current[1:], proposed[1:])
            probability = 0.0 if np.isnan(log_ratio) else float(np.exp(min(log_ratio, 0)))
            if self.rng.random() < probability:
                x, point, current, accepted = y, candidate, proposed, accepted + 1
            if self.tune:
                self._adapt(noise, probability)
        return point, [{"exchange_acceptance": accepted / self.proposals}]

    def _log_constant_ratio(self, current: list[np.ndarray], proposed: list[np.ndarray]) -> float:
        """The log of an unbiased estimate of ``Z(current) / Z(proposed)``."""
        # Tuning wanders far, and may reject what is hard to draw. Later, that would be a bias.
        budget, total = MOST_UPDATES // 32 if self.tune else MOST_UPDATES, 0.0
        for k, field in enumerate(self._fields):
            batch = zip(*current[2 * k : 2 * k + 2], *proposed[2 * k : 2 * k + 2], strict=True)
            for alpha, beta, new_alpha, new_beta in batch:
                inputs = map(np.array, (new_alpha, new_beta, self.rng.standard_normal()))
                w = draw_field(field.sites, field.sweeps or 0, budget, *inputs)
                if np.isnan(w[0]) and not self.tune:
                    shown = ", ".join(f"{x:.3g}" for x in new_beta)
                    raise ValueError(f"At beta = {shown}: {NO_PERFECT_DRAW}")
                pull = (beta - new_beta) @ np.array([layer @ w for layer in field.layers])
                total += (w * (alpha - new_alpha + pull / 2)).sum()
        return total

    def _adapt(self, noise: np.ndarray, probability: float) -> None:
        """Vihola's rule: stretch or shrink the proposal along the direction just tried."""
        self.n_adapted += 1
        rate = min(1.0, 2 * len(noise) * self.n_adapted**-0.6)
        stretch = np.sqrt(1 + rate * (probability - _TARGET_ACCEPTANCE)) - 1
        self.root = self.root + np.outer(self.root @ noise, noise) * (stretch / (noise @ noise))


def exchange_variables(model: pm.Model) -> list[TensorVariable]:
    """The value variables on which an unknown normalising constant depends."""
    parents = {v for rv in _exchange_fields(model) for v in _parents(model, rv)}
    return [v for v in model.value_vars if v in parents]


def _exchange_fields(model: pm.Model) -> list[TensorVariable]:
    return [rv for rv in auto_models(model.basic_RVs) if rv.owner.op.field.likelihood == "exchange"]


def _parents(model: pm.Model, rv: TensorVariable) -> list[TensorVariable]:
    above = set(ancestors(model.replace_rvs_by_values(rv.owner.inputs[2:])))
    return [v for v in model.value_vars if v in above]


def _without_unknown_constants(logp: TensorVariable) -> TensorVariable:
    unknown = [v for v in ancestors([logp]) if v.owner and isinstance(v.owner.op, UnknownConstant)]
    return graph_replace(logp, {v: pt.constant(0.0, dtype="float64") for v in unknown})
