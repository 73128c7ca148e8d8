"""What the fixed part of a model can already express."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from pymc_lattice._messages import listing

_NEGLIGIBLE = 1e-7


class FixedSpan:
    """The combinations of the columns of X and any intercept. Collinear columns are refused."""

    def __init__(
        self, X: NDArray[np.float64], labels: Sequence[Any], has_intercept: bool, weights: NDArray
    ) -> None:
        self._has_intercept, self._weights, (n, p) = (
            has_intercept,
            weights / weights.mean(),
            X.shape,
        )
        if p + has_intercept > n:
            raise ValueError(
                f"The formula has {p + has_intercept} coefficients, but only {n} rows have a "
                "response. Drop some terms, or use iid for a factor with many levels."
            )
        centred = self._centred(X)
        lengths = np.linalg.norm(centred, axis=0)
        if (is_flat := lengths <= 1e-12 * np.linalg.norm(X, axis=0)).any():
            raise ValueError(
                f"The covariate {labels[int(is_flat.argmax())]!r} is the same in every row with a "
                "response. Leave it out; in an interaction, some levels never occur together."
            )
        self._basis, R = np.linalg.qr(centred / lengths)
        if (is_repeat := abs(R.diagonal()) < _NEGLIGIBLE).any():
            k = int(is_repeat.argmax())
            shares = scipy.linalg.solve_triangular(R[:k, :k], R[:k, k])
            others = [labels[j] for j in np.flatnonzero(abs(shares) > 1e-6).tolist()]
            raise ValueError(
                f"The covariates are collinear: {labels[k]!r} follows from {listing(others, 10)}, "
                "so the data cannot tell their coefficients apart. Leave one out."
                + " Give cr or cc constraints='center'."
                * str(labels[k]).startswith(("cr(", "cc("))
            )
        #: For each column, how many times its spread exceeds the part that no other explains.
        self.inflation = np.linalg.norm(np.linalg.inv(R), axis=1)

    def __contains__(self, values: NDArray[np.float64]) -> bool:
        centred = self._centred(values)
        rest = np.linalg.norm(centred - self._basis @ (self._basis.T @ centred))
        return bool(rest <= _NEGLIGIBLE * np.linalg.norm(centred) + 1e-12 * np.linalg.norm(values))

    def _centred(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        mean = self._has_intercept * self._weights @ values / len(values)
        return (np.sqrt(self._weights) * (values - mean).T).T
