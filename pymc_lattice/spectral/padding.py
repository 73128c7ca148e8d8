"""How far a torus must exceed a grid, to stand in for the infinite lattice."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from pymc_lattice.spectral.spectrum import RationalSpectrum

#: The correlation across the gap that a default padding leaves, and the most that a given one may.
_SMALL_CORRELATION, _NOTABLE_CORRELATION = 0.01, 0.05
#: What a padding may leave if it is shorter than the grid.
_NEGLIGIBLE_CORRELATION = 0.001
_MOST_SITES_SEARCHED = 2**22
_SITES_FOR_A_THIN_GRID, _SITES_FOR_A_FIT = 2**14, 2**18


def padding_for_grid(shape: Sequence[int]) -> tuple[int, ...]:
    """For unknown coefficients. The long side can show a range that exceeds the short one."""
    least = min(max(shape), round(_SITES_FOR_A_THIN_GRID ** (1 / len(shape))))
    return tuple(max(side, least) for side in shape)


def padding_for_spectrum(
    spectrum: RationalSpectrum, shape: Sequence[int], most_sites: int = _MOST_SITES_SEARCHED
) -> tuple[int, ...]:
    """The grid's own sides, or more where the correlations reach further."""
    needed = spectrum._sufficient_padding(
        len(shape), negligible=_SMALL_CORRELATION, most_sites=most_sites
    )
    return tuple(map(max, shape, needed))


def padding_for_range(spectrum: RationalSpectrum, shape: Sequence[int]) -> tuple[int, ...]:
    """As `padding_for_spectrum`, but no more than the range, for a torus that is to be sampled."""
    most = padding_for_spectrum(spectrum, shape)
    try:
        beyond = spectrum._sufficient_padding(
            len(shape), negligible=_NEGLIGIBLE_CORRELATION, most_sites=_MOST_SITES_SEARCHED
        )
    except ValueError:
        return most
    size = np.abs(fft.fftn(spectrum.fourier_density([2 * lag for lag in beyond])))
    lags = np.argwhere(size > _NEGLIGIBLE_CORRELATION * size.flat[0])
    ranges = np.minimum(lags, size.shape - lags).max(axis=0)
    return tuple(
        min(fft.next_fast_len(int(side + lag)) - side, limit)
        for side, lag, limit in zip(shape, ranges, most, strict=True)
    )


def padding_for_fit(spectrum: RationalSpectrum, shape: Sequence[int]) -> tuple[int, ...]:
    """The same, up to a limit: an image says next to nothing about ranges far beyond it."""
    longest = min(8 * max(shape), round(_SITES_FOR_A_FIT ** (1 / len(shape))))
    try:
        needed = padding_for_spectrum(spectrum, shape, (2 * longest) ** len(shape))
    except ValueError:
        needed = (longest,) * len(shape)
    return tuple(map(max, padding_for_grid(shape), needed))


def check_padding(spectrum: RationalSpectrum, padding: Sequence[int]) -> None:
    """Refuse a padding across which opposite borders of the grid are still correlated."""
    # Two lags, since a correlation that oscillates may pass through zero at one.
    gaps = np.vstack([np.diag(np.add(padding, step)) for step in (1, 2)])
    if (largest := np.abs(spectrum.correlation(gaps)).max()) > _NOTABLE_CORRELATION:
        raise ValueError(
            f"Opposite borders of the grid have a correlation of {largest:.2f} across the padding "
            f"{tuple(padding)}, so the covariances would be wrong. Give a larger padding, or leave "
            "it out. If the data do wrap round, use a grid with boundary='torus'."
        )
