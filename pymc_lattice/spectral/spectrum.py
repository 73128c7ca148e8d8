"""Rational spectra on the infinite lattice."""

import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from pymc_lattice._memory import require_memory
from pymc_lattice.lattice.grid import Lag
from pymc_lattice.linalg.jit import Vector
from pymc_lattice.spectral import lag_arrays
from pymc_lattice.spectral.covariances import covariances
from pymc_lattice.spectral.lags import as_points, checked_lag, checked_terms, per_axis
from pymc_lattice.spectral.rational_form import LEAST_MARGIN, RationalForm, frequency_label
from pymc_lattice.spectral.simulation import draw_on_torus, sufficient_padding


class RationalSpectrum:
    r"""The spectrum :math:`f = \sigma^2 B / A` of a stationary field on the infinite lattice.

    .. math::

        A(\lambda) = 1 - 2 \sum_u \mathrm{ar}_u \cos(u \cdot \lambda), \qquad
        B(\lambda) = 1 + 2 \sum_u \mathrm{ma}_u \cos(u \cdot \lambda)

    Both must be positive at every frequency. The sum of two spectra, ``f + g``, is the spectrum
    of the sum of independent fields.

    Parameters
    ----------
    ar, ma : dict, optional
        Coefficients by lag, with one key for each ± pair, in axis order.
    sigma : float, default 1
        The scale. Without `ma` it is the conditional standard deviation.
    symmetry : {"none", "reflection", "complete"}
        Gives each coefficient also to its lag's reflections, or reflections and permutations.

    Examples
    --------
    >>> car = pml.spectral.RationalSpectrum(ar={(1, 0): 0.248, (0, 1): 0.248})
    >>> car.correlation([(1, 0), (1, 1)]).round(3)
    array([0.551, 0.432])
    """

    def __init__(
        self,
        ar: Mapping[Any, float] | None = None,
        ma: Mapping[Any, float] | None = None,
        sigma: float = 1.0,
        *,
        symmetry: str = "none",
    ) -> None:
        self._ar = {u: float(c) for u, c in checked_terms("ar", ar, None, symmetry).items()}
        self._ndim = next(map(len, self._ar), None)
        self._ma = {u: float(c) for u, c in checked_terms("ma", ma, self._ndim, symmetry).items()}
        self._ndim = next(map(len, self._ma), self._ndim)
        self._sigma = float(sigma)
        if not 0 < self._sigma < np.inf:
            raise ValueError(f"sigma must be positive and finite, but is {sigma}.")
        form = RationalForm.of_lags(self._ar, self._ma, self._ndim or 1)
        form.check(form.vector(self._ar, self._ma))

    @classmethod
    def from_sar(cls, coefficients: Mapping[Any, float], sigma: float = 1.0) -> "RationalSpectrum":
        """The spectrum of the simultaneous autoregression ``x_s = Σ b_u x_{s+u} + noise_s``.

        Parameters
        ----------
        coefficients : dict
            b by lag. Here a lag and its negative are different neighbours: give both if both act.
        sigma : float, default 1
            The standard deviation of the noise.
        """
        noise, ndim = cls(sigma=sigma), next((np.size(u) for u in coefficients), 1)
        lags = [checked_lag("coefficients", u, ndim) for u in coefficients]
        if not lags:
            return noise
        weights = lag_arrays.from_terms(dict.fromkeys(lags, 0.0), ndim, 1)
        weights[tuple((lag_arrays.reach(weights) + lags).T)] -= _finite(
            list(coefficients.values()), "coefficients"
        )
        return cls._from_ratio(noise._ratio(ndim)[0], lag_arrays.squared_gain(weights))

    @property
    def ar(self) -> dict[Lag, float]:
        """A's coefficients. The first non-zero entry of each lag is positive."""
        return dict(self._ar)

    @property
    def ma(self) -> dict[Lag, float]:
        """B's coefficients. The first non-zero entry of each lag is positive."""
        return dict(self._ma)

    @property
    def sigma(self) -> float:
        """The scale."""
        return self._sigma

    @property
    def ndim(self) -> int | None:
        """The number of axes. None for white noise, which suits any."""
        return self._ndim

    @property
    def variance(self) -> float:
        """The variance of one site: the mean of f."""
        return float(self.covariance((0,) * (self._ndim or 1)))

    @property
    def interpolation_variance(self) -> float:
        """``F = 1 / (mean f · mean 1/f)``: the share of a site's variance left, given the rest."""
        ndim = self._ndim or 1
        if ndim <= 2 and self._lowest("B")[0] <= LEAST_MARGIN:
            return 0.0
        return 1 / (self.variance * float(self._coefficients((0,) * ndim, inverse=True)[0]))

    def density(self, frequencies: ArrayLike) -> Vector:
        """f at angular frequencies, given with one entry for each axis along the last axis."""
        points = as_points(frequencies, self._ndim, "frequencies")
        form = RationalForm.of_lags(self._ar, self._ma, points.shape[-1])
        c = form.vector(self._ar, self._ma)
        A, B = (1 - P.waves(points) @ c[P.part] for P in (form.A, form.B))
        return self._sigma**2 * np.maximum(B, 0) / A

    def fourier_density(self, shape: int | Sequence[int]) -> Vector:
        """f at the Fourier frequencies of a grid, in the order of `numpy.fft.fftn`.

        These are the eigenvalues of the field's covariance on a torus of that shape.
        """
        shape = self._checked_shape(shape)
        B, A = (lag_arrays.on_torus(array, shape) for array in self._ratio(len(shape)))
        return np.maximum(B, 0) / A

    def covariance(self, lags: ArrayLike) -> Vector:
        """The covariance at one lag, or at each of an array of lags.

        The error is about 1e-10 of the variance, or ``1e-16 / min A`` if that is larger.
        """
        return self._coefficients(lags, inverse=False)[0]

    def correlation(self, lags: ArrayLike) -> Vector:
        """The correlation at one lag, or at each of an array of lags."""
        return np.divide(*self._coefficients(lags, inverse=False))

    def inverse_correlation(self, lags: ArrayLike) -> Vector:
        """The correlations of 1/f. Those of a CAR are ``-ar``, and zero beyond its neighbours."""
        return np.divide(*self._coefficients(lags, inverse=True))

    def simulate(
        self,
        shape: int | Sequence[int],
        *,
        boundary: str = "free",
        draws: int | None = None,
        padding: int | Sequence[int] | None = None,
        random_seed: Any = None,
    ) -> Vector:
        """Gaussian fields with mean zero and this spectrum.

        Parameters
        ----------
        shape : int or tuple of int
        boundary : {"free", "torus"}
            Draws on a torus are exact. A free grid is cut out of a larger torus.
        draws : int, optional
            The number of fields, along a new first axis.
        padding : int or tuple of int, optional
            How much larger that torus is. By default the correlation across the gap is below 1e-6.
        random_seed : int or numpy.random.Generator, optional
        """
        torus = shape = self._checked_shape(shape)
        if boundary not in ("free", "torus"):
            raise ValueError(f"boundary must be 'free' or 'torus', not {boundary!r}.")
        if boundary == "torus" and padding is not None:
            raise ValueError("A torus has no borders to pad. Use boundary='free', or no padding.")
        if boundary == "free" and padding is not None:
            torus = tuple(np.add(shape, per_axis(padding, len(shape), "padding", 0)))
        elif boundary == "free":
            least = np.add(shape, self._sufficient_padding(len(shape)))
            torus = tuple(fft.next_fast_len(int(side), real=True) for side in least)
        density, rng = self.fourier_density(torus), np.random.default_rng(random_seed)
        size = (1 if draws is None else operator.index(draws), *shape)
        require_memory(
            8 * math.prod(size), f"An array of shape {size}", "Take fewer draws at once."
        )
        fields = np.empty(size)
        for field in fields:
            field[...] = draw_on_torus(density, rng)[tuple(map(slice, shape))]
        return fields[0] if draws is None else fields

    def _sufficient_padding(self, ndim: int, **limits: Any) -> list[int]:
        """For each axis, a lag beyond which the correlations are negligible."""
        reach = np.abs([(0,) * ndim, *self._ar, *self._ma]).max(axis=0)
        return sufficient_padding(self.fourier_density, reach, **limits)

    def add_noise(self, sigma: float) -> "RationalSpectrum":
        """The spectrum after adding white noise with standard deviation `sigma`."""
        return self if sigma == 0 else self + RationalSpectrum(sigma=sigma)

    def __add__(self, other: "RationalSpectrum") -> "RationalSpectrum":
        if not isinstance(other, RationalSpectrum):
            return NotImplemented
        ndim = self._ndim or other._ndim or 1
        (B1, A1), (B2, A2) = self._ratio(ndim), other._ratio(ndim)
        if self._ar == other._ar:
            return self._from_ratio(lag_arrays.add(B1, B2), A1)
        B = lag_arrays.add(lag_arrays.multiply(B1, A2), lag_arrays.multiply(B2, A1))
        return self._from_ratio(B, lag_arrays.multiply(A1, A2))

    def filter(self, weights: ArrayLike) -> "RationalSpectrum":
        """The spectrum after convolving the field with an array of weights.

        A filter may remove a frequency altogether, as differences and plain averages do. The
        result then has a zero in B, and no inverse correlations.
        """
        weights = _finite(weights, "weights")
        if not weights.any():
            raise ValueError("The filter needs a weight that is not zero.")
        B, A = self._ratio(weights.ndim)
        return self._from_ratio(lag_arrays.multiply(B, lag_arrays.squared_gain(weights)), A)

    def subsample(self, step: int | Sequence[int]) -> "RationalSpectrum":
        """The spectrum of every `step`-th site. The step may differ by axis."""
        steps = per_axis(step, self._ndim or np.size(step), "step", 1)
        return self._from_ratio(*lag_arrays.mean_of_aliases(*self._ratio(len(steps)), steps))

    def aggregate(self, block: int | Sequence[int]) -> "RationalSpectrum":
        """The spectrum of the sums, not the means, of disjoint blocks of this shape."""
        if self._ndim is None and np.ndim(block) == 0:
            raise ValueError("White noise has no axes of its own. Give the block's whole shape.")
        block = per_axis(block, self._ndim or np.size(block), "block", 1)
        require_memory(64 * math.prod(block), f"A block of shape {block}", "Use smaller blocks.")
        return self.filter(np.ones(block)).subsample(block)

    def __repr__(self) -> str:
        return f"RationalSpectrum(ar={self._ar}, ma={self._ma}, sigma={self._sigma})"

    @classmethod
    def _from_ratio(cls, numerator: Vector, denominator: Vector) -> "RationalSpectrum":
        """The ratio of two lag arrays. The numerator may touch zero, so it goes unchecked."""
        (ma, above), (ar, below) = (
            lag_arrays.to_terms(numerator, 1),
            lag_arrays.to_terms(denominator, -1),
        )
        try:
            spectrum = cls(ar, sigma=np.sqrt(above / below))
        except ValueError as error:
            raise ValueError(
                f"The result is not stationary, or too nearly so for double precision. {error}"
            ) from None
        spectrum._ma, spectrum._ndim = ma, numerator.ndim if ar or ma else None
        return spectrum

    def _ratio(self, ndim: int) -> tuple[Vector, Vector]:
        """The lag arrays of ``sigma² B`` and A."""
        if self._ndim not in (None, ndim):
            raise ValueError(
                f"The spectrum has dimension {self._ndim}, but is used in dimension {ndim}. "
                "Give shapes, filters and other spectra the same number of axes."
            )
        B, A = lag_arrays.from_terms(self._ma, ndim, 1), lag_arrays.from_terms(self._ar, ndim, -1)
        return self._sigma**2 * B, A

    def _lowest(self, name: str) -> tuple[float, Vector]:
        form = RationalForm.of_lags(self._ar, self._ma, self._ndim or 1)
        polynomial = form.A if name == "A" else form.B
        gauge, frequency = polynomial.gauge(form.vector(self._ar, self._ma)[polynomial.part])
        return 1 - gauge, frequency

    def _coefficients(self, lags: ArrayLike, *, inverse: bool) -> tuple[Vector, float]:
        """The Fourier coefficients of f or 1/f at these lags, and at zero."""
        points = as_points(lags, self._ndim, "lags")
        if (points != points.round()).any():
            raise ValueError("Lags must be whole numbers.")
        margin, frequency = self._lowest("B" if inverse else "A")
        if margin <= LEAST_MARGIN:
            raise ValueError(
                f"B is zero at the frequency {frequency_label(frequency)}, so 1/f is unbounded. "
                "Add some noise first, with add_noise."
            )
        ndim = points.shape[-1]
        rows = np.vstack([np.zeros(ndim), points.reshape(-1, ndim)]).astype(int)
        values: Any
        if self._ndim is None:
            values = ~rows.any(axis=1) * self._sigma ** (-2 if inverse else 2)
        else:
            B, A = self._ratio(ndim)
            values = covariances(A, B, rows, margin) if inverse else covariances(B, A, rows, margin)
        return values[1:].reshape(points.shape[:-1])[()], values[0]

    def _checked_shape(self, shape: int | Sequence[int]) -> tuple[int, ...]:
        return per_axis(shape, np.size(shape), "Each side", 1)


def _finite(values: ArrayLike, name: str) -> Vector:
    array = np.atleast_1d(np.asarray(values, dtype=float))
    if not np.isfinite(array).all():
        raise ValueError(f"The {name} must be finite.")
    return array
