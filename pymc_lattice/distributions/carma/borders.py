"""The window through which a CARMA field on a free grid is seen."""

from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.utils import MissingInputError
from pytensor.tensor import TensorVariable

from pymc_lattice.lattice.grid import Grid
from pymc_lattice.ops.constants import PYTHON_MODE, fixed_value
from pymc_lattice.spectral.lag_arrays import require_torus_memory
from pymc_lattice.spectral.lags import per_axis
from pymc_lattice.spectral.leakage import needed_taper
from pymc_lattice.spectral.padding import (
    check_padding,
    padding_for_grid,
    padding_for_range,
    padding_for_spectrum,
)
from pymc_lattice.spectral.rational_form import LEAST_MARGIN, RationalForm
from pymc_lattice.spectral.spectrum import RationalSpectrum

_PRIOR_DRAWS = 15


def checked_padding(
    form: RationalForm, c: TensorVariable, grid: Grid, padding: Any, is_sampled: bool
) -> tuple[int, ...]:
    """The padding that was given, if it suits fixed coefficients c, or else one that suits c.

    A torus that `is_sampled` is padded by the range alone, if that is known. Under random
    coefficients it is not: the data may show a far longer one than the prior expects.
    """
    values = fixed_value(c)
    if padding is not None:
        padding = per_axis(padding, grid.ndim, "padding", 0)
        require_torus_memory(tuple(map(sum, zip(grid.shape, padding, strict=True))))
        for spectrum in [] if values is None else _spectra(form, values):
            check_padding(spectrum, padding)
        return padding
    if is_sampled and values is not None:
        needed = [padding_for_range(spectrum, grid.shape) for spectrum in _spectra(form, values)]
        return tuple(np.max(needed, axis=0).tolist())
    least = grid.shape if values is not None else padding_for_grid(grid.shape)
    spectra = _spectra(form, _typical_draw(form, c) if values is None else values)
    needed = [padding_for_spectrum(spectrum, grid.shape) for spectrum in spectra]
    return tuple(np.max([least, *needed], axis=0).tolist())


def taper_for(grid: Grid, observed: np.ndarray) -> float:
    """The taper that the images need. Without it, leaking borders make the posterior too narrow."""
    if grid.boundary == "torus" or observed.shape[-len(grid.field_shape) :] != grid.field_shape:
        return 0.0
    images = grid.to_image(observed, fill=0).reshape(-1, *grid.shape)
    return max(needed_taper(image, grid.mask) for image in images)


def _spectra(form: RationalForm, values: np.ndarray) -> list[RationalSpectrum]:
    rows = np.unique(values.reshape(-1, form.size), axis=0)
    return [RationalSpectrum(*form.terms(row)) for row in rows]


def _typical_draw(form: RationalForm, c: TensorVariable) -> np.ndarray:
    """The valid draw of c at the median distance from the bound; white noise if there is none."""
    draws = np.zeros(0)
    with suppress(MissingInputError, NotImplementedError):  # A symbol or a flat prior has no draws.
        draws = pm.draw(c, _PRIOR_DRAWS, random_seed=0, mode=PYTHON_MODE)

    def gauge(row: np.ndarray) -> float:
        return np.max([P.gauge(row[P.part])[0] for P in form.polynomials])

    rows = [row for row in draws.reshape(-1, form.size) if 1 - gauge(row) > LEAST_MARGIN]
    return sorted(rows, key=gauge)[len(rows) // 2] if rows else np.zeros(form.size)
