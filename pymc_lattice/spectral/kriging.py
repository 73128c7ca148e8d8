"""Universal kriging of an image with a rational spectrum, on a torus that holds it."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from pymc_lattice.linalg.jit import Vector
from pymc_lattice.spectral.completion import Completion, filtered
from pymc_lattice.spectral.images import Image
from pymc_lattice.spectral.lag_arrays import require_torus_memory
from pymc_lattice.spectral.lags import per_axis
from pymc_lattice.spectral.spectrum import RationalSpectrum

_SITES_ALWAYS_PADDED, _PADDING_IN_DEPTHS = 2**14, 8
#: Shares of a solution's energy.
_FINE, _ENOUGH_FOR_A_VARIANCE = 1e-16, 1e-10


class Kriging:
    """Predicts the image's values, less white noise of standard deviation `nugget`.

    The spectrum is that of the values, noise and all. The mean and the coefficients of the image's
    columns have flat priors. `widening` multiplies every error, and leaves the mean as it is.
    """

    def __init__(
        self,
        spectrum: RationalSpectrum,
        image: Image,
        nugget: float = 0.0,
        padding: int | Sequence[int] | None = None,
        widening: float = 1.0,
    ) -> None:
        self.shape, self.torus = image.seen.shape, torus_round(image.seen, spectrum, padding)
        self._cells = (slice(None), *map(slice, self.shape))
        density, nugget = widening**2 * spectrum.fourier_density(self.torus), widening * nugget
        density.flat[0] = np.inf  # The flat prior of the mean.
        precision = 1 / density[..., : self.torus[-1] // 2 + 1]
        self._completion = Completion(precision, self._embed(image.seen[None])[0] == 0)
        # Wiener's filter, for a whole torus.
        self.nugget, self._gain = nugget, np.maximum(1 - nugget**2 * precision, 0)
        #: The variance of a site given the values at all others, and at itself if there is noise.
        self.least_variance = (
            nugget**2 * np.mean(1 - nugget**2 / density) if nugget else 1 / np.mean(1 / density)
        )
        self._regress(image)

    def errors(self, rng: np.random.Generator) -> tuple[Vector, Vector]:
        """A draw of the prediction's error, and an unbiased estimate of its variance from that.

        What a site adds given all the others is known, so only the rest is simulated.
        """
        error = self._completion.errors(rng.standard_normal((1, *self.torus)))
        if self.nugget:
            shared = filtered(error, self._gain)
            own = filtered(rng.standard_normal(error.shape), self.nugget * np.sqrt(self._gain))
            error, variance = shared + own, shared**2 + self.least_variance
        else:
            shared = error - self.least_variance * filtered(error, self._completion.precision)
            variance = (shared**2 + self.least_variance) * self._completion.unseen
        of_trend = np.tensordot(rng.standard_normal(len(self._slopes)), self._slopes, 1)
        return error[self._cells][0] + of_trend, variance[self._cells][0] + self._trend_variance

    def variances(self, cells: np.ndarray) -> Vector:
        """The exact variances at these flat positions in the image, by one solve for each."""
        units = np.zeros((len(cells), *self.torus))
        units[(np.arange(len(cells)), *np.unravel_index(cells, self.shape))] = 1
        weights = self._denoise(units)
        products = weights * self._completion.solve(weights, _ENOUGH_FOR_A_VARIANCE)
        own = self.least_variance if self.nugget else 0.0
        return products.reshape(len(cells), -1).sum(axis=1) + own + self._trend_variance.flat[cells]

    def _regress(self, image: Image) -> None:
        """Generalised least squares. A completed image's energy is that of its seen cells."""
        level = image.values[image.seen].mean()
        given = np.array([image.values - level, *image.columns.values()])
        filled = np.concatenate([self._completion.fill(self._embed(x[None]), _FINE) for x in given])
        flat = filled.reshape(len(filled), -1)
        energies = flat[1:] @ filtered(filled, self._completion.precision).reshape(flat.shape).T
        root = np.linalg.inv(np.linalg.cholesky(energies[:, 1:]))
        kriged = self._denoise(filled)[self._cells]
        # What the columns show that their own kriging does not, in units of independent errors.
        self._slopes = np.tensordot(root, given[1:] - kriged[1:], 1)
        self._trend_variance = (self._slopes**2).sum(axis=0)
        self.mean = level + kriged[0] + np.tensordot(root @ energies[:, 0], self._slopes, 1)

    def _denoise(self, fields: Vector) -> Vector:
        return filtered(fields, self._gain) if self.nugget else fields

    def _embed(self, images: np.ndarray) -> Vector:
        fields = np.zeros((len(images), *self.torus))
        fields[self._cells] = images
        return fields


def torus_round(
    seen: np.ndarray, spectrum: RationalSpectrum, padding: int | Sequence[int] | None = None
) -> tuple[int, ...]:
    """Sides that can be halved often, with padding beyond the range or well beyond any gap."""
    depth = int(ndimage.distance_transform_cdt(~seen).max())
    if padding is None:
        # Nearer cells screen a gap from the opposite border, however long the range.
        screening = min(_PADDING_IN_DEPTHS * depth, 2 * max(seen.shape))
        most = max(screening, round(_SITES_ALWAYS_PADDED ** (1 / seen.ndim)))
        try:
            needed = spectrum._sufficient_padding(seen.ndim, most_sites=(2 * most) ** seen.ndim)
        except ValueError:
            needed = [most] * seen.ndim
        padding = np.minimum(needed, most).tolist()
    padding = per_axis(padding, seen.ndim, "padding", 1)
    coarsest = 2 ** int(math.log2(max(min(padding) / 8, min(depth / 2, min(seen.shape) / 2), 1)))
    torus = tuple(
        coarsest * fft.next_fast_len(math.ceil((side + extra) / coarsest), real=True)
        for side, extra in zip(seen.shape, padding, strict=True)
    )
    require_torus_memory(torus)
    return torus
