"""A second mode is reported only where there is one."""

import numpy as np
import pandas as pd
import pytest

import pymc_lattice as pml
from pymc_lattice.diagnostics import check_fit
from pymc_lattice.diagnostics.checks.modes import mode_finding
from tests.results import result


def has_modes(x):
    return "modes" in check_fit(result(x=x)).problems


def with_a_run_of_rejections(x):
    x[0, 100:130] = np.quantile(x, 0.05)
    return x


@pytest.mark.parametrize("seed", range(3))
def test_a_run_of_rejections_is_no_mode(seed):
    x = np.random.default_rng(seed).normal(size=(2, 1000))
    assert not has_modes(with_a_run_of_rejections(x))


def test_a_small_mode_is_found_beside_a_run_of_rejections():
    rng = np.random.default_rng(0)
    x = rng.normal(12 * (rng.random((2, 1000)) < 0.05))
    assert has_modes(with_a_run_of_rejections(x))


def test_many_values_raise_no_more_false_alarms_than_one():
    rng = np.random.default_rng(0)
    names = [f"x{k}" for k in range(60)]
    assert mode_finding(result(**{k: rng.normal(size=(2, 450, 16)) for k in names}), None).passed


def test_a_walks_spike_at_zero_is_no_mode_and_no_absent_prior_is_blamed():
    table, rng = pd.DataFrame({"t": range(4), "y": [4, 5, 7, 9]}), np.random.default_rng(0)
    model = pml.models.regression("y ~ rw1(t)", table, family="poisson")
    sigma = abs(rng.normal(0, 1, (2, 1000)))
    walk = np.tanh(sigma**4)[..., None] * [-3, -1, 1, 3] + rng.normal(0, 0.1, (2, 1000, 4))
    assert mode_finding(result(rw1_t_sigma=sigma, rw1_t=walk), model).passed
    assert not mode_finding(result(rw1_t=walk), None).passed
    split = mode_finding(result(rw1_t_sigma=np.exp(walk[..., 0])), model)
    assert not split.passed
    assert "Gamma" not in split.found + split.advice


def test_a_vague_correlation_has_one_mode():
    rng = np.random.default_rng(0)
    assert not has_modes(np.tanh(rng.normal(0, 2, (2, 1000))))
    assert has_modes(np.tanh(rng.normal(rng.choice([-1, 1], (2, 1000)), 0.2)))
