import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal, stats

from pymc_lattice import spectral
from pymc_lattice.spectral import RationalSpectrum

CAR = RationalSpectrum({(1, 0): 0.3, (0, 1): 0.19})
CARMA = RationalSpectrum({(1, 0): 0.28, (0, 1): 0.2}, {(1, 0): 0.15, (0, 1): 0.25}, sigma=3)
IMAGE = CARMA.simulate((48, 40), boundary="torus", random_seed=0) + 100


def deviance(image, spectrum):
    """Of the dense normal on the torus."""
    sites = np.array(list(np.ndindex(image.shape)))
    gamma = np.fft.ifftn(spectrum.fourier_density(image.shape)).real
    covariance = gamma[tuple(np.moveaxis(sites[:, None] - sites, -1, 0))]
    return -2 * stats.multivariate_normal(cov=covariance).logpdf(image.ravel() - image.mean())


@pytest.mark.parametrize(
    ("truth", "shape"),
    [
        (RationalSpectrum({1: 0.4}, {1: 0.3}), (120,)),
        (RationalSpectrum({(1, 0): 0.22}, {(1, 0): 0.15}, symmetry="complete"), (11, 12)),
        (RationalSpectrum({(1, 0, 0): 0.13}, {(1, 0, 0): 0.1}, symmetry="complete"), (5, 6, 5)),
    ],
    ids=["series", "image", "volume"],
)
def test_fit_maximises_the_dense_likelihood(truth, shape):
    image, lag = truth.simulate(shape, boundary="torus", random_seed=2), next(iter(truth.ar))
    fit = spectral.fit(image, 1, 1, symmetry="complete")

    def at(v):
        return deviance(
            image, RationalSpectrum({lag: v[0]}, {lag: v[1]}, v[2], symmetry="complete")
        )

    best = fit.estimates["estimate"].to_numpy()[:3]
    assert list(fit.estimates.index[2:]) == ["sigma", "mu"]
    assert fit.deviance == pytest.approx(at(best), abs=1e-8)
    assert all(at(best + step) > fit.deviance for step in np.r_[np.eye(3), -np.eye(3)] * 1e-4)


@pytest.mark.parametrize(
    "options",
    [{}, {"likelihood": "debiased_whittle", "taper": 0.5, "mask": np.tri(32, k=12, dtype=bool)}],
    ids=["torus", "debiased"],
)
@pytest.mark.slow
def test_standard_errors_match_the_spread_of_estimates(options):
    boundary = "free" if options else "torus"
    images = CAR.simulate((32, 32), boundary=boundary, draws=150, random_seed=0)
    tables = np.array([spectral.fit(image, 1, **options).estimates for image in images])
    # The ratio has a sampling error of 6%.
    assert_allclose(tables[..., 0].std(axis=0) / tables[..., 1].mean(axis=0), 1, atol=0.2)


@pytest.mark.slow
def test_debiased_whittle_has_less_bias_on_data_that_do_not_wrap():
    images = CAR.simulate((24, 24), draws=200, random_seed=0)
    bias = {}
    for likelihood in "whittle", "debiased_whittle":
        fits = [spectral.fit(image, 1, likelihood=likelihood) for image in images]
        errors = np.array(
            [[sum(f.spectrum.ar.values()) - 0.49, f.spectrum.sigma - 1] for f in fits]
        )
        bias[likelihood], noise = errors.mean(axis=0), stats.sem(errors)
    assert (np.abs(bias["whittle"]) > np.abs(bias["debiased_whittle"]) + 4 * noise).all()


def test_values_outside_the_mask_are_not_read():
    mask = np.random.default_rng(0).random(IMAGE.shape) < 0.9
    a, b = (
        spectral.fit(np.where(mask, IMAGE, outside), 1, likelihood="debiased_whittle", mask=mask)
        for outside in (np.nan, 1e9)
    )
    assert a.deviance == b.deviance and a.n_sites == mask.sum()


def test_plain_whittle_refuses_a_mask():
    with pytest.raises(ValueError, match=r"masked sites .*debiased_whittle"):
        spectral.fit(IMAGE, 1, likelihood="whittle", mask=np.tri(48, 40, 30, dtype=bool))


def test_a_maximum_beyond_the_valid_set_is_found_on_its_edge():
    # A's minimum falls between two Fourier frequencies, where the likelihood does not see it.
    t = np.arange(24)
    series = np.cos(2 * np.pi * 5.5 * t / 24) + 0.02 * np.random.default_rng(0).normal(size=24)
    power = spectral.periodogram(series)
    series = np.fft.ifft(np.sqrt(24 * power) * (1 + 9 * np.isin(t, (5, 6, 18, 19)))).real
    with pytest.warns(UserWarning, match="on the bound"):
        fit = spectral.fit(series, 2)

    def along_the_edge(v):
        scale = 0.5 + v[0] ** 2 + 1e-9
        return deviance(
            series, RationalSpectrum({1: v[0] / scale, 2: -0.25 / scale}, sigma=np.exp(v[1]))
        )

    best = optimize.minimize(along_the_edge, [0.13, 0], method="Nelder-Mead")
    assert fit.at_edge and fit.estimates["standard_error"].isna().all()
    assert fit.deviance == pytest.approx(best.fun, abs=1e-3)


@pytest.mark.filterwarnings("ignore:The fit of")
def test_the_empty_zero_frequency_gives_no_spurious_gain():
    gains = []
    for noise in np.random.default_rng(0).normal(size=(12, 64)):
        gains.append(spectral.fit(noise, 0).deviance - spectral.fit(noise, 1, 1).deviance)
    assert 0 <= min(gains) <= max(gains) < 12


def test_order_table_picks_the_true_order_and_tests_nested_fits():
    table = spectral.compare_orders(IMAGE, [(1, 1), (0, 0), (1, 0), (2, 0), (2, 1)])
    assert table.index.tolist() == [(1, 1), (0, 0), (1, 0), (2, 0), (2, 1)]
    assert table["bic"].idxmin() == (1, 1)
    assert table["against"].tolist() == [(1, 0), None, (0, 0), (1, 0), (1, 1)]
    small, large, row = spectral.fit(IMAGE, 1, 1), spectral.fit(IMAGE, 2, 1), table.loc[(2, 1)]
    assert [row["deviance"], row["aic"], row["bic"]] == pytest.approx(
        [large.deviance, large.aic, large.bic]
    )
    assert row["p_value"] == pytest.approx(stats.chi2.sf(small.deviance - large.deviance, 2), 1e-4)
    assert np.isnan(spectral.compare_orders(IMAGE, [(0, 0), (1, 1)]).loc[(1, 1), "p_value"])


def test_periodogram_and_smoothing_against_direct_sums():
    x = IMAGE[:5, :6]
    sites = np.array(list(np.ndindex(5, 6)))
    waves = np.exp(2j * np.pi * (sites / (5, 6)) @ sites.T)
    h = np.outer(signal.windows.hann(7)[1:-1], signal.windows.hann(8)[1:-1]).ravel()
    tapered = np.abs(waves @ (h * (x.ravel() - np.average(x.ravel(), weights=h)))) ** 2 / (h @ h)
    assert_allclose(spectral.periodogram(x, taper=1).ravel(), tapered, atol=1e-10)
    power = spectral.periodogram(x)
    assert_allclose(power.ravel(), np.abs(waves @ (x - x.mean()).ravel()) ** 2 / 30, atol=1e-10)
    smooth = spectral.daniell(power, (1, 2))
    power[0, 0] = (power[1, 0] + power[0, 1]) / 2
    shifted = [np.roll(power, (i - 1, j - 2), (0, 1)) for i, j in np.ndindex(3, 5)]
    assert_allclose(smooth, np.mean(shifted, axis=0))


def test_sample_correlations_of_a_free_grid_do_not_wrap():
    x, found = IMAGE - IMAGE.mean(), spectral.identify(IMAGE, n_bootstrap=0)
    expected = np.sum(x[2:, :-3] * x[:-2, 3:]) / np.sum(x**2)
    assert found.lags.loc[(2, -3), "correlation"] == pytest.approx(expected)


def test_identification_is_near_the_truth_and_its_errors_match_the_spread():
    truth = RationalSpectrum({(1, 0): 0.25, (0, 1): 0.15})
    images = truth.simulate((64, 64), boundary="torus", draws=150, random_seed=0)
    found = [spectral.identify(x, 1, boundary="torus", n_bootstrap=0) for x in images]
    first = spectral.identify(images[0], 1, boundary="torus", random_seed=0)
    for name in "correlation", "inverse_correlation":
        values = np.array([each.lags[name] for each in found])
        assert_allclose(
            values.mean(axis=0), getattr(truth, name)(list(first.lags.index)), atol=0.01
        )
        assert_allclose(first.lags[f"{name}_error"], values.std(axis=0), rtol=0.3)
    F = [each.interpolation_variance for each in found]
    assert np.mean(F) == pytest.approx(truth.interpolation_variance, abs=0.015)
    assert first.interpolation_variance_error == pytest.approx(np.std(F), rel=0.3)


def test_integer_images_give_the_same_results_as_floats():
    image = np.clip(8 * IMAGE - 670, 0, 255).astype(np.uint8)
    for result in (
        lambda x: spectral.fit(x, 1, 1).estimates,
        lambda x: spectral.identify(x, n_bootstrap=3, random_seed=0).lags,
        lambda x: pd.DataFrame(spectral.periodogram(x)),
    ):
        pd.testing.assert_frame_equal(result(image), result(image.astype(float)), check_exact=True)


@pytest.mark.parametrize(
    "function",
    [
        spectral.periodogram,
        spectral.identify,
        lambda image: spectral.fit(image, 1),
        lambda image: spectral.compare_orders(image, [(1, 0)]),
    ],
)
def test_constant_empty_and_infinite_images_are_refused(function):
    with pytest.raises(ValueError, match=r"constant \(every value is 0.1\)"):
        function(np.full((9, 9), 0.1))
    for image in np.full((9, 9), np.nan), np.ma.masked_all((9, 9)):
        with pytest.raises(ValueError, match="Every cell of the image is a gap"):
            function(image)
    with pytest.raises(ValueError, match="infinite values"):
        function(np.where(IMAGE > 105, np.inf, IMAGE))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: spectral.fit(IMAGE[:4], 3), "too small"),
        (lambda: spectral.fit(IMAGE, -1), "order must be a whole number"),
        (lambda: spectral.fit(IMAGE, 1, likelihood="exact"), "likelihood must be"),
        (lambda: spectral.fit(IMAGE, 1, padding=4), "padding has no effect"),
        (lambda: spectral.fit(IMAGE, 1, mask=np.ones((3, 3))), "mask has shape"),
        (lambda: spectral.fit(IMAGE, 1, start=RationalSpectrum({1: 0.1})), "start must be"),
        (lambda: spectral.compare_orders(IMAGE, [1, 2]), "list of pairs"),
        (lambda: spectral.identify(IMAGE, 20), "too long"),
        (lambda: spectral.identify(IMAGE, half_width=0), "Raise half_width"),
        (lambda: spectral.identify(np.indices((16, 16)).sum(axis=0) % 2), "exact pattern"),
        (lambda: spectral.daniell(np.ones((4, 9)), 2), "spans more"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
