"""`identify` with a nugget, against known spectra and a general optimiser."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from pymc_lattice import spectral
from pymc_lattice.spectral import RationalSpectrum
from pymc_lattice.spectral.denoising import denoised
from tests.spectral.test_means_and_noise import with_gaps

CAR = RationalSpectrum({(1, 0): 0.28, (0, 1): 0.2})
SECOND_ORDER = RationalSpectrum({(1, 0): 0.3, (0, 1): 0.3, (1, 1): -0.12})


def noisy(truth, shape, sd=1.0, seed=0):
    rng = np.random.default_rng(seed)
    return truth.simulate(shape, random_seed=rng) + rng.normal(0, sd, shape)


def misses(found, truth, name="inverse_correlation"):
    """In standard errors."""
    return (found.lags[name] - getattr(truth, name)(list(found.lags.index))) / found.lags[
        f"{name}_error"
    ]


@pytest.mark.parametrize("given", [0.8, None])
def test_the_fit_maximises_whittles_likelihood(given):
    power = spectral.daniell(spectral.periodogram(noisy(CAR, (30, 24))), 0)
    a, b = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(m) for m in power.shape), indexing="ij")

    def deviance(x):
        h = x[0] + 2 * (x[1] * np.cos(a) + x[2] * np.cos(b) + x[3] * np.cos(a - b))
        f = 1 / h + (given or x[4])
        return np.sum(np.log(f) + power / f) if h.min() > 0 else np.inf

    start = [1, -0.2, -0.2, 0, 0.8][: 4 if given else 5]
    best = optimize.minimize(deviance, start, method="Nelder-Mead", options={"maxfev": 5000})
    fit = denoised(power, [(1, 0), (0, 1), (1, -1)], given)
    ours = np.r_[fit.inverse_covariances, fit.noise_variance]
    assert deviance(ours) == pytest.approx(best.fun, abs=0.03)
    assert_allclose(ours[: len(start)], best.x, atol=0.03)


@pytest.mark.parametrize("nugget", [1.0, True])
@pytest.mark.parametrize("truth", [CAR, SECOND_ORDER, RationalSpectrum({1: 0.48})])
def test_the_lags_are_those_of_the_field_alone(truth, nugget):
    image = noisy(truth, (128, 128) if truth.ndim == 2 else 8000)
    found = spectral.identify(image, 2, nugget=nugget, n_bootstrap=25, random_seed=1)
    plain = spectral.identify(image, 2, n_bootstrap=25, random_seed=1)
    for name in "correlation", "inverse_correlation":
        assert abs(misses(found, truth, name)).max() < 3.5 < abs(misses(plain, truth, name)).max()
    assert found.lags["inverse_correlation_error"].max() < 0.05
    error = 3 * found.interpolation_variance_error
    assert found.interpolation_variance == pytest.approx(truth.interpolation_variance, abs=error)
    assert abs(found.nugget - 1) <= 3 * found.nugget_error < 0.3
    assert (found.nugget_error > 0) == (nugget is True)
    assert_allclose(found.density, plain.density)


@pytest.mark.parametrize("nugget", [1.0, True])
def test_with_gaps_and_a_trend(nugget):
    image = with_gaps(noisy(CAR, (64, 64)) + np.arange(64))
    found = spectral.identify(image, 1, trend=1, nugget=nugget, n_bootstrap=25, random_seed=1)
    assert abs(misses(found, CAR)).max() < 3
    assert abs(misses(found, CAR, "correlation")).max() < 3
    assert found.nugget == pytest.approx(1, abs=0.2)


def test_the_units_do_not_matter():
    image = noisy(CAR, (48, 48))
    one, other = (spectral.identify(k * image, nugget=True, n_bootstrap=0) for k in (1, 1e-7))
    assert_allclose(one.lags, other.lags, atol=1e-6)
    assert other.nugget == pytest.approx(1e-7 * one.nugget)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((64, 64), {"nugget": 1.4}, "A nugget of 1.4 leaves too little"),
        ((64, 64), {"nugget": 50}, "leaves too little"),
        ((64, 64), {"nugget": -1}, "standard deviation, or True"),
        ((64, 64), {"nugget": "yes"}, "standard deviation, or True"),
        ((24, 24), {"nugget": True}, "need 960 seen cells"),
        ((6, 400), {"nugget": True, "max_lag": 1}, "sides of 7"),
        ((200, 200), {"nugget": True, "max_lag": 14}, "up to 400 lags"),
    ],
)
def test_refusals(shape, options, message):
    with pytest.raises(ValueError, match=message):
        spectral.identify(noisy(CAR, shape), **options)


@pytest.mark.long
@pytest.mark.parametrize("nugget", [1.0, True])
def test_two_errors_hold_the_truth_as_often_as_they_should(nugget):
    found = [
        spectral.identify(
            noisy(CAR, (64, 64), seed=k), nugget=nugget, n_bootstrap=50, random_seed=k
        )
        for k in range(50)
    ]
    assert 0.025 < np.mean([abs(misses(x, CAR)) > 2 for x in found]) < 0.08
    if nugget is True:
        assert np.mean([abs(x.nugget - 1) > 2 * x.nugget_error for x in found]) <= 0.1
