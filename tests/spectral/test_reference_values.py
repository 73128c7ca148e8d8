"""Every `spectrum`, `grass` and `fourier` entry of the reference values."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from pymc_lattice import spectral
from pymc_lattice.spectral import RationalSpectrum

LAGS = [(1, 0), (2, 0), (3, 0), (1, 1), (2, 1), (3, 1), (2, 2), (3, 2)]
CLASSES = [(1, 0), (1, 1), (2, 0), (2, 1), (2, 2)]


def rook(a):
    return {(1, 0): a, (0, 1): a}


def by_lag(entries):
    return {tuple(map(int, key.split(","))): value for key, value in entries.items()}


def summary(spectrum):
    return [*spectrum.correlation(LAGS), spectrum.interpolation_variance]


def assert_matches(values, entry):
    assert_allclose(values, entry["value"], rtol=0, atol=entry["tolerance"])


@pytest.fixture(scope="module")
def grass():
    return pytest.importorskip("skimage.data").grass()[:128, :128]


def test_car_and_sar_covariances(reference):
    entry = reference["spectrum.car_and_sar_covariances"]
    spectra = {
        "car": RationalSpectrum({(1, 0): 0.3, (0, 1): 0.1}),
        "sar": RationalSpectrum.from_sar(dict.fromkeys([(1, 0), (-1, 0), (0, 1), (0, -1)], 0.2)),
    }
    for name, spectrum in spectra.items():
        lags, values = zip(*by_lag(entry["value"][name]).items(), strict=True)
        assert_allclose(spectrum.covariance(lags), values, rtol=0, atol=entry["tolerance"])


@pytest.mark.parametrize("r", [0.5, 0.75])
def test_coefficient_for_a_neighbour_correlation(reference, r):
    def excess(log_margin):
        return RationalSpectrum(rook(0.25 - np.exp(log_margin))).correlation((1, 0)) - r

    root = 0.25 - np.exp(optimize.brentq(excess, -15, -3, xtol=1e-7))
    assert_matches(root, reference[f"spectrum.car1_for_correlation_{r}"])


def test_neighbourhood_orders(reference):
    value = reference["spectrum.neighbourhood_orders"]["value"]
    general = [spectral.free_lags(order) for order in range(1, 6)]
    complete = [spectral.free_lags(order, symmetry="complete") for order in range(1, 6)]
    assert [max(np.dot(u, u) for u in lags) for lags in general] == value["max_sq_distance"]
    assert [2 * len(lags) for lags in general] == value["sites"]
    assert list(map(len, general)) == value["free_general"]
    assert list(map(len, complete)) == value["free_CS"]
    assert [list(lags[-1]) for lags in complete] == value["added_class"]


def test_noisy_car(reference):
    entry = reference["spectrum.noisy_car"]
    noisy = RationalSpectrum(rook(0.248), sigma=math.sqrt(2)).add_noise(math.sqrt(0.5))
    assert noisy.ar == rook(0.248)
    assert noisy.ma == pytest.approx(rook(entry["value"]["beta"]), abs=entry["tolerance"])
    assert noisy.sigma**2 == pytest.approx(entry["value"]["scale"], abs=entry["tolerance"])


@pytest.mark.parametrize("operation", ["subsample", "aggregate"])
def test_coarsening(reference, operation):
    entry = reference[f"spectrum.{operation}_2x2"]
    value, close = entry["value"], {"abs": entry["tolerance"]}
    coarse = getattr(RationalSpectrum({(1, 0): 0.3, (0, 1): 0.15}), operation)(2)
    num, den = by_lag(value["num"]), by_lag(value["den"])
    above, below = num.pop((0, 0)), den.pop((0, 0))
    expected = RationalSpectrum(
        {u: -c / below for u, c in den.items()},
        {u: c / above for u, c in num.items()},
        symmetry="reflection",
    )
    assert coarse.ar == pytest.approx(expected.ar, **close)
    assert coarse.ma == pytest.approx(expected.ma, **close)
    assert [set(coarse.ar), set(coarse.ma)] == [set(spectral.free_lags(k)) for k in value["order"]]
    assert coarse.sigma**2 == pytest.approx(above / below, **close)
    assert coarse.density((0, 0)) == pytest.approx(value["f_at_0"], **close)
    assert coarse.variance == pytest.approx(value["variance"], **close)


def test_correlations_and_interpolation_variance(reference):
    carma = RationalSpectrum(rook(0.248), rook(0.248))
    assert_matches(summary(RationalSpectrum(rook(0.248))), reference["spectrum.car1"])
    assert_matches(summary(carma), reference["spectrum.carma11"])
    assert_matches(carma.inverse_correlation(CLASSES), reference["spectrum.carma11_inverse"])


@pytest.mark.parametrize("order", range(1, 6))
@pytest.mark.parametrize(("name", "method"), [("matched", "matching"), ("least_squares",) * 2])
def test_car_approximations(reference, name, method, order):
    entry = reference[f"spectrum.carma11.{name}_car{order}"]
    target = RationalSpectrum(rook(0.248), rook(0.248))
    car = spectral.approximate_car(target, order, method=method, symmetry="complete")
    assert_matches(summary(car), entry)
    assert_allclose([car.ar[u] for u in CLASSES[:order]], entry["alpha"], atol=entry["tolerance"])
    assert car.variance == pytest.approx(target.variance)


@pytest.mark.parametrize(("name", "p", "q"), [("car5", 5, 0), ("carma12", 1, 2), ("carma22", 2, 2)])
def test_grass_fits(reference, grass, name, p, q):
    value, tolerance = (reference[f"grass.{name}"][key] for key in ("value", "tolerance"))
    fit = spectral.fit(grass, p, q)
    assert [fit.deviance, fit.aic, fit.bic] == pytest.approx(
        [value["deviance"], value["AIC"], value["BIC"]], abs=tolerance["deviance"]
    )
    counts = reference["spectrum.neighbourhood_orders"]["value"]["N"]
    assert fit.n_parameters == value["N"] == counts[name.replace("carma", "rsd")]
    assert not fit.at_edge
    close = {"abs": tolerance["coefficients"]}
    assert fit.spectrum.ar == pytest.approx(by_lag(value["alpha"]), **close)
    assert fit.spectrum.ma == pytest.approx(by_lag(value["beta"]), **close)
    assert fit.mean == pytest.approx(value["mu"], abs=1e-8)
    assert fit.spectrum.sigma**2 == pytest.approx(value["sigma2"], rel=1e-4)
    assert fit.spectrum.interpolation_variance == pytest.approx(value["F"], **close)
    for side, grid in ((128, "fourier"), (1024, "1024grid")):
        A = 1 / RationalSpectrum(ar=fit.spectrum.ar).fourier_density((side, side))
        B = RationalSpectrum(ma=fit.spectrum.ma).fourier_density((side, side))
        assert A.min() == pytest.approx(value[f"minA_{grid}"], rel=1e-4)
        assert B.min() == pytest.approx(value[f"minB_{grid}"], rel=1e-4)


def test_grass_sample_correlations(reference, grass):
    entry = reference["grass.sample_corr"]
    expected = by_lag(entry["value"])
    found = spectral.identify(grass, 2, boundary="torus", n_bootstrap=0).lags["correlation"]
    assert found.to_dict() == pytest.approx(expected, abs=entry["tolerance"])
    on_torus = np.fft.ifft2(spectral.fit(grass, 5).spectrum.fourier_density(grass.shape)).real
    assert {u: on_torus[u] / on_torus[0, 0] for u in expected} == pytest.approx(expected, abs=1e-6)


def test_diagonalization_error(reference):
    entry = reference["fourier.diagonalisation_error"]
    for key, expected in entry["value"].items():
        shape = tuple(map(int, key.split("x")))
        error = spectral.diagonalization_error(RationalSpectrum(rook(0.2)), shape)
        found = error._asdict() | {
            "q_times_max_entry": min(shape) * error.max_entry,
            "frobenius_over_sqrtN": error.frobenius / math.sqrt(math.prod(shape)),
        }
        assert found == pytest.approx(expected, abs=entry["tolerance"])
