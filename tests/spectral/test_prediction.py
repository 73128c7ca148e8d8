"""Prediction from a rational spectrum, against dense kriging."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from pymc_lattice import spectral
from pymc_lattice.spectral import RationalSpectrum, completion, prediction, selection

CARMA = RationalSpectrum({(1, 0): 0.24, (0, 1): 0.17, (1, 1): 0.04}, {(1, 0): 0.15, (0, 1): 0.25})
SHAPE = 14, 17
ROW, COL = np.indices(SHAPE)
GAPS = {
    "hole": (abs(ROW - 6) < 4) & (abs(COL - 9) < 4),
    "scattered": np.random.default_rng(0).random(SHAPE) < 0.4,
    "border": (ROW < 2) | (COL > 13),
}
QUIET = {"progressbar": False, "random_seed": 1}


def lags_between(shape):
    sites = np.array(list(np.ndindex(shape)))
    return sites[:, None] - sites


def dense_kriging(C, image, columns=(), nugget=0.0, noise=True):
    """The mean and covariance, from the kriging system with Lagrange multipliers."""
    y = image.ravel()
    seen, X = ~np.isnan(y), np.column_stack([np.ones(y.size), *map(np.ravel, columns)])
    measured = C + nugget**2 * np.eye(y.size)
    target = measured if noise else C
    system = np.block(
        [[measured[np.ix_(seen, seen)], X[seen]], [X[seen].T, np.zeros((X.shape[1],) * 2)]]
    )
    weights = np.linalg.solve(system, right := np.vstack([target[seen], X.T]))
    return (y[seen] @ weights[: seen.sum()]).reshape(image.shape), target - right.T @ weights


def assert_equals_dense(found, mean, covariance, atol=1e-5):
    assert_allclose(found["mean"], mean, atol=atol)
    assert_allclose(found["sd"].values.ravel() ** 2, np.diag(covariance), atol=atol)


def gappy(gaps, spectrum=CARMA, seed=2):
    return np.where(gaps, np.nan, 50 + spectrum.simulate(gaps.shape, random_seed=seed))


def fit_with(spectrum, image, **options):
    """A fit whose spectrum is known."""
    return replace(spectral.fit(image, 0, **options), spectrum=spectrum)


@pytest.mark.parametrize("name", GAPS)
def test_prediction_equals_dense_kriging(name):
    image = gappy(GAPS[name])
    found = fit_with(CARMA, image).predict(image, **QUIET)
    assert_equals_dense(found, *dense_kriging(CARMA.covariance(lags_between(SHAPE)), image))
    assert_array_equal(found["mean"].values[~GAPS[name]], image[~GAPS[name]])
    assert found["sd"].attrs["relative_error"] == 0


@pytest.mark.parametrize("shape", [(60,), (6, 7, 5)])
def test_in_other_dimensions(shape):
    truth = RationalSpectrum({u: 0.25 / len(shape) for u in spectral.free_lags(1, len(shape))})
    image = gappy(np.random.default_rng(0).random(shape) < 0.06, truth)
    found = fit_with(truth, image).predict(image, **QUIET)
    assert_equals_dense(found, *dense_kriging(truth.covariance(lags_between(shape)), image))


@pytest.fixture(scope="module")
def noisy():
    rng, truth = np.random.default_rng(1), RationalSpectrum({(1, 0): 0.2, (0, 1): 0.2})
    height = rng.normal(size=SHAPE)
    image = gappy(GAPS["hole"] | GAPS["border"], truth.add_noise(0.8)) + 2 * height + ROW / 3
    fit = spectral.fit(image, 1, covariates={"height": height}, trend=1, nugget=True)
    fit = replace(fit, spectrum=truth.add_noise(0.8), nugget=0.8, at_edge=False)
    return fit, image, height, truth.covariance(lags_between(SHAPE))


@pytest.mark.parametrize("noise", [True, False])
def test_with_covariates_a_trend_and_a_nugget(noisy, noise):
    fit, image, height, C = noisy
    found = fit.predict(image, covariates={"height": height}, noise=noise, **QUIET)
    assert_equals_dense(found, *dense_kriging(C, image, [height, ROW, COL], 0.8, noise))


@pytest.mark.parametrize("noise", [True, False])
def test_draws_and_the_simulated_sd(noisy, noise, monkeypatch):
    fit, image, height, C = noisy
    monkeypatch.setattr(prediction, "_WORK_FOR_EXACT_VARIANCES", 0)
    options = {"covariates": {"height": height}, "noise": noise, "padding": 10, **QUIET}
    mean, covariance = dense_kriging(C, image, [height, ROW, COL], 0.8, noise)
    is_open = np.diag(covariance) > 1e-9
    covariance = covariance[np.ix_(is_open, is_open)]

    sd = fit.predict(image, **options)["sd"]
    ratios = sd.values.ravel()[is_open] / np.sqrt(np.diag(covariance))
    assert abs(ratios.mean() - 1) < 0.01
    assert 0 < ratios.std() < sd.attrs["relative_error"]

    draws = fit.predict(image, draws=600, **options)["draws"]
    errors = (draws.values - mean).reshape(600, -1)[:, is_open]
    white = np.linalg.solve(np.linalg.cholesky(covariance), errors.T)
    assert abs(white.var() - 1) < 4 * np.sqrt(2 / white.size)
    assert abs(white @ white.T / 600 - np.eye(len(white))).max() < 6 / np.sqrt(600)
    assert errors.sum(axis=1).var() == pytest.approx(covariance.sum(), rel=0.2)


def test_the_intrinsic_limit_equals_kriging_with_its_variogram():
    """Half the resistance between two sites of the square lattice, by quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(200)
    angle = np.pi * (nodes + 1) / 2
    decay, m, n = np.arccosh(2 - np.cos(angle)), *abs(lags_between(SHAPE)).T[..., None]
    variogram = (1 - np.exp(-m * decay) * np.cos(n * angle)) / np.sinh(decay) @ weights
    truth = RationalSpectrum({(1, 0): 0.25 - 1e-10}, symmetry="complete")
    image = gappy(GAPS["border"] & (ROW < 4))
    found = fit_with(truth, image).predict(image, n_simulations=50, **QUIET)
    assert_equals_dense(found, *dense_kriging(-variogram, image), atol=0.005)


def smooth_image(side=96, seed=0):
    truth = RationalSpectrum({(1, 0): 0.25 - 1e-10}, {(1, 0): 0.2}, symmetry="complete")
    image = truth.simulate((2 * side,) * 2, boundary="torus", random_seed=seed)[:side, :side]
    clouds = RationalSpectrum({(1, 0): 0.249}, {(1, 0): 0.24}, symmetry="complete")
    return image, clouds.simulate(image.shape, random_seed=seed + 1) > 1.5


def test_a_fit_at_the_intrinsic_limit_predicts_with_honest_errors():
    image, gaps = smooth_image(seed=2)
    with pytest.warns(UserWarning, match="intrinsic, and can predict"):
        fit = spectral.fit(np.where(gaps, np.nan, image), 1, 1, symmetry="complete")
    found = fit.predict(image, mask=~gaps, n_simulations=10, padding=48, **QUIET)
    assert fit.is_intrinsic
    ratio = np.mean((found["mean"] - image) ** 2) / np.mean(found["sd"] ** 2)
    assert ratio == pytest.approx(1, abs=0.15)


def test_another_bound_and_an_unfinished_solve_are_refused(monkeypatch):
    noise = np.random.default_rng(0).normal(0, 0.02, 24)
    image = np.cos(np.arange(24) * 11 * np.pi / 24) + noise
    image = np.fft.ifft(abs(np.fft.fft(image)) * (1 + 9 * np.isin(range(24), (5, 6, 18, 19)))).real
    with pytest.warns(UserWarning, match="Try a lower order"):
        fit = spectral.fit(image, 2)
    with pytest.raises(ValueError, match="bound of the valid coefficients"):
        fit.predict(image, **QUIET)
    monkeypatch.setattr(completion, "_MOST_ITERATIONS", 3)
    with pytest.raises(ValueError, match="did not converge"):
        fit_with(CARMA, image := gappy(GAPS["hole"])).predict(image, **QUIET)


@pytest.mark.parametrize("power", [1, 2])
def test_iterations_hardly_grow_with_the_gap(power, monkeypatch):
    """Without the octaves, they grow as a power of its width."""
    monkeypatch.setattr(completion, "_MOST_ITERATIONS", 25 * power)
    for side in 32, 256:
        waves = [2 - 2 * np.cos(2 * np.pi * f(side)) for f in (np.fft.fftfreq, np.fft.rfftfreq)]
        unseen = np.hypot(*np.indices((side, side)) - side / 2) < 0.4 * side
        solver = completion.Completion(np.add.outer(*waves) ** power, unseen)
        plane = np.add.outer(np.arange(side), 2.0 * np.arange(side))
        assert_allclose(solver.fill(plane[None], 1e-16)[0], plane, atol=1e-3 * side)


def as_raster(values):
    coords = {"lat": 40 - np.arange(SHAPE[0]) / 10, "lon": np.arange(SHAPE[1]) / 10}
    return xr.DataArray(values, coords, attrs={"units": "K"})


def test_a_raster_keeps_its_labels_and_matches_covariates_by_them(noisy):
    _, image, height, _ = noisy
    height = np.where((ROW == 0) & (COL == 0), np.nan, height)
    plain = spectral.fit(image, 1, covariates={"h": height})
    expected = plain.predict(image, covariates={"h": height}, draws=2, **QUIET)
    raster = as_raster(np.nan_to_num(image, nan=-9999)).assign_attrs(_FillValue=-9999)
    turned = xr.Dataset({"h": as_raster(height).sortby("lat").T})
    fit = spectral.fit(raster, 1, covariates=turned)
    found = fit.predict(raster, covariates=turned, draws=2, cores=1, **QUIET)
    for name in "mean", "sd", "draws":
        assert_allclose(found[name], expected[name])
    assert found["draws"].dims == ("draw", "lat", "lon")
    assert found["lat"].equals(raster["lat"])
    assert found["mean"].attrs == {"units": "K"}
    assert found["mean"].isnull().sum() == found["sd"].isnull().sum() == 1
    for other, message in (raster.T, "same order"), (raster.sortby("lat"), "steps of"):
        with pytest.raises(ValueError, match=message):
            fit.predict(other, covariates=turned)


def test_progress_is_shown_unless_declined(capsys):
    fit = spectral.fit(image := gappy(GAPS["hole"]), 1)
    fit.predict(image, progressbar=False)
    assert not capsys.readouterr().out
    fit.predict(image)
    assert "Kriging" in capsys.readouterr().out


WHOLE, ONES = gappy(ROW < 0), np.ones(SHAPE)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: spectral.fit(WHOLE, 1, mask=ROW > 2).predict(WHOLE), "mask left out"),
        (lambda: spectral.fit(WHOLE, 1, covariates={"a": ROW}).predict(WHOLE), "that fit had"),
        (lambda: spectral.fit(WHOLE, 1).predict(WHOLE[0]), "dimensions"),
        (lambda: spectral.fit(WHOLE, 1).predict(WHOLE, noise=False), "nugget=True"),
        (lambda: spectral.fit(WHOLE, 1).predict(WHOLE, draws=-1), "draws must be"),
        (lambda: spectral.fit(WHOLE, 1).predict(WHOLE, draws=10**12), "memory"),
        (lambda: spectral.fit(WHOLE, 1, 1, nugget=True), "cannot be told from the field"),
        (lambda: spectral.fit(WHOLE, 1, covariates={"a": 2 * WHOLE}), "exactly"),
        (lambda: spectral.fit(WHOLE, 1, trend=9), "degree"),
        (lambda: spectral.fit(WHOLE, 1, trend=1, covariates={"a": ROW}), "sum of the trend"),
        (lambda: spectral.fit(WHOLE, 1, covariates={"a": 0.1 * ONES}), "is constant"),
        (lambda: spectral.fit(WHOLE, 1, covariates={"a": ONES.T}), "has shape"),
        (lambda: spectral.fit(WHOLE, 1, covariates={"a": gappy(ROW == 1)}), "missing at 17"),
        (
            lambda: spectral.fit(as_raster(WHOLE), 1, covariates={"a": as_raster(ROW)[1:]}),
            "lacks some",
        ),
        (lambda: spectral.periodogram(gappy(ROW == 1)), "17 gaps"),
        (lambda: spectral.identify(gappy(ROW > 2)), "Only 21%"),
        (lambda: spectral.select_order(WHOLE), "no gaps"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_held_out_gaps_are_seen_cells_in_the_shape_of_the_real_ones():
    seen = np.ones((40, 50), bool)
    seen[10:22, 5:25] = False
    held = selection.gaps_like(seen, np.random.default_rng(0))
    copies = [np.roll(~seen, shift, (0, 1)) & seen for shift in np.ndindex(seen.shape)]
    assert any((held == copy).all() for copy in copies)
    for share in 0.002, 0.9:
        seen = np.random.default_rng(1).random((40, 50)) > share
        held = selection.gaps_like(seen, np.random.default_rng(0))
        assert seen[held].all()
        assert 0.1 <= held.sum() / seen.sum() < 0.34


def test_the_order_that_fills_gaps_best_is_chosen():
    image, gaps = smooth_image(64)
    options = {"symmetry": "complete", "folds": 2, **QUIET}
    best = spectral.select_order(image, [(0, 0), (1, 0), (1, 1)], mask=~gaps, **options)
    table = best.comparison
    assert (best.p, best.q, best.n_sites) == (1, 1, (~gaps).sum())
    assert table.loc[(0, 0), "rmse"] == pytest.approx(image[~gaps].std(), rel=0.2)
    assert table.loc[(1, 1), "rmse"] == pytest.approx(table.loc[(1, 1), "expected_rmse"], rel=0.15)
    other = spectral.select_order(np.where(gaps, np.nan, image), [(1, 1)], cores=1, **options)
    assert other.comparison["rmse"].item() == pytest.approx(table["rmse"].min(), rel=1e-3)
