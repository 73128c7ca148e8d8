"""p-values that allow for the data having been used to fit the model.

Let a score be standard Normal given the true unknowns. A posterior draw is as good as the truth,
so over data sets and draws together the score is standard Normal too. Its posterior mean then has
a variance of 1 less the posterior variance. A posterior predictive p-value ignores that, and so
stays near one half (Robins, van der Vaart and Ventura, 2000).

Each p-value is from a statistic of the data and of replicated data at each draw. It is small if the
data's is high. Under the model it is about uniform, or nearer one half.
"""

import numpy as np
from scipy import sparse, special

from pymc_lattice.diagnostics.summaries.autocorrelation import weight_sums
from pymc_lattice.inference.effective_size import effective_size
from pymc_lattice.linalg.jit import Vector

# The argument averages over the prior. For one true map, a full correction gave twice the nominal
# rate of false alarms where the fit absorbs most of the variance.
_LEAST_VARIANCE = 0.5


def of_pattern(
    observed: np.ndarray, replicated: np.ndarray, w: sparse.csr_array, *, are_independent: bool
) -> float:
    """From Moran's I. Unless the residuals `are_independent`, only replicates give its scale."""
    scores = _moran_scores(observed, w) if are_independent else None
    return _compared(observed, replicated, scores)


def of_spread(
    observed: np.ndarray, replicated: np.ndarray, n: int, *, are_independent: bool
) -> float:
    """From the means of n squares."""
    scores = _chi_squared_scores(observed, n) if are_independent else None
    return _compared(observed, replicated, scores)


def _compared(observed: np.ndarray, replicated: np.ndarray, scores: Vector | None) -> float:
    if scores is None:
        share = (np.sum(replicated >= observed) + 0.5) / (len(observed) + 1)
        gap = (observed - replicated).mean() / ((observed - replicated).std() + 1e-100)
        # Counting cannot give a p-value below one over the number of draws.
        is_beyond = (replicated >= observed).all() or (replicated < observed).all()
        return float(special.ndtr(-gap) if is_beyond else share)
    within = scores.var()
    with np.errstate(all="ignore"):
        n_effective = effective_size(scores[None, None])[0] if len(scores) > 3 else len(scores)
    variance = max(1 - within, _LEAST_VARIANCE) + np.nan_to_num(within / n_effective)
    return float(special.ndtr(-scores.mean() / np.sqrt(variance)))


def _moran_scores(statistics: np.ndarray, w: sparse.csr_array) -> np.ndarray:
    """Moran's I, standardised by its moments for independent Normal values."""
    n, (s0, s1, s2) = w.shape[0], weight_sums(w)
    variance = (n**2 * s1 - n * s2 + 3 * s0**2) / ((n**2 - 1) * s0**2) - 1 / (n - 1) ** 2
    return (statistics + 1 / (n - 1)) / np.sqrt(variance if variance > 1e-14 else np.inf)


def _chi_squared_scores(squares: np.ndarray, n: int) -> np.ndarray:
    """Means of n squares, made standard Normal by Wilson and Hilferty's cube root."""
    variance = 2 / (9 * n)
    return (np.cbrt(squares) - 1 + variance) / np.sqrt(variance)
