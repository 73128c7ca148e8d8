"""What is seen of an endless field: a grid, less its masked sites, perhaps tapered."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, signal, sparse

from pymc_lattice._messages import warn
from pymc_lattice.lattice.grid import Grid
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.spectral.lag_arrays import offsets, require_torus_memory
from pymc_lattice.spectral.lags import per_axis
from pymc_lattice.spectral.spectrum import RationalSpectrum

_NOTABLE_CORRELATION = 0.05


class Window:
    """Weights h on a grid, with mean square 1, and the torus that stands in for the plane.

    `taper` is the share of each axis under a cosine bell. By default the torus is twice as long
    as the grid along each axis.
    """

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

    def periodogram(self, image: Vector) -> Vector:
        """``|FFT(h (x − mean))|² / n``."""
        power = np.abs(fft.fftn(self.weights * (image - self.mean(image)))) ** 2 / image.size
        power.flat[0] = 0
        return power

    def expected_periodogram(self, density: Vector) -> Vector:
        """For a known mean, from the spectrum at the torus's frequencies. Both are flat."""
        half = density.reshape(self.torus)[..., : self.torus[-1] // 2 + 1]
        circular = self.overlap @ fft.irfftn(half, self.torus).ravel()
        return fft.fftn(circular.reshape(self.shape)).real.ravel()

    def warn_if_masked(self) -> None:
        """Warn of the bias that a mask gives to the plain Whittle likelihood."""
        if self.mask is not None and not self.mask.all():
            warn(
                f"The plain Whittle likelihood sets the {np.sum(~self.mask)} masked sites to the "
                "mean, which biases the spectrum towards white noise. Use "
                "likelihood='debiased_whittle'."
            )

    def warn_if_wrapped(self, spectrum: RationalSpectrum) -> None:
        """Warn if opposite borders of the grid are still correlated across the padding."""
        largest = np.abs(spectrum.correlation(np.diag(np.add(self.padding, 1)))).max()
        if largest > _NOTABLE_CORRELATION:
            warn(
                f"Opposite borders of the grid have a correlation of {largest:.2f} across the "
                f"padding {self.padding}. Give a larger padding."
            )


def checked_image(image: ArrayLike, mask: Any = None) -> tuple[Vector, np.ndarray | None]:
    """An image as floats, with zeros outside the mask, and the mask."""
    if np.iscomplexobj(image):
        raise ValueError("The image is complex. Give real values.")
    values = np.ma.filled(np.ma.asarray(image, dtype=float), np.nan)
    if values.size < 2:
        raise ValueError(f"An image needs at least two sites, but its shape is {values.shape}.")
    mask = Grid(values.shape, mask=mask).mask
    seen = values if mask is None else values[mask]
    if not np.isfinite(seen).all():
        raise ValueError(
            f"The image has {np.sum(~np.isfinite(seen))} missing or infinite values. Fill them, or "
            "where a function takes a mask, leave them out with mask=np.isfinite(image)."
        )
    check_varies(seen)
    return values if mask is None else np.where(mask, values, 0.0), mask


def check_varies(values: Vector) -> None:
    """Refuse a constant image."""
    if values.min() == values.max():
        raise ValueError(
            f"The image is constant (every value is {values.flat[0]:g}), so it has no spectrum. "
            "Check that it was read and cropped as you meant."
        )
