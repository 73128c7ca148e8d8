"""The step methods that a model's discrete fields need."""

from typing import Any

import pymc as pm
from pymc.step_methods.compound import BlockedStep

from pymc_lattice.sampling.steps.discrete_gibbs import (
    DiscreteGibbsStep,
    latent_autologistic_variables,
)
from pymc_lattice.sampling.steps.exchange import ExchangeStep, exchange_variables


def discrete_steps(
    model: pm.Model, compile_kwargs: dict[str, Any] | None = None
) -> list[BlockedStep]:
    """Gibbs sweeps for latent fields and exchange moves for their parameters, where needed."""
    needs = {DiscreteGibbsStep: latent_autologistic_variables, ExchangeStep: exchange_variables}
    return [
        step(vars, model=model, compile_kwargs=compile_kwargs)
        for step, of in needs.items()
        if (vars := of(model))
    ]
