"""A fitted spectrum, and what it predicts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_lattice.spectral.completion import UnsolvedError
from pymc_lattice.spectral.images import Covariates, Image, Layout, read_image
from pymc_lattice.spectral.kriging import Kriging
from pymc_lattice.spectral.prediction import prediction
from pymc_lattice.spectral.sandwich import Sandwich
from pymc_lattice.spectral.spectrum import RationalSpectrum


@dataclass(frozen=True, eq=False)
class SpectralFit:
    """The result of `fit`.

    Attributes
    ----------
    p, q, symmetry, likelihood, taper, trend
        As they were given, or chosen.
    spectrum : RationalSpectrum
        That of the image less its mean, with any nugget.
    nugget : float
        The standard deviation of the white noise, or 0.
    mean : float
        Where the covariates and the terms of the trend have their means over the seen cells.
    deviance : float
        Minus twice the log-likelihood, with its constant.
    n_sites : int
        The number of observed sites.
    at_edge : bool
        Whether the maximum lies on the bound of the valid set, where the standard errors are NaN.
    is_intrinsic : bool
        Whether that bound is the intrinsic limit, where A is zero at frequency zero. The variance
        is then infinite, but differences and predictions are sound.
    estimates : pandas.DataFrame
        The ``estimate`` and ``standard_error`` of each free coefficient, ``sigma``, any ``nugget``,
        ``mu``, and the coefficients of the trend and the covariates.
    information : pandas.DataFrame
        The log-likelihood's expected curvature in the free coefficients, with sigma unknown.
    comparison : pandas.DataFrame or None
        The scores of the orders, if `select_order` chose this one.
    widening : float
        What `predict` multiplies its errors by. It is 1 unless `select_order` found them too small.
    """

    p: int
    q: int
    symmetry: str
    likelihood: str
    spectrum: RationalSpectrum = field(repr=False)
    mean: float
    deviance: float
    n_sites: int
    at_edge: bool
    estimates: pd.DataFrame = field(repr=False)
    information: pd.DataFrame = field(repr=False)
    taper: float = 0.0
    trend: int = 0
    nugget: float = 0.0
    is_intrinsic: bool = False
    comparison: pd.DataFrame | None = field(default=None, repr=False)
    widening: float = 1.0
    _sandwich: Sandwich | None = field(default=None, repr=False)
    _layout: Layout | None = field(default=None, repr=False)
    #: The spectrum without the nugget.
    _signal: RationalSpectrum | None = field(default=None, repr=False)

    @property
    def n_parameters(self) -> int:
        """The number of estimates, which include the mean and the variance."""
        return len(self.estimates)

    @property
    def aic(self) -> float:
        """``deviance + 2 · n_parameters``."""
        return self.deviance + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        """``deviance + log(n_sites) · n_parameters``."""
        return self.deviance + float(np.log(self.n_sites)) * self.n_parameters

    def predict(
        self,
        image: ArrayLike,
        *,
        covariates: Covariates = None,
        mask: ArrayLike | None = None,
        noise: bool = True,
        draws: int = 0,
        n_simulations: int = 100,
        padding: int | Sequence[int] | None = None,
        random_seed: int | np.random.Generator | None = None,
        cores: int | None = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Fill an image's gaps by universal kriging, with a standard deviation at every cell.

        The mean, the trend and the covariates' coefficients are estimated again from this image,
        and their errors count. The spectrum is taken as known.

        Parameters
        ----------
        image : array_like or xarray.DataArray
            NaN or nodata marks a gap. It need not be the image that was fitted.
        covariates, mask
            As in `fit`. Where a covariate is missing, so is the prediction.
        noise : bool, default True
            Whether to predict values as they would be measured, so that seen cells keep theirs
            with an sd of 0. False removes the fitted nugget, from the seen cells too.
        draws : int, default 0
            The number of conditional draws to return, for sums, thresholds and the like.
        n_simulations : int, default 100
            The sd comes from this many conditional draws, and has a relative error of up to
            ``1 / sqrt(2 · n_simulations)``. It is exact if there are few cells to predict.
        padding : int or tuple of int, optional
            The least excess of the torus that stands in for the plane. By default it is the range
            of the correlations or, if that is less, eight times the depth of the deepest gap.
        random_seed : int or numpy.random.Generator, optional
        cores : int, optional
            The number of threads, by default up to 4. It does not change the result.
        progressbar : bool, default True

        Returns
        -------
        xarray.Dataset
            ``mean``, ``sd`` and any ``draws``, with the image's dimensions and coordinates. The
            attribute ``relative_error`` of ``sd`` is the bound above, or 0.

        Raises
        ------
        ValueError
            If the fit lies on a bound other than the intrinsic limit, or a solve does not converge.

        Examples
        --------
        >>> image = skimage.data.grass()[:64, :64].astype(float)
        >>> image[20:26, 30:38] = np.nan
        >>> filled = pml.spectral.fit(image, 2).predict(image, progressbar=False)
        >>> bool(filled["sd"][22, 33] > filled["sd"][20, 30] > filled["sd"][0, 0] == 0)
        True
        """
        data = read_image(image, mask, covariates, self.trend)
        if self._layout is not None:
            self._layout.require_like(data)
        if not noise and "nugget" not in self.estimates.index:
            raise ValueError("noise=False removes the nugget, so fit with nugget=True.")
        return prediction(
            lambda: self._kriging(data, 0.0 if noise else self.nugget, padding),
            data,
            *(draws, n_simulations, random_seed, cores, progressbar),
        )

    def _kriging(self, image: Image, nugget: float = 0.0, padding: Any = None) -> Kriging:
        if self.at_edge and not self.is_intrinsic:
            raise UnsolvedError(
                f"The fit of CARMA({self.p}, {self.q}) lies on the bound of the valid "
                "coefficients, so it takes some wave to be absent, or to go on for ever. That can "
                "make predictions wild. Use another order, or let select_order choose one."
            )
        return Kriging(self.spectrum, image, nugget, padding, self.widening)
