"""The order that best predicts gaps, found by making more gaps like them."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_lattice.spectral.completion import UnsolvedError
from pymc_lattice.spectral.images import Covariates, Image, read_image, require_known_signs
from pymc_lattice.spectral.lags import whole_number
from pymc_lattice.spectral.orders import best_nested, checked_orders, start_from
from pymc_lattice.spectral.prediction import Jobs
from pymc_lattice.spectral.rational_form import RationalForm
from pymc_lattice.spectral.result import SpectralFit
from pymc_lattice.spectral.whittle import WhittleFitter

Order = tuple[int, int]

_ORDERS = (1, 0), (2, 0), (1, 1), (2, 2), (3, 3), (4, 4), (5, 5)
_ORDERS_WITH_A_NUGGET = (1, 0), (2, 0), (3, 0), (3, 2), (4, 3), (5, 4)
_CELLS_FOR_A_COEFFICIENT = 500
#: Shares of the seen cells.
_LEAST_HELD_OUT, _MOST_HELD_OUT = 0.1, 1 / 3
_MOST_PLACINGS = 30


def select_order(
    image: ArrayLike,
    orders: Iterable[Order] | None = None,
    *,
    covariates: Covariates = None,
    trend: int = 0,
    nugget: bool = False,
    symmetry: str = "none",
    mask: ArrayLike | None = None,
    folds: int = 4,
    random_seed: int | np.random.Generator | None = None,
    cores: int | None = None,
    progressbar: bool = True,
) -> SpectralFit:
    """Fit the order that best predicts held-out gaps, which are shaped like the image's own.

    Each fold mirrors and shifts the real gaps, hides the seen cells that they then cover, fits
    each order to the rest and predicts those cells. A likelihood is ruled by neighbouring cells,
    so it says little about the middle of a large gap.

    Parameters
    ----------
    image : array_like or xarray.DataArray
        NaN or nodata marks a gap. There must be one.
    orders : list of (p, q), optional
        By default (1, 0), (2, 0), (1, 1) and then p = q up to 5, while there are 500 seen cells
        for each coefficient. With a nugget they have q < p.
    covariates, trend, nugget, symmetry, mask
        As in `fit`.
    folds : int, default 4
    random_seed, cores, progressbar
        As in `SpectralFit.predict`.

    Returns
    -------
    SpectralFit
        The fit to all seen cells of the order with the least error. Its ``comparison`` has a row
        for each order: the held-out ``rmse``, and the ``expected_rmse`` that the fit's standard
        deviations promise. Both are NaN for an order that could not predict, with the whole image
        or in some fold. If the first is the larger, their ratio is the fit's ``widening``.

    Examples
    --------
    >>> image = skimage.data.grass()[:48, :48].astype(float)
    >>> image[20:26, 30:38] = np.nan
    >>> best = pml.spectral.select_order(image, [(0, 0), (1, 0)], random_seed=1, progressbar=False)
    >>> best.p, best.q
    (1, 0)
    """
    data, rng = read_image(image, mask, covariates, trend), np.random.default_rng(random_seed)
    if data.mask is None:
        raise ValueError("The image has no gaps to imitate. Choose its order with compare_orders.")
    pairs = _usual_orders(data.seen, symmetry, nugget) if orders is None else checked_orders(orders)
    whole = WhittleFitter(data, None, None, None)
    rngs = rng.spawn(whole_number(folds, "folds", 1))

    def sums_of_squares(rng: np.random.Generator) -> np.ndarray:
        held, rest = _fold(data, symmetry, rng)
        sums, seed = np.full((len(pairs), 2), np.nan), rng.integers(2**63)
        for order, fit in fits.items():
            try:
                refit = rest.fit(*order, symmetry, nugget, start_from(fit))
                kriging = refit._kriging(rest.image)
                # The same normals for every order. One draw has an error at each of many cells.
                variance = kriging.errors(np.random.default_rng(seed))[1][held]
            except UnsolvedError:
                continue
            sums[pairs.index(order)] = (
                ((kriging.mean - data.values)[held] ** 2).sum(),
                variance.sum(),
            )
        return np.c_[sums, np.full(len(pairs), held.sum())]

    fits: dict[Order, SpectralFit] = {}
    with Jobs(cores, progressbar) as jobs:
        for p, q in jobs.track(sorted(pairs), description="Fitting"):
            try:
                fit = whole.fit(
                    p, q, symmetry, nugget, start_from(best_nested(fits.values(), p, q))
                )
            except UnsolvedError:
                continue
            if fit.is_intrinsic or not fit.at_edge:
                fits[p, q] = fit
        sums = np.sum(list(jobs.each("Holding out", sums_of_squares, rngs)), axis=0)
    index = pd.MultiIndex.from_tuples(pairs, names=["p", "q"])
    table = pd.DataFrame(np.sqrt(sums[:, :2] / sums[:, 2:]), index, ["rmse", "expected_rmse"])
    if table["rmse"].isna().all():
        raise ValueError(
            f"None of the orders {pairs} can predict, since each fit failed or lay on the bound of "
            "the valid coefficients. Try lower orders or, for a very smooth image, "
            "symmetry='complete'."
        )
    best = fits[table["rmse"].idxmin()]
    rmse, expected = table.loc[(best.p, best.q)]
    return replace(best, comparison=table, widening=max(rmse / expected, 1.0))


def _fold(
    image: Image, symmetry: str, rng: np.random.Generator
) -> tuple[np.ndarray, WhittleFitter]:
    """Cells to hold out, placed so that the rest still shows all that is to be estimated."""
    for _ in range(_MOST_PLACINGS):
        held = gaps_like(image.seen, rng)
        try:
            rest = WhittleFitter(image.without(held), None, None, None)
            rest.regression.residuals()
            require_known_signs(rest.image.seen, symmetry)
        except ValueError as error:
            fault = error
        else:
            return held, rest
    raise ValueError(f"Wherever further gaps were put, the rest could not be fitted. {fault}")


def gaps_like(seen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The seen cells under mirrored and shifted copies of the gaps."""
    gaps, shape, held = np.argwhere(~seen), seen.shape, np.zeros(seen.shape, bool)
    while (cells := np.flatnonzero(held & seen)).size < _LEAST_HELD_OUT * seen.sum():
        for _ in range(math.ceil(_LEAST_HELD_OUT * seen.size / len(gaps) / 4)):
            moved = (gaps * rng.choice([-1, 1], seen.ndim) + rng.integers(shape)) % shape
            held[tuple(moved.T)] = True
    # Where gaps cover most of the image, only a band of it gets more.
    kept = np.roll(cells, rng.integers(cells.size))[: math.ceil(_MOST_HELD_OUT * seen.sum())]
    held[...] = False
    held.flat[kept] = True
    return held


def _usual_orders(seen: np.ndarray, symmetry: str, nugget: bool) -> list[Order]:
    def is_modest(p: int, q: int) -> bool:
        form = RationalForm.of_order(p, q, seen.ndim, symmetry)
        is_wide_enough = 2 * abs(form.A.lags).max() < min(seen.shape)
        return is_wide_enough and form.size * _CELLS_FOR_A_COEFFICIENT <= seen.sum()

    orders = _ORDERS_WITH_A_NUGGET if nugget else _ORDERS
    return [order for k, order in enumerate(orders) if k < 3 - nugget or is_modest(*order)]
