"""The coefficients of an image's trend and covariates, by least squares over the frequencies."""

import numpy as np
from scipy import fft

from pymc_lattice.linalg.jit import Vector
from pymc_lattice.spectral.images import Image
from pymc_lattice.spectral.leakage import moving_average, usual_half_width
from pymc_lattice.spectral.spectrum import RationalSpectrum
from pymc_lattice.spectral.window import Window


class Regression:
    """Each frequency is weighted by the inverse of a profile s, which maximises the likelihood."""

    def __init__(self, image: Image, window: Window) -> None:
        self._image, self._window = image, window
        self._columns = np.reshape(
            [np.where(image.seen, x, 0.0) for x in image.columns.values()], (-1, *window.shape)
        )
        self._amplitudes = [window.amplitudes(x) for x in self._columns]

    def residuals(self, s: Vector | None = None) -> Vector:
        """The image less the columns' part. Without a profile, all frequencies count alike."""
        if not self._amplitudes:
            return self._image.values
        coefficients = np.tensordot(self._weights(s), self._image.values, self._image.seen.ndim)
        return self._image.values - np.tensordot(coefficients, self._columns, 1)

    def whitened_residuals(self) -> Vector:
        """With the smoothed periodogram for a profile, where there is no model."""
        widths = 2 * np.array(usual_half_width(self._window.shape)) + 1
        return self.residuals(moving_average(self._window.periodogram(self.residuals()), widths))

    def estimates(
        self, s: Vector, spectrum: RationalSpectrum, window: Window
    ) -> dict[str, tuple[float, float]]:
        """Each coefficient and its standard error, for a field on this window's torus."""
        if not self._amplitudes:
            return {}
        density, rows = spectrum.fourier_density(window.torus), {}
        density.flat[0] = 0  # The weights sum to zero.
        for name, w in zip(self._image.columns, self._weights(s), strict=True):
            variance = np.vdot(w, window.covary(density, fft.rfftn(w, window.torus)))
            rows[name] = float(np.vdot(w, self._image.values)), float(np.sqrt(variance))
        return rows

    def _weights(self, s: Vector | None) -> Vector:
        """For each coefficient, the weights of the sum over the cells that estimates it."""
        scale = 1.0 if s is None else s.reshape(self._window.shape)
        raw = np.array([self._window.adjoint(a / scale).ravel() for a in self._amplitudes])
        products = raw @ self._columns.reshape(raw.shape).T
        units = np.sqrt(np.maximum(np.diag(products), np.finfo(float).tiny))[:, None]
        if np.linalg.eigvalsh(products := products / units / units.T)[0] < 1e-12:
            raise ValueError(
                "A covariate changes only across gaps, or in step with the others, so differences "
                "do not show its effect. Leave it out, or call fit with "
                "likelihood='debiased_whittle'."
            )
        return (np.linalg.solve(products, raw / units) / units).reshape(self._columns.shape)
