"""Striped gaps, rare covariates, and rasters that carry more than their values."""

from dataclasses import replace

import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from numpy.testing import assert_allclose
from scipy import ndimage

from pymc_lattice import spectral
from pymc_lattice.spectral import RationalSpectrum

FIELD = RationalSpectrum({(1, 0): 0.3, (0, 1): 0.15}).simulate((24, 28), random_seed=1)
ROW, COL = np.indices(FIELD.shape)
QUIET = {"progressbar": False, "random_seed": 1}


@pytest.mark.parametrize("gaps", [ROW % 2 == 0, COL % 2 == 1, (ROW + COL) % 2 == 0])
def test_gaps_that_hide_the_sign_of_the_correlation_are_refused(gaps):
    image = np.where(gaps, np.nan, FIELD)
    for call in lambda x: spectral.fit(x, 1), spectral.identify, spectral.select_order:
        with pytest.raises(ValueError, match="alike or opposed"):
            call(image)
    filled = spectral.fit(FIELD, 1).predict(image, n_simulations=2, **QUIET)
    assert np.std((filled["mean"].values - FIELD)[gaps]) < FIELD[gaps].std()


def test_symmetry_gives_the_sign_across_stripes():
    fit = spectral.fit(np.where(ROW % 2, np.nan, FIELD), 1, symmetry="complete")
    assert fit.spectrum.ar[1, 0] > 0.1


def test_a_correlation_is_found_without_neighbours():
    series = RationalSpectrum({(1,): 0.48}).simulate((3000,), random_seed=1)
    fit = spectral.fit(series, 1, mask=np.arange(3000) % 3 == 0)
    assert fit.spectrum.ar[1,] == pytest.approx(0.48, abs=0.01)


def test_holding_out_spares_a_rare_covariate():
    image = np.where((ROW > 8) & (COL > 10), np.nan, FIELD)
    ponds = {f"pond {k}": np.hypot(ROW - 2, COL - k) == 0 for k in (2, 12, 22)}
    best = spectral.select_order(image, [(0, 0)], covariates=ponds, **QUIET)
    assert best.comparison["rmse"].item() == pytest.approx(FIELD.std(), rel=0.2)


def test_a_fit_whose_polynomial_vanishes_along_a_line_is_not_intrinsic():
    """A CAR cannot be as smooth as this, and ends with next to no noise and free rows."""
    smooth = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=FIELD.shape), 2)
    image = np.where((abs(ROW - 12) < 6) & (abs(COL - 12) < 6), np.nan, smooth)
    with pytest.raises(ValueError, match="None of the orders"):
        spectral.select_order(image, [(1, 0)], folds=1, **QUIET)


def test_standard_deviations_that_fail_the_held_out_cells_are_widened():
    smooth, clouds = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(2, 64, 64)), (0, 2, 2)
    )
    image = np.where(clouds > np.quantile(clouds, 0.7), np.nan, smooth)
    best = spectral.select_order(image, [(1, 0)], symmetry="complete", folds=1, **QUIET)
    wide, plain = (
        x.predict(image, n_simulations=4, **QUIET) for x in (best, replace(best, widening=1.0))
    )
    assert best.widening > 1
    np.testing.assert_allclose(wide["mean"], plain["mean"], atol=1e-8)
    np.testing.assert_allclose(wide["sd"], best.widening * plain["sd"], rtol=1e-3)
    before, after = (
        ((x["mean"] - smooth) ** 2).sum() / (x["sd"] ** 2).sum() for x in (plain, wide)
    )
    assert abs(np.log(after)) < abs(np.log(before)) / 2


def opened(values, crs=32632, **attrs):
    """As rioxarray gives a file."""
    coords = {"band": [1], "y": -30.0 * ROW[:, 0], "x": 30.0 * COL[0]}
    return xr.DataArray(values[None], coords, attrs=attrs).rio.write_crs(crs)


@pytest.mark.parametrize(
    "mask",
    [
        opened((COL > 3).astype("uint8"), _FillValue=0),
        opened(COL > 3, _FillValue=0, scale_factor=0.01),
        (COL > 3)[None],
    ],
)
def test_masks_made_from_rasters(mask):
    assert spectral.fit(opened(FIELD), 0, mask=mask).n_sites == (COL > 3).sum()


def test_a_comparison_is_not_decoded_like_the_raster_it_came_from():
    is_east = opened(COL > 9, _FillValue=0, scale_factor=0.01)
    found, expected = (
        spectral.fit(opened(FIELD), 1, covariates={"east": x}).estimates for x in (is_east, COL > 9)
    )
    assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("image", "covariate", "message"),
    [
        (opened(FIELD), opened(ROW, crs=32633), "different reference systems"),
        (xr.concat([opened(FIELD)] * 3, "band"), ROW, "3 bands"),
        (opened(FIELD).to_dataset(name="heat"), ROW, "Select one variable"),
        ("heat.tif", ROW, "open a file"),
        (FIELD, np.where(ROW > 3, "wood", "field"), "For categories"),
    ],
)
def test_what_is_no_image_of_these_cells_is_refused(image, covariate, message):
    with pytest.raises((TypeError, ValueError), match=message):
        spectral.fit(image, 1, covariates={"a": covariate})
