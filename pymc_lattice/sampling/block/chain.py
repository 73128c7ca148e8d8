"""One chain of the block sampler."""

import math

import numpy as np

from pymc_lattice.linalg.jit import Vector
from pymc_lattice.sampling.block.mode import choose_mode
from pymc_lattice.sampling.block.proposal import StudentProposal
from pymc_lattice.sampling.block.sampler import BlockSampler
from pymc_lattice.sampling.block.skew import Skew

STATS: dict[str, type] = {
    "acceptance_rate": float,
    "n_steps": int,
    "diverging": bool,
    "hyperparameter_acceptance_rate": float,
}


class Chain:
    """Alternates Metropolis moves of θ, with z fixed, and a move of z, with θ fixed."""

    def __init__(self, sampler: BlockSampler, theta: Vector, rng: np.random.Generator) -> None:
        self._pool, self._rng, self.mover = sampler.pool, rng, sampler.new_mover()
        self._n_tuned, self._next_refit = 0, 15
        with np.errstate(all="ignore"):
            self.theta, root = choose_mode(
                self._logp, self._jittered(theta), self._approach_mode, rng
            )
            self._skew = Skew(self._logp, self.theta, root @ root.T)
            self._r = np.zeros(len(self.theta))
            self._log_jacobian = self._skew(self._r)[1]
            self._proposal = StudentProposal(self._skew.correlation)
            self._state = self.mover.at(self._pool(self.theta))
        if not math.isfinite(self._state.logp):
            raise ValueError("The block sampler found no valid start. Pass other initvals.")

    def step(self, *, tuning: bool) -> tuple[float, int, bool, float]:
        """One iteration. Returns the `STATS`."""
        if self._n_tuned == self._next_refit or (self._n_tuned and not tuning):
            self._refit(tuning)
        self._state, stats = self.mover.move(self._state, self._rng, tuning)
        rates = [self._move_theta(tuning) for _ in range(self._proposal.n_moves)]
        self._n_tuned += tuning
        return (*stats, sum(rates) / len(rates) if rates else 1.0)

    def unknowns(self) -> Vector:
        """The Gaussian unknowns that go with the current θ."""
        return self.mover.unknowns(self._state, self._rng)

    def _move_theta(self, tuning: bool) -> float:
        r, correction = self._proposal.propose(self._r, self._rng)
        theta, log_jacobian = self._skew(r)
        correction += log_jacobian - self._log_jacobian
        pool, acceptance = self._pool(theta), 0.0
        if math.isfinite(pool[0]):
            state = self.mover.at(pool)
            if math.isfinite(state.logp):
                acceptance = math.exp(min(state.logp - self._state.logp + correction, 0))
        if tuning:
            self._proposal.learn(self._r, r, acceptance)
        if self._rng.random() < acceptance:
            self._r, self.theta, self._log_jacobian, self._state = r, theta, log_jacobian, state
        return acceptance

    def _refit(self, tuning: bool) -> None:
        """Refit after 15, 45, 105, 225 ... draws, and the proposal once more when tuning ends."""
        self._proposal.refit()
        if tuning:
            self._next_refit = 2 * self._next_refit + 15
            self._state = self.mover.refit(self._state, self._pool(self.theta))
        else:
            self._n_tuned = 0

    def _jittered(self, theta: Vector) -> Vector:
        """A start of this chain's own, so that R-hat can reveal a second mode."""
        for scale in 1.0, 0.5, 0.2, 0.1, 0.01, 0.0:
            start = theta + scale * self._rng.uniform(-1, 1, len(theta))
            if np.isfinite(self._pool(start)).all():
                break
        return start

    def _approach_mode(self, theta: Vector) -> None:
        self.mover.approach_mode(self._pool(theta))

    def _logp(self, theta: Vector) -> float:
        return self.mover.at(self._pool(theta)).logp
