"""Estimates that assume no model, for choosing an order."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import fft

from pymc_lattice.lattice.grid import Lag
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.spectral.denoising import denoised, noise_of_best_car
from pymc_lattice.spectral.images import Covariates, read_image, require_known_signs
from pymc_lattice.spectral.imputation import total_variance, with_gaps
from pymc_lattice.spectral.lags import lags_within, per_axis, whole_number
from pymc_lattice.spectral.leakage import (
    fill_zero_frequency,
    moving_average,
    needed_taper,
    usual_half_width,
)
from pymc_lattice.spectral.regression import Regression
from pymc_lattice.spectral.simulation import draw_on_torus
from pymc_lattice.spectral.window import Window

#: A shorter CAR would pass on the inverse correlations that it lacks to those that it has.
_LEAST_REACH = 3
_MOST_LAGS, _CELLS_FOR_A_LAG = 400, 40
_MOST_DOUBT = 0.15


@dataclass(frozen=True, eq=False)
class Identification:
    """The result of `identify`. Every error is a bootstrap standard error.

    Attributes
    ----------
    lags : pandas.DataFrame
        One row for each ± pair of lags, nearest first, with ``correlation``,
        ``inverse_correlation``, ``correlation_error`` and ``inverse_correlation_error``.
    interpolation_variance, interpolation_variance_error : float
        F: the share of a site's variance that is left, given all the other sites.
    density : ndarray
        The smoothed periodogram, in the order of `numpy.fft.fftn`. It includes any nugget.
    nugget, nugget_error : float
        The standard deviation of the white noise that the lags and F leave out, or 0. One that was
        given has no error.
    """

    lags: pd.DataFrame
    interpolation_variance: float
    interpolation_variance_error: float
    density: Vector
    nugget: float = 0.0
    nugget_error: float = 0.0


def periodogram(image: ArrayLike, *, taper: float = 0.0, mask: ArrayLike | None = None) -> Vector:
    """``|FFT(image − mean)|² / n``, in the order of `numpy.fft.fftn`.

    It is on the scale of `RationalSpectrum.fourier_density`: its mean is the image's variance.

    Parameters
    ----------
    image : array_like
    taper : float, default 0
        The share of each axis under a cosine bell; 1 is Hann's window.
    mask : array of bool, optional
        True at the observed sites. The result is then that of the image with its gaps at the mean,
        which is whiter than the field. To estimate the field's spectrum, use `fit`.
    """
    data = read_image(image, mask)
    if mask is None and data.mask is not None:
        raise ValueError(
            f"The image has {np.sum(~data.seen)} gaps, which would whiten its periodogram. Use "
            "identify or fit, which allow for them, or pass mask=np.isfinite(image) to go on."
        )
    return Window(data.seen.shape, data.mask, taper).periodogram(data.values)


def daniell(power: ArrayLike, half_width: int | Sequence[int]) -> Vector:
    """Smooth a periodogram by a moving average that wraps round.

    Parameters
    ----------
    power : array_like
        A periodogram, in the order of `numpy.fft.fftn`. Frequency zero, which removing the mean
        has emptied, is first replaced by the mean of its nearest neighbours.
    half_width : int or tuple of int
        The average takes ``2 · half_width + 1`` frequencies along each axis.
    """
    smooth = np.asarray(power, dtype=float)
    if smooth.size < 2 or not (np.isfinite(smooth) & (smooth >= 0)).all():
        raise ValueError("A periodogram has two or more values, all finite and none negative.")
    widths = 2 * np.array(per_axis(half_width, smooth.ndim, "half_width", 0)) + 1
    if (widths > smooth.shape).any():
        raise ValueError(
            f"half_width={half_width} spans more than the periodogram, whose shape is "
            f"{smooth.shape}. Keep it below half of each side."
        )
    return moving_average(smooth, widths)


def identify(
    image: ArrayLike,
    max_lag: int = 3,
    *,
    covariates: Covariates = None,
    trend: int = 0,
    nugget: bool | float = False,
    boundary: str = "free",
    half_width: int | Sequence[int] | None = None,
    taper: float | None = None,
    n_bootstrap: int = 200,
    random_seed: int | np.random.Generator | None = None,
) -> Identification:
    """Sample correlations, inverse correlations and F of an image, with bootstrap errors.

    Inverse correlations vanish beyond the neighbourhood of a CAR, and correlations beyond that
    of a moving average. If both die away slowly, both p and q are needed.

    Parameters
    ----------
    image : array_like or xarray.DataArray
        NaN or nodata marks a gap. Gaps are filled at random, from the smoothed periodogram of the
        last filling [1]_. The estimates are means over 40 fillings, and their errors allow for it.
    max_lag : int, default 3
        The largest step along any axis.
    covariates, trend
        As in `fit`. The estimates are those of the residuals.
    nugget : bool or float, default False
        White noise to leave out of the correlations, the inverse correlations and F: its standard
        deviation, or True to estimate it. See the notes.
    boundary : {"free", "torus"}
        Whether the correlations use pairs of sites across opposite borders. The divisor is n.
    half_width : int or tuple of int, optional
        Of the Daniell smoother behind `density` and, without a nugget, the inverse correlations
        and F. By default, a quarter of the square root of each side, rounded up.
    taper : float, optional
        The share of each axis under a cosine bell, for that periodogram. By default it is 0.2 if
        free borders leak into the high frequencies, which would raise F, and otherwise 0.
    n_bootstrap : int, default 200
        The number of Gaussian fields drawn from the smoothed periodogram. The errors are the
        spread of their estimates, and leave out the bias of smoothing. With 0 they are NaN.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    Identification

    Notes
    -----
    Noise turns a CAR(p) into a CARMA(p, p), whose inverse correlations die away slowly. With
    `nugget`, they are those of a CAR over all lags up to `max_lag` (3 at least), which is fitted
    beside the noise by Whittle's likelihood. Noise that buries the field is refused.

    An image alone cannot tell noise from a rougher field. ``nugget=True`` takes the noise beside
    the CAR of order 1, 2 or 3 that has the least BIC, so it favours a low order. The errors allow
    for estimating it, but not for a field that is no such CAR. Give the noise if you know it.

    References
    ----------
    .. [1] Guinness, J. (2019). Spectral density estimation for random fields via periodic
       embeddings. Biometrika 106, 267-286.

    Examples
    --------
    >>> found = pml.spectral.identify(skimage.data.grass()[:128, :128], random_seed=1)
    >>> found.lags.loc[(1, 0), "correlation"].round(1)
    np.float64(0.7)
    """
    data = read_image(image, None, covariates, trend)
    values, given = data.values, _noise_variance(nugget)
    if data.columns:
        values = Regression(data, Window(values.shape, data.mask)).whitened_residuals()
    if boundary not in ("free", "torus"):
        raise ValueError(f"boundary must be 'free' or 'torus', not {boundary!r}.")
    if 2 * whole_number(max_lag, "max_lag", 1) >= min(values.shape):
        raise ValueError(
            f"max_lag={max_lag} is too long for an image of shape {values.shape}. Keep it below "
            "half of each side. Every axis counts as space, so drop any colour axis."
        )
    long = _lags_of_long_car(data.seen, max_lag) if nugget else []
    if half_width is None:
        half_width = usual_half_width(values.shape)
    if taper is None:
        taper = needed_taper(values, data.mask) if boundary == "free" else 0.0
    half_width = per_axis(half_width, values.ndim, "half_width", 0)
    window, lags = Window(values.shape, taper=taper), lags_within(max_lag, values.ndim)
    n_averaged = window.share * np.prod(2 * np.array(half_width) + 1)
    if n_averaged <= 2:
        raise ValueError("1/f cannot be estimated with so little smoothing. Raise half_width.")
    at_lags = tuple(np.transpose([(0,) * values.ndim, *lags]))
    padded = [m if boundary == "torus" else fft.next_fast_len(m + max_lag) for m in values.shape]

    def estimates(x: Vector) -> tuple[Vector, Vector]:
        density = daniell(power := window.periodogram(x), half_width)
        if density.min() <= 1e-25 * density.max():
            raise ValueError(
                "The smoothed periodogram is zero at some frequencies, so it has no inverse. The "
                "image is an exact pattern, or has been enlarged by repeating its pixels."
            )
        direct = fft.irfftn(np.abs(fft.rfftn(x - x.mean(), padded)) ** 2, padded)[at_lags]
        if nugget:
            power = fill_zero_frequency(power)
            noise = noise_of_best_car(power, window.share * x.size) if given is None else given
            inverse, _, _, doubt = denoised(power, long, noise)
            inverse = inverse[[0, *(1 + long.index(u) for u in lags)]]
            direct[0] -= noise * x.size
            F = x.size / (direct[0] * inverse[0])
        else:
            inverse, noise, doubt = fft.ifftn(1 / density).real[at_lags], 0.0, 0.0
            # The reciprocal of a mean of m exponential variables is too large by m / (m − 1).
            F = n_averaged / (n_averaged - 1) / (density.mean() * inverse[0])
        ratios = np.r_[direct[1:] / direct[0], inverse[1:] / inverse[0]]
        return np.r_[ratios, F, np.sqrt(noise), doubt], density

    rng, count = np.random.default_rng(random_seed), whole_number(n_bootstrap, "n_bootstrap", 0)
    between: Vector | float = 0.0
    if data.mask is None:
        found, density = estimates(values)
    else:
        require_known_signs(data.mask)
        found, density, between = with_gaps(values, data.mask, estimates, boundary, rng)
    F, noise, doubt = map(float, found[-3:])
    if doubt > _MOST_DOUBT or F <= 0:
        raise ValueError(
            f"A nugget of {noise:.3g} leaves too little of the field, at some frequencies, to "
            "estimate its inverse correlations. The smoothed periodogram falls to that of white "
            f"noise with a standard deviation of {np.sqrt(density.min()):.3g}. Check any nugget "
            "that you gave, or use compare_orders with nugget=True."
        )
    replicates = [estimates(draw_on_torus(density, rng))[0] for _ in range(count)]
    within = np.var(replicates, axis=0, ddof=1) if count > 1 else np.full(len(found), np.nan)
    errors = np.sqrt(total_variance(within, between))
    names = ["correlation", "inverse_correlation", "correlation_error", "inverse_correlation_error"]
    index = pd.MultiIndex.from_tuples(lags, names=[f"axis_{a}" for a in range(values.ndim)])
    table = pd.DataFrame(np.r_[found[:-3], errors[:-3]].reshape(4, -1).T, index, names)
    of_noise = (noise, float(errors[-2])) if given is None else (float(nugget), 0.0)
    return Identification(table, F, float(errors[-3]), density, *of_noise)


def _lags_of_long_car(seen: np.ndarray, max_lag: int) -> list[Lag]:
    lags = lags_within(max(max_lag, _LEAST_REACH), seen.ndim)
    least = _CELLS_FOR_A_LAG * len(lags)
    if len(lags) > _MOST_LAGS or seen.sum() < least or min(seen.shape) <= 2 * _LEAST_REACH:
        raise ValueError(
            f"With a nugget, identify takes up to {_MOST_LAGS} lags, and these {len(lags)} need "
            f"{least} seen cells and sides of {2 * _LEAST_REACH + 1}. The image has {seen.sum()} "
            f"and {seen.shape}. Lower max_lag if it is above {_LEAST_REACH}, or use compare_orders "
            "with nugget=True."
        )
    return lags


def _noise_variance(nugget: bool | float) -> float | None:
    """None if it is to be estimated."""
    if isinstance(nugget, bool | np.bool_):
        return None if nugget else 0.0
    if not isinstance(nugget, int | float | np.integer | np.floating) or not 0 <= nugget < np.inf:
        raise ValueError(
            f"nugget is the noise's standard deviation, or True to estimate it, not {nugget!r}."
        )
    return float(nugget) ** 2
