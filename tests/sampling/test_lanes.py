"""Chains that share the vector unit, or give work to a second core, draw what they would alone."""

import os
import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_lattice as pml
from pymc_lattice._compat import groups_of
from pymc_lattice.inference import conditionals
from pymc_lattice.inference.gaussian.workspace import Workspace
from pymc_lattice.linalg import analysis
from tests.sampling.general_models import MAP, N

COUNTS = np.random.default_rng(0).poisson(2, N)
DATA = {
    "Poisson": lambda eta: pm.Poisson("y", pm.math.exp(eta), observed=COUNTS),
    "Bernoulli": lambda eta: pm.Bernoulli("y", logit_p=eta, observed=COUNTS > 1),
    "Normal": lambda eta: pm.Normal("y", eta, 1, observed=COUNTS),
    "negative binomial": lambda eta: pm.NegativeBinomial(
        "y", mu=pm.math.exp(eta), alpha=pm.Gamma("alpha", 2, 0.5), observed=COUNTS
    ),
    "Student": lambda eta: pm.StudentT("y", nu=4, mu=eta, observed=COUNTS),
}


def draws(data, **options):
    with pm.Model():
        effect = pml.BYM2("effect", MAP, pm.HalfNormal("sigma", 3), pm.Beta("rho", 1, 1))
        DATA[data](pm.Normal("a") + effect)
        idata = pml.sample(20, tune=120, sampler="block", random_seed=1, quiet=True, **options)
    return [groups_of(idata)[group] for group in ("posterior", "sample_stats")]


@pytest.mark.parametrize(
    "data", [pytest.param(x, marks=[pytest.mark.slow] * (x != "Bernoulli")) for x in DATA]
)
def test_a_seed_gives_the_same_draws_whatever_cores_is(data, monkeypatch, brief_search):
    """In a group of four, then with a spare thread or in pairs, and then alone."""
    monkeypatch.setattr(conditionals, "_FEWEST_ENTRIES_FOR_THREADS", 0)
    first, *others = (draws(data, chains=4, cores=cores) for cores in (1, 2, 8))
    assert len(np.unique(first[0]["sigma"][:, -1])) == 4
    for other in others:
        assert all(a.equals(b) for a, b in zip(first, other, strict=True))


def test_a_spare_core_factors_beside_the_trajectory(monkeypatch, brief_search):
    monkeypatch.setattr(analysis, "_SMALL_WORK_PER_ENTRY", 0)
    monkeypatch.setattr(analysis, "_TALLEST_TWIG", 5)
    monkeypatch.setattr(conditionals, "_FEWEST_ENTRIES_FOR_THREADS", 0)
    calls, expect = [], Workspace.expect
    monkeypatch.setattr(Workspace, "expect", lambda *args: calls.append(expect(*args)))
    alone = draws("Poisson", chains=1, cores=1)
    assert not calls
    helped = draws("Poisson", chains=1, cores=2)
    assert len(calls) >= 140
    assert all(a.equals(b) for a, b in zip(alone, helped, strict=True))


@pytest.mark.slow
def test_the_kernels_are_right_on_a_generic_cpu():
    """It has narrower registers than the lanes, and no fused multiply-add."""
    density = "tests/sampling/test_block_density.py::test_density_is_the_posterior"
    tests = [
        "tests/lanes/test_elementary.py",
        f"{density}_over_the_gaussian_proposal[bym2_poisson]",
        "tests/lanes/test_panels.py",
        f"{__file__}::test_a_seed_gives_the_same_draws_whatever_cores_is[Poisson]",
    ]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", "", *tests],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"NUMBA_CPU_NAME": "generic"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.long
def test_the_reported_monte_carlo_error_is_the_spread_over_seeds():
    data, graph = pml.datasets.germany_oral()
    with pm.Model():
        effect = pml.BYM2("effect", graph, pm.HalfNormal("sigma"), pm.Beta("rho", 0.5, 0.5))
        risk = pm.math.exp(pm.Normal("a") + effect)
        pm.Poisson("y", data["expected"].values * risk, observed=data["cases"].values)
        names, means, errors = ["a", "sigma", "rho", "effect"], [], []
        for seed in range(30):
            idata = pml.sample(chains=4, cores=1, random_seed=seed, var_names=names, quiet=True)
            posterior = groups_of(idata)["posterior"]
            mean, error = posterior.mean(["chain", "draw"]), az.mcse(posterior)
            means.append(np.hstack([mean[name] for name in names]))
            errors.append(np.hstack([error[name] for name in names]))
    ratios = np.var(means, axis=0, ddof=1) / np.square(errors).mean(axis=0)
    print("Spread over reported error:", np.sqrt([*ratios[:3], ratios[3:].mean()]))
    low, high = stats.chi2.ppf([0.001, 0.999], 29) / 29
    assert ((low < ratios[:3]) & (ratios[:3] < high)).all()
    assert ratios[3:].mean() == pytest.approx(1, abs=0.15)
