"""A second mode is reported only where there is one."""

import numpy as np
import pytest

from pymc_lattice.diagnostics import check_fit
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


def test_a_vague_correlation_has_one_mode():
    rng = np.random.default_rng(0)
    assert not has_modes(np.tanh(rng.normal(0, 2, (2, 1000))))
    assert has_modes(np.tanh(rng.normal(rng.choice([-1, 1], (2, 1000)), 0.2)))
