import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_lattice import spectral
from pymc_lattice.spectral import RationalSpectrum, scoring
from pymc_lattice.spectral.rational_form import RationalForm
from pymc_lattice.spectral.sandwich import sandwich
from pymc_lattice.spectral.window import Window

CAR = RationalSpectrum({(1, 0): 0.24}, symmetry="complete")
SMOOTH = RationalSpectrum({(1, 0): 0.249}, {(1, 0): 0.249}, symmetry="complete")


def scattered(shape, share=0.3):
    return np.random.default_rng(0).random(shape) > share


@pytest.mark.parametrize(
    "mask",
    [scattered((64, 64)), np.indices((64, 64))[0] % 4 > 0, np.tri(64, k=10, dtype=bool)],
    ids=["scattered", "lines", "corner"],
)
def test_a_masked_image_is_fitted_without_bias(mask):
    image = CAR.simulate(mask.shape, random_seed=1)
    fit = spectral.fit(image, 1, symmetry="complete", mask=mask)
    estimate, error = fit.estimates.to_numpy().T
    assert (abs(estimate - [0.24, 1, 0]) < 3 * error).all()
    assert error[0] < 0.005
    table = spectral.compare_orders(image, [(1, 0), (2, 0)], symmetry="complete", mask=mask)
    assert table.loc[(1, 0), "deviance"] == fit.deviance
    assert table["bic"].idxmin() == (1, 0)


def test_a_mask_without_gaps_changes_nothing():
    image = CAR.simulate((24, 24), boundary="torus", random_seed=0)
    assert spectral.fit(image, 1, mask=image < np.inf).deviance == spectral.fit(image, 1).deviance


def test_the_expected_periodogram_and_the_sandwich_against_dense_matrices():
    window, form = (
        Window((9, 8), scattered((9, 8)), 0.3, 40),
        RationalForm.of_order(1, 0, 2, "none"),
    )
    sites, h = np.array(list(np.ndindex(9, 8))), window.weights.ravel()
    C = CAR.covariance(sites[:, None] - sites)
    P = np.kron(np.fft.fft(np.eye(9)), np.fft.fft(np.eye(8))) * h / np.sqrt(72)
    P = P - np.outer(P.sum(axis=1), h / h.sum())
    deviance = scoring.WhittleDeviance(form, window, np.ones(72), debiased=True)
    c = np.full(2, 0.24)
    s, slopes = deviance.slopes(c)
    assert_allclose(s[1:], np.diag(P @ C @ P.conj().T).real[1:], rtol=1e-5)

    slopes = np.vstack([slopes, np.ones(72)])
    ordinates = abs(P @ C @ P.conj().T) ** 2 + abs(P @ C @ P.T) ** 2
    ordinates[0, 0] = 2 * s[0] ** 2
    influence = np.linalg.solve(slopes @ slopes.T, slopes / s)
    expected = influence @ ordinates @ influence.T
    assert_allclose(np.diag(sandwich(deviance, c).covariance), np.diag(expected), rtol=0.2)


def test_the_test_of_an_order_allows_for_gaps():
    mask, options = scattered((24, 24), 0.5), {"symmetry": "complete"}
    truth = RationalSpectrum({(1, 0): 0.1}, symmetry="complete")
    image = truth.simulate(mask.shape, random_seed=0)
    row = spectral.compare_orders(image, [(0, 0), (1, 0)], mask=mask, **options).loc[(1, 0)]
    estimate, error = spectral.fit(image, 1, mask=mask, **options).estimates.iloc[0]
    assert stats.norm.isf(row["p_value"] / 2) == pytest.approx(abs(estimate) / error, rel=0.15)


def test_borders_that_leak_are_not_joined():
    image = SMOOTH.simulate((96, 96), random_seed=0)

    def misses(**options):
        estimate, error = spectral.fit(
            image, 1, 1, symmetry="complete", **options
        ).estimates.values.T
        return abs(estimate - [0.249, 0.249, 1, 0]) / error

    assert misses().max() < 3 < misses(likelihood="whittle").max()
    found, tapered = (spectral.identify(image, n_bootstrap=0, taper=t) for t in (None, 0.2))
    assert found.interpolation_variance == tapered.interpolation_variance
    wrapped = SMOOTH.simulate((64, 64), boundary="torus", random_seed=0)
    assert spectral.fit(wrapped, 1).likelihood == "whittle"


def test_the_padding_of_a_fit_follows_its_range():
    near = RationalSpectrum({(1, 0): 0.2499}, symmetry="complete")
    image, options = near.simulate((5, 24), random_seed=1), {"likelihood": "debiased_whittle"}
    default, ample = (spectral.fit(image, 1, padding=k, **options) for k in (None, 200))
    assert default.deviance == pytest.approx(ample.deviance, abs=0.02)
    with pytest.raises(ValueError, match="larger padding"):
        spectral.fit(image, 1, padding=1, **options)


def test_a_search_that_does_not_converge_is_refused(monkeypatch):
    monkeypatch.setattr(scoring, "_MOST_STEPS", 1)
    with pytest.raises(ValueError, match="did not converge"):
        spectral.fit(RationalSpectrum({1: 0.2}).simulate(500, random_seed=0), 1)
