"""Whittle's likelihoods of an image: which one suits it, and the search for their maxima."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_lattice._messages import warn
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.spectral.completion import UnsolvedError
from pymc_lattice.spectral.differences import DifferencedWindow, has_few_pairs, needs_differences
from pymc_lattice.spectral.images import Image, require_known_signs
from pymc_lattice.spectral.lag_arrays import on_torus
from pymc_lattice.spectral.lags import free_lags
from pymc_lattice.spectral.leakage import fill_zero_frequency, needed_taper
from pymc_lattice.spectral.padding import check_padding, padding_for_fit, padding_for_grid
from pymc_lattice.spectral.rational_form import RationalForm
from pymc_lattice.spectral.regression import Regression
from pymc_lattice.spectral.result import SpectralFit
from pymc_lattice.spectral.sandwich import sandwich
from pymc_lattice.spectral.scoring import Minimum, WhittleDeviance, minimise
from pymc_lattice.spectral.spectrum import RationalSpectrum
from pymc_lattice.spectral.window import Window

WHITTLE_LIKELIHOODS = ("whittle", "debiased_whittle")
_LIKELIHOODS = (*WHITTLE_LIKELIHOODS, "differenced_whittle")
#: A margin that counts as none, once the search has met a bound.
_NO_MARGIN = 1e-4
#: A fall in the deviance that moves no estimate by over a thirtieth of its standard error.
_SETTLED = 1e-3
_MOST_ROUNDS, _COARSE_SIDE = 30, 8


class WhittleFitter:
    """An image reduced to what Whittle's likelihoods need."""

    def __init__(
        self, image: Image, likelihood: str | None, taper: float | None, padding: Any
    ) -> None:
        if likelihood not in (None, *_LIKELIHOODS):
            raise ValueError(f"likelihood must be one of {_LIKELIHOODS}, not {likelihood!r}.")
        self.image, self.n_sites = image, int(image.seen.sum())
        values, mask, shape = image.values, image.mask, image.seen.shape
        if image.columns:
            values = Regression(image, Window(shape, mask)).residuals()
            if values[image.seen].std() < 1e-10 * image.values[image.seen].std():
                raise ValueError(
                    "The trend and covariates explain the image exactly, so it has no spectrum. "
                    "Check that the image itself is not among them."
                )
        if likelihood is None and mask is not None:
            is_smooth = needs_differences(values, mask)
            likelihood = "differenced_whittle" if is_smooth else "debiased_whittle"
        if padding is not None and likelihood in (None, "whittle"):
            raise ValueError("padding has no effect unless likelihood='debiased_whittle'.")
        if likelihood in (None, "debiased_whittle") and not taper:
            needed = needed_taper(values, mask)
            likelihood = "debiased_whittle" if needed else likelihood
            taper = needed if taper is None else taper
        self.likelihood, self.is_padding_given = likelihood or "whittle", padding is not None
        self.debiased, taper = self.likelihood != "whittle", 0.0 if taper is None else taper
        if self.debiased and padding is None:
            padding = padding_for_grid(shape)
        self.window = (
            DifferencedWindow(image.seen, taper, padding)
            if likelihood == "differenced_whittle"
            else Window(shape, mask, taper, padding)
        )
        if not self.debiased:
            self.window.require_no_gaps()
        self.regression = Regression(image, self.window)

    def fit(
        self, p: int, q: int, symmetry: str, nugget: bool, starts: Sequence[RationalSpectrum]
    ) -> SpectralFit:
        """The best of the local maxima reached from `starts` and from the default starts."""
        form = RationalForm.of_order(p, q, self.image.seen.ndim, symmetry)
        if not isinstance(nugget, bool | np.bool_):
            raise TypeError(f"nugget must be True or False, not {nugget!r}. It is estimated.")
        if nugget and q >= p:
            raise ValueError(
                f"CARMA({p}, {q}) plus white noise is again CARMA({p}, {q}), so a nugget cannot be "
                "told from the field. Leave it out, or choose q below p."
            )
        self.check_size(p, q, symmetry)
        power = self.window.periodogram(self.regression.residuals())
        points = [np.zeros(form.size), *(_as_start(form, start) for start in starts)]
        if form.size and has_few_pairs(self.image.seen):
            require_known_signs(self.image.seen, symmetry)
            # Without neighbours, the deviance is flat at white noise and the search stays there.
            alike = dict.fromkeys(free_lags(1, power.ndim), 0.45 / power.ndim)
            points.append(form.vector(alike, {}) if p else form.vector({}, alike))
        for orders in [(p, 0), (0, q)] if p and q else []:
            part = RationalForm.of_order(*orders, power.ndim, symmetry)
            c = minimise(self._scout(part, power), np.zeros(part.size)).coefficients
            points.append(form.vector(*part.terms(0.99 * c)))
        deviance, best = self._maximise(form, power, points, nugget=False)
        if nugget:
            points = [np.r_[c, 0.5] for c in (0.99 * best.coefficients, *points[1:])]
            with_noise = self._maximise(form, power, points, nugget=True)
            # A nugget of zero is on a bound too, but is just the model without one.
            if with_noise[1].deviance < best.deviance - _SETTLED:
                deviance, best = with_noise
        if not best.at_edge and not best.converged:
            raise UnsolvedError(
                f"The fit of CARMA({p}, {q}) did not converge. A and B may nearly share a factor. "
                "Use a lower order."
            )
        return self._result(p, q, symmetry, nugget, deviance, best)

    def _maximise(
        self, form: RationalForm, power: Vector, points: list[Vector], nugget: bool
    ) -> tuple[WhittleDeviance, Minimum]:
        def afresh(window: Window, power: Vector) -> WhittleDeviance:
            return WhittleDeviance(form, window, power, debiased=self.debiased, nugget=nugget)

        best = self._search(deviance := self._scout(form, power, nugget), points)
        if not self.window.loses_mean:
            best = self._search(deviance := afresh(self.window, power), [best.coefficients])
        elif self.debiased and (wider := self._wider(form, best.coefficients)) is not None:
            best = self._search(deviance := afresh(wider, power), [best.coefficients])
        # The mean's coefficients and the spectrum's take turns.
        for _ in range(_MOST_ROUNDS if self.image.columns else 0):
            residuals = self.regression.residuals(deviance.profile(best.coefficients))
            deviance.power = self.window.periodogram(residuals).ravel()
            before, best = best, self._search(deviance, [best.coefficients])
            if before.deviance - best.deviance < _SETTLED:
                return deviance, best
        return deviance, best._replace(converged=best.converged and not self.image.columns)

    def _scout(self, form: RationalForm, power: Vector, nugget: bool = False) -> WhittleDeviance:
        """What the starts are tried on. Differences leak so little that plain Whittle will do."""
        if self.window.loses_mean:
            return WhittleDeviance(form, self.window, power, debiased=self.debiased, nugget=nugget)
        power = fill_zero_frequency(power / self.window.gain)
        return WhittleDeviance(form, Window(power.shape), power, debiased=False, nugget=nugget)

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

    def _search(self, deviance: WhittleDeviance, points: list[Vector]) -> Minimum:
        """The lowest minimum, apart from the spurious one at B(0) = 0.

        Removing the mean empties frequency zero, so the deviance is unbounded below as f(0) → 0.
        """
        if not self.window.loses_mean:
            return min((minimise(deviance, c, _SETTLED) for c in points), key=lambda x: x.deviance)
        B = deviance.form.B
        at_zero = B.waves(np.zeros(B.ndim))
        found, bounded = [], None
        for c in points:
            minimum = minimise(deviance, c)
            if minimum.at_edge and 1 - at_zero @ minimum.coefficients[B.part] < 1e-6:
                bounded = bounded or WhittleDeviance(
                    deviance.form,
                    deviance.window,
                    fill_zero_frequency(deviance.power.reshape(self.window.shape)),
                    debiased=self.debiased,
                    nugget=deviance.nugget,
                )
                c = minimise(bounded, c).coefficients
                minimum = Minimum(deviance(c), c, at_edge=True, converged=True)
            found.append(minimum)
        return min(found, key=lambda minimum: minimum.deviance + 1e-6 * minimum.at_edge)

    def _result(
        self, p: int, q: int, symmetry: str, nugget: bool, deviance: WhittleDeviance, best: Minimum
    ) -> SpectralFit:
        form, c, window = deviance.form, best.coefficients, deviance.window
        s, spread = deviance.profile(c), sandwich(deviance, c)
        sigma = np.sqrt(np.mean(deviance.power / s))
        signal = RationalSpectrum(*form.terms(c), sigma)
        errors, noise = np.sqrt(np.diag(spread.covariance)), 0.0
        rows = dict(zip(form.labels, zip(c, errors, strict=False), strict=False))
        rows["sigma"] = sigma, sigma * errors[-1] / 2
        if deviance.nugget:
            noise, slopes = float(sigma * np.sqrt(1 - c[-1])), np.array([1 / (c[-1] - 1), 1]) / 2
            rows["nugget"] = noise, noise * np.sqrt(slopes @ spread.covariance[-2:, -2:] @ slopes)
        elif nugget:
            rows["nugget"] = 0.0, np.nan
        spectrum, mean = signal.add_noise(noise), window.mean(self.regression.residuals(s))
        # Near the bound s(0) is poorly known, so take its mean as a log-normal variable.
        at_zero = s[0] if window.loses_mean else window.power_of_mean(deviance.density(c))
        at_zero *= np.exp(min(spread.at_zero, 2) / 2)
        rows["mu"] = mean, sigma * np.sqrt(at_zero * s.size) / window.weights.sum()
        rows |= self.regression.estimates(s, spectrum, window)
        estimates = pd.DataFrame(rows, index=["estimate", "standard_error"]).T
        if best.at_edge:
            estimates["standard_error"] = np.nan
        labels = [*form.labels, *["nugget"] * deviance.nugget]
        return SpectralFit(
            *(p, q, symmetry, self.likelihood, spectrum, mean, float(best.deviance)),
            *(self.n_sites, best.at_edge, estimates),
            pd.DataFrame(deviance.derivatives(c)[1] / 2, index=labels, columns=labels),
            *(window.taper, self.image.trend, noise),
            is_intrinsic=best.at_edge and best.converged and self._is_intrinsic(signal, spectrum),
            _sandwich=spread if self.debiased else None,
            _layout=self.image.layout,
            _signal=signal,
        )

    def _is_intrinsic(self, signal: RationalSpectrum, spectrum: RationalSpectrum) -> bool:
        """Whether only A touches zero, at a wave too long for the image to tell from a level."""
        margin, frequency = signal._lowest("A")
        is_level = (abs(np.angle(np.exp(1j * frequency))) * self.window.shape < np.pi / 2).all()
        # A whole line of zeros would leave the rows, say, with levels of their own.
        A = signal._ratio(len(frequency))[1]
        elsewhere = on_torus(A, (_COARSE_SIDE,) * len(frequency)).flat[1:].min()
        others = min(elsewhere, spectrum._lowest("B")[0])
        return bool(margin < _NO_MARGIN < others and is_level)

    def check_size(self, p: int, q: int, symmetry: str) -> None:
        """Refuse orders that the image is too small for."""
        shape = self.window.shape
        form = RationalForm.of_order(p, q, len(shape), symmetry)
        reach = np.abs(np.vstack([form.A.lags, form.B.lags])).max(initial=0)
        least = 2 * (form.size + len(self.image.columns)) + 5
        if min(shape) <= 2 * reach or self.n_sites < least:
            raise ValueError(
                f"An image of shape {shape} with {self.n_sites} sites is too small for "
                f"CARMA({p}, {q}), which needs sides of {2 * reach + 1} and {least} sites. "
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
