"""Moran's I, global and local."""

from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from pymc_lattice._messages import listing
from pymc_lattice.lattice.alignment import on_lattice
from pymc_lattice.lattice.graph import as_lattice

NanPolicy = Literal["raise", "omit"]

_QUADRANTS = ["low-low", "low-high", "high-low", "high-high"]


class Moran(NamedTuple):
    """Moran's I, with its mean and variance over all rearrangements of the values."""

    statistic: float
    expected: float
    variance: float

    @property
    def z(self) -> float:
        """The statistic's distance from its mean, in standard deviations."""
        return float(_z(self.statistic, self.expected, self.variance))

    @property
    def p_value(self) -> float:
        """Two-sided, from the normal approximation."""
        return float(2 * special.ndtr(-abs(self.z)))


def moran(values: Any, W: Any, *, nan_policy: NanPolicy = "raise") -> Moran:
    """Moran's I, with each row of the weights scaled to sum to one.

    Parameters
    ----------
    values : array_like, Series or DataArray
        One value per site. Labels are matched to the ids; an array, or a Series with pandas'
        default index, is in the order of the ids.
    W : Graph, Grid or anything that Graph takes
        It may be directed. An isolate counts in the mean and variance of the values only.
    nan_policy : {"raise", "omit"}
        Whether to refuse missing values, or to leave out their sites and those sites' edges.

    Returns
    -------
    Moran
        ``statistic``, ``expected``, ``variance`` under randomisation, ``z`` and ``p_value``.

    Examples
    --------
    >>> data, graph = pml.datasets.columbus()
    >>> round(pml.moran(data["CRIME"], graph).statistic, 4)
    0.4858
    """
    _, w, z = _read(values, W, nan_policy)
    n, (s0, s1, s2) = len(z), weight_sums(w)
    kurtosis = np.mean(z**4)
    second_moment = (
        n * ((n**2 - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
        - kurtosis * ((n**2 - n) * s1 - 2 * n * s2 + 6 * s0**2)
    ) / ((n - 1.0) * (n - 2) * (n - 3) * s0**2)
    expected = -1 / (n - 1)
    return Moran(float(morans_i(z, w)), expected, float(max(second_moment - expected**2, 0)))


def local_moran(values: Any, W: Any, *, nan_policy: NanPolicy = "raise") -> pd.DataFrame:
    """Each site's part in Moran's I: its standardised value times its neighbours' mean.

    Parameters
    ----------
    values, W, nan_policy
        As in `moran`. An omitted site has no row.

    Returns
    -------
    DataFrame
        By id: the standardised ``value`` and its ``lag``; ``statistic``, scaled by (n - 1) / n as
        in esda; its ``expected`` and ``variance`` when the other sites' values are rearranged;
        ``z``; ``p_value``, two-sided, from the normal approximation and not adjusted for many
        tests; and ``quadrant``, such as "high-low" for a high value among low ones. An isolate has
        no z, p-value or quadrant.
    """
    ids, w, z = _read(values, W, nan_policy)
    n, lag, total = len(z), w @ z, w.sum(axis=1)
    # The neighbours are a weighted sample, without replacement, of the other n - 1 values.
    mean = -z / (n - 1)
    spread = (n - z**2) / (n - 1) - mean**2
    lag_variance = spread * ((n - 1) * w.power(2).sum(axis=1) - total**2) / (n - 2)
    own = z * (n - 1) / n
    table = pd.DataFrame({"value": z, "lag": lag, "statistic": own * lag}, ids)
    table["expected"], table["variance"] = own * total * mean, own**2 * lag_variance.clip(0)
    table["z"] = _z(table["statistic"], table["expected"], table["variance"])
    table["p_value"] = 2 * special.ndtr(-table["z"].abs())
    codes = np.where(total > 0, 2 * (z > 0) + (lag > 0), -1)
    table["quadrant"] = pd.Categorical.from_codes(codes, _QUADRANTS)
    return table


def row_standardised(adjacency: sparse.csr_array) -> sparse.csr_array:
    """The weights over their row sums."""
    if not adjacency.nnz:
        raise ValueError("No two sites are neighbours, so Moran's I is undefined.")
    sums = adjacency.sum(axis=1)
    return sparse.csr_array(sparse.diags_array(1 / np.where(sums > 0, sums, 1)) @ adjacency)


def weight_sums(w: sparse.csr_array) -> tuple[float, float, float]:
    """Cliff and Ord's S0, S1 and S2, on which the variance of Moran's I depends."""
    return w.sum(), (w + w.T).power(2).sum() / 2, np.square(w.sum(axis=0) + w.sum(axis=1)).sum()


def morans_i(values: np.ndarray, w: sparse.csr_array) -> np.ndarray:
    """The statistic of a vector, or of each row of a matrix."""
    z = values - values.mean(axis=-1, keepdims=True)
    return z.shape[-1] / w.sum() * (z * (w @ z.T).T).sum(axis=-1) / (z * z).sum(axis=-1)


def _read(values: Any, W: Any, nan_policy: str) -> tuple[pd.Index, sparse.csr_array, np.ndarray]:
    if nan_policy not in ("raise", "omit"):
        raise ValueError(f"nan_policy must be 'raise' or 'omit', not {nan_policy!r}.")
    lattice = as_lattice(W, directed=True)
    x, ids, adjacency = on_lattice(values, lattice), lattice.ids, lattice.adjacency
    if np.isinf(x).any():
        raise ValueError(f"The values at {listing(ids[np.isinf(x)])} are infinite. Correct them.")
    if (is_missing := np.isnan(x)).any():
        if nan_policy == "raise":
            raise ValueError(
                f"The values at {listing(ids[is_missing])} are missing. Pass nan_policy='omit' to "
                "leave those sites out."
            )
        known = np.flatnonzero(~is_missing)
        x, ids, adjacency = x[known], ids[known], adjacency[known][:, known]
    if len(x) < 4 or np.ptp(x) == 0:
        raise ValueError("Moran's I needs at least four sites, whose values are not all equal.")
    return ids, row_standardised(adjacency), (x - x.mean()) / x.std()


def _z(statistic: Any, expected: Any, variance: Any) -> Any:
    # With every other site as a neighbour, or none, the variance is zero but for rounding.
    return (statistic - expected) / np.sqrt(np.where(variance > 1e-14, variance, np.nan))
