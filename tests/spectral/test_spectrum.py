import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, linalg, optimize, special

from pymc_lattice import spectral
from pymc_lattice.spectral import RationalSpectrum
from pymc_lattice.spectral.rational_form import RationalForm

SKEWED = RationalSpectrum(
    {(1, 0): 0.2, (0, 1): 0.1, (1, -1): 0.1, (1, 2): -0.04}, {(0, 1): 0.2, (2, 1): -0.1}, 1.5
)
SERIES = RationalSpectrum({1: 0.4, 3: -0.1}, {2: 0.3})
VOLUME = RationalSpectrum({(1, 0, 0): 0.1, (0, 1, -1): 0.15}, {(1, 1, 1): 0.2})
LAGS = np.array([(0, 0), (1, 0), (0, 1), (1, 1), (1, -1), (-2, 3), (4, 0)])


def on_grid(spectrum, side):
    """f on a grid, straight from its formula."""
    frequencies = np.stack(np.indices((side,) * spectrum.ndim), axis=-1) * 2 * np.pi / side
    A, B = (
        sum(2 * c * np.cos(frequencies @ u) for u, c in terms.items())
        for terms in (spectrum.ar, spectrum.ma)
    )
    return frequencies, spectrum.sigma**2 * (1 + B) / (1 - A)


@pytest.mark.parametrize(("spectrum", "side"), [(SERIES, 512), (SKEWED, 128), (VOLUME, 48)])
def test_density_and_covariances_against_a_fine_torus(spectrum, side):
    frequencies, f = on_grid(spectrum, side)
    lags = np.random.default_rng(0).integers(-6, 7, (5, 8, spectrum.ndim))
    at = tuple(np.moveaxis(lags, -1, 0))
    direct, inverse = np.fft.ifftn(f).real, np.fft.ifftn(1 / f).real
    assert_allclose(spectrum.density(frequencies), f)
    assert_allclose(spectrum.fourier_density(f.shape), f)
    assert_allclose(spectrum.covariance(lags), direct[at], atol=1e-10)
    assert_allclose(spectrum.inverse_correlation(lags), inverse[at] / inverse.flat[0], atol=1e-10)
    assert spectrum.interpolation_variance == pytest.approx(1 / (f.mean() * (1 / f).mean()))


@pytest.mark.parametrize("margin", [1e-3, 1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("lags", [[(1, 0), (0, 1)], [(1, 1), (1, -1)], [(3, 0), (1, 2)]], ids=str)
def test_accuracy_at_the_edge_against_the_elliptic_integral(margin, lags):
    # Any two independent lags give the first-order CAR on a sublattice, with its spikes elsewhere.
    a = (1 - margin) / 4
    G = 2 / np.pi * special.ellipkm1((1 - 4 * a) * (1 + 4 * a))
    car, close = RationalSpectrum({lags[0]: a, lags[1]: -a}), {"rel": max(1e-9, 1e-16 / margin)}
    assert car.variance == pytest.approx(G, **close)
    assert car.correlation(lags[0]) == pytest.approx((1 - 1 / G) / (4 * a), **close)
    moving_average = RationalSpectrum(ma=car.ar)
    assert moving_average.interpolation_variance == pytest.approx(1 / G, **close)


def test_accuracy_at_the_edge_in_one_and_three_dimensions():
    phi, lags = 0.9999, np.array([1, 10, 5000])
    assert_allclose(RationalSpectrum({1: phi / (1 + phi**2)}).correlation(lags), phi**lags, 1e-4)
    margin = 1e-6
    cube = RationalSpectrum({(1, 0, 0): (1 - margin) / 6}, symmetry="complete")

    def bessel(log_t):
        t = np.exp(log_t)
        return t * np.exp(-margin * t) * special.i0e((1 - margin) * t / 3) ** 3

    assert cube.variance == pytest.approx(integrate.quad(bessel, -30, 20, limit=200)[0], rel=1e-8)


@settings(max_examples=40)
@given(st.integers(0, 2**16), st.integers(1, 5), st.integers(1, 3))
def test_the_lowest_point_is_found_between_grid_frequencies(seed, order, ndim):
    rng = np.random.default_rng(seed)
    A = RationalForm.of_order(order, 0, ndim, rng.choice(["none", "reflection", "complete"])).A
    c = rng.normal(size=A.size) * 10 ** rng.uniform(-2, 0, A.size)
    points = rng.uniform(-np.pi, np.pi, (5000, ndim))
    starts = points[np.argsort(A.waves(points) @ c)[-5:]]
    highest = max(-optimize.minimize(lambda x: -A.waves(x) @ c, x).fun for x in starts)
    gauge, frequency = A.gauge(c)
    assert gauge >= highest - 1e-13
    assert gauge == pytest.approx(A.waves(frequency) @ c)


def test_noise_sums_and_filters_act_on_covariances():
    other = RationalSpectrum({(0, 2): 0.3}, {(1, 1): 0.4}, 0.7)
    gamma = SKEWED.covariance(LAGS)
    assert_allclose(SKEWED.add_noise(2).covariance(LAGS), gamma + 4 * ~LAGS.any(axis=1))
    assert_allclose((SKEWED + other).covariance(LAGS), gamma + other.covariance(LAGS))
    assert (SKEWED + SKEWED).ar == SKEWED.ar
    weights = np.array([[1, -2, 0.5], [0, 3, 1]])
    sites = np.array(list(np.ndindex(2, 3)))
    pairs = SKEWED.covariance(LAGS[:, None, None] + sites[:, None] - sites)
    assert_allclose(
        SKEWED.filter(weights).covariance(LAGS), pairs @ weights.ravel() @ weights.ravel()
    )


@pytest.mark.parametrize(
    ("spectrum", "step"), [(SKEWED, (2, 3)), (SKEWED, (1, 4)), (SERIES, (5,)), (VOLUME, (2, 1, 2))]
)
def test_subsamples_and_block_sums_act_on_covariances(spectrum, step):
    lags = np.random.default_rng(0).integers(-1, 2, (6, len(step)))
    sites = np.array(list(np.ndindex(step)))
    pairs = spectrum.covariance((lags * step)[:, None, None] + sites[:, None] - sites)
    assert_allclose(spectrum.subsample(step).covariance(lags), pairs[:, 0, 0], atol=1e-9)
    assert_allclose(spectrum.aggregate(step).covariance(lags), pairs.sum(axis=(1, 2)), atol=1e-9)


def test_a_filter_may_remove_a_frequency():
    differences = SKEWED.filter([[1, -1]])
    assert differences.variance == pytest.approx(2 * (SKEWED.variance - SKEWED.covariance((0, 1))))
    assert differences.interpolation_variance == 0
    assert np.isfinite(differences.simulate((8, 8), random_seed=0)).all()
    with pytest.raises(ValueError, match="B is zero at the frequency"):
        differences.inverse_correlation((1, 0))


def test_white_noise_suits_any_dimension():
    white = RationalSpectrum(sigma=2)
    assert_allclose(white.covariance([(0, 0, 0), (1, 0, 0)]), [4, 0])
    assert white.interpolation_variance == pytest.approx(1)
    assert white.aggregate((2, 3)).variance == pytest.approx(24)
    assert white.filter([1, 2]).correlation(1) == pytest.approx(0.4)


def test_a_one_sided_sar_is_the_directed_autoregression():
    sar = RationalSpectrum.from_sar({(-1, 0): 0.5, (0, -1): 0.3, (-1, -1): -0.15}, sigma=2)
    expected = 4 * np.prod([0.5, 0.3] ** np.abs(LAGS), axis=1) / (0.75 * 0.91)
    assert_allclose(sar.covariance(LAGS), expected)


@pytest.mark.parametrize("boundary", ["free", "torus"])
def test_draws_have_the_covariance(boundary):
    spectrum, sites = RationalSpectrum({(1, 0): 0.3, (1, -1): 0.1}, {(0, 1): 0.3}), np.ndindex(3, 4)
    lags = np.array(list(sites))[:, None] - np.array(list(np.ndindex(3, 4)))
    images = [(0, 0)] if boundary == "free" else (np.array(list(np.ndindex(15, 15))) - 7) * (3, 4)
    expected = spectrum.covariance(lags[..., None, :] + images).sum(axis=-1)
    draws = spectrum.simulate((3, 4), boundary=boundary, draws=6000, random_seed=0).reshape(-1, 12)
    white = linalg.solve_triangular(np.linalg.cholesky(expected), draws.T, lower=True)
    assert_allclose(white @ white.T / 6000, np.eye(12), atol=0.065)


def test_matching_without_symmetry():
    car = spectral.approximate_car(SKEWED, 2)
    lags = spectral.free_lags(2)
    assert list(car.ar) == lags and not car.ma
    assert_allclose(car.covariance([(0, 0), *lags]), SKEWED.covariance([(0, 0), *lags]), 1e-7)


def test_correlations_beyond_any_car_of_the_order_are_refused():
    target = RationalSpectrum({(1, 0): 0.2499}, {(1, 0): 0.2499}, symmetry="complete")
    with pytest.raises(ValueError, match="No CAR of order 1"):
        spectral.approximate_car(target.filter(np.ones((5, 5))), 1, symmetry="complete")


@pytest.mark.parametrize(
    ("spectrum", "shape"),
    [(SKEWED, (6, 9)), (SKEWED, (2, 8)), (SERIES, (12,)), (VOLUME, (3, 4, 5))],
)
def test_diagonalization_error_against_dense_matrices(spectrum, shape):
    sites, sides = np.array(list(np.ndindex(shape))), np.array(shape)
    lags = sites[:, None] - sites
    short = (lags + sides // 2) % sides - sides // 2
    flips = [
        np.where((2 * short == -sides) & flip, -short, short)
        for flip in np.ndindex((2,) * len(shape))
    ]
    P = np.exp(2j * np.pi * (sites / sides) @ sites.T) / np.sqrt(len(sites))
    E = P.conj().T @ (spectrum.covariance(flips).mean(axis=0) - spectrum.covariance(lags)) @ P
    expected = np.abs(E).max(), np.linalg.norm(E, 2), np.linalg.norm(E)
    assert_allclose(spectral.diagonalization_error(spectrum, shape), expected, rtol=1e-7)


def test_a_spectrum_survives_pickle_and_its_repr():
    for copy in pickle.loads(pickle.dumps(SKEWED)), eval(repr(SKEWED)):
        assert (copy.ar, copy.ma, copy.sigma) == (SKEWED.ar, SKEWED.ma, SKEWED.sigma)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RationalSpectrum({(1, 0): 0.25, (0, 1): 0.25}), r"A must .* \(0, 0\)"),
        (lambda: RationalSpectrum(ma={(1, 0): 0.3, (0, 1): -0.3}), r"B must .* \(π, 0\)"),
        # A is (cos λ − 0.3)² − 1e-6, up to a factor: negative only very near 0.403π.
        (lambda: RationalSpectrum({1: 0.3 / 0.589999, 2: -0.25 / 0.589999}), r"\(0\.403π\)"),
        (lambda: RationalSpectrum({(1, 0): 0.1, (-1, 0): 0.1}), "both signs"),
        (lambda: RationalSpectrum({(1, 0): 0.1, (0, 1): 0.1}, symmetry="complete"), "share"),
        (lambda: RationalSpectrum({(0, 0): 0.1}), "zero lag"),
        (lambda: RationalSpectrum({(1, 0): 0.1}, {(1,): 0.1}), "of dimension 1"),
        (lambda: RationalSpectrum(sigma=0), "sigma must be positive"),
        (lambda: RationalSpectrum(symmetry="full"), "symmetry must be"),
        (lambda: RationalSpectrum.from_sar({1: 0.6, -1: 0.6}), "not stationary"),
        (lambda: SKEWED.correlation([(1, 0, 0)]), "have dimension 3"),
        (lambda: SKEWED.correlation((0.5, 0)), "whole numbers"),
        (lambda: SKEWED + SERIES, "same number of axes"),
        (lambda: SKEWED.subsample(0), "step must be a whole number"),
        (lambda: SKEWED.filter([[0, 0]]), "not zero"),
        (lambda: SKEWED.simulate((4, 4), boundary="wrap"), "boundary must be"),
        (lambda: SKEWED.simulate((4, 4), boundary="torus", padding=2), "no borders to pad"),
        (lambda: SKEWED.filter([[1, np.nan]]), "must be finite"),
        (lambda: spectral.approximate_car(SKEWED, 1, method="ls"), "method must be"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
