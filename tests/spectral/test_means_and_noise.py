"""Fits and identification with gaps, covariates and a nugget, against dense algebra and truth."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_lattice import spectral
from pymc_lattice.spectral import RationalSpectrum
from pymc_lattice.spectral.differences import DifferencedWindow
from pymc_lattice.spectral.rational_form import RationalForm
from pymc_lattice.spectral.scoring import WhittleDeviance
from tests.spectral.test_prediction import CARMA, lags_between

SMOOTH = RationalSpectrum({(1, 0): 0.3, (0, 1): 0.195}, {(1, 0): 0.15, (0, 1): 0.25})
CAR = RationalSpectrum({(1, 0): 0.28, (0, 1): 0.21})


def with_gaps(image):
    image = np.where(np.random.default_rng(0).random(image.shape) < 0.2, np.nan, image)
    image[10:22, 15:30] = np.nan
    return image


def test_the_expected_periodogram_of_differences_against_dense_matrices():
    seen = np.random.default_rng(0).random((9, 8)) < 0.8
    window = DifferencedWindow(seen, 0.0, 60)
    C, F = CARMA.covariance(lags_between((9, 8))), np.kron(*map(np.fft.fft, map(np.eye, (9, 8))))
    x, expected, power = np.random.default_rng(1).normal(size=72), 0, 0
    for step in (1, 0), (0, 1):
        D = (lags_between((9, 8)) == np.negative(step)).all(axis=-1) * np.outer(seen, seen)
        D = D - np.diag(pairs := D.sum(axis=1))
        P = F @ D / np.sqrt(pairs.sum())
        expected, power = expected + np.diag(P @ C @ P.conj().T).real, power + abs(P @ x) ** 2
    assert_allclose(window.expected_periodogram(CARMA.fourier_density(window.torus)), expected)
    assert_allclose(window.periodogram(x.reshape(9, 8)).ravel(), power)
    assert x @ window.adjoint(window.amplitudes(x.reshape(9, 8))).ravel() == pytest.approx(
        sum(power)
    )


def test_nan_a_masked_array_and_a_mask_are_the_same_gaps():
    whole = CAR.simulate((32, 40), random_seed=0)
    gaps = np.isnan(image := with_gaps(whole))
    deviance = spectral.fit(whole, 1, mask=~gaps).deviance
    assert spectral.fit(image, 1).deviance == deviance
    assert spectral.fit(np.ma.array(whole, mask=gaps), 1).deviance == deviance
    assert spectral.compare_orders(image, [(1, 0)])["deviance"].item() == deviance


def assert_calibrated(fits, truth):
    """Biases are small beside the spreads, which the standard errors match."""
    estimates, errors = np.array([fit.estimates.drop("mu").to_numpy() for fit in fits]).T
    spread = estimates.std(axis=1, ddof=1)
    assert (abs(estimates.mean(axis=1) - truth) < spread * (0.3 + 3 / np.sqrt(len(fits)))).all()
    assert_allclose(np.nanmedian(errors, axis=1), spread, rtol=3 / np.sqrt(2 * len(fits)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The fit of CARMA")
def test_differences_give_a_nearer_spectrum_for_a_smooth_image_with_gaps():
    images = [with_gaps(x) for x in SMOOTH.simulate((64, 64), draws=600, random_seed=0)]
    fits, truth = (
        [spectral.fit(x, 1, 1) for x in images[:30]],
        np.array([0.3, 0.195, 0.15, 0.25, 1]),
    )
    assert {fit.likelihood for fit in fits} == {"differenced_whittle"}
    # One scoring step from the truth is cheap, and gives the spread from all the images.
    window = DifferencedWindow(~np.isnan(images[0]), 0.0, None)
    form = RationalForm.of_order(1, 1, 2, "none")
    s, slopes = WhittleDeviance(form, window, np.ones(64**2), debiased=True).slopes(truth[:4])
    ratios = [window.periodogram(np.nan_to_num(x)).ravel() / s for x in images]
    spread = np.linalg.lstsq(np.c_[slopes.T, 2 + 0 * s], np.transpose(ratios), None)[0].std(axis=1)
    estimates, errors = np.array([fit.estimates.drop("mu").to_numpy() for fit in fits]).T
    assert (abs(estimates.mean(axis=1) - truth) < 4 * spread / np.sqrt(30)).all()
    assert_allclose(np.nanmedian(errors, axis=1), spread, rtol=0.15)

    def divergence(fit):
        ratios = SMOOTH.fourier_density((64, 64)) / fit.spectrum.fourier_density((64, 64))
        return (ratios - np.log(ratios) - 1).ravel()[1:].sum()

    plain = [spectral.fit(x, 1, 1, likelihood="debiased_whittle") for x in images[:8]]
    assert sum(map(divergence, fits[:8])) < sum(map(divergence, plain)) / 2


@pytest.mark.parametrize("likelihood", ["debiased_whittle", "differenced_whittle"])
@pytest.mark.parametrize("n_images", [1, pytest.param(30, marks=pytest.mark.slow)])
@pytest.mark.filterwarnings("ignore:The fit of CARMA")
def test_covariates_a_trend_and_a_nugget_are_recovered(likelihood, n_images):
    height, row = CAR.simulate((64, 64), random_seed=99), np.indices((64, 64))[0]
    options = {"covariates": {"height": height}, "trend": 1, "nugget": True}
    fits = [
        spectral.fit(with_gaps(x + 0.5 * height + 0.2 * row), 1, likelihood=likelihood, **options)
        for x in CAR.add_noise(0.8).simulate((64, 64), draws=n_images, random_seed=1)
    ]
    table, truth = fits[0].estimates.drop("mu"), [0.28, 0.21, 1, 0.8, 0.2, 0, 0.5]
    assert list(table.index[2:]) == ["sigma", "nugget", "axis_0", "axis_1", "beta(height)"]
    assert (abs(table["estimate"] - truth) < 3 * table["standard_error"]).all()
    if n_images > 1:
        assert_calibrated(fits, truth)


def test_a_nugget_that_is_not_there_is_zero():
    image = RationalSpectrum(CAR.ar, {(1, 0): 0.1}).simulate((48, 48), random_seed=0)
    fit, plain = spectral.fit(image, 1, nugget=True), spectral.fit(image, 1)
    assert (fit.nugget, fit.at_edge, fit.deviance) == (0, False, plain.deviance)
    assert fit.n_parameters == plain.n_parameters + 1


def test_identify_allows_for_gaps_and_a_trend():
    whole = CAR.simulate((64, 64), random_seed=1)
    options = {"n_bootstrap": 50, "random_seed": 1, "max_lag": 1, "taper": 0.0}
    known = spectral.identify(whole, **options)
    found = spectral.identify(with_gaps(whole + np.arange(64)), trend=1, **options)
    for name in "correlation", "inverse_correlation":
        errors = found.lags[f"{name}_error"]
        assert (abs(found.lags[name] - known.lags[name]) < 2.5 * errors).all()
    assert found.interpolation_variance == pytest.approx(known.interpolation_variance, rel=0.08)


@pytest.mark.long
def test_the_errors_of_identify_with_gaps_match_its_spread():
    found = [
        spectral.identify(with_gaps(x), 1, n_bootstrap=40, random_seed=k).lags
        for k, x in enumerate(CAR.simulate((64, 64), draws=60, random_seed=0))
    ]
    for name in "correlation", "inverse_correlation":
        spread = np.std([table[name] for table in found], axis=0, ddof=1)
        assert_allclose(np.mean([x[f"{name}_error"] for x in found], axis=0), spread, rtol=0.35)
    inverse = np.mean([table["inverse_correlation"] for table in found], axis=0)
    assert_allclose(inverse, [-0.28, -0.21, 0, 0], atol=0.015)
