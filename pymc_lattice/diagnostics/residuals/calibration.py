"""p-values that allow for the data having been used to fit the model.

Let a score be standard Normal given the true unknowns. A posterior draw is as good as the truth,
so over data sets and draws together the score is standard Normal too. Its posterior mean then has
a variance of 1 less the posterior variance. A posterior predictive p-value ignores that, and so
stays near one half (Robins, van der Vaart and Ventura, 2000).
"""

import numpy as np
from scipy import sparse, special

from pymc_lattice.diagnostics.autocorrelation import weight_sums
from pymc_lattice.inference.effective_size import effective_size

# The argument averages over the prior. For one true map, a full correction gave twice the nominal
# rate of false alarms where the fit absorbs most of the variance.
_LEAST_VARIANCE = 0.5


def calibrated_p_value(scores: np.ndarray) -> float:
    """Small if the scores, by chain, are high. Under the model, about uniform or nearer 1/2."""
    within = scores.var()
    with np.errstate(all="ignore"):
        n_effective = effective_size(scores[None])[0] if scores.shape[1] > 3 else scores.size
    variance = max(1 - within, _LEAST_VARIANCE) + np.nan_to_num(within / n_effective)
    return float(special.ndtr(-scores.mean() / np.sqrt(variance)))


def moran_scores(statistics: np.ndarray, w: sparse.csr_array) -> np.ndarray:
    """Moran's I, standardised by its moments for independent Normal values."""
    n, (s0, s1, s2) = w.shape[0], weight_sums(w)
    variance = (n**2 * s1 - n * s2 + 3 * s0**2) / ((n**2 - 1) * s0**2) - 1 / (n - 1) ** 2
    return (statistics + 1 / (n - 1)) / np.sqrt(variance if variance > 1e-14 else np.inf)


def chi_squared_scores(squares: np.ndarray, n: int) -> np.ndarray:
    """Sums of n squares, made standard Normal by Wilson and Hilferty's cube root."""
    variance = 2 / (9 * n)
    return (np.cbrt(squares / n) - 1 + variance) / np.sqrt(variance)
