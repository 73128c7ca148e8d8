"""Maximum-likelihood fits of rational spectra to images."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from pymc_lattice._messages import warn
from pymc_lattice.spectral.images import Covariates, read_image
from pymc_lattice.spectral.result import SpectralFit
from pymc_lattice.spectral.spectrum import RationalSpectrum
from pymc_lattice.spectral.whittle import WhittleFitter


def fit(
    image: ArrayLike,
    p: int,
    q: int = 0,
    *,
    covariates: Covariates = None,
    trend: int = 0,
    nugget: bool = False,
    symmetry: str = "none",
    likelihood: str | None = None,
    taper: float | None = None,
    mask: ArrayLike | None = None,
    padding: int | Sequence[int] | None = None,
    start: RationalSpectrum | None = None,
) -> SpectralFit:
    """Fit CARMA(p, q) to an image of any dimension by maximum likelihood.

    The model is the conditional autoregressive moving average, whose spectrum is a
    `RationalSpectrum`. Whittle's likelihood [1]_ joins opposite borders of the image, and is exact
    for data on a torus. It is the default unless the image has gaps, or borders that leak.

    Parameters
    ----------
    image : array_like or xarray.DataArray
        NaN or nodata marks a gap.
    p, q : int
        The orders of A and B. With q = 0 the model is a conditional autoregression.
    covariates : dict or xarray.Dataset, optional
        Images by name, on which the mean depends linearly. Rasters are matched by coordinates.
    trend : int, default 0
        The degree of a polynomial in the position, in cells, that is added to the mean.
    nugget : bool, default False
        Whether the field is seen through white noise. It needs q < p, since B otherwise holds any
        such noise already.
    symmetry : {"none", "reflection", "complete"}
        Which lags share a coefficient; see `free_lags`.
    likelihood : {"whittle", "debiased_whittle", "differenced_whittle"}, optional
        Debiased Whittle [2]_ compares the periodogram with its expectation on this grid, which
        removes the bias from the borders, the mask and the taper. It too is an approximation.
        Differenced Whittle does the same for the differences between neighbours. It is the default
        if there are gaps and neighbours have a correlation above 0.6.
    taper : float, optional
        The share of each axis under a cosine bell; 1 is Hann's window. By default it is 0.2 if
        the borders leak, and 0 if they do not, or under plain or differenced Whittle.
    mask : array of bool, optional
        False at further gaps. Plain Whittle refuses gaps.
    padding : int or tuple of int, optional
        Debiased Whittle takes covariances from a torus this much larger than the image. By
        default it follows the range of the fitted correlations.
    start : RationalSpectrum, optional
        A further starting point. With p and q both positive there may be several local maxima.

    Returns
    -------
    SpectralFit

    Notes
    -----
    With a taper or a mask, the log-likelihood is scaled to the effective number of sites.
    Deviances compare only under one likelihood, taper and mask. Under debiased Whittle the
    standard errors allow for the correlation that borders and gaps give to the periodogram.

    References
    ----------
    .. [1] Whittle, P. (1954). On stationary processes in the plane. Biometrika 41, 434-449.
    .. [2] Guillaumin, A. P., Sykulski, A. M., Olhede, S. C. and Simons, F. J. (2022). The debiased
       spatial Whittle likelihood. Journal of the Royal Statistical Society B 84, 1526-1557.

    Examples
    --------
    >>> result = pml.spectral.fit(skimage.data.grass()[:128, :128], 2, 2)
    >>> round(result.deviance, 1)
    145792.8
    """
    data = WhittleFitter(read_image(image, mask, covariates, trend), likelihood, taper, padding)
    result = data.fit(p, q, symmetry, nugget, [] if start is None else [start])
    warn_of_bound(result)
    return result


def warn_of_bound(result: SpectralFit) -> None:
    """Say what a fit on the bound cannot give."""
    if result.at_edge:
        advice = (
            "It is intrinsic, and can predict." if result.is_intrinsic else "Try a lower order."
        )
        warn(
            f"The fit of CARMA({result.p}, {result.q}) lies on the bound of the valid "
            f"coefficients, where it has no standard errors or likelihood-ratio tests. {advice}"
        )
