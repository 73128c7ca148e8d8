"""The search for modes on large problems, where each point is dear and the posterior is narrow."""

import numpy as np
import pymc as pm
import pytest
from scipy import sparse, special
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

import pymc_lattice as pml
from pymc_lattice.inference.explore.landscape import Landscape
from pymc_lattice.inference.gaussian.state import State
from pymc_lattice.inference.gaussian.workspace import Workspace
from pymc_lattice.inference.laplace.base import Laplace
from pymc_lattice.inference.problem import Problem
from pymc_lattice.inference.search.population import explore, weights_from


def laplace(R, y, log_tau):
    """For an ICAR with a free level under Poisson counts, up to a constant."""
    Q, x = np.exp(log_tau) * R, np.log(y + 0.5)
    for _ in range(7):
        factor = splu((Q + sparse.diags_array(np.exp(x))).tocsc(), "MMD_AT_PLUS_A", 0)
        x += factor.solve(y - np.exp(x) - Q @ x)
    log_det = np.log(factor.U.diagonal()).sum()
    return y @ x - np.exp(x).sum() + ((len(y) - 1) * log_tau - x @ Q @ x - log_det) / 2


def test_one_factorisation_gives_laplaces_approximation_on_a_large_map(monkeypatch):
    grid, rng = pml.Grid((120, 120)), np.random.default_rng(0)
    field = pm.draw(pml.ICAR.dist(grid, tau=4), random_seed=0, mode="FAST_COMPILE")
    y = rng.poisson(np.exp(1 + field))
    with pm.Model() as model:
        x = pml.ICAR("x", grid, tau=pm.math.exp(pm.Flat("log_tau")))
        pm.Poisson("y", pm.math.exp(pm.Flat("level") + x), observed=y)
    problem = Problem(model, model.initial_point())
    approximation, thetas = (
        problem.conditionals.laplace(),
        np.log(4) + np.array([0, -0.06, -0.03, 0.03, 0.06]),
    )
    pools = [problem.pool(theta[None]) for theta in thetas]
    best, step, steps = approximation.mode_at(pools[0]).logp, Workspace.newton_step, []
    monkeypatch.setattr(Workspace, "newton_step", lambda *a: steps.append(step(*a)) or steps[-1])

    found = np.array([state.logp for state in approximation.marginals(pools, best)])

    assert len(steps) == len(pools)
    R = csgraph.laplacian(grid.adjacency.astype(float))
    expected = np.array([laplace(R, y.ravel(), theta) for theta in thetas])
    assert np.ptp(found - expected) < 0.4
    uncorrected = np.array([state.logp for (state,) in steps])
    assert np.ptp(uncorrected - expected) > 2


class Ridge(Laplace):
    """Like BYM2 on a large map: a narrow curved ridge, which ends in a long plateau."""

    def marginals(self, pools, best):
        return list(map(self.marginal, pools))

    def marginal(self, pool):
        _, log_sigma, logit, log_prior = pool
        gap = special.expit(logit) - special.expit(1.0)
        across = log_sigma + 0.7 - 0.8 * gap
        return State(log_prior - 5e4 * np.log1p(across**2) - 4e3 * gap**2, None)


@pytest.mark.parametrize("seed", range(10))
def test_a_small_population_follows_a_narrow_ridge_to_its_top(seed):
    def pool(theta):
        prior = -(theta[0] ** 2) / 2 - (np.logaddexp(0, theta[1]) + np.logaddexp(0, -theta[1])) / 2
        return np.r_[0.0, theta, prior]

    rng = np.random.default_rng(seed)
    population = explore(Landscape(pool, Ridge()), np.zeros(2), 26, 26, 100_000, rng)
    assert population.is_settled
    logits = population.points[:, 1]
    weights = weights_from(population.heights - population.coverage())
    sd = 8e3**-0.5 / (special.expit(1) * special.expit(-1))
    assert weights @ logits == pytest.approx(1, abs=0.7 * sd)
    assert np.sqrt(weights @ (logits - 1) ** 2) == pytest.approx(sd, rel=0.5)
