"""Maximum-likelihood fits of rational spectra to images."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_lattice._messages import warn
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.spectral.leakage import fill_zero_frequency, needed_taper
from pymc_lattice.spectral.padding import check_padding, padding_for_fit, padding_for_grid
from pymc_lattice.spectral.rational_form import RationalForm
from pymc_lattice.spectral.sandwich import Sandwich, sandwich
from pymc_lattice.spectral.scoring import Minimum, WhittleDeviance, minimise
from pymc_lattice.spectral.spectrum import RationalSpectrum
from pymc_lattice.spectral.window import Window, checked_image

WHITTLE_LIKELIHOODS = ("whittle", "debiased_whittle")


@dataclass(frozen=True, eq=False)
class SpectralFit:
    """The result of `fit`.

    Attributes
    ----------
    p, q, symmetry, likelihood, taper
        As they were given, or chosen.
    spectrum : RationalSpectrum
    mean : float
    deviance : float
        Minus twice the log-likelihood, with its constant.
    n_sites : int
        The number of observed sites.
    at_edge : bool
        Whether the maximum lies on the bound of the valid set, where the standard errors are NaN.
    estimates : pandas.DataFrame
        The ``estimate`` and ``standard_error`` of each free coefficient, ``sigma`` and ``mu``.
    information : pandas.DataFrame
        The log-likelihood's expected curvature in the free coefficients, with sigma unknown.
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
    _sandwich: Sandwich | None = field(default=None, repr=False)

    @property
    def n_parameters(self) -> int:
        """The number of free coefficients, plus two for the mean and the variance."""
        return len(self.estimates)

    @property
    def aic(self) -> float:
        """``deviance + 2 · n_parameters``."""
        return self.deviance + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        """``deviance + log(n_sites) · n_parameters``."""
        return self.deviance + float(np.log(self.n_sites)) * self.n_parameters


def fit(
    image: ArrayLike,
    p: int,
    q: int = 0,
    *,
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
    image : array_like
    p, q : int
        The orders of A and B. With q = 0 the model is a conditional autoregression.
    symmetry : {"none", "reflection", "complete"}
        Which lags share a coefficient; see `free_lags`.
    likelihood : {"whittle", "debiased_whittle"}, optional
        Debiased Whittle [2]_ compares the periodogram with its expectation on this grid, which
        removes the bias from the borders, the mask and the taper. It too is an approximation.
    taper : float, optional
        The share of each axis under a cosine bell; 1 is Hann's window. By default it is 0.2 if
        the borders leak, and 0 if they do not or if you choose plain Whittle.
    mask : array of bool, optional
        True at the observed sites. Plain Whittle refuses gaps.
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
    data = WhittleFitter(image, likelihood, taper, mask, padding)
    return data.fit(p, q, symmetry, [] if start is None else [start])


class WhittleFitter:
    """An image reduced to what Whittle's likelihoods need."""

    def __init__(
        self, image: ArrayLike, likelihood: str | None, taper: float | None, mask: Any, padding: Any
    ) -> None:
        if likelihood not in (None, *WHITTLE_LIKELIHOODS):
            raise ValueError(
                f"likelihood must be one of {WHITTLE_LIKELIHOODS}, not {likelihood!r}."
            )
        values, mask = checked_image(image, mask)
        self.n_sites = values.size if mask is None else int(mask.sum())
        if likelihood is None and self.n_sites < values.size:
            likelihood = "debiased_whittle"
        if padding is not None and likelihood != "debiased_whittle":
            raise ValueError("padding has no effect unless likelihood='debiased_whittle'.")
        if likelihood != "whittle" and not taper:
            needed = needed_taper(values, mask)
            likelihood = "debiased_whittle" if needed else likelihood
            taper = needed if taper is None else taper
        self.likelihood, self.is_padding_given = likelihood or "whittle", padding is not None
        self.debiased = likelihood == "debiased_whittle"
        if self.debiased and padding is None:
            padding = padding_for_grid(values.shape)
        self.window = Window(values.shape, mask, 0.0 if taper is None else taper, padding)
        if not self.debiased:
            self.window.require_no_gaps()
        self.power, self.mean = self.window.periodogram(values), self.window.mean(values)

    def fit(self, p: int, q: int, symmetry: str, starts: Sequence[RationalSpectrum]) -> SpectralFit:
        """The best of the local maxima reached from `starts` and from the default starts."""
        form = RationalForm.of_order(p, q, self.power.ndim, symmetry)
        self._check_size(form, f"CARMA({p}, {q})")
        points = [np.zeros(form.size), *(_as_start(form, start) for start in starts)]
        for orders in [(p, 0), (0, q)] if p and q else []:
            part = RationalForm.of_order(*orders, self.power.ndim, symmetry)
            c = minimise(self._deviance(part, self.window), np.zeros(part.size)).coefficients
            points.append(form.vector(*part.terms(0.99 * c)))
        deviance = self._deviance(form, self.window)
        best = self._search(deviance, points)
        if self.debiased and (wider := self._wider(form, best.coefficients)) is not None:
            deviance = self._deviance(form, wider)
            best = self._search(deviance, [best.coefficients])
        if best.at_edge:
            warn(
                f"The fit of CARMA({p}, {q}) lies on the bound of the valid coefficients, where it "
                "has no standard errors or likelihood-ratio tests. Try a lower order."
            )
        elif not best.converged:
            raise ValueError(
                f"The fit of CARMA({p}, {q}) did not converge. A and B may nearly share a factor. "
                "Use a lower order."
            )
        return self._result(p, q, symmetry, deviance, best)

    def _wider(self, form: RationalForm, c: Vector) -> Window | None:
        """A window on a larger torus, if the fitted correlations reach round this one."""
        window, spectrum = self.window, RationalSpectrum(*form.terms(c))
        padding = padding_for_fit(spectrum, window.shape)
        if min(np.subtract(window.padding, padding)) >= 0:
            return None
        if self.is_padding_given:
            check_padding(spectrum, window.padding)
            return None
        return Window(window.shape, window.mask, window.taper, padding)

    def _deviance(self, form: RationalForm, window: Window) -> WhittleDeviance:
        return WhittleDeviance(form, window, self.power, debiased=self.debiased)

    def _search(self, deviance: WhittleDeviance, points: list[Vector]) -> Minimum:
        """The lowest minimum, apart from the spurious one at B(0) = 0.

        Removing the mean empties frequency zero, so the deviance is unbounded below as f(0) → 0.
        """
        B = deviance.form.B
        at_zero = B.waves(np.zeros(B.ndim))
        found, bounded = [], None
        for c in points:
            minimum = minimise(deviance, c)
            if minimum.at_edge and 1 - at_zero @ minimum.coefficients[B.part] < 1e-6:
                bounded = bounded or WhittleDeviance(
                    deviance.form,
                    deviance.window,
                    fill_zero_frequency(self.power),
                    debiased=self.debiased,
                )
                c = minimise(bounded, c).coefficients
                minimum = Minimum(deviance(c), c, at_edge=True, converged=True)
            found.append(minimum)
        return min(found, key=lambda minimum: minimum.deviance + 1e-6 * minimum.at_edge)

    def _result(
        self, p: int, q: int, symmetry: str, deviance: WhittleDeviance, best: Minimum
    ) -> SpectralFit:
        form, c = deviance.form, best.coefficients
        s, spread = deviance.profile(c), sandwich(deviance, c)
        sigma = np.sqrt(np.mean(deviance.power / s))
        *of_c, of_log_variance = np.sqrt(np.diag(spread.covariance))
        # Near the bound s(0) is poorly known, so take its mean as a log-normal variable.
        at_zero = s[0] * np.exp(min(spread.at_zero, 2) / 2)
        of_mean = sigma * np.sqrt(at_zero * s.size) / self.window.weights.sum()
        errors = np.nan if best.at_edge else [*of_c, sigma * of_log_variance / 2, of_mean]
        columns = {"estimate": [*c, sigma, self.mean], "standard_error": errors}
        labels, spectrum = form.labels, RationalSpectrum(*form.terms(c), sigma)
        return SpectralFit(
            *(p, q, symmetry, self.likelihood, spectrum, self.mean, float(best.deviance)),
            *(self.n_sites, best.at_edge, pd.DataFrame(columns, index=[*labels, "sigma", "mu"])),
            pd.DataFrame(deviance.derivatives(c)[1] / 2, index=labels, columns=labels),
            self.window.taper,
            spread if self.debiased else None,
        )

    def _check_size(self, form: RationalForm, name: str) -> None:
        reach = np.abs(np.vstack([form.A.lags, form.B.lags])).max(initial=0)
        if min(self.power.shape) <= 2 * reach or self.n_sites <= 2 * (form.size + 2):
            raise ValueError(
                f"An image of shape {self.power.shape} with {self.n_sites} sites is too small for "
                f"{name}, which needs sides of {2 * reach + 1} and {2 * form.size + 5} sites. "
                "Lower the order. Every axis counts as space, so drop any colour axis."
            )


def _as_start(form: RationalForm, start: RationalSpectrum) -> Vector:
    if not isinstance(start, RationalSpectrum) or start.ndim not in (None, form.A.ndim):
        raise ValueError("start must be a RationalSpectrum with the dimension of the image.")
    c = form.vector(start.ar, start.ma)
    pairs = zip(form.terms(c), (start.ar, start.ma), strict=True)
    if any(abs(a.get(u, 0) - b.get(u, 0)) > 1e-9 for a, b in pairs for u in a | b):
        warn(
            "Part of start has no effect, since it has lags beyond these orders or lacks this "
            "symmetry. Give a start of the same or lower orders, with the same symmetry."
        )
    for P in form.polynomials:
        c[P.part] /= max(P.gauge(c[P.part])[0] / (1 - 1e-9), 1)
    return c
