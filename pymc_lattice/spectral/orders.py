"""The comparison of fits of several orders."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from pymc_lattice.spectral.fitting import warn_of_bound
from pymc_lattice.spectral.images import Covariates, read_image
from pymc_lattice.spectral.result import SpectralFit
from pymc_lattice.spectral.spectrum import RationalSpectrum
from pymc_lattice.spectral.whittle import WhittleFitter


def compare_orders(
    image: ArrayLike,
    orders: Iterable[tuple[int, int]],
    *,
    covariates: Covariates = None,
    trend: int = 0,
    nugget: bool = False,
    symmetry: str = "none",
    likelihood: str | None = None,
    taper: float | None = None,
    mask: ArrayLike | None = None,
    padding: int | Sequence[int] | None = None,
) -> pd.DataFrame:
    """Fit several orders to one image, and tabulate their deviance, AIC, BIC and tests.

    AIC is Akaike's information criterion, and BIC the Bayesian one.

    Parameters
    ----------
    image : array_like or xarray.DataArray
        NaN or nodata marks a gap. To choose the order that fills gaps best, see `select_order`.
    orders : list of (p, q)
    covariates, trend, nugget, symmetry, likelihood, taper, mask, padding
        As in `fit`.

    Returns
    -------
    pandas.DataFrame
        One row for each (p, q), with ``n_parameters``, ``deviance``, ``aic``, ``bic`` and
        ``at_edge``. Each model is tested ``against`` the best-fitting listed model nested in it:
        ``statistic`` is the fall in deviance and ``p_value`` its chi-squared tail on ``df``
        degrees of freedom. Under debiased Whittle the tail allows for the correlation
        that borders and gaps give to the periodogram.

    Notes
    -----
    The p-value is NaN where the chi-squared limit fails: for a fit on the bound of the valid set,
    and when p and q both rise, since a factor common to A and B then has no effect.

    Examples
    --------
    >>> image = skimage.data.grass()[:128, :128]
    >>> pml.spectral.compare_orders(image, [(1, 0), (2, 0), (1, 1), (1, 2)])["bic"].idxmin()
    """
    pairs = checked_orders(orders)
    data = WhittleFitter(read_image(image, mask, covariates, trend), likelihood, taper, padding)
    fits: list[SpectralFit] = []
    rows = {}
    for p, q in sorted(pairs):
        nested = best_nested(fits, p, q)
        fits.append(data.fit(p, q, symmetry, nugget, start_from(nested)))
        warn_of_bound(fits[-1])
        columns = ("n_parameters", "deviance", "aic", "bic", "at_edge")
        rows[p, q] = {name: getattr(fits[-1], name) for name in columns}
        rows[p, q] |= _test(fits[-1], nested)
    index = pd.MultiIndex.from_tuples(pairs, names=["p", "q"])
    return pd.DataFrame([rows[pair] for pair in pairs], index=index).astype({"df": "Int64"})


def checked_orders(orders: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    """Each pair once."""
    pairs = list(orders)
    if not pairs or any(np.shape(pair) != (2,) for pair in pairs):
        raise ValueError(f"orders must be a list of pairs (p, q), as in [(1, 0)], not {pairs}.")
    return list(dict.fromkeys((p, q) for p, q in pairs))


def best_nested(fits: Iterable[SpectralFit], p: int, q: int) -> SpectralFit | None:
    """The best of the fits that CARMA(p, q) includes."""
    nested = [other for other in fits if other.p <= p and other.q <= q]
    return min(nested, key=lambda other: other.deviance, default=None)


def start_from(fit: SpectralFit | None) -> list[RationalSpectrum]:
    """The fit's field, if there is one."""
    return [] if fit is None or fit._signal is None else [fit._signal]


def _test(larger: SpectralFit, smaller: SpectralFit | None) -> dict[str, Any]:
    if smaller is None:
        return {"against": None, "statistic": np.nan, "df": None, "p_value": np.nan}
    statistic, df = smaller.deviance - larger.deviance, larger.n_parameters - smaller.n_parameters
    both_rise = larger.p > smaller.p and larger.q > smaller.q
    lacks_noise = any("nugget" in x.estimates.index and not x.nugget for x in (larger, smaller))
    is_regular = not (larger.at_edge or smaller.at_edge or both_rise or lacks_noise)
    p_value = _tail(max(statistic, 0), df, larger, smaller) if is_regular else np.nan
    return {"against": (smaller.p, smaller.q), "statistic": statistic, "df": df, "p_value": p_value}


def _tail(statistic: float, df: int, larger: SpectralFit, smaller: SpectralFit) -> float:
    """The statistic is a weighted sum of chi-squares, taken as Satterthwaite's scaled one."""
    if (spread := larger._sandwich) is None:
        return special.chdtrc(df, statistic)
    added = np.flatnonzero(~larger.information.index.isin(smaller.information.index))
    block = np.ix_(added, added)
    weights = np.linalg.eigvals(np.linalg.solve(spread.naive[block], spread.covariance[block])).real
    scale = (weights**2).sum() / weights.sum()
    return special.chdtrc(weights.sum() / scale, statistic / scale)
