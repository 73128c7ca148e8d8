"""What is seen of an endless field: a grid, less its masked sites, perhaps tapered."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, signal, sparse

from pymc_lattice.linalg.jit import Vector
from pymc_lattice.spectral.lag_arrays import offsets, require_torus_memory
from pymc_lattice.spectral.lags import per_axis


class Window:
    """Weights h on a grid, with mean square 1, and the torus that stands in for the plane.

    `taper` is the share of each axis under a cosine bell. By default the torus is twice as long
    as the grid along each axis.
    """

    #: Whether frequency zero is emptied.
    loses_mean = True

    def __init__(
        self,
        shape: tuple[int, ...],
        mask: np.ndarray | None = None,
        taper: float = 0.0,
        padding: int | Sequence[int] | None = None,
    ) -> None:
        if not isinstance(taper, int | float | np.number) or not 0 <= taper <= 1:
            raise ValueError(f"taper is the share of each axis to taper, 0 to 1, not {taper!r}.")
        self.shape, self.mask, self.taper = shape, mask, float(taper)
        self.padding = shape if padding is None else per_axis(padding, len(shape), "padding", 0)
        self.torus = tuple(m + extra for m, extra in zip(shape, self.padding, strict=True))
        if padding is not None:
            require_torus_memory(self.torus)
        self.is_flat = taper == 0 and (mask is None or bool(mask.all()))

    @functools.cached_property
    def weights(self) -> Vector:
        """h."""
        # The bell's zeros fall just outside the grid, so that no site is lost.
        bells = [signal.windows.tukey(m + 2, self.taper)[1:-1] for m in self.shape]
        h = functools.reduce(np.multiply.outer, bells) * (1 if self.mask is None else self.mask)
        return h / np.sqrt(np.mean(h**2))

    @functools.cached_property
    def share(self) -> float:
        """The effective number of sites, ``(Σ h²)² / Σ h⁴``, over the number in the grid."""
        return 1.0 if self.is_flat else float(1 / np.mean(self.weights**4))

    @functools.cached_property
    def overlap(self) -> sparse.csr_array:
        """Takes covariances on the torus to the expected circular covariances of ``h x``."""
        products = signal.fftconvolve(self.weights, np.flip(self.weights)) / self.weights.size
        lags = tuple(np.broadcast_arrays(*offsets(products)))
        rows, columns = (
            np.ravel_multi_index(lags, shape, mode="wrap").ravel()
            for shape in (self.shape, self.torus)
        )
        size = math.prod(self.shape), math.prod(self.torus)
        return sparse.csr_array((products.ravel(), (rows, columns)), shape=size)

    def mean(self, image: Vector) -> float:
        """The mean weighted by h."""
        return float(np.average(image, weights=self.weights))

    @property
    def gain(self) -> Vector:
        """What the spectrum is multiplied by, apart from leakage."""
        return np.ones(self.shape)

    def amplitudes(self, image: Vector) -> np.ndarray:
        """``FFT(h (x − mean)) / √n``, as the only entry along a first axis."""
        amplitudes = fft.fftn(self.weights * (image - self.mean(image)), norm="ortho")
        amplitudes.flat[0] = 0
        return amplitudes[None]

    def adjoint(self, amplitudes: np.ndarray) -> Vector:
        """The transpose of `amplitudes`."""
        x = self.weights * fft.ifftn(amplitudes[0], norm="ortho").real
        return x - self.weights * (x.sum() / self.weights.sum())

    def periodogram(self, image: Vector) -> Vector:
        """The squared amplitudes."""
        return (np.abs(self.amplitudes(image)) ** 2).sum(axis=0)

    def power_of_mean(self, density: Vector) -> float:
        """The expected periodogram at frequency zero, for a known mean."""
        with_mean = self.covary(density.reshape(self.torus), self._transforms[1])
        return self.mean(with_mean) * self.weights.sum() ** 2 / self.weights.size

    def expected_periodogram(self, density: Vector) -> Vector:
        """From the spectrum at the torus's frequencies. Both are flat.

        Frequency zero, which removing the mean empties, has its expectation for a known mean.
        """
        density = density.reshape(self.torus)
        covariances = fft.irfftn(density[..., : self.torus[-1] // 2 + 1], self.torus)
        expected = fft.fftn((self.overlap @ covariances.ravel()).reshape(self.shape)).real
        if not self.is_flat:
            # The error of the mean spreads to every frequency at which h has power.
            h, (H, of_mean) = self.weights, self._transforms
            with_mean = self.covary(density, of_mean)
            leak = H.conj() * (self.mean(with_mean) * H - 2 * fft.fftn(h * with_mean))
            # Under regular stripes, other waves too are level at the seen cells, and are emptied.
            is_level = abs(H) > (1 - 1e-9) * abs(H.flat[0])
            expected += np.where(is_level, 0, leak.real) / h.size
        return expected.ravel()

    def crop(self, field: Vector) -> Vector:
        """The grid's part of a field on the torus."""
        return field[tuple(map(slice, self.shape))]

    def covary(self, density: Vector, amplitudes: np.ndarray) -> Vector:
        """Each site's covariance with a weighted sum, from the weights' real FFT on the torus."""
        return self.crop(fft.irfftn(amplitudes * density[..., : amplitudes.shape[-1]], self.torus))

    def require_no_gaps(self) -> None:
        """Refuse a mask, for the plain Whittle likelihood."""
        if self.mask is not None and not self.mask.all():
            raise ValueError(
                f"The plain Whittle likelihood would set the {np.sum(~self.mask)} masked sites to "
                "the mean, which biases the spectrum towards white noise. Use "
                "likelihood='debiased_whittle'."
            )

    @functools.cached_property
    def _transforms(self) -> tuple[np.ndarray, np.ndarray]:
        """The FFT of h on the grid, and the real FFT of the mean's weights on the torus."""
        return fft.fftn(self.weights), fft.rfftn(self.weights / self.weights.sum(), self.torus)
