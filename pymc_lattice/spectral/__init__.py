"""Rational spectra: their correlations, their identification from images, fits and predictions."""

from pymc_lattice.spectral.car_approximation import approximate_car
from pymc_lattice.spectral.diagonalisation import diagonalization_error
from pymc_lattice.spectral.fitting import fit
from pymc_lattice.spectral.identification import Identification, daniell, identify, periodogram
from pymc_lattice.spectral.lags import free_lags
from pymc_lattice.spectral.orders import compare_orders
from pymc_lattice.spectral.result import SpectralFit
from pymc_lattice.spectral.selection import select_order
from pymc_lattice.spectral.spectrum import RationalSpectrum

__all__ = [
    "Identification",
    "RationalSpectrum",
    "SpectralFit",
    "approximate_car",
    "compare_orders",
    "daniell",
    "diagonalization_error",
    "fit",
    "free_lags",
    "identify",
    "periodogram",
    "select_order",
]
