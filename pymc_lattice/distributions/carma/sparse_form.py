"""A CARMA field on a torus as a moving average ``x = B(T) u``, where u has the precision ``A B``.

T shifts the torus. The precision of x itself, ``A / B``, is dense.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import fft, sparse

from pymc_lattice.linalg.structure import SpectralStructure
from pymc_lattice.linalg.transforms import Basis
from pymc_lattice.ops.carma_sums import FrequencyTable, SpectralSums
from pymc_lattice.spectral.rational_form import Polynomial

_WORK_FOR_A_CUT = 2.7  # measured on square tori


class SparseForm:
    """Its methods take the form's vector c, or B's `taps`. Both may have leading batch axes."""

    def __init__(self, table: FrequencyTable) -> None:
        self._table, self._shape, form = table, table.shape, table.form
        self._basis = Basis("hartley", self._shape)
        (a_lags, self._a), (self._b_lags, self._b) = (_taps(P, form.size) for P in (form.A, form.B))
        sums = (a_lags[:, None] + self._b_lags).reshape(-1, len(self._shape))
        lags, which = np.unique(sums, axis=0, return_inverse=True)
        middle = len(lags) // 2  # they are sorted, and come in ± pairs
        #: Those of ``A B``: zero, and then one of each ± pair.
        self.lags = lags[middle:]
        self._convolution = (which.ravel() == np.arange(middle, len(lags))[:, None]).astype(float)

    @cached_property
    def structure(self) -> SpectralStructure:
        """One term of u's precision for each of the `lags`."""
        n = math.prod(self._shape)
        terms, eigenvalues = [sparse.eye_array(n)], [self._wave(self.lags[0])]
        for lag in self.lags[1:]:
            shift = sparse.csr_array((np.ones(n), (np.arange(n), self._shifted(lag))), (n, n))
            terms.append(shift + shift.T)
            eigenvalues.append(2 * self._wave(lag))
        return SpectralStructure(terms, self._basis, eigenvalues)

    @cached_property
    def neighbours(self) -> np.ndarray:
        """For each tap and each site of x, the site of u that it weighs."""
        return np.array(list(map(self._shifted, self._b_lags)))

    @property
    def factor_work(self) -> float:
        """About the multiplications in a Cholesky factorisation of u's precision.

        Nested dissection cuts the torus twice across, and the cube of that cut leads the cost.
        """
        sides, reach = np.array(self._shape, float), np.abs(self.lags).max(axis=0)
        n, coupled = sides.prod(), np.sort(sides[reach > 0])
        cut = 2 * reach.max() * coupled[:-1].prod()
        return float(_WORK_FOR_A_CUT * cut**3 * n / coupled[:-1].prod() / coupled[-2:][0])

    def taps(self, c: TensorVariable) -> TensorVariable:
        """The weight of each of B's lags, of both signs, after that of lag zero."""
        return _weights(self._b, c)

    def coefficients(self, c: TensorVariable) -> TensorVariable:
        """Those of the `structure`'s terms."""
        pairs = _weights(self._a, c)[..., None] * self.taps(c)[..., None, :]
        by_pair = self._convolution.reshape(len(self.lags), len(self._a), len(self._b))
        return (pairs[..., None, :, :] * by_pair).sum(axis=(-2, -1))

    def log_gain(self, c: TensorVariable) -> TensorVariable:
        """The log-determinant of ``B(T)``."""
        table = self._table
        if not table.form.B.size:
            return pt.zeros(())
        of_b = np.arange(table.form.size) >= table.form.A.size
        return -SpectralSums(table)(c * of_b, np.zeros((len(table.kept), self._shape[-1])))[..., 0]

    def filtered(self, u: Any, taps: Any) -> Any:
        """x from u, both flat, as arrays or as tensors."""
        return sum(
            (taps[..., k, None] * u[..., at] for k, at in enumerate(self.neighbours[1:], 1)), u
        )

    def unfiltered(self, x: np.ndarray, taps: np.ndarray) -> np.ndarray:
        """u from x, both flat."""
        shape, axes = (*x.shape[:-1], *self._shape), range(-len(self._shape), 0)
        modes = fft.fftn(x.astype(float).reshape(shape), axes=axes)
        return fft.ifftn(modes / self.gains(taps).reshape(shape), axes=axes).real.reshape(x.shape)

    def gains(self, taps: np.ndarray) -> np.ndarray:
        """B at each Fourier frequency, flat."""
        return taps @ self._tap_waves

    @cached_property
    def _tap_waves(self) -> np.ndarray:
        return np.array([self._wave(lag).ravel() for lag in self._b_lags])

    def _wave(self, lag: np.ndarray) -> np.ndarray:
        return np.cos(sum(map(np.multiply, lag, self._basis.frequencies)))

    def _shifted(self, lag: np.ndarray) -> np.ndarray:
        sites = np.arange(math.prod(self._shape)).reshape(self._shape)
        return np.roll(sites, tuple(-lag), tuple(range(len(lag)))).ravel()


def _taps(P: Polynomial, size: int) -> tuple[np.ndarray, np.ndarray]:
    """All lags of a polynomial, and the matrix that takes c to what it adds to their weights."""
    matrix = np.zeros((1 + 2 * len(P.lags), size))
    matrix[1:, P.part] = -np.vstack([P.membership, P.membership])
    return np.vstack([np.zeros((1, P.ndim), int), P.lags, -P.lags]), matrix


def _weights(matrix: np.ndarray, c: TensorVariable) -> TensorVariable:
    return np.eye(1, len(matrix))[0] + (c[..., None, :] * matrix).sum(axis=-1)
