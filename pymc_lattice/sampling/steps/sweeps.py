"""One round of the Gibbs sampler: the Gaussian unknowns, and then the precisions."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.graph import Variable

from pymc_lattice.distributions.core.random_variable import is_field
from pymc_lattice.inference.conditionals import Conditionals
from pymc_lattice.inference.gaussian.lane import Lane
from pymc_lattice.inference.gaussian.state import State
from pymc_lattice.inference.spectral.field import SpectralField
from pymc_lattice.lanes.lockstep import alone
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.model_reader.comparison import Comparison
from pymc_lattice.model_reader.functions import ModelFunctions
from pymc_lattice.model_reader.latent_model import LatentModel
from pymc_lattice.sampling.steps.conjugacy import (
    GammaConditional,
    check_conditional,
    gamma_conditional,
)


class Sweeps:
    """Alternates the two draws. Raises `NotUnderstood` unless the precisions are conjugate."""

    def __init__(
        self,
        latent: LatentModel,
        functions: ModelFunctions,
        precisions: Sequence[Variable],
    ) -> None:
        gammas = [gamma_conditional(latent, rv, precisions) for rv in precisions]
        comparison = Comparison(latent)
        comparison.check_gaussian_terms()
        for kappa, gamma in zip(precisions, gammas, strict=True):
            check_conditional(comparison, kappa, gamma)
        self._places = [latent.places[rv][0] for rv in precisions]
        self._pool = functions.pool(pm.math.constant(0.0))
        self._conditionals = Conditionals(latent)
        (self._lane,) = self._conditionals.lanes([np.random.default_rng(0)])
        self._shares = _shares(latent, self._lane, gammas)
        rates = [gamma.rate if self._shares is None else gamma.prior_rate for gamma in gammas]
        outputs = [gamma.shape for gamma in gammas] + rates
        self._gammas = functions.of_unknowns(outputs) if gammas else lambda theta, x: ()

    def check_start(self, theta: Vector) -> None:
        """Refuse a model whose density cannot be computed near θ."""
        self._conditionals.check_start(self._pool, theta)

    def run(self, theta: Vector, count: int, rng: np.random.Generator) -> Vector:
        """Update θ in place, and return the last draw of the unknowns."""
        lane, places = self._lane, self._places
        for n_left in reversed(range(count if places else 1)):
            state, added = self._state(theta), [0.0] * len(places)
            if self._shares is None:
                x = alone(lane.draw(state, rng)).x
            else:
                assert isinstance(lane, SpectralField)
                x, (field, noise, others) = lane.draw_with_squares(state, rng, on_grid=not n_left)
                added = self._shares.dot([field, noise, *others]) / (2 * np.exp(theta[places]))
            # Given the unknowns, the precisions are independent.
            gammas = list(map(float, self._gammas(theta, x)))
            for k, place in enumerate(places):
                shape, rate = gammas[k], gammas[len(places) + k] + added[k]
                theta[place] = np.log(rng.standard_gamma(shape) / rate)
        return x

    def _state(self, theta: Vector) -> State:
        state = alone(self._lane.offer(self._pool(theta), np.zeros(0)))
        if not np.isfinite(state.logp):
            raise FloatingPointError("The field's conditional is singular. Use narrower priors.")
        return state


def _shares(
    latent: LatentModel, lane: Lane | SpectralField, gammas: Sequence[GammaConditional]
) -> Vector | None:
    """Which of a spectral field's `Squares` go to each precision, if they are all that it needs."""
    if not isinstance(lane, SpectralField) or any(u.increments for u in latent.unknowns.values()):
        return None
    # All observations have one precision, so any of them stands for the noise.
    owners = [*filter(is_field, latent.unknowns), latent.observed[0]]
    owners += [rv for rv, u in latent.unknowns.items() if not is_field(rv) for _ in range(u.size)]
    shares = [[owner in gamma.terms for owner in owners] for gamma in gammas]
    return np.array(shares, float).reshape(len(gammas), len(owners))
