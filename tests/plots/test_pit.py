import numpy as np
import pytest
from scipy import stats

import pymc_lattice as pml


def curve_and_band(pit):
    ax = pml.plots.plot_pit(pit)
    levels, curve = ax.lines[-1].get_data()
    x, y = ax.collections[0].get_paths()[0].vertices.T
    return levels, curve, np.array([y[np.isclose(x, level)].max() for level in levels])


def test_the_curve_is_the_distribution_function_less_the_uniform_one():
    pit = stats.beta.rvs(0.6, 0.6, size=400, random_state=0)
    levels, curve, band = curve_and_band(pit)
    np.testing.assert_allclose(curve, (pit[:, None] <= levels).mean(axis=0) - levels, atol=1e-12)
    assert (abs(curve) > band).any()


def test_the_band_holds_95_percent_of_uniform_samples():
    samples = np.random.default_rng(1).random((2000, 200))
    levels, _, band = curve_and_band(samples[0])
    curves = (samples[..., None] <= levels).mean(axis=1) - levels
    assert (abs(curves) <= band + 1e-12).all(axis=1).mean() == pytest.approx(0.95, abs=0.02)


def test_values_that_are_no_probabilities_are_refused():
    with pytest.raises(ValueError, match="from 0 to 1"):
        pml.plots.plot_pit([0.2, 1.4])
