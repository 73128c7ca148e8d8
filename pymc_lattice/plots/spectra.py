"""Spectra and lag tables, data beside models."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pymc_lattice._extras import require
from pymc_lattice.lattice.rasters import raster_values
from pymc_lattice.plots import style
from pymc_lattice.spectral import Identification, RationalSpectrum, SpectralFit, identify

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIDE_WITHOUT_DATA = 128
_TICKS = [-np.pi, 0, np.pi], ["−π", "0", "π"]


def plot_spectra(data: Any = None, models: Any = ()) -> "Figure":
    """The smoothed periodogram beside the spectra of models, on one logarithmic scale.

    Parameters
    ----------
    data : array_like or Identification, optional
        An image in one or two dimensions. To choose the smoothing or a taper, pass the result of
        `pymc_lattice.spectral.identify`.
    models : RationalSpectrum or SpectralFit, or a list or dict of them
        A dictionary's keys are the titles.

    Returns
    -------
    matplotlib.figure.Figure
    """
    plt = require("matplotlib.pyplot", "plots")
    found, spectra, ndim = _read(data, models, max_lag=1, n_bootstrap=0)
    shape = (_SIDE_WITHOUT_DATA,) * ndim if found is None else found.density.shape
    panels = [(name, spectrum.fourier_density(shape)) for name, spectrum in spectra]
    if found is not None:
        panels.insert(0, ("data (smoothed)", found.density))
    if ndim == 1:
        figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
        frequencies = 2 * np.pi * np.fft.rfftfreq(shape[0])
        lines = [ax.semilogy(frequencies, f[: len(frequencies)])[0] for _, f in panels]
        if found is not None:
            lines[0].set(color=style.GREY, linewidth=1)
        for text in ax.legend(lines, [name for name, _ in panels]).get_texts():
            text.set_parse_math(False)
        ax.set(xlabel="frequency", ylabel="spectral density", xlim=(0, np.pi))
        ax.set_xticks([0, np.pi / 2, np.pi], ["0", "π/2", "π"])
        return figure

    size = 2.8 * len(panels) + 1.2, 3.2
    figure, (axes,) = plt.subplots(
        1, len(panels), figsize=size, sharey=True, squeeze=False, layout="constrained"
    )
    highest = max(f.max() for _, f in panels)
    lowest = max(min(f.min() for _, f in panels), 1e-10 * highest)
    norm = require("matplotlib.colors", "plots").LogNorm(lowest, highest)
    (top, bottom), (left, right) = (
        2 * np.pi * (np.array([0, m]) - m // 2 - 0.5) / m for m in shape
    )
    for ax, (name, f) in zip(axes, panels, strict=True):
        shown = np.fft.fftshift(np.maximum(f, lowest))
        picture = ax.imshow(shown, norm=norm, extent=(left, right, bottom, top))
        ax.set_title(name, parse_math=False)
        ax.set_xlabel("frequency, axis 1")
        ax.set_xticks(*_TICKS)
        ax.set_yticks(*_TICKS)
    axes[0].set_ylabel("frequency, axis 0")
    figure.colorbar(picture, ax=axes, label="spectral density", shrink=0.85)
    return figure


def plot_lag_tables(data: Any = None, models: Any = ()) -> "Figure":
    """Tables of correlations and inverse correlations by lag, for the data and each model.

    Sample values within two bootstrap errors of zero are in brackets. If `identify` has left out a
    nugget, so do the tables of fits that have one.

    Parameters
    ----------
    data : array_like or Identification, optional
        An image in one or two dimensions, shown up to lag 3. To choose the lags, the smoothing or
        a taper, pass the result of `pymc_lattice.spectral.identify`.
    models : RationalSpectrum or SpectralFit, or a list or dict of them
        A dictionary's keys are the titles.

    Returns
    -------
    matplotlib.figure.Figure
    """
    plt = require("matplotlib.pyplot", "plots")
    is_denoised = isinstance(data, Identification) and data.nugget > 0
    found, spectra, ndim = _read(data, models, is_denoised, max_lag=3, n_bootstrap=100)
    reach = 3 if found is None else max(map(max, found.lags.index))
    steps = np.arange(reach + 1)
    rows, columns = (steps, np.arange(-reach, reach + 1)) if ndim == 2 else (steps[:1], steps)
    lags = np.stack(np.meshgrid(rows, columns, indexing="ij"), axis=-1)[..., -ndim:]
    count = len(spectra) + (found is not None)
    size = max(0.55 * len(columns), 2.6) * count + 0.8, 0.8 * len(rows) + 2
    figure, axes = plt.subplots(
        2, count, figsize=size, sharex=True, sharey=True, squeeze=False, layout="constrained"
    )
    for row, quantity in zip(axes, ("correlation", "inverse_correlation"), strict=True):
        tables: list[Any] = [(name, getattr(f, quantity)(lags), np.nan) for name, f in spectra]
        if found is not None:
            values = _by_lag(found.lags[quantity], lags, 1.0)
            errors = _by_lag(found.lags[f"{quantity}_error"], lags, 0.0)
            tables.insert(0, ("data less noise" if is_denoised else "data", values, errors))
        for ax, (name, values, errors) in zip(row, tables, strict=True):
            _draw_table(ax, values, np.abs(values) < 2 * errors)
            ax.set_title(f"{name}: {quantity.replace('_', ' ')}", parse_math=False, fontsize=10)
            ax.set_xticks(range(len(columns)), columns)
            ax.set_yticks(*((rows, rows) if ndim == 2 else ([],)))
        row[0].set_ylabel("lag, axis 0" if ndim == 2 else "")
    for ax in axes[-1]:
        ax.set_xlabel("lag, axis 1" if ndim == 2 else "lag")
    return figure


def _read(
    data: Any, models: Any, is_denoised: bool = False, **options: int
) -> tuple[Identification | None, list[tuple[str, RationalSpectrum]], int]:
    """The estimates from the data, the named spectra, and their dimension."""
    if isinstance(models, RationalSpectrum | SpectralFit):
        models = [models]
    named = models.items() if isinstance(models, Mapping) else ((None, m) for m in models)
    spectra = []
    for k, (name, model) in enumerate(named):
        default = f"model {k + 1}"
        if isinstance(model, SpectralFit):
            default = f"CARMA({model.p},{model.q})" if model.q else f"CAR({model.p})"
            model = model._signal if is_denoised else model.spectrum
        if not isinstance(model, RationalSpectrum):
            raise TypeError(f"A model must be a RationalSpectrum or a fit, not {type(model)}.")
        spectra.append((default if name is None else str(name), model))
    if isinstance(data, RationalSpectrum | SpectralFit) or (data is None and not spectra):
        raise ValueError("Give an image, models=, or both.")
    ndims = {spectrum.ndim for _, spectrum in spectra if spectrum.ndim}
    if isinstance(data, xr.DataArray):
        data = raster_values(data)
    if data is not None:
        ndims.add(np.ndim(data.density if isinstance(data, Identification) else data))
    if ndims not in ({1}, {2}, set()):
        raise ValueError(
            "Data and models must all have one dimension, or all two, but they have "
            f"{sorted(ndims)}. Plot a slice, or drop any colour axis."
        )
    if data is not None and not isinstance(data, Identification):
        data = identify(data, random_seed=0, **options)  # type: ignore[arg-type]
    return data, spectra, max(ndims, default=2)


def _by_lag(column: Any, lags: np.ndarray, at_zero: float) -> np.ndarray:
    known = column.to_dict() | {(0,) * lags.shape[-1]: at_zero}
    return np.array([[known[max(tuple(u), tuple(-u))] for u in row] for row in lags])


def _draw_table(ax: Any, values: np.ndarray, is_doubtful: np.ndarray) -> None:
    ax.imshow(values, cmap=style.DIVERGING, vmin=-1, vmax=1, aspect="auto")
    for (i, j), value in np.ndenumerate(values):
        text = f"{round(value, 2) + 0:.2f}".replace("-", "−")
        colour = "white" if abs(value) > 0.6 else "black"
        label = f"({text})" if is_doubtful[i, j] else text
        ax.text(j, i, label, ha="center", va="center", fontsize=8, color=colour)
