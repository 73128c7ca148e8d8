"""The Hamiltonian proposal for θ, and the quadratic that follows θ."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_lattice as pml
from pymc_lattice.lanes.lockstep import alone
from pymc_lattice.sampling.block import tuned_anchors
from pymc_lattice.sampling.block.chain import Chain
from pymc_lattice.sampling.block.glide import fit_glide
from pymc_lattice.sampling.block.sampler import BlockSampler

UNITS = np.array([1e-9, 1e6])


def skewed(count, rng):
    first = rng.gumbel(size=count)
    return np.c_[first, rng.normal(first / 2, 1)] * UNITS


def log_density(points):
    first, second = np.transpose(points / UNITS)
    return stats.gumbel_r.logpdf(first) + stats.norm.logpdf(second, first / 2)


def steps(noise):
    """Exact draws, where a Metropolis step takes each, and the acceptance rate."""
    rng = np.random.default_rng(0)
    points, starts, ends = (skewed(200, rng) for _ in range(3))
    rises = log_density(ends) - log_density(starts) + noise * rng.normal(size=200)
    glide = fit_glide(points, np.ones(200), starts, ends, rises)
    if noise:
        glide = glide._replace(heights=rng.normal(size=len(glide.places)))
    old = skewed(40_000, rng)
    moves = [glide.propose(x, 2.0, rng.normal(size=2)) for x in old]
    new, corrections = map(np.array, zip(*moves, strict=True))
    with np.errstate(over="ignore"):
        ratios = log_density(new) - log_density(old) + corrections
    is_kept = np.log(rng.random(len(old))) < ratios
    return old / UNITS, np.where(is_kept[:, None], new, old) / UNITS, is_kept.mean()


@pytest.mark.parametrize("noise", [0, 3])
def test_a_glide_keeps_the_posterior_however_poor_its_fit(noise):
    _, new, acceptance = steps(noise)
    assert acceptance > 0.2  # or nothing would have moved
    assert stats.kstest(new[:, 0], "gumbel_r").pvalue > 0.001
    assert stats.kstest(new[:, 1] - new[:, 0] / 2, "norm").pvalue > 0.001


def test_a_glide_crosses_a_skewed_posterior_with_few_rejections():
    old, new, acceptance = steps(0)
    assert acceptance > 0.9
    assert (np.corrcoef(old.T, new.T).diagonal(2) < 0).all()


def test_a_wild_path_is_refused():
    rng = np.random.default_rng(0)
    glide = fit_glide(
        skewed(99, rng), np.ones(99), *skewed(198, rng).reshape(2, 99, 2), np.ones(99)
    )
    glide = glide._replace(heights=1e9 * rng.normal(size=len(glide.places)))
    point, correction = glide.propose(UNITS, 2.0, np.ones(2))
    assert point is UNITS
    assert correction == -np.inf


def noise_in_the_move_of_theta():
    """The sd, over z, of the change in the log-density between two fixed values of θ."""
    grid, rng = pml.Grid((20, 20)), np.random.default_rng(0)
    with pm.Model() as model:
        x = pml.ICAR("x", grid, sigma=pm.HalfNormal("sigma", 2))
        y = rng.poisson(np.exp(1 + rng.normal(size=grid.shape)))
        pm.Poisson("y", pm.math.exp(pm.Normal("a") + x), observed=y)
    sampler = BlockSampler(model, model.initial_point(), 0.8)
    survey = sampler.survey([np.zeros(1)], rng)
    chain, changes = Chain(sampler, sampler.new_mover(), survey, rng), []
    ends = survey.points.mean(axis=0) + np.outer([-1, 1], survey.points.std(axis=0))
    for i in range(700):
        alone(chain.step(tuning=i < 300))
        low, high = (alone(chain.mover.offer(x, sampler.pool(x), np.inf)).logp for x in ends)
        changes.append(high - low)
    return np.std(changes[300:])


@pytest.mark.usefixtures("without_compiling")
@pytest.mark.slow
def test_the_drift_of_the_quadratic_loosens_the_tie_between_theta_and_z(monkeypatch):
    with_drift = noise_in_the_move_of_theta()
    monkeypatch.setattr(tuned_anchors, "_LEAST_SQUARES", np.inf)
    assert with_drift < 0.85 * noise_in_the_move_of_theta()
